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

// These are the revisions of MCP that check uses.
const (
	// sessionRevision begins with the initialize handshake, and may have a session.
	sessionRevision = "2025-11-25"

	// statelessRevision has no handshake and no session. Each request carries the client's details.
	statelessRevision = "2026-07-28"
)

const clientInfo = `{"name":"caddy-mcp-auth-check","version":"1"}`

// statelessMeta is the member of params that every request of the stateless revision carries.
const statelessMeta = `"_meta":{` +
	`"io.modelcontextprotocol/protocolVersion":"` + statelessRevision + `",` +
	`"io.modelcontextprotocol/clientInfo":` + clientInfo + `,` +
	`"io.modelcontextprotocol/clientCapabilities":{}}`

// mcpClient is a minimal MCP client for one URL and one revision. Its methods return every response
// as it is, errors included, because those are what check reports on.
type mcpClient struct {
	httpClient *http.Client
	url        string
	revision   string

	// token is sent as a Bearer token, unless it is empty.
	token string

	// stream delivers the responses under HTTP+SSE. It is nil under Streamable HTTP.
	stream *sseStream

	// connect sets sessionID and protocolVersion, which later requests send in their headers.
	sessionID       string
	protocolVersion string

	// lastID is the JSON-RPC ID of the most recent request.
	lastID int
}

// newMCPClient returns a client for url, which must be on the target's origin. token may be empty.
func (c *checker) newMCPClient(url, token, revision string) *mcpClient {
	return &mcpClient{httpClient: c.client, url: url, token: token, revision: revision}
}

// connect sends the revision's first request, which is initialize or server/discover. It reports
// whether the server supports the revision, or agreed to another version through initialize.
func (m *mcpClient) connect(ctx context.Context) (resp response, supported bool) {
	if m.revision == statelessRevision {
		m.protocolVersion = statelessRevision
		resp = m.call(ctx, "server/discover", "")
		return resp, resp.hasResult() && slices.Contains(resp.rpc.Result.SupportedVersions, statelessRevision)
	}

	resp = m.call(ctx, "initialize", "", `"protocolVersion":"`+sessionRevision+`"`, `"capabilities":{}`, `"clientInfo":`+clientInfo)
	m.sessionID = resp.header.Get(message.SessionHeader)
	if resp.hasResult() {
		m.protocolVersion = resp.rpc.Result.ProtocolVersion
	}
	return resp, m.protocolVersion != ""
}

// sendInitialized sends the notification that completes the initialize handshake. The stateless
// revision has no handshake, so for that revision it sends nothing and returns a successful
// response.
func (m *mcpClient) sendInitialized(ctx context.Context) response {
	if m.revision == statelessRevision {
		return response{status: http.StatusAccepted}
	}
	resp := m.send(ctx, http.MethodPost, `{"jsonrpc":"2.0","method":"notifications/initialized"}`, http.Header{}, nil)
	resp.method = "notifications/initialized"
	return resp
}

// endSession sends DELETE if the server started a session. It ignores the response, because a
// server is allowed to refuse.
func (m *mcpClient) endSession(ctx context.Context) {
	if m.sessionID != "" {
		m.send(ctx, http.MethodDelete, "", http.Header{}, nil)
	}
}

// callUnknownTool calls a tool with a random name, to see whether a call needs a token without
// running any real tool. It is the only tools/call that check ever sends.
func (m *mcpClient) callUnknownTool(ctx context.Context) response {
	return m.call(ctx, "tools/call", "mcp-auth-check-"+rand.Text(), `"arguments":{}`)
}

// call sends a JSON-RPC request, and waits for its response. name is the tool's name, or "" for a
// method that has none. Each of params is a JSON member, such as `"arguments":{}`. Nothing is
// escaped, so no argument may come from the server or the user.
func (m *mcpClient) call(ctx context.Context, method, name string, params ...string) response {
	header := http.Header{}
	if name != "" {
		params = append(params, `"name":"`+name+`"`)
	}
	if m.revision == statelessRevision {
		params = append(params, statelessMeta)
		header.Set(message.MethodHeader, method)
		if name != "" {
			header.Set(message.NameHeader, name)
		}
	}

	m.lastID++
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":%q,"params":{%s}}`, m.lastID, method, strings.Join(params, ","))
	isResponse := func(e event) bool { return string(parseRPCResponse(e.data).ID) == strconv.Itoa(m.lastID) }

	resp := m.send(ctx, http.MethodPost, body, header, isResponse)
	if m.stream != nil {
		resp = m.stream.awaitResponse(resp, isResponse)
	}
	resp.method = method
	return resp
}

// send makes one HTTP request to the client's URL, and reads the response. If isWanted is not nil
// and the response is an event stream, it reads only up to the first event for which isWanted
// returns true.
func (m *mcpClient) send(ctx context.Context, httpMethod, body string, header http.Header, isWanted func(event) bool) response {
	header.Set("Accept", "application/json, text/event-stream")
	req, err := m.newRequest(ctx, httpMethod, body, header)
	if err != nil {
		return response{method: httpMethod, err: err}
	}
	return send(m.httpClient, req, maxMessageSize, isWanted)
}

// newRequest builds a request to the client's URL, and adds the client's token, session ID and
// protocol version to header. The URL's path is sent exactly as it is written, because
// checkPathVariants tests paths that must not be cleaned or escaped on the way.
func (m *mcpClient) newRequest(ctx context.Context, httpMethod, body string, header http.Header) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, httpMethod, m.url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	if strings.Contains(req.URL.RawPath, `\`) {
		// Without this, net/http would percent-encode the backslash.
		req.URL.Opaque = req.URL.RawPath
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
