// Package listfilter removes entries from MCP's list results, such as that of tools/list, in a
// JSON response or in a stream of server-sent events. It also marks a list's cacheScope as private,
// and leaves every other byte of the JSON unchanged.
//
// Package step/response uses it to hide what a policy does not let the caller see.
package listfilter

import (
	"cmp"
	"errors"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// These are the errors for an upstream response that can't be filtered. They never quote it.
var (
	ErrUnreadable = errors.New("the upstream response is not JSON-RPC with a well-formed list")
	ErrTooLarge   = errors.New("the upstream response is over the size limit")
)

// maxDepth is how deep the arrays and objects in an upstream response may nest.
const maxDepth = 10_000

// privateScope is the JSON value that replaces the cacheScope of a list result.
const privateScope = `"private"`

// KeepFunc reports whether an entry stays in its list.
type KeepFunc func(message.Target) bool

// Filter returns a copy of a JSON-RPC message or batch without the list entries that keep rejects,
// and with any cacheScope of a list result set to private. It returns nil if nothing changes, and
// ErrUnreadable if data or a list in it is malformed. The copy is a pooled buffer from package
// buffer, which the caller owns. cache may be nil.
func Filter(data []byte, keep KeepFunc, cache *Cache) ([]byte, error) {
	edits, err := findEdits(data, keep, cache)
	if edits == nil {
		return nil, err
	}
	return appendEdited(nil, data, edits), nil
}

// edit replaces the bytes from start up to end with text. An empty text deletes them.
type edit struct {
	start, end int
	text       string
}

// findEdits returns the edits that filter a JSON-RPC message or batch, sorted by position, or nil
// if none are needed. Every error is an ErrUnreadable.
//
// A server's JSON may be slightly invalid, as with half an emoji in a description. So findEdits
// reads leniently, and filters everything that any client could interpret as a list.
func findEdits(data []byte, keep KeepFunc, cache *Cache) ([]edit, error) {
	collector := editCollector{keep: keep}
	err := rawjson.Read(data, rawjson.Lenient, maxDepth, func(r *rawjson.Reader) error {
		if r.Kind() == '[' {
			// A batch does not use the cache. Its lists are nested one level deeper than the
			// cached ones, so a cached list might exceed maxDepth here.
			return r.Array(func() error { return collector.readMessage(r) })
		}
		collector.cache = cache
		return collector.readMessage(r)
	})
	if errors.Is(err, ErrUnreadable) {
		return nil, err
	}
	if err != nil {
		return nil, ErrUnreadable
	}

	slices.SortFunc(collector.edits, func(a, b edit) int { return cmp.Compare(a.start, b.start) })
	return collector.edits, nil
}

// appendEdited appends data to out with the sorted edits applied. out is nil or a pooled buffer
// from package buffer, and so is the result.
func appendEdited(out, data []byte, edits []edit) []byte {
	// Leave space for the end of a server-sent event, so that adding it needs no larger buffer.
	size := len(out) + len(data) + len("\r\n\r\n")
	for _, e := range edits {
		size += len(e.text) - (e.end - e.start)
	}
	out = buffer.Grow(out, size)

	copiedUpTo := 0
	for _, e := range edits {
		out = append(out, data[copiedUpTo:e.start]...)
		out = append(out, e.text...)
		copiedUpTo = e.end
	}
	return append(out, data[copiedUpTo:]...)
}

// editCollector walks through one upstream response, and collects the edits that filter it.
type editCollector struct {
	keep KeepFunc
	// cache is nil if every list must be read in full.
	cache *Cache
	edits []edit
}

// readMessage collects the edits for the JSON-RPC message at r. It reads each member that a client
// could interpret as "result".
func (c *editCollector) readMessage(r *rawjson.Reader) error {
	return r.Object(func(name []byte) error {
		if !rawjson.CouldBeReadAs(name, "result") || r.Kind() == 'n' {
			return nil
		}
		return c.readResult(r)
	})
}

// readResult collects the edits that remove hidden entries from each list in the result at r. If
// the result has a list and a cacheScope, the cacheScope becomes private: the list depends on the
// caller, so a shared cache must not give it to another. A missing cacheScope is not added.
func (c *editCollector) readResult(r *rawjson.Reader) error {
	var hasList bool
	var cacheScopeEdits []edit
	err := r.Object(func(name []byte) error {
		start := r.Offset()

		if list := findListType(name); list != nil && r.Kind() != 'n' {
			hasList = true
			entries, err := c.cache.readEntries(r, list)
			if err != nil {
				return err
			}
			c.removeHidden(entries, start, list)
			return nil
		}

		if string(name) != "cacheScope" {
			return nil
		}
		scope, err := r.Value()
		if string(scope) != privateScope {
			cacheScopeEdits = append(cacheScopeEdits, edit{start: start, end: r.Offset(), text: privateScope})
		}
		return err
	})

	if hasList {
		c.edits = append(c.edits, cacheScopeEdits...)
	}
	return err
}

// removeHidden collects the edits that delete a list's hidden entries, and the commas that are no
// longer needed. listStart is the offset of the list in the response.
func (c *editCollector) removeHidden(entries []entry, listStart int, list *listType) {
	var keptAny bool
	for i, current := range entries {
		kept := c.keepsEntry(current, list)

		// The comma before an entry stays only if that entry and an earlier one are both kept.
		keepsComma := kept && keptAny
		if i > 0 && !keepsComma {
			c.edits = append(c.edits, edit{start: listStart + entries[i-1].end, end: listStart + current.start})
		}
		if kept {
			keptAny = true
		} else {
			c.edits = append(c.edits, edit{start: listStart + current.start, end: listStart + current.end})
		}
	}
}

// keepsEntry reports whether an entry stays in its list, which it does only if c.keep accepts each
// of its names. A name over message.MaxNameSize is hidden, because no request could use it.
func (c *editCollector) keepsEntry(e entry, list *listType) bool {
	for _, name := range e.names {
		if len(name) > message.MaxNameSize {
			return false
		}
		target := message.Target{Kind: list.kind, Name: name, Template: list.nameKey == "uriTemplate"}
		if !c.keep(target) {
			return false
		}
	}
	return true
}
