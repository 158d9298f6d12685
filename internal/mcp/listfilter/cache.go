package listfilter

import (
	"bytes"
	"sync/atomic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Bounds on a Memory.
const (
	cacheSlots           = 8
	minCachedSize        = 1 << 10 // bytes of a list
	maxCachedSize        = 2 << 20 // bytes of a list and its entries
	entryOverhead        = 96      // bytes that an entry takes, and again each of its names, besides their text
	missesPerReplacement = 16      // once all are taken, or lists that never repeat would each be copied in vain
)

// Cache knows where the entries are in the last few lists, and their names. What readEntries finds depends
// only on a list's kind, depth and bytes, and a list is recalled only if all of those are the same. No verdict
// is remembered, and no byte of a reply comes from here. It is safe for concurrent use; the nil Memory keeps nothing.
type Cache struct {
	slots  [cacheSlots]atomic.Pointer[cachedList]
	misses atomic.Uint64
}

// cachedList never changes once it is in a slot.
type cachedList struct {
	listType *listType
	text     rawjson.Value
	entries  []entry
}

// readEntries is readEntries, for a list in a message that is not in a batch.
func (c *Cache) readEntries(r *rawjson.Reader, l *listType) ([]entry, error) {
	if c == nil {
		return readEntries(r, l)
	}
	for i := range c.slots {
		if known := c.slots[i].Load(); known != nil && known.listType == l && r.SkipIfEqual(known.text) {
			return known.entries, nil
		}
	}
	start := r.Offset()
	entries, err := readEntries(r, l)
	if err == nil {
		c.store(l, r.Since(start), entries)
	}
	return entries, err
}

func (c *Cache) store(l *listType, text rawjson.Value, entries []entry) {
	size := len(text)
	for _, e := range entries {
		size += entryOverhead
		for _, name := range e.names {
			size += entryOverhead + len(name)
		}
	}
	if len(text) < minCachedSize || size > maxCachedSize {
		return
	}
	turn := c.misses.Add(1) - 1
	if turn >= cacheSlots {
		if turn%missesPerReplacement != 0 {
			return
		}
		turn /= missesPerReplacement
	}
	c.slots[turn%cacheSlots].Store(&cachedList{l, bytes.Clone(text), entries})
}
