package secret

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"sync"
)

// SeenKeys remembers which storage keys a process has found, so that it never creates one of them
// again. Some storage plugins report any failure as a missing key, and so does a volume that is not
// mounted. The zero SeenKeys is ready to use.
type SeenKeys struct{ keys sync.Map }

// seenKey is a key together with the storageIdentity of the storage that has it.
type seenKey struct {
	storage string
	key     string
}

// Add notes that storage has key.
func (s *SeenKeys) Add(storage Storage, key string) {
	s.keys.Store(seenKey{storage: storageIdentity(storage), key: key}, true)
}

// Has reports whether Add was called for key, with this storage or with the same storage in an
// earlier config.
func (s *SeenKeys) Has(storage Storage, key string) bool {
	_, found := s.keys.Load(seenKey{storage: storageIdentity(storage), key: key})
	return found
}

// Load is like the function Load, except that it returns an error instead of creating a secret if
// this process has seen one at key before.
func (s *SeenKeys) Load(ctx context.Context, storage Storage, key string) ([]byte, error) {
	if s.Has(storage, key) {
		secret, err := Read(ctx, storage, key)
		return secret, ExplainMissingKey(err)
	}
	secret, err := Load(ctx, storage, key)
	if err == nil {
		s.Add(storage, key)
	}
	return secret, err
}

// ExplainMissingKey adds a remedy to an error that wraps fs.ErrNotExist, for a key that the process
// has seen before. It returns any other error, or nil, unchanged.
func ExplainMissingKey(err error) error {
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return fmt.Errorf("%w; it was there before, so storage has failed or lost it; if you deleted it, restart Caddy to make a new one", err)
}

// storageIdentity returns a string that identifies a storage across reloads, each of which makes a
// new Go value for it. The string has the type and the exported string, int and []string fields,
// which is where a storage module has its folder, bucket or addresses.
func storageIdentity(storage Storage) string {
	identity := fmt.Sprintf("%T", storage)
	value := reflect.Indirect(reflect.ValueOf(storage))
	if value.Kind() != reflect.Struct {
		return identity
	}

	for field, content := range value.Fields() {
		kind := content.Kind()
		isSetting := kind == reflect.String || kind == reflect.Int || field.Type == reflect.TypeFor[[]string]()
		if field.IsExported() && isSetting {
			identity += "\x00" + fmt.Sprint(content)
		}
	}
	return identity
}
