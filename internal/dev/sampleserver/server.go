// Package sampleserver is a small MCP server, built on the official Go SDK, that cmd/demo and the
// integration tests use as the upstream. It has no auth code, because mcp_auth decides who may call
// each tool.
package sampleserver

import (
	"net/http"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// New returns a server with four tools, one for each way a policy can treat a
// tool: search_docs (public), whoami (any login), create_note (an extra scope)
// and debug_dump (denied).
func New() *mcp.Server {
	server := mcp.NewServer(&mcp.Implementation{Name: "sample-server", Version: "1.0.0"}, nil)
	mcp.AddTool(server, &mcp.Tool{
		Name:        "search_docs",
		Description: "Search a few lines of documentation.",
	}, searchDocs)
	mcp.AddTool(server, &mcp.Tool{
		Name:        "whoami",
		Description: "Show what the server was told about the caller.",
	}, whoami)
	mcp.AddTool(server, &mcp.Tool{
		Name:        "create_note",
		Description: "Create a note. The sample does not keep it.",
	}, createNote)
	mcp.AddTool(server, &mcp.Tool{
		Name:        "debug_dump",
		Description: "Show the server's internal state.",
	}, debugDump)
	return server
}

// Handler returns a handler that serves a new sample server over Streamable HTTP, at any path. A nil
// opts means the SDK's defaults.
func Handler(opts *mcp.StreamableHTTPOptions) http.Handler {
	server := New()
	return mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, opts)
}
