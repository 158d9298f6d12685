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

// testIssuer is the development issuer, with a count of its requests and paths that a test can take over.
type testIssuer struct {
	*devissuer.Issuer
	url string

	mu       sync.Mutex
	requests map[string]int
	handlers map[string]http.HandlerFunc
}

func newIssuer(t *testing.T) *testIssuer {
	t.Helper()
	i := &testIssuer{requests: map[string]int{}, handlers: map[string]http.HandlerFunc{}}
	server := httptest.NewUnstartedServer(i)
	i.url = "http://" + server.Listener.Addr().String()
	i.Issuer = must(devissuer.New(i.url))
	server.Start()
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	return i
}

func (i *testIssuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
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

// handle takes over a path, or every path with "*". A nil handler gives it back.
func (i *testIssuer) handle(path string, handler http.HandlerFunc) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.handlers[path] = handler
}

// count returns how many requests a path has had, or all paths with "*".
func (i *testIssuer) count(path string) int {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.requests[path]
}

func (i *testIssuer) token(audience string, claims jwt.MapClaims) string {
	all := jwt.MapClaims{"aud": audience, "sub": "user-1", "client_id": "client-1"}
	maps.Copy(all, claims)
	return must(i.Mint(all))
}

func answer(status int, contentType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func answerJSON(body string) http.HandlerFunc { return answer(http.StatusOK, "application/json", body) }

// upstream records what reaches it. Until it is given a handler, it answers with an empty result.
type upstream struct {
	address string

	mu       sync.Mutex
	handler  http.Handler
	requests int
	latest   arrival
}

type arrival struct {
	method, uri, body string
	header, trailer   http.Header
}

func newUpstream(t *testing.T) *upstream {
	t.Helper()
	u := &upstream{handler: answerJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)}
	server := httptest.NewServer(u)
	u.address = server.Listener.Addr().String()
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	return u
}

func (u *upstream) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	u.mu.Lock()
	u.requests++
	u.latest = arrival{r.Method, r.RequestURI, string(body), r.Header.Clone(), r.Trailer.Clone()}
	handler := u.handler
	u.mu.Unlock()
	handler.ServeHTTP(w, r)
}

func (u *upstream) serve(handler http.Handler) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.handler = handler
}

func (u *upstream) count() int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.requests
}

func (u *upstream) last() arrival {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.latest
}

// request is what a test sends. By default it is a POST of a ping to /mcp.
type request struct {
	method, path, host, token, body string
	header                          http.Header
}

type response struct {
	status int
	header http.Header
	body   string
}

func (r response) challenge() string { return strings.Join(r.header.Values("WWW-Authenticate"), "\n") }

var plainClient = newPlainClient()

func newPlainClient() *http.Client {
	return &http.Client{
		Timeout:       2 * patience,
		Transport:     &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 128},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

func (b *bed) newRequest(r request) *http.Request {
	method := cmp.Or(r.method, http.MethodPost)
	if method == http.MethodPost && r.body == "" {
		r.body = `{"jsonrpc":"2.0","id":1,"method":"ping"}`
	}
	req := must(http.NewRequestWithContext(b.t.Context(), method, b.origin+cmp.Or(r.path, "/mcp"), strings.NewReader(r.body)))
	req.Host = r.host
	req.Header.Set("Accept", "application/json, text/event-stream")
	if r.body != "" {
		req.Header.Set("Content-Type", "application/json")
	}
	if r.token != "" {
		req.Header.Set("Authorization", "Bearer "+r.token)
	}
	maps.Copy(req.Header, r.header)
	return req
}

// do gives status 0, and the error as the body, if the request fails. Any goroutine may call it.
func (b *bed) do(r request) response { return send(b.client, b.newRequest(r)) }

func send(client *http.Client, req *http.Request) response {
	resp, err := client.Do(req)
	if err != nil {
		return response{body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return response{body: err.Error()}
	}
	return response{resp.StatusCode, resp.Header, string(body)}
}

// want sends a request, and checks its status and that it reached the upstream only if that is 2xx.
func (b *bed) want(t *testing.T, status int, r request) response {
	t.Helper()
	before := b.upstream.count()
	got := b.do(r)
	if got.status != status {
		t.Errorf("got status %d, want %d: %.300s", got.status, status, got.body)
	}
	if status >= 300 && b.upstream.count() != before {
		t.Error("a refused request reached the upstream")
	}
	return got
}

func rpc(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

func toolCall(name string) string { return rpc("tools/call", `{"name":"`+name+`"}`) }

// goClient connects the official Go SDK's client, which knows only the URL, and counts its logins.
func goClient(t *testing.T, url, version string) (*mcp.ClientSession, *atomic.Int32) {
	t.Helper()
	const redirect = "http://127.0.0.1/callback" // never called: Approve returns the redirect
	logins := new(atomic.Int32)
	oauth := must(auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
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

// quietLog is for a server whose failed handshakes are part of the test.
var quietLog = log.New(io.Discard, "", 0)
