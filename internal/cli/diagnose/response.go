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
	// maxDocumentSize is the limit on a metadata document.
	maxDocumentSize = 1 << 20

	// maxMessageSize is the limit on an MCP response or stream. A list of tools can be long.
	maxMessageSize = 16 << 20

	byteOrderMark = "\uFEFF"
)

// These are the descriptions of three of mcp_auth's own refusals, by which its responses are
// recognized. They must stay equal to the descriptions of the reasons ambiguous_path,
// stream_needs_token and upstream_unauthorized.
const (
	ambiguousPathDescription        = "The path can be read as more than one place"
	streamNeedsTokenDescription     = "There is no GET stream without an access token"
	upstreamUnauthorizedDescription = "The server refused this proxy's request"
)

// newTargetClient returns the HTTP client for the target's origin, which is the only client that
// sends the token. To keep the token from leaking, it follows no redirects, keeps no idle
// connections, and uses no proxy for plain http.
func newTargetClient(target *url.URL, roots *x509.CertPool) *http.Client {
	client := issuer.NewHTTPClient(target.String(), roots)
	client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	if transport, ok := client.Transport.(*http.Transport); ok {
		// net/http logs what a server writes to an idle connection, which could be the token.
		transport.DisableKeepAlives = true
		if target.Scheme == "http" {
			transport.Proxy = nil
		}
	}
	return client
}

// response is the outcome of one request: the server's response, an error, or both.
type response struct {
	// method is the request's MCP method or, if it had none, its HTTP method.
	method string

	// path is the path of the request's URL.
	path string

	// err is set if the request failed, in which case status is 0, or if the body could not be read.
	err    error
	status int
	header http.Header

	// body is the response's body or, if fromStream is true, the data of the event that was waited
	// for.
	body       string
	fromStream bool

	// rpc is body parsed as a JSON-RPC response, or the zero value if body is not one.
	rpc rpcResponse
}

// rpcResponse is a JSON-RPC response.
type rpcResponse struct {
	ID     jsontext.Value `json:"id"`
	Result *rpcResult     `json:"result"`
	Error  *struct {
		Message string `json:"message"`
	} `json:"error"`
}

// rpcResult has the members that are read from the results of initialize, server/discover and
// tools/list.
type rpcResult struct {
	ProtocolVersion   string   `json:"protocolVersion"`
	SupportedVersions []string `json:"supportedVersions"`
	Capabilities      struct {
		Tools jsontext.Value `json:"tools"`
	} `json:"capabilities"`
	Tools []struct{} `json:"tools"`
}

// parseRPCResponse parses a JSON-RPC response. It returns the zero value for any other text,
// including a JSON-RPC request or notification.
func parseRPCResponse(text string) rpcResponse {
	var parsed rpcResponse
	if err := json.Unmarshal([]byte(text), &parsed); err != nil {
		return rpcResponse{}
	}
	if parsed.Result == nil && parsed.Error == nil {
		return rpcResponse{}
	}
	return parsed
}

// send makes a request, and reads at most limit bytes of the response. If isWanted is not nil and
// the response is an event stream, it reads only up to the first event for which isWanted returns
// true.
func send(client *http.Client, req *http.Request, limit int64, isWanted func(event) bool) response {
	resp, body := startRequest(client, req)
	if body == nil {
		return resp
	}
	return resp.readBody(body, limit, isWanted)
}

// startRequest makes a request, and returns the response's status and header together with its
// unread body, which the caller must close. The body is nil if the request failed.
func startRequest(client *http.Client, req *http.Request) (response, io.ReadCloser) {
	req.Header.Set("User-Agent", "caddy-mcp-auth check")
	resp, err := client.Do(req)
	if err != nil {
		return response{method: req.Method, err: err}, nil
	}
	return response{method: req.Method, path: req.URL.Path, status: resp.StatusCode, header: resp.Header}, resp.Body
}

// readBody returns a copy of r that is completed from body, and closes body. A body larger than
// limit sets the response's err. If isWanted is not nil and the body is an event stream, only the
// first event for which isWanted returns true is kept.
func (r response) readBody(body io.ReadCloser, limit int64, isWanted func(event) bool) response {
	defer func() { _ = body.Close() }()
	limited := &io.LimitedReader{R: body, N: limit + 1}

	r.fromStream = isWanted != nil && r.isEventStream()
	if r.fromStream {
		wanted, err := findEvent(limited, isWanted)
		r.body = wanted.data
		if !errors.Is(err, io.EOF) {
			r.err = err
		}
	} else {
		data, err := io.ReadAll(limited)
		r.body = strings.TrimPrefix(string(data), byteOrderMark)
		r.err = err
	}

	if limited.N == 0 {
		r.body = ""
		r.err = fmt.Errorf("the response is larger than %d MiB", limit>>20)
	}
	r.rpc = parseRPCResponse(r.body)
	return r
}

// succeeded reports whether the status is 2xx, whatever the body is.
func (r response) succeeded() bool { return r.status/100 == 2 }

func (r response) isRedirect() bool { return r.status/100 == 3 }

func (r response) isClientError() bool { return r.status/100 == 4 }

func (r response) isServerError() bool { return r.status/100 == 5 }

func (r response) isUnauthorized() bool { return r.status == http.StatusUnauthorized }

// isEventStream reports whether the response is a successful one of type text/event-stream.
func (r response) isEventStream() bool {
	return r.succeeded() && strings.HasPrefix(strings.ToLower(r.header.Get("Content-Type")), "text/event-stream")
}

// hasResult reports whether the response is a successful JSON-RPC response with a result.
func (r response) hasResult() bool { return r.succeeded() && r.rpc.Result != nil }

// hasDescription reports whether the response has this status, and the server's message contains
// description. It is used to recognize mcp_auth's own refusals.
func (r response) hasDescription(status int, description string) bool {
	return r.status == status && strings.Contains(r.String(), description)
}

// wwwAuthenticate returns all values of the WWW-Authenticate header, joined into one.
func (r response) wwwAuthenticate() string {
	return strings.Join(r.header.Values("WWW-Authenticate"), ", ")
}

// String describes the response for a report, with its status and the start of the server's message.
// For a request that got no response, it returns the error.
func (r response) String() string {
	if r.status == 0 {
		return r.err.Error()
	}
	challengeDescription := oauthChallenge(r.wwwAuthenticate()).params["error_description"]
	message := cmp.Or(challengeDescription, strings.TrimSpace(r.bodyMessage()), "no content")
	return fmt.Sprintf("HTTP %d: %.200s", r.status, message)
}

// bodyMessage returns the most useful text about the body: the error from reading it, the message
// of a JSON-RPC error, the description of an OAuth error, or else the body itself.
func (r response) bodyMessage() string {
	if r.err != nil {
		return r.err.Error()
	}
	if r.rpc.Error != nil {
		return r.rpc.Error.Message
	}

	var oauthError struct {
		Description string `json:"error_description"`
	}
	if err := json.Unmarshal([]byte(r.body), &oauthError); err == nil && oauthError.Description != "" {
		return oauthError.Description
	}
	return r.body
}

// containsLower reports whether text, converted to lower case, contains lowerWord.
func containsLower(text, lowerWord string) bool {
	return strings.Contains(strings.ToLower(text), lowerWord)
}
