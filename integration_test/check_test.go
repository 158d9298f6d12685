package integration

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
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

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

const (
	checkBlock     = "mcp_auth {\nresource $RESOURCE\nissuer $ISSUER\nscopes use\n}\n"
	checkPublic    = "scopes use\npolicy {\ntool search_docs public\n}"
	checkDiscovery = "/.well-known/oauth-authorization-server"
)

// checkReport is the report of one run.
type checkReport struct {
	report.Report
	t    *testing.T
	text string
}

// checkURL runs the command, and checks what must hold of every report.
func checkURL(t *testing.T, b *bed, url, token string, flags ...string) checkReport {
	t.Helper()
	if token != "" {
		flags = append(flags, "--token-file", "-")
	}
	got := b.command(token, append([]string{"mcp-auth", "check", url, "--json"}, flags...)...)
	r := checkReport{t: t, text: got.stdout}
	if err := json.Unmarshal([]byte(got.stdout), &r.Report); err != nil {
		t.Fatalf("%v: %+v", err, got)
	}
	code := 0
	for _, step := range r.Steps {
		if step.Status == report.Failure {
			code = 1
		}
		if step.Status != report.Pass && step.Remedy == "" {
			t.Errorf("no remedy: %+v", step)
		}
	}
	equal(t, "exit code", got.code, code)
	equal(t, "ok", r.OK, code == 0)
	equal(t, "standard error", got.stderr, "")
	if token != "" {
		lacks(t, "the report", got.stdout, token[max(0, len(token)-20):], token[:min(len(token), 20)])
	}
	return r
}

// has wants a step with this status and name, and with all of parts.
func (r checkReport) has(status report.Status, name string, parts ...string) checkReport {
	r.t.Helper()
	if !slices.ContainsFunc(r.Steps, func(s report.Step) bool {
		return s.Status == status && s.Name == name && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(fmt.Sprint(s), part) })
	}) {
		r.t.Errorf("no %s of %s with %q:\n%s", status, name, parts, r.text)
	}
	return r
}

// step returns the first step with this name.
func (r checkReport) step(name string) report.Step {
	r.t.Helper()
	i := slices.IndexFunc(r.Steps, func(s report.Step) bool { return s.Name == name })
	if i < 0 {
		r.t.Fatalf("no step %s:\n%s", name, r.text)
	}
	return r.Steps[i]
}

// flags wants the steps that are not a pass to have exactly these names.
func (r checkReport) flags(names ...string) checkReport {
	r.t.Helper()
	var got []string
	for _, step := range r.Steps {
		if step.Status != report.Pass {
			got = append(got, step.Name)
		}
	}
	if !slices.Equal(got, names) {
		r.t.Errorf("flagged %q, want %q:\n%s", got, names, r.text)
	}
	return r
}

// checkBed has the SDK's server as its upstream, and no Caddy yet.
func checkBed(t *testing.T) *bed {
	t.Helper()
	b := newBed(t)
	b.upstream.serve(sampleserver.Handler(nil))
	return b
}

func checkToken(b *bed) string { return b.token(jwt.MapClaims{"scope": "use"}) }

// checkAlone makes the upstream a server with the SDK's own auth, and no Caddy before it.
// The returned mux lets a test take over a path by a narrower pattern.
func checkAlone(b *bed, server http.Handler) *http.ServeMux {
	b.origin = "http://" + b.upstream.address
	b.resource = b.origin + "/mcp"
	verify := func(_ context.Context, raw string, _ *http.Request) (*auth.TokenInfo, error) {
		claims := jwt.MapClaims{}
		if _, _, err := jwt.NewParser().ParseUnverified(raw, claims); err != nil || claims["aud"] != b.resource {
			return nil, auth.ErrInvalidToken
		}
		return &auth.TokenInfo{Scopes: strings.Fields(fmt.Sprint(claims["scope"])), Expiration: must(claims.GetExpirationTime()).Time}, nil
	}
	mux := http.NewServeMux()
	mux.Handle("/mcp", auth.RequireBearerToken(verify, &auth.RequireBearerTokenOptions{ResourceMetadataURL: b.origin + wellKnown + "/mcp", Scopes: []string{"use"}})(server))
	mux.Handle(wellKnown+"/mcp", auth.ProtectedResourceMetadataHandler(&oauthex.ProtectedResourceMetadata{Resource: b.resource, AuthorizationServers: []string{b.issuer.url}}))
	b.upstream.serve(mux)
	return mux
}

