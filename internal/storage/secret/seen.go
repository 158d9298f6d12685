package secret

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"sync"
)

// SeenKeys remembers which keys a process has found in storage, so that it never replaces one of them. Some storage
// plugins report any failure as a missing key, and so does a volume that is not mounted. The zero Seen is ready.
type SeenKeys struct{ keys sync.Map }

type seenKey struct{ storage, key string }

// Add notes that storage has key.
func (s *SeenKeys) Add(storage Storage, key string) {
	s.keys.Store(seenKey{storageIdentity(storage), key}, true)
}

// Has reports whether Add was called for key, with this storage or with an earlier config's instance of it.
func (s *SeenKeys) Has(storage Storage, key string) bool {
	_, found := s.keys.Load(seenKey{storageIdentity(storage), key})
	return found
}

// Load is the function Load, except that it makes no secret in the place of one that it has returned before.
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

// ExplainMissingKey adds a remedy to an error that says that a key which was seen before is missing.
func ExplainMissingKey(err error) error {
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return fmt.Errorf("%w; it was there before, so storage has failed or lost it; if you deleted it, restart Caddy to make a new one", err)
}

// storageIdentity tells one storage from another across reloads, each of which makes a new value. It goes by the
// type and the exported text and number fields, which is where a storage module has its folder, bucket or addresses.
func storageIdentity(storage Storage) string {
	identity := fmt.Sprintf("%T", storage)
	value := reflect.Indirect(reflect.ValueOf(storage))
	if value.Kind() != reflect.Struct {
		return identity
	}
	for field, content := range value.Fields() {
		isSetting := content.Kind() == reflect.String || content.Kind() == reflect.Int || field.Type == reflect.TypeFor[[]string]()
		if field.IsExported() && isSetting {
			identity += "\x00" + fmt.Sprint(content)
		}
	}
	return identity
}
