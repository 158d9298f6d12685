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

// list is a member of a result that holds entries. A stream does not say which
// request a result answers, so lists are known by their shape.
type list struct {
	member, key string
	kind        message.Kind
}

var lists = [...]list{
	{"tools", "name", message.Tool},
	{"prompts", "name", message.Prompt},
	{"resources", "uri", message.Resource},
	{"resourceTemplates", "uriTemplate", message.Resource},
	{"skills", "uri", message.Resource},
}

func (l *list) errNameless() error {
	return fmt.Errorf("%w: an entry of %s has no %s", ErrUnreadable, l.member, l.key)
}

func listNamed(name []byte) *list {
	for i := range lists {
		if rawjson.CouldBeReadAs(name, lists[i].member) {
			return &lists[i]
		}
	}
	return nil
}

// maxDepth is how deep a reply may nest.
const maxDepth = 10_000

// Filter filters a JSON-RPC message or batch into a new buffer of package buffer. It returns nil if nothing changes.
func Filter(data []byte, keep KeepFunc, memory *Cache) ([]byte, error) {
	edits, err := findEdits(data, keep, memory)
	if edits == nil {
		return nil, err
	}
	return appendEdited(nil, data, edits), nil
}

// findEdits returns them in order, or nil. A server's JSON may be loose, as with half an emoji in a
// description, so this reads leniently and filters whatever any client could take for a list.
func findEdits(data []byte, keep KeepFunc, memory *Cache) ([]edit, error) {
	f := filter{keep: keep}
	err := rawjson.Read(data, rawjson.Lenient, maxDepth, func(r *rawjson.Reader) error {
		if r.Kind() == '[' {
			// Its lists lie one level deeper than those that are remembered.
			return r.Array(func() error { return f.message(r) })
		}
		f.memory = memory
		return f.message(r)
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

const private = `"private"`

// edit puts text in the place of some bytes of the reply.
type edit struct {
	start, end int
	text       string
}

// filter collects a reply's edits.
type filter struct {
	keep   KeepFunc
	memory *Cache
	edits  []edit
}

func (f *filter) message(r *rawjson.Reader) error {
	return r.Object(func(name []byte) error {
		if !rawjson.CouldBeReadAs(name, "result") || r.Kind() == 'n' {
			return nil
		}
		return f.result(r)
	})
}

func (f *filter) result(r *rawjson.Reader) error {
	var isList bool
	var cacheScopes []edit
	err := r.Object(func(name []byte) error {
		start := r.Offset()
		if l := listNamed(name); l != nil && r.Kind() != 'n' {
			isList = true
			entries, err := f.memory.entries(r, l)
			if err == nil {
				f.cut(entries, start, l)
			}
			return err
		}
		if string(name) != "cacheScope" {
			return nil
		}
		scope, err := r.Value()
		if string(scope) != private {
			cacheScopes = append(cacheScopes, edit{start, r.Offset(), private})
		}
		return err
	})
	if isList {
		// The list now depends on who asked, so no cache may give it to another.
		f.edits = append(f.edits, cacheScopes...)
	}
	return err
}

// cut takes a hidden entry out with the comma before it or, while none has been kept, the comma after it. The list starts at at.
func (f *filter) cut(entries []entry, at int, l *list) {
	var anyKept bool
	for i, e := range entries {
		stays := f.stays(e, l)
		if i > 0 && (!anyKept || !stays) {
			f.edits = append(f.edits, edit{start: at + entries[i-1].end, end: at + e.start})
		}
		if !stays {
			f.edits = append(f.edits, edit{start: at + e.start, end: at + e.end})
		}
		anyKept = anyKept || stays
	}
}

// stays keeps an entry only if each name that it could be read as having is kept.
func (f *filter) stays(e entry, l *list) bool {
	for _, name := range e.names {
		// No request for a longer name gets through.
		if len(name) > message.MaxNameSize || !f.keep(message.Target{Kind: l.kind, Name: name, Template: l.key == "uriTemplate"}) {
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

func readEntries(r *rawjson.Reader, l *list) ([]entry, error) {
	var entries []entry
	at := r.Offset()
	err := r.Array(func() error {
		e := entry{start: r.Offset() - at}
		err := r.Object(func(key []byte) error {
			if !rawjson.CouldBeReadAs(key, l.key) {
				return nil
			}
			value, err := r.Value()
			name, ok := value.Text()
			if !ok {
				return l.errNameless()
			}
			e.names = append(e.names, name)
			return err
		})
		if err != nil || e.names == nil {
			return l.errNameless()
		}
		e.end = r.Offset() - at
		entries = append(entries, e)
		return nil
	})
	return entries, err
}
