package commands

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode"

	"github.com/golang-jwt/jwt/v5"
	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

const (
	authBlock         = "mcp_auth {\nresource $RESOURCE\nissuer $ISSUER\nscopes use\n}\n"
	publicToolOptions = "scopes use\npolicy {\ntool search_docs public\n}"
	checkDiscovery    = "/.well-known/oauth-authorization-server"
)

// newSampleServerBed has the SDK's server as its upstream, and no Caddy yet.
func newSampleServerBed(t *testing.T) *testbed.Bed {
	t.Helper()
	b := testbed.New(t)
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	return b
}

func validToken(b *testbed.Bed) string { return b.Token(jwt.MapClaims{"scope": "use"}) }

// serveWithSDKAuth makes the upstream a server with the SDK's own auth, and no Caddy before it.
// The returned mux lets a test take over a path by a narrower pattern.
func serveWithSDKAuth(b *testbed.Bed, server http.Handler) *http.ServeMux {
	b.Origin = "http://" + b.Upstream.Address
	b.Resource = b.Origin + "/mcp"
	verify := func(_ context.Context, raw string, _ *http.Request) (*auth.TokenInfo, error) {
		claims := jwt.MapClaims{}
		if _, _, err := jwt.NewParser().ParseUnverified(raw, claims); err != nil || claims["aud"] != b.Resource {
			return nil, auth.ErrInvalidToken
		}
		return &auth.TokenInfo{Scopes: strings.Fields(fmt.Sprint(claims["scope"])), Expiration: testbed.Must(claims.GetExpirationTime()).Time}, nil
	}
	mux := http.NewServeMux()
	mux.Handle("/mcp", auth.RequireBearerToken(verify, &auth.RequireBearerTokenOptions{ResourceMetadataURL: b.Origin + testbed.ResourceMetadataPath + "/mcp", Scopes: []string{"use"}})(server))
	mux.Handle(testbed.ResourceMetadataPath+"/mcp", auth.ProtectedResourceMetadataHandler(&oauthex.ProtectedResourceMetadata{Resource: b.Resource, AuthorizationServers: []string{b.Issuer.URL}}))
	b.Upstream.SetHandler(mux)
	return mux
}

func singlePathSSEServer() http.Handler {
	return mcp.NewSSEHandler(func(*http.Request) *mcp.Server { return sampleserver.New() }, nil)
}

func TestCheckPassesCorrectConfigs(t *testing.T) {
	for _, c := range []struct {
		name, config, path string
		server             mcp.StreamableHTTPOptions
		stateless          string
	}{
		{name: "plain", config: testbed.Site("", "scopes use")},
		{name: "JSON replies", config: testbed.Site("", "scopes use"), server: mcp.StreamableHTTPOptions{JSONResponse: true}},
		{name: "stateless", config: testbed.Site("", "scopes use"), server: mcp.StreamableHTTPOptions{Stateless: true}, stateless: "server/discover, tools/list (tools: 4)"},
		{name: "handle_path", path: "/a/mcp", config: ":$PORT {\nmcp_auth_metadata\nhandle_path /a/* {\n" + authBlock + "$PROXY\n}\nhandle_path /b/* {\n" +
			strings.Replace(authBlock, "$RESOURCE", "$ORIGIN/b/mcp", 1) + "$PROXY\n}\n}"},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := testbed.New(t)
			b.Resource = b.Origin + cmp.Or(c.path, "/mcp")
			b.Upstream.SetHandler(sampleserver.Handler(&c.server))
			b.Start(c.config)
			testbed.RunCheck(t, b, b.Resource, "").WantProblemsAt("token").WantStep(report.Warning, "token", "--token-file")
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt().
				WantStep(report.Pass, "mcp 2025-11-25", "initialize, tools/list (tools: 4)").
				WantStep(report.Pass, "mcp 2026-07-28", cmp.Or(c.stateless, "not offered"))
		})
	}
}

