// Package listfilter takes entries out of MCP's list results, and leaves every other byte as it is.
package listfilter

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Errors for a reply that can't be filtered. They quote nothing from it.
var (
	ErrUnreadable = errors.New("the reply is not JSON-RPC with a well-formed list")
	ErrTooLarge   = errors.New("the reply is over the size limit")
)

// Keep reports whether an entry stays in its list.
type Keep func(message.Target) bool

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

func listNamed(name []byte) *list {
	for i := range lists {
		if rawjson.Resembles(name, lists[i].member) {
			return &lists[i]
		}
	}
	return nil
}

// JSON filters a JSON-RPC message or batch. It returns nil if nothing changes.
// A server's JSON may be loose, as with half an emoji in a description, so
// this reads leniently and filters whatever any client could take for a list.
func JSON(data []byte, keep Keep) ([]byte, error) {
	f := filter{keep: keep}
	var err error
	if rawjson.Value(data).Kind() == '[' {
		err = rawjson.Array(data, rawjson.Lenient, func(m rawjson.Member) error { return f.message(m.Value, m.Start) })
	} else {
		err = f.message(data, 0)
	}
	if err != nil && !errors.Is(err, ErrUnreadable) {
		err = ErrUnreadable
	}
	if err != nil || f.edits == nil {
		return nil, err
	}

	slices.SortFunc(f.edits, func(a, b edit) int { return cmp.Compare(a.start, b.start) })
	out, copied := make([]byte, 0, len(data)+len(private)), 0
	for _, e := range f.edits {
		out, copied = append(append(out, data[copied:e.start]...), e.text...), e.end
	}
	return append(out, data[copied:]...), nil
}

const private = `"private"`

// edit puts text in the place of some bytes of the reply.
type edit struct {
	start, end int
	text       string
}

// filter collects a reply's edits. Its methods take a part of the reply, and the offset at which that begins.
type filter struct {
	keep  Keep
	edits []edit
}

func (f *filter) message(data []byte, at int) error {
	return rawjson.Object(data, rawjson.Lenient, func(m rawjson.Member) error {
		if !rawjson.Resembles(m.Name, "result") || m.Value.Absent() {
			return nil
		}
		return f.result(m.Value, at+m.Start)
	})
}

func (f *filter) result(data []byte, at int) error {
	var isList bool
	var cacheScopes []edit
	err := rawjson.Object(data, rawjson.Lenient, func(m rawjson.Member) error {
		if l := listNamed(m.Name); l != nil && !m.Value.Absent() {
			isList = true
			return f.entries(m.Value, at+m.Start, *l)
		}
		if string(m.Name) == "cacheScope" && string(m.Value) != private {
			cacheScopes = append(cacheScopes, edit{at + m.Start, at + m.Start + len(m.Value), private})
		}
		return nil
	})
	if isList {
		// The list now depends on who asked, so no cache may give it to another.
		f.edits = append(f.edits, cacheScopes...)
	}
	return err
}

// entries cuts a hidden entry out with the comma before it or, while none has been kept, the comma after it.
func (f *filter) entries(data []byte, at int, l list) error {
	var anyKept bool
	previousEnd := -1
	return rawjson.Array(data, rawjson.Lenient, func(entry rawjson.Member) error {
		start, end := at+entry.Start, at+entry.Start+len(entry.Value)
		stays, err := f.stays(entry.Value, l)
		if previousEnd >= 0 && (!anyKept || !stays) {
			f.edits = append(f.edits, edit{start: previousEnd, end: start})
		}
		if !stays {
			f.edits = append(f.edits, edit{start: start, end: end})
		}
		anyKept, previousEnd = anyKept || stays, end
		return err
	})
}

// stays keeps an entry only if each name that it could be read as having is kept.
func (f *filter) stays(data []byte, l list) (bool, error) {
	stays, named := true, false
	err := rawjson.Object(data, rawjson.Lenient, func(m rawjson.Member) error {
		if !rawjson.Resembles(m.Name, l.key) {
			return nil
		}
		name, ok := m.Value.Text()
		if !ok {
			return ErrUnreadable
		}
		named = true
		// No request for a longer name gets through.
		stays = stays && len(name) <= message.MaxNameSize &&
			f.keep(message.Target{Kind: l.kind, Name: name, Template: l.key == "uriTemplate"})
		return nil
	})
	if err != nil || !named {
		return false, fmt.Errorf("%w: an entry of %s has no %s", ErrUnreadable, l.member, l.key)
	}
	return stays, nil
}