func checkOldTransport() http.Handler {
	return mcp.NewSSEHandler(func(*http.Request) *mcp.Server { return sampleserver.New() }, nil)
}

func TestCheckPassesSoundSetUps(t *testing.T) {
	for _, c := range []struct {
		name, config, path string
		server             mcp.StreamableHTTPOptions
		stateless          string
	}{
		{name: "plain", config: site("", "scopes use")},
		{name: "JSON replies", config: site("", "scopes use"), server: mcp.StreamableHTTPOptions{JSONResponse: true}},
		{name: "stateless", config: site("", "scopes use"), server: mcp.StreamableHTTPOptions{Stateless: true}, stateless: "server/discover, tools/list (tools: 4)"},
		{name: "handle_path", path: "/a/mcp", config: ":$PORT {\nmcp_auth_metadata\nhandle_path /a/* {\n" + checkBlock + "$PROXY\n}\nhandle_path /b/* {\n" +
			strings.Replace(checkBlock, "$RESOURCE", "$ORIGIN/b/mcp", 1) + "$PROXY\n}\n}"},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newBed(t)
			b.resource = b.origin + cmp.Or(c.path, "/mcp")
			b.upstream.serve(sampleserver.Handler(&c.server))
			b.start(c.config)
			checkURL(t, b, b.resource, "").flags("token").has(report.Warning, "token", "--token-file")
			checkURL(t, b, b.resource, checkToken(b)).flags().
				has(report.Pass, "mcp 2025-11-25", "initialize, tools/list (tools: 4)").
				has(report.Pass, "mcp 2026-07-28", cmp.Or(c.stateless, "not offered"))
		})
	}
}

func TestCheckWarnsThatAPublicRuleKeepsSomeClientsFromLoggingIn(t *testing.T) {
	b := checkBed(t).start(site("", checkPublic))
	for stateless, handshake := range map[bool]string{false: "not offered", true: "server/discover, tools/list (tools: 4)"} {
		b.upstream.serve(sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: stateless}))
		checkURL(t, b, b.resource, "").flags("public", "token")
		checkURL(t, b, b.resource, checkToken(b)).flags("public").
			has(report.Warning, "public", "never log in", "second URL").
			has(report.Pass, "mcp 2025-11-25", "initialize, tools/list (tools: 4)").
			has(report.Pass, "mcp 2026-07-28", handshake)
	}
	b.reload(site("", "scopes use\npolicy {\ntool search_docs allow\n}"))
	checkURL(t, b, b.resource, checkToken(b)).flags()
}

func TestCheckCallsNoRealToolAndEndsItsSessions(t *testing.T) {
	b := newBed(t)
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
	b.upstream.serve(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, nil))
	b.start(site("", "scopes use\npolicy {\ntool whoami allow\ntool * public\n}"))

	checkURL(t, b, b.resource, checkToken(b)).flags("401", "public").has(report.Warning, "401", "unknown tool")
	mu.Lock()
	defer mu.Unlock()
	if len(called) == 0 || slices.ContainsFunc(called, func(name string) bool { return !strings.HasPrefix(name, "mcp-auth-check-") }) {
		t.Errorf("called %q", called)
	}
	eventually(t, "every session's end", func() bool { return len(slices.Collect(server.Sessions())) == 0 })
}

