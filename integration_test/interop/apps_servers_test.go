//go:build interop

package interop

import (
	"net"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// appServer is a real MCP server, for the tests with applications.
type appServer struct {
	name string

	// path is that of the server's MCP endpoint.
	path string

	// command starts the server. The port is in the environment variable PORT, and replaces $PORT.
	command string
}

// These are server-everything on each transport. mcp-proxy bridges stdio to Streamable HTTP.
var (
	serverHTTP  = appServer{name: "streamable", path: "/mcp", command: "mcp-server-everything streamableHttp"}
	serverSSE   = appServer{name: "sse", path: "/sse", command: "mcp-server-everything sse"}
	serverStdio = appServer{
		name:    "stdio",
		path:    "/mcp",
		command: "mcp-proxy --host 127.0.0.1 --port $PORT --server stream -- mcp-server-everything stdio",
	}
)

// startAsUpstream starts the server, waits until it listens, and makes it the bed's upstream and
// resource. Call it before the bed is started.
func (s appServer) startAsUpstream(b *testbed.Bed) {
	b.T.Helper()
	account := newUserAccount(b.T)
	port := testbed.FreePort(b.T)
	account.env = append(account.env, "PORT="+port)
	words := strings.Fields(strings.ReplaceAll(s.command, "$PORT", port))
	program, args := words[0], words[1:]
	startInBackground(b.T, program, account.command(b.T.Context(), program, args...))

	b.Upstream = &testbed.Upstream{Address: "127.0.0.1:" + port}
	b.Resource = b.Origin + s.path

	deadline := time.Now().Add(slowTimeout)
	for {
		conn, err := net.Dial("tcp", b.Upstream.Address)
		if err == nil {
			_ = conn.Close()
			return
		}
		if time.Now().After(deadline) {
			b.T.Fatalf("%s does not listen: %v", program, err)
		}
		time.Sleep(50 * time.Millisecond)
	}
}