func TestCheckWarnsThatAPublicRuleKeepsSomeClientsFromLoggingIn(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", publicToolOptions))
	for stateless, handshake := range map[bool]string{false: "not offered", true: "server/discover, tools/list (tools: 4)"} {
		b.Upstream.SetHandler(sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: stateless}))
		testbed.RunCheck(t, b, b.Resource, "").WantProblemsAt("public", "token")
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("public").
			WantStep(report.Warning, "public", "never log in", "second URL").
			WantStep(report.Pass, "mcp 2025-11-25", "initialize, tools/list (tools: 4)").
			WantStep(report.Pass, "mcp 2026-07-28", handshake)
	}
	b.Reload(testbed.Site("", "scopes use\npolicy {\ntool search_docs allow\n}"))
	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt()
}

func TestCheckCallsNoRealToolAndEndsItsSessions(t *testing.T) {
	b := testbed.New(t)
	var mu sync.Mutex
	var called []string
	server := sampleserver.New()
	server.AddReceivingMiddleware(func(next mcp.MethodHandler) mcp.MethodHandler {
		return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
			if call, ok := req.(*mcp.CallToolRequest); ok {
				mu.Lock()
				called = append(called, call.Params.Name)
				mu.Unlock()
			}
			return next(ctx, method, req)
		}
	})
	b.Upstream.SetHandler(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, nil))
	b.Start(testbed.Site("", "scopes use\npolicy {\ntool whoami allow\ntool * public\n}"))

	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("401", "public").WantStep(report.Warning, "401", "unknown tool")
	mu.Lock()
	defer mu.Unlock()
	if len(called) == 0 || slices.ContainsFunc(called, func(name string) bool { return !strings.HasPrefix(name, "mcp-auth-check-") }) {
		t.Errorf("called %q", called)
	}
	testbed.Eventually(t, "every session's end", func() bool { return len(slices.Collect(server.Sessions())) == 0 })
}

