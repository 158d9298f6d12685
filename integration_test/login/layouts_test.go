package login

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// loginDirective returns an mcp_login with this issuer, which admits anyone.
func loginDirective(b *testbed.LoginBed, issuer string) string {
	return "mcp_login {\nissuer " + issuer + "\n" + b.Provider.Block("") + "\nallow anyone\n}\n"
}

// logInAtIssuer logs a new client in at this issuer.
func logInAtIssuer(t *testing.T, b *testbed.LoginBed, issuer, user string) *testbed.Login {
	t.Helper()
	client := b.NewClient()
	client.Issuer = b.Expand(issuer)
	testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), nil)))
	return b.LogInClient(t, client, user, nil)
}

func protectedProxy(issuers ...string) string {
	return "mcp_auth {\nresource $RESOURCE\nissuer " + strings.Join(issuers, "\nissuer ") + "\n}\n$PROXY\n"
}

func TestLoginWorksInEachLayout(t *testing.T) {
	t.Parallel()
	const ownHost = "http://localhost:$PORT"
	b := testbed.NewLoginBed(t, mockidp.OIDC, "$ORIGIN/auth/v1", ownHost)
	b.Start(b.Site("", "allow anyone", ""))
	at := func(issuer string) string { return loginDirective(b, issuer) }
	for _, tc := range []struct{ name, config, issuer, metadata, elsewhere string }{
		{"written last", ":$PORT {\n" + protectedProxy("$ORIGIN") + at("$ORIGIN") + "}", "$ORIGIN", "$ORIGIN" + loginMetadataPath, "/auth/v1/oauth/jwks"},
		{"with a slash at its end", ":$PORT {\n" + protectedProxy("$ORIGIN/") + at("$ORIGIN/") + "}", "$ORIGIN/", "$ORIGIN" + loginMetadataPath, "//oauth/jwks"},
		{"beside a handle", ":$PORT {\nhandle {\n" + protectedProxy("$ORIGIN") + "}\n" + at("$ORIGIN") + "}", "$ORIGIN", "$ORIGIN" + loginMetadataPath, "/oauth/"},
		{"with a path", ":$PORT {\n" + at("$ORIGIN/auth/v1") + protectedProxy("$ORIGIN/auth/v1") + "}", "$ORIGIN/auth/v1", "$ORIGIN" + loginMetadataPath + "/auth/v1", "/oauth/jwks"},
		{"on a host of its own", "$ORIGIN {\n" + protectedProxy(ownHost) + "}\n" + ownHost + " {\n" + at(ownHost) + "}", ownHost, ownHost + loginMetadataPath, "/oauth/jwks"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.Reload(tc.config)
			issuer := b.Expand(tc.issuer)
			base := strings.TrimSuffix(issuer, "/")
			assert.Contains(t, "the metadata", testbed.Must(b.NewBrowser("").Get(t.Context(), b.Expand(tc.metadata))).Body, `"issuer":"`+issuer+`"`, `"`+base+`/oauth/token"`)
			b.Want(t, 401, testbed.Request{Method: "GET", Path: tc.elsewhere})
			login := logInAtIssuer(t, b, base, "ada")
			assert.Equal(t, "iss", testbed.AccessTokenClaims(t, login.AccessToken)["iss"], any(issuer))
			b.Want(t, 200, login.PingRequest())
			testbed.WantSuccess(t, testbed.Must(login.Client.Revoke(t.Context(), login.RefreshToken, nil)))
			b.Want(t, 401, login.PingRequest())
		})
	}
	assert.NotContains(t, "the metrics", testbed.Must(b.Caddy.Get("/metrics")), `call="keys",issuer="`+b.Origin, `call="discovery",issuer="`+b.Origin)
	assert.Equal(t, "warnings", fmt.Sprint(b.LogLines(`"level":"warn"`, "mcp_login")), "[]")
}

func TestCookiesHaveTheHostPrefixOnHTTPS(t *testing.T) {
	t.Parallel()
	const issuer = "https://localhost:$PORT"
	b := testbed.NewLoginBed(t, mockidp.OIDC, issuer)
	b.Start(":$PORT {\n" + loginDirective(b, issuer) + protectedProxy(issuer) + "}")
	// As if a proxy before Caddy ended TLS.
	terminated := &http.Transport{DisableKeepAlives: true, DialTLSContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, "127.0.0.1:"+b.Port)
	}}
	client, browser := b.NewClient(), b.NewBrowser("ada")
	client.Issuer, client.HTTP.Transport, browser.HTTP.Transport = b.Expand(issuer), terminated, terminated
	b.Want(t, 200, testbed.Request{Token: testbed.Must(client.Login(t.Context(), browser)).AccessToken})

	consent := testbed.Must(browser.Get(t.Context(), client.Begin(nil).URL))
	cookie := testbed.Must(http.ParseSetCookie(consent.Header.Get("Set-Cookie")))
	plain, prefixed := strings.CutPrefix(cookie.Name, "__Host-")
	if !prefixed || !cookie.Secure || !cookie.HttpOnly || cookie.Path != "/" || cookie.Domain != "" {
		t.Errorf("the cookie is %s", cookie)
	}
	// A neighbouring host can set a cookie only without the prefix.
	browser.HTTP.Jar, browser.Header = nil, http.Header{"Cookie": {plain + "=" + cookie.Value}}
	testbed.WantErrorPage(t, testbed.Must(browser.Decide(t.Context(), consent, "allow")), 400, "no_flow")
}