func TestCheckNamesMistakesInTheCaddyfile(t *testing.T) {
	b := checkBed(t).start(site("", ""))
	down := "127.0.0.1:" + freePort(t)
	inSite := func(body string) string { return ":$PORT {\n" + body + "\n}" }
	blockWith := func(old, replacement string) string {
		return inSite(strings.Replace(checkBlock, old, replacement, 1) + "$PROXY")
	}
	const publicHost = "reverse_proxy $UPSTREAM {\nheader_up Host mcp.example.com\n}" // as Caddy passes on a public name
	for _, c := range []struct {
		name, config, step string
		says               []string
	}{
		{"no auth", inSite("$PROXY"), "401", []string{"no auth"}},
		{"no route", inSite("handle /other {\n$PROXY\n}"), "401", []string{"empty 200"}},
		{"login page", inSite("redir $ISSUER/authorize"), "401", []string{"redirects to " + b.issuer.url}},
		{"other auth", inSite("header WWW-Authenticate Basic\nrespond 401"), "challenge", []string{"no Bearer"}},
		{"header only", inSite("mcp_auth_metadata\n@bare not header Authorization *\nhandle @bare {\n" + checkBlock + "}\n$PROXY"), "bad token", []string{"accepted"}},
		{"matcher", blockWith("mcp_auth", "mcp_auth /mcp"), "spellings", []string{"at /mcp/messages /mcp/sse /messages /sse", "matcher"}},
		{"matcher and public tools", strings.Replace(site("", checkPublic), "mcp_auth", "mcp_auth /mcp", 1), "spellings", []string{"/sse"}},
		{"metadata 404", inSite("handle /mcp {\n" + checkBlock + "$PROXY\n}\nhandle {\nrespond 404\n}"), "metadata", []string{"HTTP 404", "mcp_auth_metadata"}},
		{"metadata with no route", inSite("handle_path /mcp* {\n" + checkBlock + "$PROXY\n}"), "metadata", []string{"mcp_auth_metadata"}},
		{"resource with a slash", blockWith("$RESOURCE", "$RESOURCE/"), "resource", []string{"final slash"}},
		{"resource with no path", blockWith("$RESOURCE", "$ORIGIN"), "resource", []string{"not this URL"}},
		{"inner resource", blockWith("$RESOURCE", "http://"+down+"/mcp"), "metadata", []string{"another origin", "URL that clients use"}},
		{"issuer with a slash", blockWith("$ISSUER", "$ISSUER/"), "issuer", []string{"final slash"}},
		{"issuer down", blockWith("$ISSUER", "http://"+down), "issuer", []string{"refused"}},
		{"keys out of reach", site("jwks_url http://"+down, "scopes use"), "token", []string{"HTTP 503", "jwks_url", "ca_file"}},
		{"claim", site("", "scopes use\nclaim groups admins"), "token", []string{"more scope would not help", "required claim"}},
		{"DPoP", site("", "scopes use\ndpop required"), "cause", []string{"DPoP"}},
		{"Host", inSite(checkBlock + publicHost), "mcp 2025-11-25", []string{"refuses the Host", "header_up Host {upstream_hostport}"}},
		{"upstream down", inSite(checkBlock + "reverse_proxy " + down), "mcp 2025-11-25", []string{"HTTP 502", "start the upstream"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			b.reload(c.config)
			checkURL(t, b, b.resource, checkToken(b)).has(report.Failure, c.step, c.says...)
		})
	}
	t.Run("Host, with public tools and no token", func(t *testing.T) {
		b.reload(strings.Replace(site("", checkPublic), "$PROXY", publicHost, 1))
		checkURL(t, b, b.resource, "").flags("public", "token", "mcp 2025-11-25").has(report.Failure, "mcp 2025-11-25", "header_up Host {upstream_hostport}")
	})
	t.Run("no scopes", func(t *testing.T) {
		b.reload(site("", ""))
		checkURL(t, b, b.resource, checkToken(b)).flags("scopes").has(report.Warning, "scopes", "scopes_supported")
	})
	t.Run("open HTTP+SSE", func(t *testing.T) {
		mux := http.NewServeMux()
		mux.Handle("/mcp", sampleserver.Handler(nil))
		mux.Handle("GET /sse", checkOldTransport())
		mux.Handle("POST /messages", checkOldTransport())
		b.upstream.serve(mux)
		b.reload(blockWith("mcp_auth", "mcp_auth /mcp*"))
		checkURL(t, b, b.resource, checkToken(b)).flags("spellings").has(report.Failure, "spellings", "at /messages /sse")
	})
}

