// Package secret keeps a generated secret in Caddy's storage, the same for all instances.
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
	secretSize = 32

	// settleTime is how long another instance may take from finding no secret to having written one.
	settleTime = time.Second

	// newSecretAge is settleTime plus an allowance for the storage's clock, which may count only whole seconds.
	newSecretAge = settleTime + 2*time.Second
)

// storedSecret is the stored format. The secret is in base64.
type storedSecret struct {
	Version int    `json:"version"`
	Secret  []byte `json:"secret"`
}

// Storage is the part of Caddy's storage that keeps the secret.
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

// Load returns the secret at a key. If there is none it makes one,
// under a lock, so that instances that start together agree. It never replaces
// one that it can't read, since other instances may be using it.
func Load(ctx context.Context, storage Storage, key string) ([]byte, error) {
	// Any failure is tried again under the lock: another instance may be halfway through writing.
	if secret, err := Read(ctx, storage, key); err == nil {
		return secret, nil
	}
	name := strings.ReplaceAll(strings.TrimSuffix(key, ".json"), "/", "_")
	lock, err := storagelock.Acquire(ctx, storage, name, func() {})
	if err != nil {
		return nil, fmt.Errorf("locking storage: %w", err)
	}
	// A lock that is left behind goes stale by itself.
	defer func() { _ = lock.Release() }()
	if secret, err := Read(ctx, storage, key); !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	// File storage keeps its lock holders apart and reports its failures, so it needs none of a plugin's precautions.
	if storagelock.IsFileStorage(storage) {
		return create(ctx, storage, key)
	}
	return createOnPlugin(ctx, storage, key)
}

func create(ctx context.Context, storage Storage, key string) ([]byte, error) {
	secret := New()
	data, err := json.Marshal(storedSecret{Version: 1, Secret: secret})
	if err != nil {
		return nil, err
	}
	if err := storage.Store(ctx, key, data); err != nil {
		return nil, fmt.Errorf("writing %s: %w", key, err)
	}
	return secret, nil
}

// createOnPlugin is create for a storage whose answers and locks can't be relied on.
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

// readSettled waits before it reads. Most plugins can grant a lock to two instances that ask at the same
// moment. Both then write a secret, so every instance waits for the later write and uses that secret.
func readSettled(ctx context.Context, storage Storage, key string) ([]byte, error) {
	select {
	case <-time.After(settleTime):
		return readOnce(ctx, storage, key)
	case <-ctx.Done():
		return nil, fmt.Errorf("waiting to read %s back: %w", key, ctx.Err())
	}
}

// CheckReads writes a temporary value beside key and reads it back. Some plugins report a failed read
// as a missing key, so on a plugin a key counts as missing only if it is still not found just after this.
func CheckReads(ctx context.Context, storage Storage, key string) error {
	if storagelock.IsFileStorage(storage) {
		return nil
	}
	temporary := key + "." + rand.Text()
	if err := storage.Store(ctx, temporary, []byte("test")); err != nil {
		return fmt.Errorf("writing beside %s: %w", key, err)
	}
	// A value that is left behind does no harm.
	defer func() { _ = storage.Delete(ctx, temporary) }()
	if _, err := storage.Load(ctx, temporary); err != nil {
		// The cause is not wrapped, because callers must not take it for a missing secret.
		return fmt.Errorf("can't tell whether %s exists, because storage does not return what was just written: %s", key, err.Error())
	}
	return nil
}

// Read returns the secret at a key, and writes nothing.
func Read(ctx context.Context, storage Storage, key string) ([]byte, error) {
	secret, err := readOnce(ctx, storage, key)
	if err != nil || storagelock.IsFileStorage(storage) {
		return secret, err
	}
	// A secret that has only just been written may still be replaced by an instance that started at the same time.
	if info, err := storage.Stat(ctx, key); err == nil && time.Since(info.Modified) < newSecretAge {
		return readSettled(ctx, storage, key)
	}
	return secret, nil
}

func readOnce(ctx context.Context, storage Storage, key string) ([]byte, error) {
	data, err := storage.Load(ctx, key)
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", key, err)
	}
	var stored storedSecret
	// The decoder's error could quote the secret.
	if json.Unmarshal(data, &stored) != nil || stored.Version != 1 || len(stored.Secret) != secretSize {
		return nil, fmt.Errorf("%s is damaged, or is not of format version 1", key)
	}
	return stored.Secret, nil
}