func TestTwoIssuersInOneSiteShareNothing(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC, "$ORIGIN/a", "$ORIGIN/b")
	b.Start(":$PORT {\n" + loginDirective(b, "$ORIGIN/a") + loginDirective(b, "$ORIGIN/b") + protectedProxy("$ORIGIN/a", "$ORIGIN/b") + "}")
	b.WantLog(`"level":"warn"`, "has the same client_id at the same provider")
	first, second := logInAtIssuer(t, b, "$ORIGIN/a", "ada"), logInAtIssuer(t, b, "$ORIGIN/b", "ada")
	logInAtIssuer(t, b, "$ORIGIN/b", "bob")
	testbed.WantErrorPage(t, b.GetAuthorizePage(second.Client, url.Values{"client_id": {first.Client.ID}}), 400, "unknown_client")
	testbed.WantOAuthError(t, testbed.Must(second.Client.Refresh(t.Context(), first.RefreshToken, nil)), 400, "invalid_grant")

	for _, limit := range []int{1, 2, 3} {
		assert.Equal(t, "the subjects", b.ListAllSubjects(t, limit), "id-ada id-ada id-bob")
	}
	assert.Equal(t, "the first one's users", len(b.ListLogins(t, "issuer="+b.Origin+"/a").Users), 1)
	unnamed := b.CallLoginsAPI("DELETE", "subject=id-ada")
	assert.Equal(t, "the status without issuer", unnamed.Status, 400)
	assert.Contains(t, "the error", unnamed.Body, b.Origin+"/a", b.Origin+"/b")

	assert.Equal(t, "the exit code", b.RunLoginsCommand("--revoke-all", "--issuer", b.Origin+"/a").Code, 0)
	b.Want(t, 401, first.PingRequest())
	b.Want(t, 200, second.PingRequest())
	second.WantRefreshOK(t)
}

func TestAnotherCaddyVerifiesTheTokensForAResourceLine(t *testing.T) {
	t.Parallel()
	b, remote := testbed.NewLoginBed(t, mockidp.OIDC), testbed.New(t)
	b.Start(b.Site("", "allow anyone\nresource "+remote.Resource+" read", ""))
	remote.Start(":$PORT {\nmcp_auth {\nresource $RESOURCE\nissuer " + b.Origin + "\nscopes read\n}\n$PROXY\n}")
	login := b.LogIn(t, "ada", url.Values{"resource": {remote.Resource}})
	remote.Want(t, 200, login.PingRequest())
	b.Want(t, 401, login.PingRequest())
	remote.Want(t, 401, b.LogIn(t, "ada", nil).PingRequest())

	// It knows nothing of logins, so a token works there until it expires.
	testbed.WantSuccess(t, testbed.Must(login.Client.Revoke(t.Context(), login.RefreshToken, nil)))
	login.WantEnded(t)
	remote.Want(t, 200, login.PingRequest())
}

func TestCheckAndExplainWorkWithALocalIssuer(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	config := b.Site("", "allow anyone\nscope write groups writers", "scopes mcp:use\nupstream_token provider\npolicy {\ntool create_note scopes write\n}")
	b.Start(config)
	login := b.LogIn(t, "ada", nil)

	t.Run("check passes, with a token and without", func(t *testing.T) {
		testbed.RunCheck(t, b.Bed, b.Resource, "").WantProblemsAt("token") // which it was not given
		testbed.RunCheck(t, b.Bed, b.Resource, login.AccessToken).WantProblemsAt()
	})

	t.Run("explain gives the verdict on a token", func(t *testing.T) {
		path := b.WriteFile("Caddyfile", b.Config(config))
		found, code := b.RunExplain(t, path, login.AccessToken, "--tool", "whoami")
		assert.Equal(t, "the exit code for "+testbed.ToJSON(found), code, 0)
		assert.NotContains(t, "the report", testbed.ToJSON(found), mockidp.AccessPrefix)
		found, code = b.RunExplain(t, path, login.AccessToken, "--tool", "create_note")
		assert.Equal(t, "the exit code", code, 1)
		assert.Contains(t, "the report", testbed.ToJSON(found), "insufficient_scope")
		_, code = b.RunExplain(t, path, login.AccessToken[:len(login.AccessToken)-40]+strings.Repeat("A", 40))
		assert.Equal(t, "the exit code for another signature", code, 1)
	})

	t.Run("check names mcp_login for an issuer without registration", func(t *testing.T) {
		b.Reload(":$PORT {\n" + protectedProxy(b.Provider.Issuer()) + "}")
		testbed.RunCheck(t, b.Bed, b.Resource, "").WantStep(report.Warning, "registration", "mcp_login")
	})
}
