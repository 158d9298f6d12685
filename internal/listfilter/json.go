// Package listfilter takes entries out of MCP's list results, and leaves every other byte as it is.
package listfilter

import (
	"errors"
	"fmt"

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

// JSON filters a JSON-RPC message or batch. It returns nil if nothing changes.
// A server's JSON may be loose, as with half an emoji in a description, so
// this reads leniently and filters whatever any client could take for a list.
func JSON(data []byte, keep Keep) ([]byte, error) {
	var out []byte
	var err error
	if rawjson.Value(data).Kind() == '[' {
		out, err = rewrite(data, rawjson.Array, func(m rawjson.Member) ([]byte, error) { return keep.message(m.Value) })
	} else {
		out, err = keep.message(data)
	}
	if err != nil && !errors.Is(err, ErrUnreadable) {
		err = ErrUnreadable
	}
	return out, err
}

type walker func([]byte, rawjson.Mode, func(rawjson.Member) error) error

// rewrite puts what change returns, unless that is nil, in the place of each value.
func rewrite(data []byte, walk walker, change func(rawjson.Member) ([]byte, error)) ([]byte, error) {
	var out []byte
	var copied int
	err := walk(data, rawjson.Lenient, func(m rawjson.Member) error {
		changed, err := change(m)
		if changed != nil {
			out = append(append(out, data[copied:m.Start]...), changed...)
			copied = m.Start + len(m.Value)
		}
		return err
	})
	if err != nil || out == nil {
		return nil, err
	}
	return append(out, data[copied:]...), nil
}

func (keep Keep) message(data []byte) ([]byte, error) {
	return rewrite(data, rawjson.Object, func(m rawjson.Member) ([]byte, error) {
		if !rawjson.Resembles(m.Name, "result") || m.Value.Absent() {
			return nil, nil
		}
		return keep.result(m.Value)
	})
}

func (keep Keep) result(data []byte) ([]byte, error) {
	var isList bool
	var cacheScopes int
	filter := func(m rawjson.Member) ([]byte, error) {
		for _, l := range lists {
			if rawjson.Resembles(m.Name, l.member) && !m.Value.Absent() {
				isList = true
				return keep.entries(m.Value, l)
			}
		}
		if sharedCacheScope(m) {
			cacheScopes++
		}
		return nil, nil
	}
	out, err := rewrite(data, rawjson.Object, filter)
	if err != nil || !isList || cacheScopes == 0 {
		return out, err
	}
	if out == nil {
		out = data
	}
	// The list now depends on who asked, so no cache may give it to another.
	return rewrite(out, rawjson.Object, func(m rawjson.Member) ([]byte, error) {
		if sharedCacheScope(m) {
			return []byte(`"private"`), nil
		}
		return nil, nil
	})
}

func sharedCacheScope(m rawjson.Member) bool {
	return string(m.Name) == "cacheScope" && string(m.Value) != `"private"`
}

func (keep Keep) entries(data []byte, l list) ([]byte, error) {
	out := append(make([]byte, 0, len(data)), '[')
	var dropped bool
	err := rawjson.Array(data, rawjson.Lenient, func(entry rawjson.Member) error {
		stays, err := keep.entry(entry.Value, l)
		if !stays {
			dropped = true
			return err
		}
		if len(out) > 1 {
			out = append(out, ',')
		}
		out = append(out, entry.Value...)
		return nil
	})
	if err != nil || !dropped {
		return nil, err
	}
	return append(out, ']'), nil
}

// entry keeps an entry only if each name that it could be read as having is kept.
func (keep Keep) entry(data []byte, l list) (bool, error) {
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
			keep(message.Target{Kind: l.kind, Name: name, Template: l.key == "uriTemplate"})
		return nil
	})
	if err != nil || !named {
		return false, fmt.Errorf("%w: an entry of %s has no %s", ErrUnreadable, l.member, l.key)
	}
	return stays, nil
}
