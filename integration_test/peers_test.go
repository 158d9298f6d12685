package integration

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/golang-jwt/jwt/v5"
	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/devissuer"
)

// Issuer is the development issuer, with a count of its requests and paths that a test can take over.
type Issuer struct {
	*devissuer.Issuer
	URL string

	mu       sync.Mutex
	requests map[string]int
	handlers map[string]http.HandlerFunc
}

func NewIssuer(t *testing.T) *Issuer {
	t.Helper()
	i := &Issuer{requests: map[string]int{}, handlers: map[string]http.HandlerFunc{}}
	server := httptest.NewUnstartedServer(i)
	i.URL = "http://" + server.Listener.Addr().String()
	i.Issuer = Must(devissuer.New(i.URL))
	server.Start()
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	return i
}

func (i *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	i.mu.Lock()
	i.requests[r.URL.Path]++
	i.requests["*"]++
	handler := i.handlers[r.URL.Path]
	if handler == nil {
		handler = i.handlers["*"]
	}
	i.mu.Unlock()
	if handler == nil {
		handler = i.Issuer.ServeHTTP
	}
	handler(w, r)
}

// Handle takes over a path, or every path with "*". A nil handler gives it back.
func (i *Issuer) Handle(path string, handler http.HandlerFunc) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.handlers[path] = handler
}

// RequestCount returns how many requests a path has had, or all paths with "*".
func (i *Issuer) RequestCount(path string) int {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.requests[path]
}

func (i *Issuer) Token(audience string, claims jwt.MapClaims) string {
	all := jwt.MapClaims{"aud": audience, "sub": "user-1", "client_id": "client-1"}
	maps.Copy(all, claims)
	return Must(i.Mint(all))
}

func Respond(status int, contentType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func RespondJSON(body string) http.HandlerFunc {
	return Respond(http.StatusOK, "application/json", body)
}

// Upstream records what reaches it. Until it is given a handler, it answers with an empty result.
type Upstream struct {
	Address string

	mu       sync.Mutex
	handler  http.Handler
	requests int
	latest   UpstreamRequest
}

type UpstreamRequest struct {
	method, URI, Body string
	Header, Trailer   http.Header
}

func NewUpstream(t *testing.T) *Upstream {
	t.Helper()
	u := &Upstream{handler: RespondJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)}
	server := httptest.NewServer(u)
	u.Address = server.Listener.Addr().String()
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	return u
}

func (u *Upstream) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	u.mu.Lock()
	u.requests++
	u.latest = UpstreamRequest{r.Method, r.RequestURI, string(body), r.Header.Clone(), r.Trailer.Clone()}
	handler := u.handler
	u.mu.Unlock()
	handler.ServeHTTP(w, r)
}

func (u *Upstream) SetHandler(handler http.Handler) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.handler = handler
}

func (u *Upstream) RequestCount() int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.requests
}

func (u *Upstream) LastRequest() UpstreamRequest {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.latest
}

// Request is what a test sends. By default it is a POST of a ping to /mcp.
type Request struct {
	Method, Path, Host, Token, Body string
	Header                          http.Header
}

type Response struct {
	Status int
	Header http.Header
	Body   string
}

func (r Response) Challenge() string { return strings.Join(r.Header.Values("WWW-Authenticate"), "\n") }

var PlainClient = NewPlainClient()

func NewPlainClient() *http.Client {
	return &http.Client{
		Timeout:       2 * Timeout,
		Transport:     &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 128},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

func (b *Bed) NewRequest(r Request) *http.Request {
	method := cmp.Or(r.Method, http.MethodPost)
	if method == http.MethodPost && r.Body == "" {
		r.Body = `{"jsonrpc":"2.0","id":1,"method":"ping"}`
	}
	req := Must(http.NewRequestWithContext(b.T.Context(), method, b.Origin+cmp.Or(r.Path, "/mcp"), strings.NewReader(r.Body)))
	req.Host = r.Host
	req.Header.Set("Accept", "application/json, text/event-stream")
	if r.Body != "" {
		req.Header.Set("Content-Type", "application/json")
	}
	if r.Token != "" {
		req.Header.Set("Authorization", "Bearer "+r.Token)
	}
	maps.Copy(req.Header, r.Header)
	return req
}

// Do gives status 0, and the error as the body, if the request fails. Any goroutine may call it.
func (b *Bed) Do(r Request) Response { return Send(b.Client, b.NewRequest(r)) }

func Send(client *http.Client, req *http.Request) Response {
	resp, err := client.Do(req)
	if err != nil {
		return Response{Body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return Response{Body: err.Error()}
	}
	return Response{resp.StatusCode, resp.Header, string(body)}
}

// Want sends a request, and checks its status and that it reached the upstream only if that is 2xx.
func (b *Bed) Want(t *testing.T, status int, r Request) Response {
	t.Helper()
	before := b.Upstream.RequestCount()
	got := b.Do(r)
	if got.Status != status {
		t.Errorf("got status %d, want %d: %.300s", got.Status, status, got.Body)
	}
	if status >= 300 && b.Upstream.RequestCount() != before {
		t.Error("a refused request reached the upstream")
	}
	return got
}

func RPC(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

func ToolCall(name string) string { return RPC("tools/call", `{"name":"`+name+`"}`) }

// ConnectGoClient connects the official Go SDK's client, which knows only the URL, and counts its logins.
func ConnectGoClient(t *testing.T, url, version string) (*mcp.ClientSession, *atomic.Int32) {
	t.Helper()
	const redirect = "http://127.0.0.1/callback" // never called: Approve returns the redirect
	logins := new(atomic.Int32)
	oauth := Must(auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		RedirectURL: redirect,
		DynamicClientRegistrationConfig: &auth.DynamicClientRegistrationConfig{Metadata: &oauthex.ClientRegistrationMetadata{
			RedirectURIs: []string{redirect}, TokenEndpointAuthMethod: "none", GrantTypes: []string{"authorization_code", "refresh_token"},
		}},
		AuthorizationCodeFetcher: func(ctx context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
			logins.Add(1)
			back, err := devissuer.Approve(ctx, args.URL)
			if err != nil {
				return nil, err
			}
			query := back.Query()
			return &auth.AuthorizationResult{Code: query.Get("code"), State: query.Get("state"), Iss: query.Get("iss")}, nil
		},
	}))
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil).Connect(t.Context(),
		&mcp.StreamableClientTransport{Endpoint: url, OAuthHandler: oauth}, &mcp.ClientSessionOptions{ProtocolVersion: version})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = session.Close() })
	return session, logins
}

// QuietLog is for a server whose failed handshakes are part of the test.
var QuietLog = log.New(io.Discard, "", 0)
