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

// conversation is a client's side of an exchange with one URL, in one revision.
type conversation struct {
	client               *http.Client
	url, token, revision string
	stream               *stream // brings the answers, under HTTP+SSE

	session, version string // as the server gave them
	lastID           int
}

func (c *checker) converse(url, token, revision string) *conversation {
	return &conversation{client: c.client, url: url, token: token, revision: revision}
}

// open sends the revision's first request, and reports whether the server speaks it.
func (v *conversation) open(ctx context.Context) (reply, bool) {
	if v.revision == statelessRevision {
		v.version = statelessRevision
		r := v.call(ctx, "server/discover", "")
		return r, r.answered() && slices.Contains(r.rpc.Result.SupportedVersions, statelessRevision)
	}
	r := v.call(ctx, "initialize", "", `"protocolVersion":"`+sessionRevision+`"`, `"capabilities":{}`, `"clientInfo":`+clientInfo)
	if v.session = r.header.Get(message.SessionHeader); r.answered() {
		v.version = r.rpc.Result.ProtocolVersion
	}
	return r, v.version != ""
}

// confirm completes the handshake of the revisions that have one.
func (v *conversation) confirm(ctx context.Context) reply {
	if v.revision == statelessRevision {
		return reply{status: http.StatusAccepted}
	}
	r := v.send(ctx, http.MethodPost, `{"jsonrpc":"2.0","method":"notifications/initialized"}`, http.Header{}, nil)
	r.asked = "notifications/initialized"
	return r
}

// close ends the session. Servers are free to refuse that.
func (v *conversation) close(ctx context.Context) {
	if v.session != "" {
		v.send(ctx, http.MethodDelete, "", http.Header{}, nil)
	}
}

// callNoTool makes the only tools/call that is ever sent. Its name is random, so no server has it.
func (v *conversation) callNoTool(ctx context.Context) reply {
	return v.call(ctx, "tools/call", "mcp-auth-check-"+rand.Text(), `"arguments":{}`)
}

// call sends a request whose params are name, if any, and these JSON members. All of it is our own text.
func (v *conversation) call(ctx context.Context, method, name string, params ...string) reply {
	header := http.Header{}
	if name != "" {
		params = append(params, `"name":"`+name+`"`)
	}
	if v.revision == statelessRevision {
		params = append(params, fmt.Sprintf(`"_meta":{"%[1]s/protocolVersion":%[2]q,"%[1]s/clientInfo":%[3]s,"%[1]s/clientCapabilities":{}}`,
			"io.modelcontextprotocol", statelessRevision, clientInfo))
		if header.Set(message.MethodHeader, method); name != "" {
			header.Set(message.NameHeader, name)
		}
	}
	v.lastID++
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":%q,"params":{%s}}`, v.lastID, method, strings.Join(params, ","))
	answers := func(e event) bool { return string(parseResponse(e.data).ID) == strconv.Itoa(v.lastID) }
	r := v.send(ctx, http.MethodPost, body, header, answers)
	if v.stream != nil {
		r = v.stream.answer(r, answers)
	}
	r.asked = method
	return r
}

func (v *conversation) send(ctx context.Context, method, body string, header http.Header, wanted func(event) bool) reply {
	header.Set("Accept", "application/json, text/event-stream")
	req, err := v.newRequest(ctx, method, body, header)
	if err != nil {
		return reply{asked: method, err: err}
	}
	return send(v.client, req, maxMessageSize, wanted)
}

func (v *conversation) newRequest(ctx context.Context, method, body string, header http.Header) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, method, v.url, strings.NewReader(body))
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
	if v.token != "" {
		header.Set("Authorization", "Bearer "+v.token)
	}
	if v.session != "" {
		header.Set(message.SessionHeader, v.session)
	}
	if v.version != "" {
		header.Set(message.VersionHeader, v.version)
	}
	return req, nil
}
