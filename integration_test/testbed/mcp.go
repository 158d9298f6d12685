package testbed

import (
	"net/http"
	"strings"
)

// ResourceMetadataPath is the well-known path of protected resource metadata (RFC 9728 section 3).
// The resource's own path follows it.
const ResourceMetadataPath = "/.well-known/oauth-protected-resource"

// RPC returns a JSON-RPC request whose id is 7. Its arguments are inserted without escaping, so
// that a test can build a malformed message.
func RPC(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

// ToolCall returns a tools/call request for the named tool, without arguments.
func ToolCall(name string) string { return RPC("tools/call", `{"name":"`+name+`"}`) }

// WithProtocolVersion returns r with its headers replaced by those that a client of this MCP
// version sends. An empty version sends none. Version 2026-07-28 also repeats the message's
// JSON-RPC method in Mcp-Method, and its name, unless that is empty, in Mcp-Name.
func WithProtocolVersion(version, method, name string, r Request) Request {
	r.Header = http.Header{}
	if version != "" {
		r.Header.Set("Mcp-Protocol-Version", version)
	}
	if version == "2026-07-28" {
		r.Header.Set("Mcp-Method", method)
		if name != "" {
			r.Header.Set("Mcp-Name", name)
		}
	}
	return r
}

// UnfilteredList is a list response as an upstream sends it, before a policy hides any entry. The
// entries are named for the kinds of rule that tests apply to them.
var UnfilteredList = ListResponse("public", "open denied scoped claimed matched other", "denied other", "open denied scoped other")

// ListResponse returns a JSON-RPC response whose result has every kind of list at once. tools, prompts
// and resources are names separated by spaces. Each name in resources becomes the URI x://name in
// the lists of resources, resource templates and skills.
func ListResponse(cacheScope string, tools, prompts, resources string) string {
	return `{"jsonrpc":"2.0","id":7,"result":{"nextCursor":"c"` +
		`,"tools":` + listEntries("name", "", tools) +
		`,"prompts":` + listEntries("name", "", prompts) +
		`,"resources":` + listEntries("uri", "x://", resources) +
		`,"resourceTemplates":` + listEntries("uriTemplate", "x://", resources) +
		`,"skills":` + listEntries("uri", "x://", resources) +
		`,"cacheScope":"` + cacheScope + `"}}`
}

// listEntries returns a JSON array with one object for each of the space-separated names, in which
// key has the value prefix+name. Each object also has the number 1.0, which would turn into 1 if a
// filter decoded the entry and encoded it again.
func listEntries(key, prefix, names string) string {
	var entries []string
	for name := range strings.FieldsSeq(names) {
		entries = append(entries, `{"`+key+`":"`+prefix+name+`","n":1.0}`)
	}
	return "[" + strings.Join(entries, ",") + "]"
}
