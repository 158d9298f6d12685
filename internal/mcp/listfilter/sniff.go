package listfilter

import (
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// SniffSize is how much of a message IsContent looks at, in bytes.
const SniffSize = 4096

var contentKeys = []string{"content", "structuredContent", "contents", "messages"}

// IsContentResult reports whether the start of a message shows it to be the result of a
// tool, a prompt or a read. Those are the large ones, and they need not be held.
func IsContentResult(start []byte) bool {
	_, result := rawjson.Seek(start[:min(len(start), SniffSize)], func(name []byte) bool { return rawjson.CouldBeReadAs(name, "result") })
	name, _ := rawjson.Seek(result, func(name []byte) bool { return isContentKey(name) || findListType(name) != nil })
	return isContentKey(name)
}

func isContentKey(name []byte) bool { return slices.Contains(contentKeys, string(name)) }
