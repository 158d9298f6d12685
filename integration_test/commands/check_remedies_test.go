package commands

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

func TestCheckGivesAResourceLineThatWorks(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use"))
	for _, c := range []struct {
		resource, typed string
		left            []string
	}{
		{"$RESOURCE/", "/mcp", nil},
		{"$ORIGIN", "/mcp", nil},
		{"$ORIGIN/other", "/mcp?tools=a", []string{"resource"}},
	} {
		t.Run(c.resource, func(t *testing.T) {
			b.Reload(strings.Replace(testbed.Site("", "scopes use"), "$RESOURCE", c.resource, 1))
			line := testbed.RunCheck(t, b, b.Origin+c.typed, "").QuotedLine("resource")
			b.Reload(strings.Replace(testbed.Site("", "scopes use"), "resource $RESOURCE", line, 1))
			testbed.RunCheck(t, b, b.Origin+c.typed, validToken(b)).WantProblemsAt(c.left...)
		})
	}
	t.Run("a query", func(t *testing.T) {
		b.Reload(testbed.Site("", "scopes use"))
		got := testbed.RunCheck(t, b, b.Resource+"?tools=a", validToken(b)).WantProblemsAt("resource").WantStep(report.Warning, "resource", "resource takes no query", "give those clients "+b.Resource+",")
		assert.NotContains(t, "the remedy", got.Step("resource").Remedy, "set resource", "`")
	})
	t.Run("a URL that would be read as a placeholder", func(t *testing.T) {
		b.Reload(testbed.Site("", "scopes use"))
		got := testbed.RunCheck(t, b, b.Origin+"/{team}/mcp", "").WantStep(report.Failure, "resource", "give clients the URL in resource")
		assert.NotContains(t, "the remedy", got.Step("resource").Remedy, "set resource", "`")
	})
}

func TestCheckGivesARewriteThatLeavesNothingOpen(t *testing.T) {
	for name, c := range map[string]struct{ handle, typed, wanted string }{
		"a slash more": {"handle /mcp", "/mcp", "/mcp/"},
		"a slash less": {"handle /mcp/", "/mcp/", "/mcp"},
		"handle_path":  {"handle_path /a/*", "/a/mcp", "/mcp/"},
	} {
		t.Run(name, func(t *testing.T) {
			b, server := testbed.New(t), sampleserver.Handler(nil)
			b.Resource = b.Origin + c.typed
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path != c.wanted {
					http.Redirect(w, r, "http://"+r.Host+c.wanted, http.StatusTemporaryRedirect)
					return
				}
				server.ServeHTTP(w, r)
			}))
			config := func(line string) string {
				return ":$PORT {\nmcp_auth_metadata\n" + c.handle + " {\n" + authBlock + "reverse_proxy $UPSTREAM {\n" + line + "\n}\n}\n}"
			}
			got := testbed.RunCheck(t, b.Start(config("")), b.Resource, validToken(b)).WantStep(report.Failure, "mcp 2025-11-25", "inside the reverse_proxy block", "one handle block")
			b.Reload(config(got.QuotedLine("mcp 2025-11-25")))
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt()
			b.Want(t, http.StatusUnauthorized, testbed.Request{Path: c.typed})
		})
	}
}

func TestCheckSuggestsNoRewriteForAnUnrelatedRedirect(t *testing.T) {
	b := testbed.New(t)
	for _, location := range []string{"/login", "/{env.KEY}/mcp/", "/mcp"} {
		serveWithSDKAuth(b, http.RedirectHandler(location, http.StatusFound))
		got := testbed.RunCheck(t, b, b.Resource, validToken(b)).WantStep(report.Failure, "mcp 2025-11-25", "redirects to")
		assert.NotContains(t, "the remedy for "+location, got.Step("mcp 2025-11-25").Remedy, "rewrite")
	}
}