func TestCheckNamesMistakesInTheCaddyfile(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", ""))
	down := "127.0.0.1:" + testbed.FreePort(t)
	inSite := func(body string) string { return ":$PORT {\n" + body + "\n}" }
	blockWith := func(old, replacement string) string {
		return inSite(strings.Replace(authBlock, old, replacement, 1) + "$PROXY")
	}
	const publicHost = "reverse_proxy $UPSTREAM {\nheader_up Host mcp.example.com\n}" // as Caddy passes on a public name
	for _, c := range []struct {
		name, config, step string
		says               []string
	}{
		{"no auth", inSite("$PROXY"), "401", []string{"no auth"}},
		{"no route", inSite("handle /other {\n$PROXY\n}"), "401", []string{"empty 200"}},
		{"login page", inSite("redir $ISSUER/authorize"), "401", []string{"redirects to " + b.Issuer.URL}},
		{"other auth", inSite("header WWW-Authenticate Basic\nrespond 401"), "challenge", []string{"no Bearer"}},
		{"header only", inSite("mcp_auth_metadata\n@bare not header Authorization *\nhandle @bare {\n" + authBlock + "}\n$PROXY"), "bad token", []string{"accepted"}},
		{"matcher", blockWith("mcp_auth", "mcp_auth /mcp"), "spellings", []string{"at /mcp/messages /mcp/sse /messages /sse", "matcher"}},
		{"matcher and public tools", strings.Replace(testbed.Site("", publicToolOptions), "mcp_auth", "mcp_auth /mcp", 1), "spellings", []string{"/sse"}},
		{"metadata 404", inSite("handle /mcp {\n" + authBlock + "$PROXY\n}\nhandle {\nrespond 404\n}"), "metadata", []string{"HTTP 404", "mcp_auth_metadata"}},
		{"metadata with no route", inSite("handle_path /mcp* {\n" + authBlock + "$PROXY\n}"), "metadata", []string{"mcp_auth_metadata"}},
		{"resource with a slash", blockWith("$RESOURCE", "$RESOURCE/"), "resource", []string{"final slash"}},
		{"resource with no path", blockWith("$RESOURCE", "$ORIGIN"), "resource", []string{"not this URL"}},
		{"inner resource", blockWith("$RESOURCE", "http://"+down+"/mcp"), "metadata", []string{"another origin", "URL that clients use"}},
		{"issuer with a slash", blockWith("$ISSUER", "$ISSUER/"), "issuer", []string{"final slash"}},
		{"issuer down", blockWith("$ISSUER", "http://"+down), "issuer", []string{"refused"}},
		{"keys out of reach", testbed.Site("jwks_url http://"+down, "scopes use"), "token", []string{"HTTP 503", "jwks_url", "ca_file"}},
		{"claim", testbed.Site("", "scopes use\nclaim groups admins"), "token", []string{"more scope would not help", "required claim"}},
		{"DPoP", testbed.Site("", "scopes use\ndpop required"), "cause", []string{"DPoP"}},
		{"Host", inSite(authBlock + publicHost), "mcp 2025-11-25", []string{"refuses the Host", "header_up Host {upstream_hostport}"}},
		{"upstream down", inSite(authBlock + "reverse_proxy " + down), "mcp 2025-11-25", []string{"HTTP 502", "start the upstream"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			b.Reload(c.config)
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantStep(report.Failure, c.step, c.says...)
		})
	}
	t.Run("Host, with public tools and no token", func(t *testing.T) {
		b.Reload(strings.Replace(testbed.Site("", publicToolOptions), "$PROXY", publicHost, 1))
		testbed.RunCheck(t, b, b.Resource, "").WantProblemsAt("public", "token", "mcp 2025-11-25").WantStep(report.Failure, "mcp 2025-11-25", "header_up Host {upstream_hostport}")
	})
	t.Run("no scopes", func(t *testing.T) {
		b.Reload(testbed.Site("", ""))
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("scopes").WantStep(report.Warning, "scopes", "scopes_supported")
	})
	t.Run("open HTTP+SSE", func(t *testing.T) {
		mux := http.NewServeMux()
		mux.Handle("/mcp", sampleserver.Handler(nil))
		mux.Handle("GET /sse", singlePathSSEServer())
		mux.Handle("POST /messages", singlePathSSEServer())
		b.Upstream.SetHandler(mux)
		b.Reload(blockWith("mcp_auth", "mcp_auth /mcp*"))
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("spellings").WantStep(report.Failure, "spellings", "at /messages /sse")
	})
}

