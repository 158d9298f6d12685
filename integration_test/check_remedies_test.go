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

// QuotedLine returns the config line that the remedy of this step quotes.
func (r CheckReport) QuotedLine(name string) string {
	r.t.Helper()
	quoted := regexp.MustCompile("`(.+?)`").FindStringSubmatch(r.Step(name).Remedy)
	if quoted == nil {
		r.t.Fatalf("the remedy of %s quotes no line:\n%s", name, r.Text)
	}
	return quoted[1]
}

func TestCheckGivesAResourceLineThatWorks(t *testing.T) {
	b := checkBed(t).Start(Site("", "scopes use"))
	for _, c := range []struct {
		resource, typed string
		left            []string
	}{
		{"$RESOURCE/", "/mcp", nil},
		{"$ORIGIN", "/mcp", nil},
		{"$ORIGIN/other", "/mcp?tools=a", []string{"resource"}},
	} {
		t.Run(c.resource, func(t *testing.T) {
			b.Reload(strings.Replace(Site("", "scopes use"), "$RESOURCE", c.resource, 1))
			line := RunCheck(t, b, b.Origin+c.typed, "").QuotedLine("resource")
			b.Reload(strings.Replace(Site("", "scopes use"), "resource $RESOURCE", line, 1))
			RunCheck(t, b, b.Origin+c.typed, checkToken(b)).WantProblemsAt(c.left...)
		})
	}
	t.Run("a query", func(t *testing.T) {
		b.Reload(Site("", "scopes use"))
		got := RunCheck(t, b, b.Resource+"?tools=a", checkToken(b)).WantProblemsAt("resource").WantStep(report.Warning, "resource", "resource takes no query", "give those clients "+b.Resource+",")
		NotContains(t, "the remedy", got.Step("resource").Remedy, "set resource", "`")
	})
	t.Run("a URL that would be read as a placeholder", func(t *testing.T) {
		b.Reload(Site("", "scopes use"))
		got := RunCheck(t, b, b.Origin+"/{team}/mcp", "").WantStep(report.Failure, "resource", "give clients the URL in resource")
		NotContains(t, "the remedy", got.Step("resource").Remedy, "set resource", "`")
	})
}

func TestCheckGivesARewriteThatLeavesNothingOpen(t *testing.T) {
	for name, c := range map[string]struct{ handle, typed, wanted string }{
		"a slash more": {"handle /mcp", "/mcp", "/mcp/"},
		"a slash less": {"handle /mcp/", "/mcp/", "/mcp"},
		"handle_path":  {"handle_path /a/*", "/a/mcp", "/mcp/"},
	} {
		t.Run(name, func(t *testing.T) {
			b, server := New(t), sampleserver.Handler(nil)
			b.Resource = b.Origin + c.typed
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path != c.wanted {
					http.Redirect(w, r, "http://"+r.Host+c.wanted, http.StatusTemporaryRedirect)
					return
				}
				server.ServeHTTP(w, r)
			}))
			config := func(line string) string {
				return ":$PORT {\nmcp_auth_metadata\n" + c.handle + " {\n" + checkBlock + "reverse_proxy $UPSTREAM {\n" + line + "\n}\n}\n}"
			}
			got := RunCheck(t, b.Start(config("")), b.Resource, checkToken(b)).WantStep(report.Failure, "mcp 2025-11-25", "inside the reverse_proxy block", "one handle block")
			b.Reload(config(got.QuotedLine("mcp 2025-11-25")))
			RunCheck(t, b, b.Resource, checkToken(b)).WantProblemsAt()
			b.Want(t, http.StatusUnauthorized, Request{Path: c.typed})
		})
	}
}

func TestCheckQuotesNoRewriteThatAServerMadeUp(t *testing.T) {
	b := New(t)
	for _, location := range []string{"/login", "/{env.KEY}/mcp/", "/mcp"} {
		checkAlone(b, http.RedirectHandler(location, http.StatusFound))
		got := RunCheck(t, b, b.Resource, checkToken(b)).WantStep(report.Failure, "mcp 2025-11-25", "redirects to")
		NotContains(t, "the remedy for "+location, got.Step("mcp 2025-11-25").Remedy, "rewrite")
	}
}

