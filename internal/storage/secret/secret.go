// Package secret keeps a generated secret in Caddy's storage, so that all instances share it. The
// mcp_auth app uses it for the secret that seals session IDs, and mcp_login's store for the secret
// that seals tokens and records.
package secret

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/go-json-experiment/json"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/storagelock"
)

const (
	// secretSize is in bytes.
	secretSize = 32

	formatVersion = 1

	// settleTime is how long another instance may take between finding no secret and writing its
	// own.
	settleTime = time.Second

	// newSecretAge is the age below which a stored secret may still be overwritten. It is
	// settleTime plus an allowance for the storage's clock, which may count only whole seconds.
	newSecretAge = settleTime + 2*time.Second
)

// storedSecret is the stored JSON format. Secret is encoded in base64.
type storedSecret struct {
	Version int    `json:"version"`
	Secret  []byte `json:"secret"`
}

// Storage is the part of certmagic.Storage that this package needs.
type Storage interface {
	Load(ctx context.Context, key string) ([]byte, error)
	Store(ctx context.Context, key string, value []byte) error
	Delete(ctx context.Context, key string) error
	Stat(ctx context.Context, key string) (certmagic.KeyInfo, error)
	Lock(ctx context.Context, name string) error
	Unlock(ctx context.Context, name string) error
}

// New returns a random secret.
func New() []byte {
	secret := make([]byte, secretSize)
	rand.Read(secret)
	return secret
}

// Load returns the secret that is stored at key. If there is none, it creates one under a lock, so
// that instances that start together agree. It never replaces a secret that it can't read, because
// other instances may be using it.
func Load(ctx context.Context, storage Storage, key string) ([]byte, error) {
	// After any failure, read again under the lock: another instance may be halfway through
	// writing.
	if secret, err := Read(ctx, storage, key); err == nil {
		return secret, nil
	}

	lockName := strings.ReplaceAll(strings.TrimSuffix(key, ".json"), "/", "_")
	lock, err := storagelock.Acquire(ctx, storage, lockName, func() {})
	if err != nil {
		return nil, fmt.Errorf("locking storage: %w", err)
	}
	// A lock that is left behind goes stale by itself.
	defer func() { _ = lock.Release() }()

	if secret, err := Read(ctx, storage, key); !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	// File storage has exclusive locks and reports its failures, so it needs none of the
	// precautions for a plugin.
	if storagelock.IsFileStorage(storage) {
		return create(ctx, storage, key)
	}
	return createOnPlugin(ctx, storage, key)
}

// create writes a new random secret at key, over whatever is there, and returns it.
func create(ctx context.Context, storage Storage, key string) ([]byte, error) {
	secret := New()
	data, err := json.Marshal(storedSecret{Version: formatVersion, Secret: secret})
	if err != nil {
		return nil, err
	}
	if err := storage.Store(ctx, key, data); err != nil {
		return nil, fmt.Errorf("writing %s: %w", key, err)
	}
	return secret, nil
}

// createOnPlugin is create for a storage plugin, which may report a failed read as a missing key,
// and may grant a lock twice. It confirms that the secret is missing before it writes, and returns
// the secret that ends up in storage, which may be another instance's.
func createOnPlugin(ctx context.Context, storage Storage, key string) ([]byte, error) {
	if err := CheckReads(ctx, storage, key); err != nil {
		return nil, err
	}
	if secret, err := Read(ctx, storage, key); !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	if _, err := create(ctx, storage, key); err != nil {
		return nil, err
	}
	return readSettled(ctx, storage, key)
}

// readSettled waits for settleTime, and then reads the secret. Most plugins can grant a lock to two
// instances that ask at the same moment. Both then write a secret, so every instance waits for the
// later write and uses that secret.
func readSettled(ctx context.Context, storage Storage, key string) ([]byte, error) {
	select {
	case <-time.After(settleTime):
		return readOnce(ctx, storage, key)
	case <-ctx.Done():
		return nil, fmt.Errorf("waiting to read %s back: %w", key, ctx.Err())
	}
}

// CheckReads returns an error unless a temporary value that it writes beside key can be read back.
// Some plugins report a failed read as a missing key, so on a plugin a key counts as missing only
// if it is still not found just after this check. On file storage it does nothing.
func CheckReads(ctx context.Context, storage Storage, key string) error {
	if storagelock.IsFileStorage(storage) {
		return nil
	}
	temporaryKey := key + "." + rand.Text()
	if err := storage.Store(ctx, temporaryKey, []byte("test")); err != nil {
		return fmt.Errorf("writing a test value beside %s: %w", key, err)
	}
	// A value that is left behind does no harm.
	defer func() { _ = storage.Delete(ctx, temporaryKey) }()

	if _, err := storage.Load(ctx, temporaryKey); err != nil {
		// The cause is not wrapped, so that callers can't mistake it for a missing secret.
		return fmt.Errorf("can't tell whether %s exists, because storage does not return what was just written: %s", key, err.Error())
	}
	return nil
}

// Read returns the secret that is stored at key, and writes nothing. If there is none, the error
// wraps fs.ErrNotExist. On a storage plugin it takes a second longer if the secret is new.
func Read(ctx context.Context, storage Storage, key string) ([]byte, error) {
	secret, err := readOnce(ctx, storage, key)
	if err != nil || storagelock.IsFileStorage(storage) {
		return secret, err
	}
	// A secret that has only just been written may still be overwritten by an instance that started
	// at the same time.
	if info, err := storage.Stat(ctx, key); err == nil && time.Since(info.Modified) < newSecretAge {
		return readSettled(ctx, storage, key)
	}
	return secret, nil
}

// readOnce loads and decodes the secret at key, with a single call to storage.
func readOnce(ctx context.Context, storage Storage, key string) ([]byte, error) {
	data, err := storage.Load(ctx, key)
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", key, err)
	}

	var stored storedSecret
	// The decoder's error is not returned, because it could quote the secret.
	if json.Unmarshal(data, &stored) != nil || stored.Version != formatVersion || len(stored.Secret) != secretSize {
		return nil, fmt.Errorf("%s is damaged, or is not of format version 1", key)
	}
	return stored.Secret, nil
}
