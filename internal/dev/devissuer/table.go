package devissuer

import (
	"crypto/rand"
	"slices"
	"sync"
	"time"
)

// table stores values under random IDs, which the issuer hands out as client IDs, authorization
// codes and refresh tokens. It stores at most limit values, and each expires after lifetime. The
// limits are small enough for a linear search of a slice, which is ordered oldest first.
type table[V any] struct {
	limit    int
	lifetime time.Duration

	mu   sync.Mutex
	rows []row[V]
}

// row is one entry of a table.
type row[V any] struct {
	id      string
	value   V
	expires time.Time
}

func newTable[V any](limit int, lifetime time.Duration) *table[V] {
	return &table[V]{limit: limit, lifetime: lifetime}
}

// add stores value and returns its new, unguessable ID. A full table drops its oldest value first.
func (t *table[V]) add(value V) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.rows) == t.limit {
		t.rows = slices.Delete(t.rows, 0, 1)
	}
	id := rand.Text()
	t.rows = append(t.rows, row[V]{id: id, value: value, expires: time.Now().Add(t.lifetime)})
	return id
}

// get returns the value stored under id. ok is false if the ID is unknown or has expired.
func (t *table[V]) get(id string) (value V, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.index(id); n >= 0 {
		return t.rows[n].value, true
	}
	return value, false
}

// take removes and returns the value stored under id, so that the ID works only once. ok is false
// if the ID is unknown or has expired.
func (t *table[V]) take(id string) (value V, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.index(id)
	if n < 0 {
		return value, false
	}
	value = t.rows[n].value
	t.rows = slices.Delete(t.rows, n, n+1)
	return value, true
}

// index returns the position of the unexpired row with this ID, or -1. The caller must hold t.mu.
func (t *table[V]) index(id string) int {
	return slices.IndexFunc(t.rows, func(r row[V]) bool {
		return r.id == id && time.Now().Before(r.expires)
	})
}
