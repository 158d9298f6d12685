package main

import (
	"fmt"
	"strings"
)

// request is an HTTP request as an MCP client sends it. It is encoded by hand, so that all cases in
// a comparison get the same bytes. An empty token, session or body is left out.
type request struct {
	method string
	path   string
	// token is the bearer access token.
	token string
	// session is the value of Mcp-Session-Id.
	session string
	body    string
}

// rpcRequest returns a POST to /mcp with one JSON-RPC request, whose params are given as JSON.
func rpcRequest(token, method, params string) request {
	return request{
		method: "POST",
		path:   "/mcp",
		token:  token,
		body:   `{"jsonrpc":"2.0","id":1,"method":"` + method + `","params":` + params + `}`,
	}
}

// toolCallWithArguments returns a call of the tool search_docs, whose arguments are given as JSON.
func toolCallWithArguments(token, arguments string) request {
	return rpcRequest(token, "tools/call", `{"name":"search_docs","arguments":`+arguments+`}`)
}

// toolCall returns the small tool call that most cases send.
func toolCall(token string) request {
	return toolCallWithArguments(token, `{"query":"how to rotate a signing key","limit":10}`)
}

// encode returns the request as an HTTP/1.1 message.
func (r request) encode() []byte {
	const fixedHeaders = "Host: mcp.example.com\r\n" +
		"User-Agent: bench\r\n" +
		"Accept: application/json, text/event-stream\r\n" +
		"Accept-Encoding: gzip\r\n" +
		"Mcp-Protocol-Version: 2025-11-25\r\n"

	encoded := fmt.Appendf(nil, "%s %s HTTP/1.1\r\n%s", r.method, r.path, fixedHeaders)
	if r.token != "" {
		encoded = fmt.Appendf(encoded, "Authorization: Bearer %s\r\n", r.token)
	}
	if r.session != "" {
		encoded = fmt.Appendf(encoded, "Mcp-Session-Id: %s\r\n", r.session)
	}
	if r.body != "" {
		encoded = fmt.Appendf(encoded, "Content-Type: application/json\r\nContent-Length: %d\r\n", len(r.body))
	}
	encoded = append(encoded, "\r\n"...)
	return append(encoded, r.body...)
}

// encodeToolCalls returns one encoded toolCall for each access token.
func encodeToolCalls(tokens []string) [][]byte {
	requests := make([][]byte, len(tokens))
	for i, token := range tokens {
		requests[i] = toolCall(token).encode()
	}
	return requests
}

// joinNumbered formats each number from 0 to count-1 with format, and joins the items with commas.
func joinNumbered(format string, count int) string {
	items := make([]string, count)
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(items, ",")
}

// joinToSize is joinNumbered with as many items as fit in size bytes. format must give items of
// equal length.
func joinToSize(format string, size int) string {
	itemSize := len(fmt.Sprintf(format, 0)) + len(",")
	return joinNumbered(format, size/itemSize)
}
