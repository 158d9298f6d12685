package diagnose

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// The revisions of MCP that are spoken.
const (
	sessionRevision   = "2025-11-25"
	statelessRevision = "2026-07-28"
)

const clientInfo = `{"name":"caddy-mcp-auth-check","version":"1"}`

// mcpClient is a client's side of an exchange with one URL, in one revision.
type mcpClient struct {
	httpClient           *http.Client
	url, token, revision string
	stream               *sseStream // brings the answers, under HTTP+SSE

	sessionID, protocolVersion string // as the server gave them
	lastID                     int
}

func (c *checker) newMCPClient(url, token, revision string) *mcpClient {
	return &mcpClient{httpClient: c.client, url: url, token: token, revision: revision}
}

// connect sends the revision's first request, and reports whether the server speaks it.
func (m *mcpClient) connect(ctx context.Context) (response, bool) {
	if m.revision == statelessRevision {
		m.protocolVersion = statelessRevision
		r := m.call(ctx, "server/discover", "")
		return r, r.hasResult() && slices.Contains(r.rpc.Result.SupportedVersions, statelessRevision)
	}
	r := m.call(ctx, "initialize", "", `"protocolVersion":"`+sessionRevision+`"`, `"capabilities":{}`, `"clientInfo":`+clientInfo)
	if m.sessionID = r.header.Get(message.SessionHeader); r.hasResult() {
		m.protocolVersion = r.rpc.Result.ProtocolVersion
	}
	return r, m.protocolVersion != ""
}

// sendInitialized completes the handshake of the revisions that have one.
func (m *mcpClient) sendInitialized(ctx context.Context) response {
	if m.revision == statelessRevision {
		return response{status: http.StatusAccepted}
	}
	r := m.send(ctx, http.MethodPost, `{"jsonrpc":"2.0","method":"notifications/initialized"}`, http.Header{}, nil)
	r.method = "notifications/initialized"
	return r
}

// endSession ends the session. Servers are free to refuse that.
func (m *mcpClient) endSession(ctx context.Context) {
	if m.sessionID != "" {
		m.send(ctx, http.MethodDelete, "", http.Header{}, nil)
	}
}

// callUnknownTool makes the only tools/call that is ever sent. Its name is random, so no server has it.
func (m *mcpClient) callUnknownTool(ctx context.Context) response {
	return m.call(ctx, "tools/call", "mcp-auth-check-"+rand.Text(), `"arguments":{}`)
}

// call sends a request whose params are name, if any, and these JSON members. All of it is our own text.
func (m *mcpClient) call(ctx context.Context, method, name string, params ...string) response {
	header := http.Header{}
	if name != "" {
		params = append(params, `"name":"`+name+`"`)
	}
	if m.revision == statelessRevision {
		params = append(params, fmt.Sprintf(`"_meta":{"%[1]s/protocolVersion":%[2]q,"%[1]s/clientInfo":%[3]s,"%[1]s/clientCapabilities":{}}`,
			"io.modelcontextprotocol", statelessRevision, clientInfo))
		if header.Set(message.MethodHeader, method); name != "" {
			header.Set(message.NameHeader, name)
		}
	}
	m.lastID++
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":%q,"params":{%s}}`, m.lastID, method, strings.Join(params, ","))
	answers := func(e event) bool { return string(parseRPCResponse(e.data).ID) == strconv.Itoa(m.lastID) }
	r := m.send(ctx, http.MethodPost, body, header, answers)
	if m.stream != nil {
		r = m.stream.awaitResponse(r, answers)
	}
	r.method = method
	return r
}

func (m *mcpClient) send(ctx context.Context, method, body string, header http.Header, wanted func(event) bool) response {
	header.Set("Accept", "application/json, text/event-stream")
	req, err := m.newRequest(ctx, method, body, header)
	if err != nil {
		return response{method: method, err: err}
	}
	return send(m.httpClient, req, maxMessageSize, wanted)
}

func (m *mcpClient) newRequest(ctx context.Context, method, body string, header http.Header) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, method, m.url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	if strings.Contains(req.URL.RawPath, `\`) {
		req.URL.Opaque = req.URL.RawPath // or net/http would encode the backslash
	}
	req.Header = header
	if body != "" {
		header.Set("Content-Type", "application/json")
	}
	if m.token != "" {
		header.Set("Authorization", "Bearer "+m.token)
	}
	if m.sessionID != "" {
		header.Set(message.SessionHeader, m.sessionID)
	}
	if m.protocolVersion != "" {
		header.Set(message.VersionHeader, m.protocolVersion)
	}
	return req, nil
}
