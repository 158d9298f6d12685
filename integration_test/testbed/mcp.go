package testbed

import (
	"net/http"
	"strings"
)

func RPC(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

func ToolCall(name string) string { return RPC("tools/call", `{"name":"`+name+`"}`) }

// WithProtocolVersion adds the headers of a protocol version to a request with one message.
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

// FullList has every kind of list, each with these entries.
func FullList(cacheScope string, tools, prompts, resources string) string {
	entries := func(key, prefix, names string) string {
		var all []string
		for _, name := range strings.Fields(names) {
			all = append(all, `{"`+key+`":"`+prefix+name+`","n":1.0}`)
		}
		return "[" + strings.Join(all, ",") + "]"
	}
	return `{"jsonrpc":"2.0","id":7,"result":{"nextCursor":"c","tools":` + entries("name", "", tools) + `,"prompts":` + entries("name", "", prompts) +
		`,"resources":` + entries("uri", "x://", resources) + `,"resourceTemplates":` + entries("uriTemplate", "x://", resources) +
		`,"skills":` + entries("uri", "x://", resources) + `,"cacheScope":"` + cacheScope + `"}}`
}

var UnfilteredList = FullList("public", "open denied scoped claimed matched other", "denied other", "open denied scoped other")