func TestCheckNamesWhyATokenIsRefused(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use api://app/read"))
	const scopes = "use api://app/read"
	with := func(claims jwt.MapClaims) string {
		all := jwt.MapClaims{"scope": scopes}
		maps.Copy(all, claims)
		return b.Token(all)
	}
	good, hour := with(nil), time.Hour
	for name, c := range map[string]struct{ token, says string }{
		"audience":       {with(jwt.MapClaims{"aud": "api://default"}), "audience is not this resource"},
		"empty audience": {with(jwt.MapClaims{"aud": []string{}}), "audience mapper"},
		"no audience":    {with(jwt.MapClaims{"aud": nil}), "no aud"},
		"issuer":         {with(jwt.MapClaims{"iss": b.Issuer.URL + "/v2.0"}), "another issuer"},
		"issuer's slash": {with(jwt.MapClaims{"iss": b.Issuer.URL + "/"}), "final slash"},
		"expired":        {with(jwt.MapClaims{"exp": time.Now().Add(-hour).Unix()}), "has expired"},
		"early":          {with(jwt.MapClaims{"nbf": time.Now().Add(hour).Unix()}), "not valid yet"},
		"no expiry":      {with(jwt.MapClaims{"exp": nil}), "no expiry"},
		"no subject":     {with(jwt.MapClaims{"sub": nil, "client_id": nil}), "no subject"},
		"ID token":       {with(jwt.MapClaims{"token_use": "id"}), "not an access token"},
		"unknown key":    {testbed.NewIssuer(t).Token(b.Resource, jwt.MapClaims{"iss": b.Issuer.URL}), "no key of the issuer"},
		"symmetric":      {testbed.Must(jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"iss": b.Issuer.URL, "sub": "s", "aud": b.Resource, "exp": time.Now().Add(hour).Unix()}).SignedString([]byte("k"))), "asymmetric"},
		"opaque":         {"ory_at_4f1c2b7d9e0a", "opaque"},
		"JWE":            {base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"dir","enc":"A256GCM"}`)) + "..aXY.Y2lwaGVy.dGFn", "JWE"},
		"malformed":      {good + "!", "malformed"},
		"scope":          {with(jwt.MapClaims{"scope": "use"}), "lacks a scope: api://app/read"},
		"scope's prefix": {with(jwt.MapClaims{"scope": nil, "scp": "use read"}), "scope_prefix"},
		"scope's claim":  {with(jwt.MapClaims{"scope": "openid", "permissions": strings.Fields(scopes)}), "permissions: name that claim in scope_claims"},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.RunCheck(t, b, b.Resource, c.token).WantProblemsAt("token", "cause").WantStep(report.Failure, "cause", c.says)
		})
	}
	for slip, says := range map[string]string{"undefined": "a program that has no token", "${TOKEN}": "not expanded", "<your-token>": "not replaced"} {
		t.Run(slip, func(t *testing.T) {
			got := testbed.RunCheck(t, b, b.Resource, slip).WantProblemsAt("token", "cause").WantStep(report.Failure, "cause", says)
			assert.NotContains(t, "the report", got.Text, "introspection")
		})
	}
	t.Run("a scope that no login asks for", func(t *testing.T) {
		b.Reload(testbed.Site("", "scopes use\npolicy {\nmethod tools/list scopes list\n}"))
		testbed.RunCheck(t, b, b.Resource, good).WantStep(report.Failure, "cause", "lacks a scope: list").WantStep(report.Warning, "cause", "scopes_supported")
	})
	t.Run("20 KB", func(t *testing.T) {
		large := with(jwt.MapClaims{"groups": strings.Repeat("g", 20_000)})
		testbed.RunCheck(t, b, b.Resource, large).WantProblemsAt("token").WantStep(report.Failure, "token", "HTTP 431", "max_header_size")
		b.GlobalOptions = "servers {\nmax_header_size 64KiB\n}"
		b.Reload(testbed.Site("", "scopes use"))
		testbed.RunCheck(t, b, b.Resource, large).WantProblemsAt()
	})
}

func TestCheckNamesFaultsOfTheUpstream(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use"))
	elsewhere := testbed.NewUpstream(t)
	forgetful := func(w http.ResponseWriter, r *http.Request) { sampleserver.Handler(nil).ServeHTTP(w, r) }
	for name, c := range map[string]struct {
		server     http.Handler
		step, says string
	}{
		"421":          {testbed.Respond(421, "text/plain", "Invalid Host header"), "mcp 2025-11-25", "header_up Host {upstream_hostport}"},
		"bare 403":     {testbed.Respond(403, "text/plain", ""), "mcp 2025-11-25", "header_up Host {upstream_hostport}"},
		"redirect":     {http.RedirectHandler("http://"+elsewhere.Address+"/mcp/", http.StatusTemporaryRedirect), "mcp 2025-11-25", "redirects to http://" + elsewhere.Address},
		"wrong path":   {http.NotFoundHandler(), "mcp 2025-11-25", "handle_path strips"},
		"web page":     {testbed.Respond(200, "text/html", "<html>"), "mcp 2025-11-25", "not an MCP result"},
		"too large":    {testbed.RespondJSON(strings.Repeat(" ", 17<<20)), "mcp 2025-11-25", "larger than 16 MiB"},
		"lost session": {http.HandlerFunc(forgetful), "mcp 2025-11-25", "session was lost"},
	} {
		t.Run(name, func(t *testing.T) {
			b.Upstream.SetHandler(c.server)
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt(c.step).WantStep(report.Failure, c.step, c.says)
		})
	}
	assert.Equal(t, "requests that followed the redirect", elsewhere.RequestCount(), 0)
}

func TestCheckNamesAnUpstreamWithAuthOfItsOwn(t *testing.T) {
	b := testbed.New(t).Start(testbed.Site("", "scopes use"))
	b.Upstream.SetHandler(testbed.Respond(401, "text/plain", "no key"))
	says := []string{"HTTP 502", "turn the upstream's auth off, renew its own key, or set upstream_token"}
	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("token").WantStep(report.Failure, "token", says...)

	b.Reload(testbed.Site("", "scopes use\npolicy {\ntool * allow\n}"))
	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("token").WantStep(report.Failure, "token", says...)

	b.Reload(testbed.Site("", "scopes use\nupstream_token forward"))
	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("token").WantStep(report.Failure, "token", "HTTP 401", "have the upstream accept it")
}

func TestCheckNamesFaultsOfTheIssuer(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use"))
	fetch := func(path string) string {
		recorder := httptest.NewRecorder()
		b.Issuer.Issuer.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, path, nil))
		return recorder.Body.String()
	}
	renaming := func(old, replacement string) http.HandlerFunc {
		return testbed.RespondJSON(strings.Replace(fetch(checkDiscovery), old, replacement, 1))
	}
	keysWith := func(key string) http.HandlerFunc {
		return testbed.RespondJSON(strings.Replace(fetch("/jwks"), "[", "["+key+",", 1))
	}
	ahead := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Date", time.Now().Add(10*time.Minute).UTC().Format(http.TimeFormat))
		b.Issuer.Issuer.ServeHTTP(w, r)
	}
	for name, c := range map[string]struct {
		path       string
		handler    http.HandlerFunc
		status     report.Status
		step, says string
	}{
		"no discovery":     {"*", http.NotFound, report.Failure, "issuer", "answered 404"},
		"endless redirect": {"*", http.RedirectHandler("/again", http.StatusFound).ServeHTTP, report.Failure, "issuer", "more than 5 redirects"},
		"another name":     {"*", renaming(`"issuer":"`+b.Issuer.URL, `"issuer":"`+b.Issuer.URL+"/v2.0"), report.Failure, "issuer", "match exactly"},
		"no login":         {checkDiscovery, renaming("authorization_endpoint", "x"), report.Failure, "code flow", "no authorization_endpoint"},
		"no code":          {checkDiscovery, renaming(`"code"`, `"token"`), report.Failure, "code flow", "lacks code"},
		"no code grant":    {checkDiscovery, renaming("authorization_code", "password"), report.Failure, "code flow", "lacks authorization_code"},
		"PKCE unsaid":      {checkDiscovery, renaming("code_challenge_methods_supported", "x"), report.Warning, "pkce", "Entra and Cognito"},
		"no PKCE method":   {checkDiscovery, renaming(`"S256"`, ""), report.Failure, "pkce", "lacks S256"},
		"plain PKCE":       {checkDiscovery, renaming(`"S256"`, `"plain"`), report.Failure, "pkce", "lacks S256"},
		"no registration":  {checkDiscovery, renaming("registration_endpoint", "x"), report.Warning, "registration", "register each client"},
		"client documents": {checkDiscovery, renaming("{", `{"client_id_metadata_document_supported":true,`), report.Pass, "registration", "documents or dynamic"},
		"no key URL":       {"*", renaming("jwks_uri", "x"), report.Warning, "keys", "introspection"},
		"keys down":        {"/jwks", testbed.Respond(503, "text/plain", ""), report.Failure, "keys", "answered 503"},
		"no keys":          {"/jwks", testbed.RespondJSON(`{"keys":[]}`), report.Failure, "keys", "asymmetric"},
		"odd keys":         {"/jwks", keysWith(`{"kty":"RSA","use":"enc"},{"kty":"AKP","alg":"ML-DSA-65"}`), report.Pass, "keys", "1 usable"},
		"secret key":       {"/jwks", keysWith(`{"kty":"oct","k":"AA"}`), report.Warning, "keys", "only public keys"},
		"clock":            {checkDiscovery, ahead, report.Warning, "clock", "ahead of the server's"},
	} {
		t.Run(name, func(t *testing.T) {
			b.Issuer.Handle(c.path, c.handler)
			defer b.Issuer.Handle(c.path, nil)
			testbed.RunCheck(t, b, b.Resource, "").WantStep(c.status, c.step, c.says)
		})
	}
}

func TestCheckWorksOnServersWithoutThePlugin(t *testing.T) {
	b := testbed.New(t)
	server := sampleserver.Handler(nil)
	document := func(resource string, issuers ...string) http.Handler {
		return auth.ProtectedResourceMetadataHandler(&oauthex.ProtectedResourceMetadata{Resource: resource, AuthorizationServers: issuers})
	}
	t.Run("the SDK's own auth", func(t *testing.T) {
		serveWithSDKAuth(b, server)
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt().WantStep(report.Pass, "mcp 2025-11-25", "tools: 4")
		testbed.RunCheck(t, b, b.Resource, b.Token(nil)).WantStep(report.Failure, "cause", "lacks a scope: use")
		testbed.RunCheck(t, b, b.Resource, b.Token(jwt.MapClaims{"aud": "other"})).WantStep(report.Failure, "cause", "audience")
		testbed.RunCheck(t, b, b.Resource+"?a=b", validToken(b)).WantProblemsAt("resource").WantStep(report.Warning, "resource", "query")
	})
	t.Run("only 2026-07-28", func(t *testing.T) {
		stateless := sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: true})
		newest := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Mcp-Method") == "" {
				http.Error(w, "unsupported version", http.StatusBadRequest)
				return
			}
			stateless.ServeHTTP(w, r)
		})
		serveWithSDKAuth(b, newest).Handle("/mcp/", newest)
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantStep(report.Warning, "mcp 2025-11-25", "only clients of 2026-07-28").
			WantStep(report.Pass, "mcp 2026-07-28", "tools: 4").WantStep(report.Failure, "spellings", "/mcp/ ")
	})
	t.Run("an error for 2026-07-28", func(t *testing.T) {
		serveWithSDKAuth(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Mcp-Method") != "" {
				w.WriteHeader(http.StatusInternalServerError)
				return
			}
			server.ServeHTTP(w, r)
		}))
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("mcp 2026-07-28").WantStep(report.Warning, "mcp 2026-07-28", "HTTP 500")
	})
	t.Run("public tools at another spelling", func(t *testing.T) {
		serveWithSDKAuth(b, server).HandleFunc("/mcp/{$}", func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost && r.Header.Get("Mcp-Session-Id") != "" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			server.ServeHTTP(w, r)
		})
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("spellings").WantStep(report.Warning, "spellings", "needs no token at /mcp/")
	})
	t.Run("only HTTP+SSE", func(t *testing.T) {
		serveWithSDKAuth(b, singlePathSSEServer())
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("mcp").WantStep(report.Warning, "mcp", "HTTP+SSE")
	})
	t.Run("another resource at the root", func(t *testing.T) {
		serveWithSDKAuth(b, server).Handle(testbed.ResourceMetadataPath, document(b.Origin+"/other", b.Issuer.URL))
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("metadata").WantStep(report.Warning, "metadata", "/other", "404 at the root")
	})
	t.Run("no challenge, and metadata only at the root", func(t *testing.T) {
		mux := serveWithSDKAuth(b, server)
		mux.Handle("POST /mcp", testbed.Respond(401, "text/plain", ""))
		mux.Handle("GET "+testbed.ResourceMetadataPath+"/mcp", http.NotFoundHandler())
		mux.Handle(testbed.ResourceMetadataPath, document(b.Origin, b.Issuer.URL))
		assert.Equal(t, "ok", testbed.RunCheck(t, b, b.Resource, "").WantProblemsAt("challenge", "metadata", "resource", "scopes", "token").OK, true)
	})
	t.Run("500 for an expired token", func(t *testing.T) {
		serveWithSDKAuth(b, testbed.Respond(500, "text/plain", "")).HandleFunc("POST /mcp", func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") == "" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			w.WriteHeader(http.StatusInternalServerError)
		})
		testbed.RunCheck(t, b, b.Resource, b.Token(jwt.MapClaims{"exp": 1})).WantStep(report.Warning, "bad token", "HTTP 500").WantStep(report.Failure, "token", "expired", "401")
	})
	t.Run("a step-up that loses scopes", func(t *testing.T) {
		serveWithSDKAuth(b, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", `Bearer error="insufficient_scope", scope="more"`)
			w.WriteHeader(http.StatusForbidden)
		}))
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantStep(report.Warning, "cause", "leaves out use", "loop")
	})
	for name, c := range map[string]struct {
		metadata   http.Handler
		step, says string
	}{
		"no issuer":        {document(b.Resource), "issuer", "no authorization_servers"},
		"wrong type":       {testbed.RespondJSON(`{"resource":"r","authorization_servers":"a"}`), "metadata", "not valid metadata"},
		"too large":        {testbed.RespondJSON(strings.Repeat(" ", 2<<20)), "metadata", "larger than 1 MiB"},
		"endless redirect": {http.RedirectHandler(testbed.ResourceMetadataPath+"/mcp", http.StatusFound), "metadata", "more than 5 redirects"},
	} {
		t.Run(name, func(t *testing.T) {
			serveWithSDKAuth(b, server).Handle("GET "+testbed.ResourceMetadataPath+"/mcp", c.metadata)
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt(c.step).WantStep(report.Failure, c.step, c.says)
		})
	}
	t.Run("many issuers", func(t *testing.T) {
		broken := testbed.NewUpstream(t)
		broken.SetHandler(http.NotFoundHandler())
		serveWithSDKAuth(b, server).Handle("GET "+testbed.ResourceMetadataPath+"/mcp", document(b.Resource, append([]string{b.Issuer.URL}, slices.Repeat([]string{"http://" + broken.Address}, 50)...)...))
		got := testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("issuer #2", "issuer #3", "issuer #4", "issuer #5", "issuer")
		assert.Equal(t, "ok", got.WantStep(report.Warning, "issuer", "first 5 of 51").OK, true)
		assert.Equal(t, "requests to the other issuers", broken.RequestCount(), 4*2)
	})
}

func TestCheckIsNotHungByAnEndlessStream(t *testing.T) {
	endless := func(start string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "Text/Event-Stream")
			_, _ = io.WriteString(w, start)
			for http.NewResponseController(w).Flush() == nil {
				select {
				case <-r.Context().Done():
					return
				case <-time.After(50 * time.Millisecond):
					_, _ = io.WriteString(w, `data: {"jsonrpc":"2.0","id":1,"method":"ping"}`+"\n\n")
				}
			}
		}
	}
	t.Run("with no answer", func(t *testing.T) {
		t.Parallel()
		b := testbed.New(t)
		serveWithSDKAuth(b, endless(""))
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("mcp 2025-11-25").WantStep(report.Failure, "mcp 2025-11-25", "stream gave no answer")
	})
	t.Run("after the answer", func(t *testing.T) {
		t.Parallel()
		b := testbed.New(t)
		serveWithSDKAuth(b, endless("\uFEFFdata: {\"id\":9,\"result\":{}}\r\n\r\ndata: {\"id\":1,\r\ndata: \"result\":{\"protocolVersion\":\"2025-06-18\"}}\r\n\r\n"))
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt().WantStep(report.Pass, "mcp 2025-11-25", "initialize as 2025-06-18")
	})
}

func TestCheckTrustsAPrivateCAOnlyIfToldTo(t *testing.T) {
	b := newSampleServerBed(t)
	b.Origin = "https://127.0.0.1:" + b.Port
	b.Resource = b.Origin + "/mcp"
	b.GlobalOptions = "auto_https disable_redirects"
	b.Start("$ORIGIN {\ntls internal\n" + authBlock + "$PROXY\n}")
	b.WantLog("certificate obtained successfully")
	ca := "--ca-file=" + filepath.Join(b.Home, "caddy/pki/authorities/local/root.crt")
	testbed.Eventually(t, "the certificate to be served", func() bool { return b.RunCommand("", "mcp-auth", "check", b.Resource, ca).Code == 0 })

	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("401").WantStep(report.Failure, "401", "--ca-file")
	testbed.RunCheck(t, b, b.Resource, validToken(b), ca).WantProblemsAt()
	// HTTP/2 refuses a large header in its own way.
	testbed.RunCheck(t, b, b.Resource, b.Token(jwt.MapClaims{"groups": strings.Repeat("g", 20_000)}), ca).WantStep(report.Failure, "token", "max_header_size")

	b.Reload("$ORIGIN {\ntls internal\n" + strings.Replace(authBlock, "$RESOURCE", "http://127.0.0.1:$PORT/mcp", 1) + "$PROXY\n}")
	testbed.RunCheck(t, b, b.Resource, "", ca).WantStep(report.Failure, "metadata", "is http, but the server is https").WantStep(report.Failure, "resource", "URL that clients use")
}

func TestCheckLeaksNoTokenAndPrintsNoControlCharacters(t *testing.T) {
	b := testbed.New(t)
	const hostile = "\x1b]0;title\a\x1b[2J\u009b31m\u202e\r\npass  forged"
	elsewhere := testbed.NewUpstream(t)
	mux := serveWithSDKAuth(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, hostile+r.Header.Get("Authorization"), http.StatusTeapot)
	}))
	mux.Handle("GET "+testbed.ResourceMetadataPath+"/mcp", http.RedirectHandler("http://"+elsewhere.Address, http.StatusFound))
	elsewhere.SetHandler(testbed.RespondJSON(testbed.ToJSON(oauthex.ProtectedResourceMetadata{Resource: hostile, AuthorizationServers: []string{b.Issuer.URL, hostile}})))
	b.Issuer.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "the issuer's Authorization", r.Header.Get("Authorization"), "")
		b.Issuer.Issuer.ServeHTTP(w, r)
	})
	token := validToken(b)
	for _, format := range []string{"--json=false", "--json"} {
		got := b.RunCommand("", "mcp-auth", "check", b.Resource, format, "--token-file", b.WriteFile("token", "Bearer "+token+"\r\n"))
		assert.Equal(t, "exit code", got.Code, 1)
		assert.Contains(t, "the output", got.Stdout, "Bearer [token]", "title")
		assert.NotContains(t, "the output", got.Stdout+got.Stderr, token[:12], token[100:112], "\npass  forged")
		assert.Equal(t, "index of a control character", strings.IndexFunc(got.Stdout+got.Stderr, func(c rune) bool { return c != '\n' && !unicode.IsPrint(c) }), -1)
		assert.Equal(t, "the other origin's Authorization", elsewhere.LastRequest().Header.Get("Authorization"), "")
	}
}

func TestCheckExitsWith2OnMisuse(t *testing.T) {
	b := testbed.New(t)
	url := "http://" + b.Upstream.Address + "/mcp"
	for says, args := range map[string][]string{
		"one URL":         {},
		"takes one":       {url, url},
		"absolute URL":    {b.Upstream.Address},
		"password":        {"http://a:b@" + b.Upstream.Address},
		"unknown flag":    {url, "--token", "x"},
		"--token-file: ":  {url, "--token-file", filepath.Join(b.Home, "none")},
		"needs a path":    {url, "--token-file", ""},
		"is empty":        {url, "--token-file", os.DevNull},
		"--ca-file: ":     {url, "--ca-file", filepath.Join(b.Home, "none")},
		"PEM certificate": {url, "--ca-file", b.WriteFile("ca.pem", "text")},
	} {
		got := b.RunCommand("", append([]string{"mcp-auth", "check"}, args...)...)
		assert.Equal(t, says+": exit code", got.Code, 2)
		assert.Equal(t, says+": output", got.Stdout, "")
		assert.Contains(t, "the error", got.Stderr, says)
	}
	assert.Equal(t, "requests", b.Upstream.RequestCount(), 0)
	testbed.RunCheck(t, b, b.Resource, "").WantProblemsAt("401").WantStep(report.Failure, "401", "refused", "is running")
}