func TestCheckGivesMetadataAndHostLinesThatWork(t *testing.T) {
	b := newSampleServerBed(t)
	config := func(inSite, inProxy string) string {
		return ":$PORT {\n" + inSite + "\nhandle /mcp {\n" + authBlock + "reverse_proxy $UPSTREAM {\n" + inProxy + "\n}\n}\n}"
	}
	got := testbed.RunCheck(t, b.Start(config("", "header_up Host mcp.example.com")), b.Resource, validToken(b))
	b.Reload(config(got.QuotedLine("metadata"), got.QuotedLine("mcp 2025-11-25")))
	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt()
}

func TestCheckGivesWorkingRemediesForARefusedToken(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use read"))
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
			testbed.Site("audience_claim client_id\naudience client-1", "scopes use read")},
		"another iss": {with(jwt.MapClaims{"iss": b.Issuer.URL + "/"}), []string{"exactly as the token does", "jwks_url", "advertise"},
			strings.Replace(testbed.Site("jwks_url $ISSUER/jwks\nadvertise $ISSUER", "scopes use read"), "$ISSUER", "$ISSUER/", 1)},
		"scopes in two claims": {with(jwt.MapClaims{"scope": "use", "roles": "read"}), []string{"roles: name that claim in scope_claims, beside"},
			testbed.Site("scope_claims roles scope", "scopes use read")},
		"opaque": {"ory_at_4f1c2b7d9e0a", []string{"introspection", "client_id and client_secret"},
			testbed.Site("introspection $ISSUER/opaque\nclient_id id\nclient_secret secret", "scopes use read")},
	} {
		t.Run(name, func(t *testing.T) {
			b.Issuer.Handle("/opaque", testbed.RespondJSON(testbed.ToJSON(map[string]any{"active": true, "aud": b.Resource, "sub": "s", "scope": "use read", "exp": time.Now().Add(time.Hour).Unix()})))
			b.Reload(testbed.Site("", "scopes use read"))
			testbed.RunCheck(t, b, b.Resource, c.token).WantStep(report.Failure, "cause", c.says...)
			b.Reload(c.followed)
			testbed.RunCheck(t, b, b.Resource, c.token).WantProblemsAt()
		})
	}
}

func TestCheckAdvisesNoValueThatCannotLoad(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use"))
	for name, c := range map[string]struct {
		claims    jwt.MapClaims
		says, not string
	}{
		"iss is no URL": {jwt.MapClaims{"iss": "accounts.example.com"}, "put its URL in iss", "exactly as the token does"},
		"no iss":        {jwt.MapClaims{"iss": nil}, "put its URL in iss", "exactly as the token does"},
		"days early":    {jwt.MapClaims{"nbf": time.Now().Add(48 * time.Hour).Unix()}, "clock", "leeway"},
	} {
		t.Run(name, func(t *testing.T) {
			got := testbed.RunCheck(t, b, b.Resource, b.Token(c.claims)).WantStep(report.Failure, "cause", c.says)
			assert.NotContains(t, "the remedy", got.Step("cause").Remedy, c.not)
		})
	}
	for _, name := range []string{b.Issuer.URL + "/{tenantid}/v2.0", "accounts.example.com"} {
		t.Run("the issuer calls itself "+name, func(t *testing.T) {
			b.Issuer.Handle("*", testbed.RespondJSON(testbed.ToJSON(map[string]string{"issuer": name})))
			got := testbed.RunCheck(t, b, b.Resource, "").WantStep(report.Failure, "issuer", "one tenant")
			assert.NotContains(t, "the remedy", got.Step("issuer").Remedy, "to the name in that document")
		})
	}
}

func TestCheckPassesAnIssuerShapedLikeEntra(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use"))
	recorder := httptest.NewRecorder()
	b.Issuer.Issuer.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, checkDiscovery, nil))
	b.Issuer.Handle(checkDiscovery, testbed.RespondJSON(strings.NewReplacer("code_challenge_methods_supported", "x", "registration_endpoint", "y").Replace(recorder.Body.String())))

	got := testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("pkce", "registration").WantStep(report.Warning, "registration", "clients that have only a URL will stop")
	assert.Equal(t, "ok", got.OK, true)
}
