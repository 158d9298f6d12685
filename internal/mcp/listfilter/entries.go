package listfilter

import (
	"fmt"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// listType describes one of MCP's lists. Lists are recognized by their key in a result, because a
// stream does not say which method a result belongs to.
type listType struct {
	// resultKey is the key of the array in the result.
	resultKey string
	// nameKey is the key of the name or URI in each entry.
	nameKey string
	// kind selects the policy rules that apply to the entries.
	kind message.Kind
}

var listTypes = [...]listType{
	{resultKey: "tools", nameKey: "name", kind: message.Tool},
	{resultKey: "prompts", nameKey: "name", kind: message.Prompt},
	{resultKey: "resources", nameKey: "uri", kind: message.Resource},
	{resultKey: "resourceTemplates", nameKey: "uriTemplate", kind: message.Resource},
	{resultKey: "skills", nameKey: "uri", kind: message.Resource},
}

// findListType returns the type of list that a client could find under this key of a result, or
// nil if there is none.
func findListType(key []byte) *listType {
	for i := range listTypes {
		if rawjson.CouldBeReadAs(key, listTypes[i].resultKey) {
			return &listTypes[i]
		}
	}
	return nil
}

// missingNameError returns the ErrUnreadable for an entry that has no usable name or URI.
func (l *listType) missingNameError() error {
	return fmt.Errorf("%w: an entry of %s has no %s", ErrUnreadable, l.resultKey, l.nameKey)
}

// entry is the position and the name of one element of a list. It does not depend on the caller,
// so it can be cached.
type entry struct {
	// start and end are offsets from the start of the list.
	start, end int
	// names has each value that a client could interpret as the entry's name. There are several if
	// the key is repeated, or is also present in another case.
	names []string
}

// readEntries reads the array at r as a list of the given type. It returns an error unless every
// element is an object with a string under list.nameKey, which is name, uri or uriTemplate.
func readEntries(r *rawjson.Reader, list *listType) ([]entry, error) {
	var entries []entry
	listStart := r.Offset()
	err := r.Array(func() error {
		current := entry{start: r.Offset() - listStart}
		err := r.Object(func(key []byte) error {
			if !rawjson.CouldBeReadAs(key, list.nameKey) {
				return nil
			}
			value, err := r.Value()
			name, isString := value.Text()
			if !isString {
				return list.missingNameError()
			}
			current.names = append(current.names, name)
			return err
		})
		if err != nil || current.names == nil {
			return list.missingNameError()
		}

		current.end = r.Offset() - listStart
		entries = append(entries, current)
		return nil
	})
	return entries, err
}
