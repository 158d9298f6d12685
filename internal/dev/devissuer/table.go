package devissuer

import (
	"crypto/rand"
	"slices"
	"sync"
	"time"
)

// table holds at most limit values, each for lifetime, under unguessable IDs.
// The limits are small enough that a slice, oldest first, is all it takes.
type table[V any] struct {
	limit    int
	lifetime time.Duration

	mu   sync.Mutex
	rows []row[V]
}

type row[V any] struct {
	id      string
	value   V
	expires time.Time
}

func newTable[V any](limit int, lifetime time.Duration) *table[V] {
	return &table[V]{limit: limit, lifetime: lifetime}
}

// add stores value and returns its new ID.
func (t *table[V]) add(value V) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.rows) == t.limit {
		t.rows = slices.Delete(t.rows, 0, 1)
	}
	id := rand.Text()
	t.rows = append(t.rows, row[V]{id, value, time.Now().Add(t.lifetime)})
	return id
}

func (t *table[V]) get(id string) (value V, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.index(id); n >= 0 {
		return t.rows[n].value, true
	}
	return value, false
}

// take is get for values that may be used only once.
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

func (t *table[V]) index(id string) int {
	return slices.IndexFunc(t.rows, func(r row[V]) bool {
		return r.id == id && time.Now().Before(r.expires)
	})
}
