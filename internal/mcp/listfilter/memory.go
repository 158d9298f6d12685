package listfilter

import (
	"bytes"
	"sync/atomic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Bounds on a Memory.
const (
	memorySlots      = 8
	minRemembered    = 1 << 10 // bytes of a list
	maxRemembered    = 2 << 20 // bytes of a list and its entries
	entryOverhead    = 96      // bytes that an entry takes, and again each of its names, besides their text
	missesForOneSlot = 16      // once all are taken, or lists that never repeat would each be copied in vain
)

// Cache knows where the entries are in the last few lists, and their names. What readEntries finds depends
// only on a list's kind, depth and bytes, and a list is recalled only if all of those are the same. No verdict
// is remembered, and no byte of a reply comes from here. It is safe for concurrent use; the nil Memory keeps nothing.
type Cache struct {
	slots  [memorySlots]atomic.Pointer[remembered]
	misses atomic.Uint64
}

// remembered never changes once it is in a slot.
type remembered struct {
	list    *list
	text    rawjson.Value
	entries []entry
}

// entries is readEntries, for a list in a message that is not in a batch.
func (m *Cache) entries(r *rawjson.Reader, l *list) ([]entry, error) {
	if m == nil {
		return readEntries(r, l)
	}
	for i := range m.slots {
		if known := m.slots[i].Load(); known != nil && known.list == l && r.SkipIfEqual(known.text) {
			return known.entries, nil
		}
	}
	start := r.Offset()
	entries, err := readEntries(r, l)
	if err == nil {
		m.remember(l, r.Since(start), entries)
	}
	return entries, err
}

func (m *Cache) remember(l *list, text rawjson.Value, entries []entry) {
	size := len(text)
	for _, e := range entries {
		size += entryOverhead
		for _, name := range e.names {
			size += entryOverhead + len(name)
		}
	}
	if len(text) < minRemembered || size > maxRemembered {
		return
	}
	turn := m.misses.Add(1) - 1
	if turn >= memorySlots {
		if turn%missesForOneSlot != 0 {
			return
		}
		turn /= missesForOneSlot
	}
	m.slots[turn%memorySlots].Store(&remembered{l, bytes.Clone(text), entries})
}
