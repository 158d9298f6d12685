package listfilter

import (
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// SniffSize is the number of bytes at the start of a message that IsContentResult looks at.
const SniffSize = 4096

// contentKeys are the keys that identify the result of tools/call, resources/read or prompts/get.
var contentKeys = []string{"content", "structuredContent", "contents", "messages"}

// IsContentResult reports whether the start of a JSON-RPC message shows it to be the result of a
// tool call, a resource read or a prompt, and not a list. Those results are the large ones, and
// they can be passed on without buffering. The first key of the result that is one of contentKeys
// or a list's key decides, so a list that follows a content key goes unnoticed. It returns false if
// start is too short to tell.
func IsContentResult(start []byte) bool {
	start = start[:min(len(start), SniffSize)]
	_, result := rawjson.Seek(start, func(key []byte) bool {
		return rawjson.CouldBeReadAs(key, "result")
	})
	firstKey, _ := rawjson.Seek(result, func(key []byte) bool {
		return isContentKey(key) || findListType(key) != nil
	})
	return isContentKey(firstKey)
}

func isContentKey(key []byte) bool { return slices.Contains(contentKeys, string(key)) }
