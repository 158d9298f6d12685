package main

import (
	"fmt"
	"strings"
)

// request is what an MCP client sends. Contenders that are compared get the same bytes.
type request struct{ method, path, token, session, body string }

func rpcRequest(token, method, params string) request {
	return request{method: "POST", path: "/mcp", token: token, body: `{"jsonrpc":"2.0","id":1,"method":"` + method + `","params":` + params + `}`}
}

func toolCallWithArguments(token, arguments string) request {
	return rpcRequest(token, "tools/call", `{"name":"search_docs","arguments":`+arguments+`}`)
}

func toolCall(token string) request {
	return toolCallWithArguments(token, `{"query":"how to rotate a signing key","limit":10}`)
}

func (r request) encode() []byte {
	wire := fmt.Appendf(nil, "%s %s HTTP/1.1\r\nHost: mcp.example.com\r\nUser-Agent: bench\r\n"+
		"Accept: application/json, text/event-stream\r\nAccept-Encoding: gzip\r\nMcp-Protocol-Version: 2025-11-25\r\n", r.method, r.path)
	if r.token != "" {
		wire = fmt.Appendf(wire, "Authorization: Bearer %s\r\n", r.token)
	}
	if r.session != "" {
		wire = fmt.Appendf(wire, "Mcp-Session-Id: %s\r\n", r.session)
	}
	if r.body != "" {
		wire = fmt.Appendf(wire, "Content-Type: application/json\r\nContent-Length: %d\r\n", len(r.body))
	}
	return append(append(wire, "\r\n"...), r.body...)
}

func encodeToolCalls(tokens []string) [][]byte {
	requests := make([][]byte, len(tokens))
	for i, token := range tokens {
		requests[i] = toolCall(token).encode()
	}
	return requests
}

// joinNumbered joins n items with commas. Each is format with its number filled in.
func joinNumbered(format string, n int) string {
	items := make([]string, n)
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(items, ",")
}

// joinToSize joins as many items as make up size bytes.
func joinToSize(format string, size int) string {
	return joinNumbered(format, size/(len(fmt.Sprintf(format, 0))+1))
}
