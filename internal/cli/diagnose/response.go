package diagnose

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
)

const (
	maxDocumentSize = 1 << 20
	maxMessageSize  = 16 << 20 // a list of tools can be long
	byteOrderMark   = "\uFEFF"
)

// newTargetClient returns the only client that is given the token. It follows no redirect.
func newTargetClient(target *url.URL, roots *x509.CertPool) *http.Client {
	client := issuer.NewHTTPClient(target.String(), roots)
	client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	if transport, ok := client.Transport.(*http.Transport); ok {
		// net/http logs what a server writes to an idle connection, which could be the token.
		transport.DisableKeepAlives = true
		if target.Scheme == "http" {
			transport.Proxy = nil // a proxy could read it
		}
	}
	return client
}

// response is what came of one request.
type response struct {
	method     string // the MCP or HTTP method
	path       string // of the request
	err        error  // with a status too, if the body broke off
	status     int
	header     http.Header
	body       string // of a stream, the data of the event that answers
	fromStream bool
	rpc        rpcResponse
}

// rpcResponse is a JSON-RPC response.
type rpcResponse struct {
	ID     jsontext.Value `json:"id"`
	Result *rpcResult     `json:"result"`
	Error  *struct {
		Message string `json:"message"`
	} `json:"error"`
}

// rpcResult has what is read of any method's result.
type rpcResult struct {
	ProtocolVersion   string   `json:"protocolVersion"`
	SupportedVersions []string `json:"supportedVersions"`
	Capabilities      struct {
		Tools jsontext.Value `json:"tools"`
	} `json:"capabilities"`
	Tools []struct{} `json:"tools"`
}

// parseRPCResponse returns the zero value for anything but a response.
func parseRPCResponse(text string) rpcResponse {
	var r rpcResponse
	if json.Unmarshal([]byte(text), &r) != nil || r.Result == nil && r.Error == nil {
		return rpcResponse{}
	}
	return r
}

// send reads at most limit bytes of the reply, and of a stream only up to the event that is wanted.
func send(client *http.Client, req *http.Request, limit int64, wanted func(event) bool) response {
	r, body := startRequest(client, req)
	if body == nil {
		return r
	}
	return r.readBody(body, limit, wanted)
}

// startRequest returns a reply's head, and its body unless the request failed.
func startRequest(client *http.Client, req *http.Request) (response, io.ReadCloser) {
	req.Header.Set("User-Agent", "caddy-mcp-auth check")
	resp, err := client.Do(req)
	if err != nil {
		return response{method: req.Method, err: err}, nil
	}
	return response{method: req.Method, path: req.URL.Path, status: resp.StatusCode, header: resp.Header}, resp.Body
}

// readBody completes r from its body, which it closes.
func (r response) readBody(whole io.ReadCloser, limit int64, wanted func(event) bool) response {
	defer func() { _ = whole.Close() }()
	r.fromStream = wanted != nil && r.isEventStream()
	body := &io.LimitedReader{R: whole, N: limit + 1}
	if r.fromStream {
		e, err := findEvent(body, wanted)
		if r.body = e.data; !errors.Is(err, io.EOF) {
			r.err = err
		}
	} else {
		data, err := io.ReadAll(body)
		r.body, r.err = strings.TrimPrefix(string(data), byteOrderMark), err
	}
	if body.N == 0 {
		r.body, r.err = "", fmt.Errorf("the reply is larger than %d MiB", limit>>20)
	}
	r.rpc = parseRPCResponse(r.body)
	return r
}

func (r response) succeeded() bool { return r.status/100 == 2 }

func (r response) isEventStream() bool {
	return r.succeeded() && strings.HasPrefix(strings.ToLower(r.header.Get("Content-Type")), "text/event-stream")
}

// The descriptions by which mcp_auth's own answers are known.
const (
	ambiguousPathDescription        = "The path can be read as more than one place"
	streamNeedsTokenDescription     = "There is no GET stream without an access token"
	upstreamUnauthorizedDescription = "The server refused this proxy's request"
)

func (r response) hasDescription(status int, description string) bool {
	return r.status == status && strings.Contains(r.String(), description)
}

// hasResult reports whether an MCP server gave a result.
func (r response) hasResult() bool { return r.succeeded() && r.rpc.Result != nil }

func (r response) isUnauthorized() bool { return r.status == http.StatusUnauthorized }

func (r response) wwwAuthenticate() string {
	return strings.Join(r.header.Values("WWW-Authenticate"), ", ")
}

// String gives the status, and the server's own words.
func (r response) String() string {
	if r.status == 0 {
		return r.err.Error()
	}
	words := r.body
	var oauth struct {
		Description string `json:"error_description"`
	}
	switch {
	case r.err != nil:
		words = r.err.Error()
	case r.rpc.Error != nil:
		words = r.rpc.Error.Message
	case json.Unmarshal([]byte(r.body), &oauth) == nil:
		words = cmp.Or(oauth.Description, words)
	}
	words = cmp.Or(oauthChallenge(r.wwwAuthenticate()).params["error_description"], strings.TrimSpace(words), "no content")
	return fmt.Sprintf("HTTP %d: %.200s", r.status, words)
}
