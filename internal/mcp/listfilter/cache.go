package listfilter

import (
	"bytes"
	"sync/atomic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

const (
	// cacheSlots is the number of lists that a Cache can contain.
	cacheSlots = 8
	// minCachedSize is the length in bytes of the shortest list that is cached.
	minCachedSize = 1 << 10
	// maxCachedSize limits the bytes that one list and its entries may take in the cache.
	maxCachedSize = 2 << 20
	// entryOverhead estimates the bytes that an entry, or one of its names, takes besides its text.
	entryOverhead = 96
	// missesPerReplacement is the number of misses for each list that a full cache replaces.
	// Replacing one on every miss would copy lists that never repeat, for no gain.
	missesPerReplacement = 16
)

// Cache stores the positions and names of the entries in a few recent lists, so that a list that
// the upstream sends again need not be parsed again.
//
// The cache can't leak anything between callers. What readEntries returns depends only on a list's
// type, nesting depth and bytes, and a cached list is used only if all three are the same. No
// decision about an entry is cached, and no byte of a response comes from the cache.
//
// A Cache is safe for concurrent use. The zero Cache is empty, and a nil *Cache stores nothing.
type Cache struct {
	slots [cacheSlots]atomic.Pointer[cachedList]
	// misses counts the lists of a cacheable size that had to be parsed.
	misses atomic.Uint64
}

// cachedList is a copy of one list's JSON, with its entries. It is immutable once it is in a slot.
type cachedList struct {
	listType *listType
	text     rawjson.Value
	entries  []entry
}

// readEntries is like the function readEntries, but skips the parsing if the list is cached. It
// must not be used for a list in a batch, which is nested deeper than the cached lists.
func (c *Cache) readEntries(r *rawjson.Reader, list *listType) ([]entry, error) {
	if c == nil {
		return readEntries(r, list)
	}
	for i := range c.slots {
		cached := c.slots[i].Load()
		if cached != nil && cached.listType == list && r.SkipIfEqual(cached.text) {
			return cached.entries, nil
		}
	}

	start := r.Offset()
	entries, err := readEntries(r, list)
	if err == nil {
		c.store(list, r.Since(start), entries)
	}
	return entries, err
}

// store caches a copy of a list, unless the list is too small or too large. The first lists fill
// the empty slots. After that, one list in every missesPerReplacement takes the next slot in turn.
func (c *Cache) store(list *listType, text rawjson.Value, entries []entry) {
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

	earlierMisses := c.misses.Add(1) - 1
	slot := earlierMisses
	if earlierMisses >= cacheSlots {
		if earlierMisses%missesPerReplacement != 0 {
			return
		}
		slot = (earlierMisses / missesPerReplacement) % cacheSlots
	}
	c.slots[slot].Store(&cachedList{listType: list, text: bytes.Clone(text), entries: entries})
}
