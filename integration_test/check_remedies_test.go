package integration

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// line returns the config line that the remedy of this step quotes.
func (r checkReport) line(name string) string {
	r.t.Helper()
	quoted := regexp.MustCompile("`(.+?)`").FindStringSubmatch(r.step(name).Remedy)
	if quoted == nil {
		r.t.Fatalf("the remedy of %s quotes no line:\n%s", name, r.text)
	}
	return quoted[1]
}

func TestCheckGivesAResourceLineThatWorks(t *testing.T) {
	b := checkBed(t).start(site("", "scopes use"))
	for _, c := range []struct {
		resource, typed string
		left            []string
	}{
		{"$RESOURCE/", "/mcp", nil},
		{"$ORIGIN", "/mcp", nil},
		{"$ORIGIN/other", "/mcp?tools=a", []string{"resource"}},
	} {
		t.Run(c.resource, func(t *testing.T) {
			b.reload(strings.Replace(site("", "scopes use"), "$RESOURCE", c.resource, 1))
			line := checkURL(t, b, b.origin+c.typed, "").line("resource")
			b.reload(strings.Replace(site("", "scopes use"), "resource $RESOURCE", line, 1))
			checkURL(t, b, b.origin+c.typed, checkToken(b)).flags(c.left...)
		})
	}
	t.Run("a query", func(t *testing.T) {
		b.reload(site("", "scopes use"))
		got := checkURL(t, b, b.resource+"?tools=a", checkToken(b)).flags("resource").has(report.Warning, "resource", "resource takes no query", "give those clients "+b.resource+",")
		lacks(t, "the remedy", got.step("resource").Remedy, "set resource", "`")
	})
	t.Run("a URL that would be read as a placeholder", func(t *testing.T) {
		b.reload(site("", "scopes use"))
		got := checkURL(t, b, b.origin+"/{team}/mcp", "").has(report.Failure, "resource", "give clients the URL in resource")
		lacks(t, "the remedy", got.step("resource").Remedy, "set resource", "`")
	})
}

func TestCheckGivesARewriteThatLeavesNothingOpen(t *testing.T) {
	for name, c := range map[string]struct{ handle, typed, wanted string }{
		"a slash more": {"handle /mcp", "/mcp", "/mcp/"},
		"a slash less": {"handle /mcp/", "/mcp/", "/mcp"},
		"handle_path":  {"handle_path /a/*", "/a/mcp", "/mcp/"},
	} {
		t.Run(name, func(t *testing.T) {
			b, server := newBed(t), sampleserver.Handler(nil)
			b.resource = b.origin + c.typed
			b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path != c.wanted {
					http.Redirect(w, r, "http://"+r.Host+c.wanted, http.StatusTemporaryRedirect)
					return
				}
				server.ServeHTTP(w, r)
			}))
			config := func(line string) string {
				return ":$PORT {\nmcp_auth_metadata\n" + c.handle + " {\n" + checkBlock + "reverse_proxy $UPSTREAM {\n" + line + "\n}\n}\n}"
			}
			got := checkURL(t, b.start(config("")), b.resource, checkToken(b)).has(report.Failure, "mcp 2025-11-25", "inside the reverse_proxy block", "one handle block")
			b.reload(config(got.line("mcp 2025-11-25")))
			checkURL(t, b, b.resource, checkToken(b)).flags()
			b.want(t, http.StatusUnauthorized, request{path: c.typed})
		})
	}
}

func TestCheckQuotesNoRewriteThatAServerMadeUp(t *testing.T) {
	b := newBed(t)
	for _, location := range []string{"/login", "/{env.KEY}/mcp/", "/mcp"} {
		checkAlone(b, http.RedirectHandler(location, http.StatusFound))
		got := checkURL(t, b, b.resource, checkToken(b)).has(report.Failure, "mcp 2025-11-25", "redirects to")
		lacks(t, "the remedy for "+location, got.step("mcp 2025-11-25").Remedy, "rewrite")
	}
}

