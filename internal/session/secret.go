package session

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"

	"github.com/go-json-experiment/json"
)

// SecretKey is where the generated secret is kept in storage.
const SecretKey = "mcp_auth/secret.json"

const (
	secretLock = "mcp_auth_secret"
	secretSize = 32
)

// storedSecret is the format at SecretKey. The secret is in base64.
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

// NewSecret returns a random secret.
func NewSecret() []byte {
	secret := make([]byte, secretSize)
	rand.Read(secret)
	return secret
}

// LoadSecret returns the secret in storage. If there is none it makes one,
// under a lock, so that instances that start together agree. It never replaces
// one that it can't read, since other instances may be using it.
func LoadSecret(ctx context.Context, storage Storage) (secret []byte, err error) {
	// Any failure is tried again under the lock: another instance may be halfway through writing.
	if secret, err = readSecret(ctx, storage); err == nil {
		return secret, nil
	}
	if err := storage.Lock(ctx, secretLock); err != nil {
		return nil, fmt.Errorf("locking storage: %w", err)
	}
	// A lock that is left behind goes stale by itself.
	defer func() { _ = storage.Unlock(context.WithoutCancel(ctx), secretLock) }()
	if secret, err = readSecret(ctx, storage); !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	secret = NewSecret()
	data, err := json.Marshal(storedSecret{Version: 1, Secret: secret})
	if err != nil {
		return nil, err
	}
	if err := storage.Store(ctx, SecretKey, data); err != nil {
		return nil, fmt.Errorf("writing %s: %w", SecretKey, err)
	}
	return secret, nil
}

func readSecret(ctx context.Context, storage Storage) ([]byte, error) {
	data, err := storage.Load(ctx, SecretKey)
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", SecretKey, err)
	}
	var stored storedSecret
	// The decoder's error could quote the secret.
	if json.Unmarshal(data, &stored) != nil || stored.Version != 1 || len(stored.Secret) != secretSize {
		return nil, fmt.Errorf("%s is damaged, or is not of format version 1", SecretKey)
	}
	return stored.Secret, nil
}
