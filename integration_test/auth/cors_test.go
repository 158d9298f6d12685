package auth

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// appOrigin is the origin of a web page that allow_origins lists.
const appOrigin = "https://app.example.com"

// wantCORSHeaders checks that a response lets a page at appOrigin read it, including the headers that an
// MCP client needs, and that it does not allow credentials.
func wantCORSHeaders(t *testing.T, got testbed.Response) {
	t.Helper()
	allowedOrigins := fmt.Sprint(got.Header["Access-Control-Allow-Origin"])
	assert.Equal(t, "allowed origin", allowedOrigins, "["+appOrigin+"]")

	exposed := strings.ToLower(strings.Join(got.Header["Access-Control-Expose-Headers"], "\n"))
	for _, name := range []string{"www-authenticate", "mcp-session-id", "dpop-nonce"} {
		assert.Equal(t, "times that "+name+" is exposed", strings.Count(exposed, name), 1)
	}

	assert.Contains(t, "Vary", strings.Join(got.Header["Vary"], ","), "Origin")
	assert.Equal(t, "credentials", got.Header.Get("Access-Control-Allow-Credentials"), "")
}

func TestOnlyAllowedOriginsAreAdmittedAndGetCORSHeaders(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "allow_origins https://App.example.com:443/ vscode-file://vscode-app")
	// The upstream sets CORS headers of its own, of which only the exposed headers may survive.
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Allow-Credentials", "true")
		w.Header().Set("Access-Control-Expose-Headers", "X-Theirs, mcp-session-id")
	}))
	token := b.Token(nil)
	requestFrom := func(origins ...string) testbed.Request {
		return testbed.Request{Token: token, Header: http.Header{"Origin": origins}}
	}

	// The plugin responds to a preflight itself.
	preflight := b.Do(testbed.Request{
		Method: "OPTIONS",
		Header: http.Header{
			"Origin":                         {appOrigin},
			"Access-Control-Request-Method":  {"POST"},
			"Access-Control-Request-Headers": {"authorization,mcp-param-x"},
		},
	})
	wantCORSHeaders(t, preflight)
	assert.Equal(t, "preflight", preflight.Status, 204)
	assert.Equal(t, "allowed headers", preflight.Header.Get("Access-Control-Allow-Headers"), "authorization,mcp-param-x")
	assert.Equal(t, "requests at the upstream", b.Upstream.RequestCount(), 0)

	// The page can read both a refusal and the upstream's response.
	refused := b.Want(t, 401, testbed.Request{Header: http.Header{"Origin": {appOrigin}}})
	wantCORSHeaders(t, refused)
	admitted := b.Want(t, 200, requestFrom(appOrigin))
	wantCORSHeaders(t, admitted)
	assert.Contains(t, "exposed", admitted.Header.Get("Access-Control-Expose-Headers"), "X-Theirs")

	// The listed origins and the resource's own are admitted, and the upstream gets no Origin header.
	for _, origin := range []string{appOrigin, b.Origin, "vscode-file://vscode-app"} {
		b.Want(t, 200, requestFrom(origin))
		assert.Equal(t, "the upstream's Origin", upstreamHeader(b, "Origin"), "")
	}

	// Any other origin is refused, even if it matches the Host header.
	for _, origins := range [][]string{
		{"null"},
		{""},
		{"*"},
		{appOrigin + ".evil.example"},
		{"http://app.example.com"},
		{appOrigin + "/x"},
		{appOrigin, "https://evil.example"},
	} {
		got := b.Want(t, 403, requestFrom(origins...))
		assert.Equal(t, "CORS for a foreign origin", got.Header.Get("Access-Control-Allow-Origin"), "")
	}
	b.Want(t, 403, testbed.Request{Method: "OPTIONS", Header: http.Header{"Origin": {"https://evil.example"}}})
	b.Want(t, 403, testbed.Request{Token: token, Host: "evil.example", Header: http.Header{"Origin": {"http://evil.example"}}})

	// An OPTIONS request without an Origin is not a preflight, so it needs a token.
	b.Want(t, 401, testbed.Request{Method: "OPTIONS"})

	// The page can also read Caddy's error when the upstream is down.
	b.Upstream.Address = "127.0.0.1:" + testbed.FreePort(t)
	b.Reload(testbed.Site("", "allow_origins *"))
	badGateway := b.Want(t, 502, requestFrom(appOrigin))
	wantCORSHeaders(t, badGateway)
}

func TestAnOriginThatMatchesAPatternGetsCORS(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Env = []string{"DOMAIN=example.com", "SUFFIX=com"}
	b.Start(testbed.Site("", "allow_origins moz-extension://* https://*.{env.DOMAIN} http://localhost:* https://*.github.io"))
	b.WantLog(`"level":"warn"`, "anybody can get a host under github.io")

	for origin, isAllowed := range map[string]bool{
		"moz-extension://0b5e7c1a":         true,
		"https://app.example.com":          true,
		"http://localhost:6274":            true,
		"chrome-extension://a":             false,
		"https://badexample.com":           false,
		"http://localhost.other.test:6274": false,
		"null":                             false,
	} {
		t.Run(origin, func(t *testing.T) {
			preflightStatus, postStatus := 403, 403
			wantAllowedOrigin := ""
			if isAllowed {
				preflightStatus, postStatus = 204, 200
				wantAllowedOrigin = origin
			}
			header := http.Header{"Origin": {origin}}

			preflight := b.Want(t, preflightStatus, testbed.Request{Method: "OPTIONS", Header: header})
			assert.Equal(t, "the preflight's allowed origin", preflight.Header.Get("Access-Control-Allow-Origin"), wantAllowedOrigin)

			post := b.Want(t, postStatus, testbed.Request{Token: b.Token(nil), Header: header})
			assert.Equal(t, "the POST's allowed origin", post.Header.Get("Access-Control-Allow-Origin"), wantAllowedOrigin)
		})
	}

	// A pattern is validated after its placeholders are resolved.
	tooWideConfig := testbed.Site("", "allow_origins https://*.{env.SUFFIX}")
	err := b.Caddy.Load(b.Config(tooWideConfig))
	if err == nil || !strings.Contains(err.Error(), "not yours") {
		t.Errorf("a pattern that is too wide once resolved gave %v", err)
	}
}