func TestCheckQuotesFixedLinesThatWork(t *testing.T) {
	b := checkBed(t)
	config := func(inSite, inProxy string) string {
		return ":$PORT {\n" + inSite + "\nhandle /mcp {\n" + checkBlock + "reverse_proxy $UPSTREAM {\n" + inProxy + "\n}\n}\n}"
	}
	got := RunCheck(t, b.Start(config("", "header_up Host mcp.example.com")), b.Resource, checkToken(b))
	b.Reload(config(got.QuotedLine("metadata"), got.QuotedLine("mcp 2025-11-25")))
	RunCheck(t, b, b.Resource, checkToken(b)).WantProblemsAt()
}

func TestCheckGivesRemediesForATokenThatWork(t *testing.T) {
	b := checkBed(t).Start(Site("", "scopes use read"))
	with := func(claims jwt.MapClaims) string {
		all := jwt.MapClaims{"scope": "use read"}
		maps.Copy(all, claims)
		return b.Token(all)
	}
	for name, c := range map[string]struct {
		token    string
		says     []string
		followed string
	}{
		"no aud": {with(jwt.MapClaims{"aud": nil}), []string{"audience_claim", "in audience"},
			Site("audience_claim client_id\naudience client-1", "scopes use read")},
		"another iss": {with(jwt.MapClaims{"iss": b.Issuer.URL + "/"}), []string{"exactly as the token does", "jwks_url", "advertise"},
			strings.Replace(Site("jwks_url $ISSUER/jwks\nadvertise $ISSUER", "scopes use read"), "$ISSUER", "$ISSUER/", 1)},
		"scopes in two claims": {with(jwt.MapClaims{"scope": "use", "roles": "read"}), []string{"roles: name that claim in scope_claims, beside"},
			Site("scope_claims roles scope", "scopes use read")},
		"opaque": {"ory_at_4f1c2b7d9e0a", []string{"introspection", "client_id and client_secret"},
			Site("introspection $ISSUER/opaque\nclient_id id\nclient_secret secret", "scopes use read")},
	} {
		t.Run(name, func(t *testing.T) {
			b.Issuer.Handle("/opaque", RespondJSON(ToJSON(map[string]any{"active": true, "aud": b.Resource, "sub": "s", "scope": "use read", "exp": time.Now().Add(time.Hour).Unix()})))
			b.Reload(Site("", "scopes use read"))
			RunCheck(t, b, b.Resource, c.token).WantStep(report.Failure, "cause", c.says...)
			b.Reload(c.followed)
			RunCheck(t, b, b.Resource, c.token).WantProblemsAt()
		})
	}
}

func TestCheckAdvisesNoValueThatCannotLoad(t *testing.T) {
	b := checkBed(t).Start(Site("", "scopes use"))
	for name, c := range map[string]struct {
		claims    jwt.MapClaims
		says, not string
	}{
		"iss is no URL": {jwt.MapClaims{"iss": "accounts.example.com"}, "put its URL in iss", "exactly as the token does"},
		"no iss":        {jwt.MapClaims{"iss": nil}, "put its URL in iss", "exactly as the token does"},
		"days early":    {jwt.MapClaims{"nbf": time.Now().Add(48 * time.Hour).Unix()}, "clock", "leeway"},
	} {
		t.Run(name, func(t *testing.T) {
			got := RunCheck(t, b, b.Resource, b.Token(c.claims)).WantStep(report.Failure, "cause", c.says)
			NotContains(t, "the remedy", got.Step("cause").Remedy, c.not)
		})
	}
	for _, name := range []string{b.Issuer.URL + "/{tenantid}/v2.0", "accounts.example.com"} {
		t.Run("the issuer calls itself "+name, func(t *testing.T) {
			b.Issuer.Handle("*", RespondJSON(ToJSON(map[string]string{"issuer": name})))
			got := RunCheck(t, b, b.Resource, "").WantStep(report.Failure, "issuer", "one tenant")
			NotContains(t, "the remedy", got.Step("issuer").Remedy, "to the name in that document")
		})
	}
}

func TestCheckPassesAnIssuerShapedLikeEntra(t *testing.T) {
	b := checkBed(t).Start(Site("", "scopes use"))
	recorder := httptest.NewRecorder()
	b.Issuer.Issuer.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, checkDiscovery, nil))
	b.Issuer.Handle(checkDiscovery, RespondJSON(strings.NewReplacer("code_challenge_methods_supported", "x", "registration_endpoint", "y").Replace(recorder.Body.String())))

	got := RunCheck(t, b, b.Resource, checkToken(b)).WantProblemsAt("pkce", "registration").WantStep(report.Warning, "registration", "clients that have only a URL will stop")
	Equal(t, "ok", got.OK, true)
}
