// Package secret keeps a generated secret in Caddy's storage, the same for all instances.
package secret

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/go-json-experiment/json"
)

const secretSize = 32

// storedSecret is the stored format. The secret is in base64.
type storedSecret struct {
	Version int    `json:"version"`
	Secret  []byte `json:"secret"`
}

// Storage is the part of Caddy's storage that keeps the secret.
type Storage interface {
	Load(ctx context.Context, key string) ([]byte, error)
	Store(ctx context.Context, key string, value []byte) error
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
func Load(ctx context.Context, storage Storage, key string) (secret []byte, err error) {
	lock := strings.ReplaceAll(strings.TrimSuffix(key, ".json"), "/", "_")
	// Any failure is tried again under the lock: another instance may be halfway through writing.
	if secret, err = Read(ctx, storage, key); err == nil {
		return secret, nil
	}
	if err := storage.Lock(ctx, lock); err != nil {
		return nil, fmt.Errorf("locking storage: %w", err)
	}
	// A lock that is left behind goes stale by itself.
	defer func() { _ = storage.Unlock(context.WithoutCancel(ctx), lock) }()
	if secret, err = Read(ctx, storage, key); !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	secret = New()
	data, err := json.Marshal(storedSecret{Version: 1, Secret: secret})
	if err != nil {
		return nil, err
	}
	if err := storage.Store(ctx, key, data); err != nil {
		return nil, fmt.Errorf("writing %s: %w", key, err)
	}
	return secret, nil
}

// Read returns the secret at a key, and writes nothing.
func Read(ctx context.Context, storage Storage, key string) ([]byte, error) {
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
