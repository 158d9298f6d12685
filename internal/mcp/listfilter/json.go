// Package listfilter takes entries out of MCP's list results, and leaves every other byte as it is.
package listfilter

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Errors for a reply that can't be filtered. They quote nothing from it.
var (
	ErrUnreadable = errors.New("the reply is not JSON-RPC with a well-formed list")
	ErrTooLarge   = errors.New("the reply is over the size limit")
)

// KeepFunc reports whether an entry stays in its list.
type KeepFunc func(message.Target) bool

// listType is a member of a result that holds entries. A stream does not say which
// request a result answers, so lists are known by their shape.
type listType struct {
	resultKey, nameKey string
	kind               message.Kind
}

var listTypes = [...]listType{
	{"tools", "name", message.Tool},
	{"prompts", "name", message.Prompt},
	{"resources", "uri", message.Resource},
	{"resourceTemplates", "uriTemplate", message.Resource},
	{"skills", "uri", message.Resource},
}

func (l *listType) missingNameError() error {
	return fmt.Errorf("%w: an entry of %s has no %s", ErrUnreadable, l.resultKey, l.nameKey)
}

func findListType(name []byte) *listType {
	for i := range listTypes {
		if rawjson.CouldBeReadAs(name, listTypes[i].resultKey) {
			return &listTypes[i]
		}
	}
	return nil
}

// maxDepth is how deep a reply may nest.
const maxDepth = 10_000

// Filter filters a JSON-RPC message or batch into a new buffer of package buffer. It returns nil if nothing changes.
func Filter(data []byte, keep KeepFunc, cache *Cache) ([]byte, error) {
	edits, err := findEdits(data, keep, cache)
	if edits == nil {
		return nil, err
	}
	return appendEdited(nil, data, edits), nil
}

// findEdits returns them in order, or nil. A server's JSON may be loose, as with half an emoji in a
// description, so this reads leniently and filters whatever any client could take for a list.
func findEdits(data []byte, keep KeepFunc, cache *Cache) ([]edit, error) {
	f := editCollector{keep: keep}
	err := rawjson.Read(data, rawjson.Lenient, maxDepth, func(r *rawjson.Reader) error {
		if r.Kind() == '[' {
			// Its lists lie one level deeper than those that are remembered.
			return r.Array(func() error { return f.readMessage(r) })
		}
		f.cache = cache
		return f.readMessage(r)
	})
	if err != nil && !errors.Is(err, ErrUnreadable) {
		err = ErrUnreadable
	}
	if err != nil {
		return nil, err
	}
	slices.SortFunc(f.edits, func(a, b edit) int { return cmp.Compare(a.start, b.start) })
	return f.edits, nil
}

func appendEdited(out, data []byte, edits []edit) []byte {
	size := len(out) + len(data) + len("\r\n\r\n") // the end of an event then takes no larger buffer
	for _, e := range edits {
		size += len(e.text) - (e.end - e.start)
	}
	out, copied := buffer.Grow(out, size), 0
	for _, e := range edits {
		out, copied = append(append(out, data[copied:e.start]...), e.text...), e.end
	}
	return append(out, data[copied:]...)
}

const privateScope = `"private"`

// edit puts text in the place of some bytes of the reply.
type edit struct {
	start, end int
	text       string
}

// editCollector collects a reply's edits.
type editCollector struct {
	keep  KeepFunc
	cache *Cache
	edits []edit
}

func (c *editCollector) readMessage(r *rawjson.Reader) error {
	return r.Object(func(name []byte) error {
		if !rawjson.CouldBeReadAs(name, "result") || r.Kind() == 'n' {
			return nil
		}
		return c.readResult(r)
	})
}

func (c *editCollector) readResult(r *rawjson.Reader) error {
	var isList bool
	var cacheScopes []edit
	err := r.Object(func(name []byte) error {
		start := r.Offset()
		if l := findListType(name); l != nil && r.Kind() != 'n' {
			isList = true
			entries, err := c.cache.readEntries(r, l)
			if err == nil {
				c.removeHidden(entries, start, l)
			}
			return err
		}
		if string(name) != "cacheScope" {
			return nil
		}
		scope, err := r.Value()
		if string(scope) != privateScope {
			cacheScopes = append(cacheScopes, edit{start, r.Offset(), privateScope})
		}
		return err
	})
	if isList {
		// The list now depends on who asked, so no cache may give it to another.
		c.edits = append(c.edits, cacheScopes...)
	}
	return err
}

// removeHidden takes a hidden entry out with the comma before it or, while none has been kept, the comma after it. The list starts at at.
func (c *editCollector) removeHidden(entries []entry, at int, l *listType) {
	var anyKept bool
	for i, e := range entries {
		stays := c.keepsEntry(e, l)
		if i > 0 && (!anyKept || !stays) {
			c.edits = append(c.edits, edit{start: at + entries[i-1].end, end: at + e.start})
		}
		if !stays {
			c.edits = append(c.edits, edit{start: at + e.start, end: at + e.end})
		}
		anyKept = anyKept || stays
	}
}

// keepsEntry keeps an entry only if each name that it could be read as having is kept.
func (c *editCollector) keepsEntry(e entry, l *listType) bool {
	for _, name := range e.names {
		// No request for a longer name gets through.
		if len(name) > message.MaxNameSize || !c.keep(message.Target{Kind: l.kind, Name: name, Template: l.nameKey == "uriTemplate"}) {
			return false
		}
	}
	return true
}

// entry is all that a filter needs to know of one, whoever asks.
type entry struct {
	start, end int // from the start of its list
	names      []string
}

func readEntries(r *rawjson.Reader, l *listType) ([]entry, error) {
	var entries []entry
	at := r.Offset()
	err := r.Array(func() error {
		e := entry{start: r.Offset() - at}
		err := r.Object(func(key []byte) error {
			if !rawjson.CouldBeReadAs(key, l.nameKey) {
				return nil
			}
			value, err := r.Value()
			name, ok := value.Text()
			if !ok {
				return l.missingNameError()
			}
			e.names = append(e.names, name)
			return err
		})
		if err != nil || e.names == nil {
			return l.missingNameError()
		}
		e.end = r.Offset() - at
		entries = append(entries, e)
		return nil
	})
	return entries, err
}
