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

// newClient returns the only client that is given the token. It follows no redirect.
func newClient(target *url.URL, roots *x509.CertPool) *http.Client {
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

// reply is what came of one request.
type reply struct {
	asked  string // the MCP or HTTP method
	path   string // of the request
	err    error  // with a status too, if the body broke off
	status int
	header http.Header
	body   string // of a stream, the data of the event that answers
	stream bool
	rpc    response
}

// response is a JSON-RPC response.
type response struct {
	ID     jsontext.Value `json:"id"`
	Result *result        `json:"result"`
	Error  *struct {
		Message string `json:"message"`
	} `json:"error"`
}

// result has what is read of any method's result.
type result struct {
	ProtocolVersion   string   `json:"protocolVersion"`
	SupportedVersions []string `json:"supportedVersions"`
	Capabilities      struct {
		Tools jsontext.Value `json:"tools"`
	} `json:"capabilities"`
	Tools []struct{} `json:"tools"`
}

// parseResponse returns the zero value for anything but a response.
func parseResponse(text string) response {
	var r response
	if json.Unmarshal([]byte(text), &r) != nil || r.Result == nil && r.Error == nil {
		return response{}
	}
	return r
}

// send reads at most limit bytes of the reply, and of a stream only up to the event that is wanted.
func send(client *http.Client, req *http.Request, limit int64, wanted func(event) bool) reply {
	r, body := start(client, req)
	if body == nil {
		return r
	}
	return r.read(body, limit, wanted)
}

// start returns a reply's head, and its body unless the request failed.
func start(client *http.Client, req *http.Request) (reply, io.ReadCloser) {
	req.Header.Set("User-Agent", "caddy-mcp-auth check")
	resp, err := client.Do(req)
	if err != nil {
		return reply{asked: req.Method, err: err}, nil
	}
	return reply{asked: req.Method, path: req.URL.Path, status: resp.StatusCode, header: resp.Header}, resp.Body
}

// read completes r from its body, which it closes.
func (r reply) read(whole io.ReadCloser, limit int64, wanted func(event) bool) reply {
	defer func() { _ = whole.Close() }()
	r.stream = wanted != nil && r.isEventStream()
	body := &io.LimitedReader{R: whole, N: limit + 1}
	if r.stream {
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
	r.rpc = parseResponse(r.body)
	return r
}

func (r reply) succeeded() bool { return r.status/100 == 2 }

func (r reply) isEventStream() bool {
	return r.succeeded() && strings.HasPrefix(strings.ToLower(r.header.Get("Content-Type")), "text/event-stream")
}

// The descriptions by which mcp_auth's own answers are known.
const (
	ambiguousPath        = "The path can be read as more than one place"
	streamNeedsToken     = "There is no GET stream without an access token"
	upstreamUnauthorized = "The server refused this proxy's request"
)

func (r reply) says(status int, description string) bool {
	return r.status == status && strings.Contains(r.String(), description)
}

// answered reports whether an MCP server gave a result.
func (r reply) answered() bool { return r.succeeded() && r.rpc.Result != nil }

func (r reply) unauthorized() bool { return r.status == http.StatusUnauthorized }

func (r reply) authenticate() string { return strings.Join(r.header.Values("WWW-Authenticate"), ", ") }

// String gives the status, and the server's own words.
func (r reply) String() string {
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
	words = cmp.Or(oauthChallenge(r.authenticate()).params["error_description"], strings.TrimSpace(words), "no content")
	return fmt.Sprintf("HTTP %d: %.200s", r.status, words)
}