func TestCheckNamesWhyATokenIsRefused(t *testing.T) {
	b := checkBed(t).start(site("", "scopes use api://app/read"))
	const scopes = "use api://app/read"
	with := func(claims jwt.MapClaims) string {
		all := jwt.MapClaims{"scope": scopes}
		maps.Copy(all, claims)
		return b.token(all)
	}
	good, hour := with(nil), time.Hour
	for name, c := range map[string]struct{ token, says string }{
		"audience":       {with(jwt.MapClaims{"aud": "api://default"}), "audience is not this resource"},
		"empty audience": {with(jwt.MapClaims{"aud": []string{}}), "audience mapper"},
		"no audience":    {with(jwt.MapClaims{"aud": nil}), "no aud"},
		"issuer":         {with(jwt.MapClaims{"iss": b.issuer.url + "/v2.0"}), "another issuer"},
		"issuer's slash": {with(jwt.MapClaims{"iss": b.issuer.url + "/"}), "final slash"},
		"expired":        {with(jwt.MapClaims{"exp": time.Now().Add(-hour).Unix()}), "has expired"},
		"early":          {with(jwt.MapClaims{"nbf": time.Now().Add(hour).Unix()}), "not valid yet"},
		"no expiry":      {with(jwt.MapClaims{"exp": nil}), "no expiry"},
		"no subject":     {with(jwt.MapClaims{"sub": nil, "client_id": nil}), "no subject"},
		"ID token":       {with(jwt.MapClaims{"token_use": "id"}), "not an access token"},
		"unknown key":    {newIssuer(t).token(b.resource, jwt.MapClaims{"iss": b.issuer.url}), "no key of the issuer"},
		"symmetric":      {must(jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"iss": b.issuer.url, "sub": "s", "aud": b.resource, "exp": time.Now().Add(hour).Unix()}).SignedString([]byte("k"))), "asymmetric"},
		"opaque":         {"ory_at_4f1c2b7d9e0a", "opaque"},
		"JWE":            {base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"dir","enc":"A256GCM"}`)) + "..aXY.Y2lwaGVy.dGFn", "JWE"},
		"malformed":      {good + "!", "malformed"},
		"scope":          {with(jwt.MapClaims{"scope": "use"}), "lacks a scope: api://app/read"},
		"scope's prefix": {with(jwt.MapClaims{"scope": nil, "scp": "use read"}), "scope_prefix"},
		"scope's claim":  {with(jwt.MapClaims{"scope": "openid", "permissions": strings.Fields(scopes)}), "permissions: name that claim in scope_claims"},
	} {
		t.Run(name, func(t *testing.T) {
			checkURL(t, b, b.resource, c.token).flags("token", "cause").has(report.Failure, "cause", c.says)
		})
	}
	for slip, says := range map[string]string{"undefined": "a program that has no token", "${TOKEN}": "not expanded", "<your-token>": "not replaced"} {
		t.Run(slip, func(t *testing.T) {
			got := checkURL(t, b, b.resource, slip).flags("token", "cause").has(report.Failure, "cause", says)
			lacks(t, "the report", got.text, "introspection")
		})
	}
	t.Run("a scope that no login asks for", func(t *testing.T) {
		b.reload(site("", "scopes use\npolicy {\nmethod tools/list scopes list\n}"))
		checkURL(t, b, b.resource, good).has(report.Failure, "cause", "lacks a scope: list").has(report.Warning, "cause", "scopes_supported")
	})
	t.Run("20 KB", func(t *testing.T) {
		large := with(jwt.MapClaims{"groups": strings.Repeat("g", 20_000)})
		checkURL(t, b, b.resource, large).flags("token").has(report.Failure, "token", "HTTP 431", "max_header_size")
		b.globals = "servers {\nmax_header_size 64KiB\n}"
		b.reload(site("", "scopes use"))
		checkURL(t, b, b.resource, large).flags()
	})
}

func TestCheckNamesFaultsOfTheUpstream(t *testing.T) {
	b := checkBed(t).start(site("", "scopes use"))
	elsewhere := newUpstream(t)
	forgetful := func(w http.ResponseWriter, r *http.Request) { sampleserver.Handler(nil).ServeHTTP(w, r) }
	for name, c := range map[string]struct {
		server     http.Handler
		step, says string
	}{
		"421":          {answer(421, "text/plain", "Invalid Host header"), "mcp 2025-11-25", "header_up Host {upstream_hostport}"},
		"bare 403":     {answer(403, "text/plain", ""), "mcp 2025-11-25", "header_up Host {upstream_hostport}"},
		"redirect":     {http.RedirectHandler("http://"+elsewhere.address+"/mcp/", http.StatusTemporaryRedirect), "mcp 2025-11-25", "redirects to http://" + elsewhere.address},
		"wrong path":   {http.NotFoundHandler(), "mcp 2025-11-25", "handle_path strips"},
		"web page":     {answer(200, "text/html", "<html>"), "mcp 2025-11-25", "not an MCP result"},
		"too large":    {answerJSON(strings.Repeat(" ", 17<<20)), "mcp 2025-11-25", "larger than 16 MiB"},
		"lost session": {http.HandlerFunc(forgetful), "mcp 2025-11-25", "session was lost"},
	} {
		t.Run(name, func(t *testing.T) {
			b.upstream.serve(c.server)
			checkURL(t, b, b.resource, checkToken(b)).flags(c.step).has(report.Failure, c.step, c.says)
		})
	}
	equal(t, "requests that followed the redirect", elsewhere.count(), 0)
}

func TestCheckNamesAnUpstreamWithAuthOfItsOwn(t *testing.T) {
	b := newBed(t).start(site("", "scopes use"))
	b.upstream.serve(answer(401, "text/plain", "no key"))
	says := []string{"HTTP 502", "turn the upstream's auth off, renew its own key, or set upstream_token"}
	checkURL(t, b, b.resource, checkToken(b)).flags("token").has(report.Failure, "token", says...)

	b.reload(site("", "scopes use\npolicy {\ntool * allow\n}"))
	checkURL(t, b, b.resource, checkToken(b)).flags("token").has(report.Failure, "token", says...)

	b.reload(site("", "scopes use\nupstream_token forward"))
	checkURL(t, b, b.resource, checkToken(b)).flags("token").has(report.Failure, "token", "HTTP 401", "have the upstream accept it")
}

func TestCheckNamesFaultsOfTheIssuer(t *testing.T) {
	b := checkBed(t).start(site("", "scopes use"))
	fetch := func(path string) string {
		recorder := httptest.NewRecorder()
		b.issuer.Issuer.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, path, nil))
		return recorder.Body.String()
	}
	renaming := func(old, replacement string) http.HandlerFunc {
		return answerJSON(strings.Replace(fetch(checkDiscovery), old, replacement, 1))
	}
	keysWith := func(key string) http.HandlerFunc {
		return answerJSON(strings.Replace(fetch("/jwks"), "[", "["+key+",", 1))
	}
	ahead := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Date", time.Now().Add(10*time.Minute).UTC().Format(http.TimeFormat))
		b.issuer.Issuer.ServeHTTP(w, r)
	}
	for name, c := range map[string]struct {
		path       string
		handler    http.HandlerFunc
		status     report.Status
		step, says string
	}{
		"no discovery":     {"*", http.NotFound, report.Failure, "issuer", "answered 404"},
		"endless redirect": {"*", http.RedirectHandler("/again", http.StatusFound).ServeHTTP, report.Failure, "issuer", "more than 5 redirects"},
		"another name":     {"*", renaming(`"issuer":"`+b.issuer.url, `"issuer":"`+b.issuer.url+"/v2.0"), report.Failure, "issuer", "match exactly"},
		"no login":         {checkDiscovery, renaming("authorization_endpoint", "x"), report.Failure, "code flow", "no authorization_endpoint"},
		"no code":          {checkDiscovery, renaming(`"code"`, `"token"`), report.Failure, "code flow", "lacks code"},
		"no code grant":    {checkDiscovery, renaming("authorization_code", "password"), report.Failure, "code flow", "lacks authorization_code"},
		"PKCE unsaid":      {checkDiscovery, renaming("code_challenge_methods_supported", "x"), report.Warning, "pkce", "Entra and Cognito"},
		"no PKCE method":   {checkDiscovery, renaming(`"S256"`, ""), report.Failure, "pkce", "lacks S256"},
		"plain PKCE":       {checkDiscovery, renaming(`"S256"`, `"plain"`), report.Failure, "pkce", "lacks S256"},
		"no registration":  {checkDiscovery, renaming("registration_endpoint", "x"), report.Warning, "registration", "register each client"},
		"client documents": {checkDiscovery, renaming("{", `{"client_id_metadata_document_supported":true,`), report.Pass, "registration", "documents or dynamic"},
		"no key URL":       {"*", renaming("jwks_uri", "x"), report.Warning, "keys", "introspection"},
		"keys down":        {"/jwks", answer(503, "text/plain", ""), report.Failure, "keys", "answered 503"},
		"no keys":          {"/jwks", answerJSON(`{"keys":[]}`), report.Failure, "keys", "asymmetric"},
		"odd keys":         {"/jwks", keysWith(`{"kty":"RSA","use":"enc"},{"kty":"AKP","alg":"ML-DSA-65"}`), report.Pass, "keys", "1 usable"},
		"secret key":       {"/jwks", keysWith(`{"kty":"oct","k":"AA"}`), report.Warning, "keys", "only public keys"},
		"clock":            {checkDiscovery, ahead, report.Warning, "clock", "ahead of the server's"},
	} {
		t.Run(name, func(t *testing.T) {
			b.issuer.handle(c.path, c.handler)
			defer b.issuer.handle(c.path, nil)
			checkURL(t, b, b.resource, "").has(c.status, c.step, c.says)
		})
	}
}

func TestCheckWorksOnOtherServers(t *testing.T) {
	b := newBed(t)
	server := sampleserver.Handler(nil)
	document := func(resource string, issuers ...string) http.Handler {
		return auth.ProtectedResourceMetadataHandler(&oauthex.ProtectedResourceMetadata{Resource: resource, AuthorizationServers: issuers})
	}
	t.Run("the SDK's own auth", func(t *testing.T) {
		checkAlone(b, server)
		checkURL(t, b, b.resource, checkToken(b)).flags().has(report.Pass, "mcp 2025-11-25", "tools: 4")
		checkURL(t, b, b.resource, b.token(nil)).has(report.Failure, "cause", "lacks a scope: use")
		checkURL(t, b, b.resource, b.token(jwt.MapClaims{"aud": "other"})).has(report.Failure, "cause", "audience")
		checkURL(t, b, b.resource+"?a=b", checkToken(b)).flags("resource").has(report.Warning, "resource", "query")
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
		checkAlone(b, newest).Handle("/mcp/", newest)
		checkURL(t, b, b.resource, checkToken(b)).has(report.Warning, "mcp 2025-11-25", "only clients of 2026-07-28").
			has(report.Pass, "mcp 2026-07-28", "tools: 4").has(report.Failure, "spellings", "/mcp/ ")
	})
	t.Run("an error for 2026-07-28", func(t *testing.T) {
		checkAlone(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Mcp-Method") != "" {
				w.WriteHeader(http.StatusInternalServerError)
				return
			}
			server.ServeHTTP(w, r)
		}))
		checkURL(t, b, b.resource, checkToken(b)).flags("mcp 2026-07-28").has(report.Warning, "mcp 2026-07-28", "HTTP 500")
	})
	t.Run("public tools at another spelling", func(t *testing.T) {
		checkAlone(b, server).HandleFunc("/mcp/{$}", func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost && r.Header.Get("Mcp-Session-Id") != "" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			server.ServeHTTP(w, r)
		})
		checkURL(t, b, b.resource, checkToken(b)).flags("spellings").has(report.Warning, "spellings", "needs no token at /mcp/")
	})
	t.Run("only HTTP+SSE", func(t *testing.T) {
		checkAlone(b, checkOldTransport())
		checkURL(t, b, b.resource, checkToken(b)).flags("mcp").has(report.Warning, "mcp", "HTTP+SSE")
	})
	t.Run("another resource at the root", func(t *testing.T) {
		checkAlone(b, server).Handle(wellKnown, document(b.origin+"/other", b.issuer.url))
		checkURL(t, b, b.resource, checkToken(b)).flags("metadata").has(report.Warning, "metadata", "/other", "404 at the root")
	})
	t.Run("no challenge, and metadata only at the root", func(t *testing.T) {
		mux := checkAlone(b, server)
		mux.Handle("POST /mcp", answer(401, "text/plain", ""))
		mux.Handle("GET "+wellKnown+"/mcp", http.NotFoundHandler())
		mux.Handle(wellKnown, document(b.origin, b.issuer.url))
		equal(t, "ok", checkURL(t, b, b.resource, "").flags("challenge", "metadata", "resource", "scopes", "token").OK, true)
	})
	t.Run("500 for an expired token", func(t *testing.T) {
		checkAlone(b, answer(500, "text/plain", "")).HandleFunc("POST /mcp", func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") == "" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			w.WriteHeader(http.StatusInternalServerError)
		})
		checkURL(t, b, b.resource, b.token(jwt.MapClaims{"exp": 1})).has(report.Warning, "bad token", "HTTP 500").has(report.Failure, "token", "expired", "401")
	})
	t.Run("a step-up that loses scopes", func(t *testing.T) {
		checkAlone(b, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", `Bearer error="insufficient_scope", scope="more"`)
			w.WriteHeader(http.StatusForbidden)
		}))
		checkURL(t, b, b.resource, checkToken(b)).has(report.Warning, "cause", "leaves out use", "loop")
	})
	for name, c := range map[string]struct {
		metadata   http.Handler
		step, says string
	}{
		"no issuer":        {document(b.resource), "issuer", "no authorization_servers"},
		"wrong type":       {answerJSON(`{"resource":"r","authorization_servers":"a"}`), "metadata", "not valid metadata"},
		"too large":        {answerJSON(strings.Repeat(" ", 2<<20)), "metadata", "larger than 1 MiB"},
		"endless redirect": {http.RedirectHandler(wellKnown+"/mcp", http.StatusFound), "metadata", "more than 5 redirects"},
	} {
		t.Run(name, func(t *testing.T) {
			checkAlone(b, server).Handle("GET "+wellKnown+"/mcp", c.metadata)
			checkURL(t, b, b.resource, checkToken(b)).flags(c.step).has(report.Failure, c.step, c.says)
		})
	}
	t.Run("many issuers", func(t *testing.T) {
		broken := newUpstream(t)
		broken.serve(http.NotFoundHandler())
		checkAlone(b, server).Handle("GET "+wellKnown+"/mcp", document(b.resource, append([]string{b.issuer.url}, slices.Repeat([]string{"http://" + broken.address}, 50)...)...))
		got := checkURL(t, b, b.resource, checkToken(b)).flags("issuer #2", "issuer #3", "issuer #4", "issuer #5", "issuer")
		equal(t, "ok", got.has(report.Warning, "issuer", "first 5 of 51").OK, true)
		equal(t, "requests to the other issuers", broken.count(), 4*2)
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
		b := newBed(t)
		checkAlone(b, endless(""))
		checkURL(t, b, b.resource, checkToken(b)).flags("mcp 2025-11-25").has(report.Failure, "mcp 2025-11-25", "stream gave no answer")
	})
	t.Run("after the answer", func(t *testing.T) {
		t.Parallel()
		b := newBed(t)
		checkAlone(b, endless("\uFEFFdata: {\"id\":9,\"result\":{}}\r\n\r\ndata: {\"id\":1,\r\ndata: \"result\":{\"protocolVersion\":\"2025-06-18\"}}\r\n\r\n"))
		checkURL(t, b, b.resource, checkToken(b)).flags().has(report.Pass, "mcp 2025-11-25", "initialize as 2025-06-18")
	})
}

func TestCheckTrustsAPrivateCAOnlyIfToldTo(t *testing.T) {
	b := checkBed(t)
	b.origin = "https://127.0.0.1:" + b.port
	b.resource = b.origin + "/mcp"
	b.globals = "auto_https disable_redirects"
	b.start("$ORIGIN {\ntls internal\n" + checkBlock + "$PROXY\n}")
	b.wantLog("certificate obtained successfully")
	ca := "--ca-file=" + filepath.Join(b.home, "caddy/pki/authorities/local/root.crt")
	eventually(t, "the certificate to be served", func() bool { return b.command("", "mcp-auth", "check", b.resource, ca).code == 0 })

	checkURL(t, b, b.resource, checkToken(b)).flags("401").has(report.Failure, "401", "--ca-file")
	checkURL(t, b, b.resource, checkToken(b), ca).flags()
	// HTTP/2 refuses a large header in its own way.
	checkURL(t, b, b.resource, b.token(jwt.MapClaims{"groups": strings.Repeat("g", 20_000)}), ca).has(report.Failure, "token", "max_header_size")

	b.reload("$ORIGIN {\ntls internal\n" + strings.Replace(checkBlock, "$RESOURCE", "http://127.0.0.1:$PORT/mcp", 1) + "$PROXY\n}")
	checkURL(t, b, b.resource, "", ca).has(report.Failure, "metadata", "is http, but the server is https").has(report.Failure, "resource", "URL that clients use")
}

func TestCheckKeepsTheTokenAndTheTerminalSafe(t *testing.T) {
	b := newBed(t)
	const hostile = "\x1b]0;title\a\x1b[2J\u009b31m\u202e\r\npass  forged"
	elsewhere := newUpstream(t)
	mux := checkAlone(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, hostile+r.Header.Get("Authorization"), http.StatusTeapot)
	}))
	mux.Handle("GET "+wellKnown+"/mcp", http.RedirectHandler("http://"+elsewhere.address, http.StatusFound))
	elsewhere.serve(answerJSON(toJSON(oauthex.ProtectedResourceMetadata{Resource: hostile, AuthorizationServers: []string{b.issuer.url, hostile}})))
	b.issuer.handle("*", func(w http.ResponseWriter, r *http.Request) {
		equal(t, "the issuer's Authorization", r.Header.Get("Authorization"), "")
		b.issuer.Issuer.ServeHTTP(w, r)
	})
	token := checkToken(b)
	for _, format := range []string{"--json=false", "--json"} {
		got := b.command("", "mcp-auth", "check", b.resource, format, "--token-file", b.file("token", "Bearer "+token+"\r\n"))
		equal(t, "exit code", got.code, 1)
		contains(t, "the output", got.stdout, "Bearer [token]", "title")
		lacks(t, "the output", got.stdout+got.stderr, token[:12], token[100:112], "\npass  forged")
		equal(t, "index of a control character", strings.IndexFunc(got.stdout+got.stderr, func(c rune) bool { return c != '\n' && !unicode.IsPrint(c) }), -1)
		equal(t, "the other origin's Authorization", elsewhere.last().header.Get("Authorization"), "")
	}
}

func TestCheckExitsWith2OnMisuse(t *testing.T) {
	b := newBed(t)
	url := "http://" + b.upstream.address + "/mcp"
	for says, args := range map[string][]string{
		"one URL":         {},
		"takes one":       {url, url},
		"absolute URL":    {b.upstream.address},
		"password":        {"http://a:b@" + b.upstream.address},
		"unknown flag":    {url, "--token", "x"},
		"--token-file: ":  {url, "--token-file", filepath.Join(b.home, "none")},
		"needs a path":    {url, "--token-file", ""},
		"is empty":        {url, "--token-file", os.DevNull},
		"--ca-file: ":     {url, "--ca-file", filepath.Join(b.home, "none")},
		"PEM certificate": {url, "--ca-file", b.file("ca.pem", "text")},
	} {
		got := b.command("", append([]string{"mcp-auth", "check"}, args...)...)
		equal(t, says+": exit code", got.code, 2)
		equal(t, says+": output", got.stdout, "")
		contains(t, "the error", got.stderr, says)
	}
	equal(t, "requests", b.upstream.count(), 0)
	checkURL(t, b, b.resource, "").flags("401").has(report.Failure, "401", "refused", "is running")
}