func TestCheckQuotesFixedLinesThatWork(t *testing.T) {
	b := checkBed(t)
	config := func(inSite, inProxy string) string {
		return ":$PORT {\n" + inSite + "\nhandle /mcp {\n" + checkBlock + "reverse_proxy $UPSTREAM {\n" + inProxy + "\n}\n}\n}"
	}
	got := checkURL(t, b.start(config("", "header_up Host mcp.example.com")), b.resource, checkToken(b))
	b.reload(config(got.line("metadata"), got.line("mcp 2025-11-25")))
	checkURL(t, b, b.resource, checkToken(b)).flags()
}

func TestCheckGivesRemediesForATokenThatWork(t *testing.T) {
	b := checkBed(t).start(site("", "scopes use read"))
	with := func(claims jwt.MapClaims) string {
		all := jwt.MapClaims{"scope": "use read"}
		maps.Copy(all, claims)
		return b.token(all)
	}
	for name, c := range map[string]struct {
		token    string
		says     []string
		followed string
	}{
		"no aud": {with(jwt.MapClaims{"aud": nil}), []string{"audience_claim", "in audience"},
			site("audience_claim client_id\naudience client-1", "scopes use read")},
		"another iss": {with(jwt.MapClaims{"iss": b.issuer.url + "/"}), []string{"exactly as the token does", "jwks_url", "advertise"},
			strings.Replace(site("jwks_url $ISSUER/jwks\nadvertise $ISSUER", "scopes use read"), "$ISSUER", "$ISSUER/", 1)},
		"scopes in two claims": {with(jwt.MapClaims{"scope": "use", "roles": "read"}), []string{"roles: name that claim in scope_claims, beside"},
			site("scope_claims roles scope", "scopes use read")},
		"opaque": {"ory_at_4f1c2b7d9e0a", []string{"introspection", "client_id and client_secret"},
			site("introspection $ISSUER/opaque\nclient_id id\nclient_secret secret", "scopes use read")},
	} {
		t.Run(name, func(t *testing.T) {
			b.issuer.handle("/opaque", answerJSON(toJSON(map[string]any{"active": true, "aud": b.resource, "sub": "s", "scope": "use read", "exp": time.Now().Add(time.Hour).Unix()})))
			b.reload(site("", "scopes use read"))
			checkURL(t, b, b.resource, c.token).has(report.Failure, "cause", c.says...)
			b.reload(c.followed)
			checkURL(t, b, b.resource, c.token).flags()
		})
	}
}

func TestCheckAdvisesNoValueThatCannotLoad(t *testing.T) {
	b := checkBed(t).start(site("", "scopes use"))
	for name, c := range map[string]struct {
		claims    jwt.MapClaims
		says, not string
	}{
		"iss is no URL": {jwt.MapClaims{"iss": "accounts.example.com"}, "put its URL in iss", "exactly as the token does"},
		"no iss":        {jwt.MapClaims{"iss": nil}, "put its URL in iss", "exactly as the token does"},
		"days early":    {jwt.MapClaims{"nbf": time.Now().Add(48 * time.Hour).Unix()}, "clock", "leeway"},
	} {
		t.Run(name, func(t *testing.T) {
			got := checkURL(t, b, b.resource, b.token(c.claims)).has(report.Failure, "cause", c.says)
			lacks(t, "the remedy", got.step("cause").Remedy, c.not)
		})
	}
	for _, name := range []string{b.issuer.url + "/{tenantid}/v2.0", "accounts.example.com"} {
		t.Run("the issuer calls itself "+name, func(t *testing.T) {
			b.issuer.handle("*", answerJSON(toJSON(map[string]string{"issuer": name})))
			got := checkURL(t, b, b.resource, "").has(report.Failure, "issuer", "one tenant")
			lacks(t, "the remedy", got.step("issuer").Remedy, "to the name in that document")
		})
	}
}

func TestCheckPassesAnIssuerShapedLikeEntra(t *testing.T) {
	b := checkBed(t).start(site("", "scopes use"))
	recorder := httptest.NewRecorder()
	b.issuer.Issuer.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, checkDiscovery, nil))
	b.issuer.handle(checkDiscovery, answerJSON(strings.NewReplacer("code_challenge_methods_supported", "x", "registration_endpoint", "y").Replace(recorder.Body.String())))

	got := checkURL(t, b, b.resource, checkToken(b)).flags("pkce", "registration").has(report.Warning, "registration", "clients that have only a URL will stop")
	equal(t, "ok", got.OK, true)
}
