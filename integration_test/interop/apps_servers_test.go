//go:build interop

package interop

import (
	"net"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// appServer is a real MCP server, with the command that starts it on $PORT.
type appServer struct{ name, path, command string }

var (
	serverHTTP  = appServer{"streamable", "/mcp", "mcp-server-everything streamableHttp"}
	serverSSE   = appServer{"sse", "/sse", "mcp-server-everything sse"}
	serverStdio = appServer{"stdio", "/mcp", "mcp-proxy --host 127.0.0.1 --port $PORT --server stream -- mcp-server-everything stdio"}
)

// serve makes the server the upstream of a bed that has not started yet.
func (s appServer) serve(b *testbed.Bed) {
	b.T.Helper()
	home, port := newUserAccount(b.T), testbed.FreePort(b.T)
	home.env = append(home.env, "PORT="+port)
	words := strings.Fields(strings.ReplaceAll(s.command, "$PORT", port))
	startInBackground(b.T, words[0], home.command(b.T.Context(), words[0], words[1:]...))
	b.Upstream, b.Resource = &testbed.Upstream{Address: "127.0.0.1:" + port}, b.Origin+s.path
	for deadline := time.Now().Add(slowTimeout); ; time.Sleep(50 * time.Millisecond) {
		conn, err := net.Dial("tcp", b.Upstream.Address)
		if err == nil {
			_ = conn.Close()
			return
		}
		if time.Now().After(deadline) {
			b.T.Fatalf("%s does not listen: %v", words[0], err)
		}
	}
}
