package integration

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// loginAt returns an mcp_login with this issuer, which admits anyone.
func loginAt(b *loginBed, issuer string) string {
	return "mcp_login {\nissuer " + issuer + "\n" + b.idp.Block("") + "\nallow anyone\n}\n"
}

// holdAt logs a new client in at this issuer.
func holdAt(t *testing.T, b *loginBed, issuer, user string) *heldLogin {
	t.Helper()
	client := b.newClient()
	client.Issuer = b.expand(issuer)
	granted(t, must(client.Register(t.Context(), nil)))
	return b.holdWith(t, client, user, nil)
}

func blockTrusting(issuers ...string) string {
	return "mcp_auth {\nresource $RESOURCE\nissuer " + strings.Join(issuers, "\nissuer ") + "\n}\n$PROXY\n"
}

func TestLoginWorksInEachLayout(t *testing.T) {
	t.Parallel()
	const ownHost = "http://localhost:$PORT"
	b := newLoginBed(t, mockidp.OIDC, "$ORIGIN/auth/v1", ownHost)
	b.start(b.site("", "allow anyone", ""))
	at := func(issuer string) string { return loginAt(b, issuer) }
	for _, tc := range []struct{ name, config, issuer, metadata, elsewhere string }{
		{"written last", ":$PORT {\n" + blockTrusting("$ORIGIN") + at("$ORIGIN") + "}", "$ORIGIN", "$ORIGIN" + loginMetadataPath, "/auth/v1/oauth/jwks"},
		{"with a slash at its end", ":$PORT {\n" + blockTrusting("$ORIGIN/") + at("$ORIGIN/") + "}", "$ORIGIN/", "$ORIGIN" + loginMetadataPath, "//oauth/jwks"},
		{"beside a handle", ":$PORT {\nhandle {\n" + blockTrusting("$ORIGIN") + "}\n" + at("$ORIGIN") + "}", "$ORIGIN", "$ORIGIN" + loginMetadataPath, "/oauth/"},
		{"with a path", ":$PORT {\n" + at("$ORIGIN/auth/v1") + blockTrusting("$ORIGIN/auth/v1") + "}", "$ORIGIN/auth/v1", "$ORIGIN" + loginMetadataPath + "/auth/v1", "/oauth/jwks"},
		{"on a host of its own", "$ORIGIN {\n" + blockTrusting(ownHost) + "}\n" + ownHost + " {\n" + at(ownHost) + "}", ownHost, ownHost + loginMetadataPath, "/oauth/jwks"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.reload(tc.config)
			issuer := b.expand(tc.issuer)
			base := strings.TrimSuffix(issuer, "/")
			contains(t, "the metadata", must(b.browser("").Get(t.Context(), b.expand(tc.metadata))).Body, `"issuer":"`+issuer+`"`, `"`+base+`/oauth/token"`)
			b.want(t, 401, request{method: "GET", path: tc.elsewhere})
			login := holdAt(t, b, base, "ada")
			equal(t, "iss", accessClaims(t, login.AccessToken)["iss"], any(issuer))
			b.want(t, 200, login.ping())
			granted(t, must(login.client.Revoke(t.Context(), login.RefreshToken, nil)))
			b.want(t, 401, login.ping())
		})
	}
	lacks(t, "the metrics", must(b.caddy.Get("/metrics")), `call="keys",issuer="`+b.origin, `call="discovery",issuer="`+b.origin)
	equal(t, "warnings", fmt.Sprint(b.logLines(`"level":"warn"`, "mcp_login")), "[]")
}

func TestLoginOnHTTPSHasHostCookies(t *testing.T) {
	t.Parallel()
	const issuer = "https://localhost:$PORT"
	b := newLoginBed(t, mockidp.OIDC, issuer)
	b.start(":$PORT {\n" + loginAt(b, issuer) + blockTrusting(issuer) + "}")
	// As if a proxy before Caddy ended TLS.
	terminated := &http.Transport{DisableKeepAlives: true, DialTLSContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, "127.0.0.1:"+b.port)
	}}
	client, browser := b.newClient(), b.browser("ada")
	client.Issuer, client.HTTP.Transport, browser.HTTP.Transport = b.expand(issuer), terminated, terminated
	b.want(t, 200, request{token: must(client.Login(t.Context(), browser)).AccessToken})

	consent := must(browser.Get(t.Context(), client.Begin(nil).URL))
	cookie := must(http.ParseSetCookie(consent.Header.Get("Set-Cookie")))
	plain, prefixed := strings.CutPrefix(cookie.Name, "__Host-")
	if !prefixed || !cookie.Secure || !cookie.HttpOnly || cookie.Path != "/" || cookie.Domain != "" {
		t.Errorf("the cookie is %s", cookie)
	}
	// A neighbouring host can set a cookie only without the prefix.
	browser.HTTP.Jar, browser.Header = nil, http.Header{"Cookie": {plain + "=" + cookie.Value}}
	wantErrorPage(t, must(browser.Decide(t.Context(), consent, "allow")), 400, "no_flow")
}

func TestTwoLoginsInOneSiteShareNothing(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.OIDC, "$ORIGIN/a", "$ORIGIN/b")
	b.start(":$PORT {\n" + loginAt(b, "$ORIGIN/a") + loginAt(b, "$ORIGIN/b") + blockTrusting("$ORIGIN/a", "$ORIGIN/b") + "}")
	b.wantLog(`"level":"warn"`, "has the same client_id at the same provider")
	first, second := holdAt(t, b, "$ORIGIN/a", "ada"), holdAt(t, b, "$ORIGIN/b", "ada")
	holdAt(t, b, "$ORIGIN/b", "bob")
	wantErrorPage(t, b.firstPage(second.client, url.Values{"client_id": {first.client.ID}}), 400, "unknown_client")
	wantOAuthError(t, must(second.client.Refresh(t.Context(), first.RefreshToken, nil)), 400, "invalid_grant")

	for _, limit := range []int{1, 2, 3} {
		equal(t, "the subjects", b.pagedSubjects(t, limit), "id-ada id-ada id-bob")
	}
	equal(t, "the first one's users", len(b.listed(t, "issuer="+b.origin+"/a").Users), 1)
	unnamed := b.askLogins("DELETE", "subject=id-ada")
	equal(t, "the status without issuer", unnamed.status, 400)
	contains(t, "the error", unnamed.body, b.origin+"/a", b.origin+"/b")

	equal(t, "the exit code", b.loginsCommand("--revoke-all", "--issuer", b.origin+"/a").code, 0)
	b.want(t, 401, first.ping())
	b.want(t, 200, second.ping())
	second.goesOn(t)
}

func TestAnotherCaddyChecksTheTokensOfAResourceLine(t *testing.T) {
	t.Parallel()
	b, remote := newLoginBed(t, mockidp.OIDC), newBed(t)
	b.start(b.site("", "allow anyone\nresource "+remote.resource+" read", ""))
	remote.start(":$PORT {\nmcp_auth {\nresource $RESOURCE\nissuer " + b.origin + "\nscopes read\n}\n$PROXY\n}")
	login := b.hold(t, "ada", url.Values{"resource": {remote.resource}})
	remote.want(t, 200, login.ping())
	b.want(t, 401, login.ping())
	remote.want(t, 401, b.hold(t, "ada", nil).ping())

	// It knows nothing of logins, so a token works there until it expires.
	granted(t, must(login.client.Revoke(t.Context(), login.RefreshToken, nil)))
	login.hasEnded(t)
	remote.want(t, 200, login.ping())
}

func TestCheckAndExplainKnowLogin(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.OIDC)
	b.upstream.serve(sampleserver.Handler(nil))
	config := b.site("", "allow anyone\nscope write groups writers", "scopes mcp:use\nupstream_token provider\npolicy {\ntool create_note scopes write\n}")
	b.start(config)
	login := b.hold(t, "ada", nil)

	t.Run("check passes, with a token and without", func(t *testing.T) {
		checkURL(t, b.bed, b.resource, "").flags("token") // which it was not given
		checkURL(t, b.bed, b.resource, login.AccessToken).flags()
	})

	t.Run("explain gives the verdict on a token", func(t *testing.T) {
		path := b.file("Caddyfile", b.config(config))
		found, code := b.explain(t, path, login.AccessToken, "--tool", "whoami")
		equal(t, "the exit code for "+toJSON(found), code, 0)
		lacks(t, "the report", toJSON(found), mockidp.AccessPrefix)
		found, code = b.explain(t, path, login.AccessToken, "--tool", "create_note")
		equal(t, "the exit code", code, 1)
		contains(t, "the report", toJSON(found), "insufficient_scope")
		_, code = b.explain(t, path, login.AccessToken[:len(login.AccessToken)-40]+strings.Repeat("A", 40))
		equal(t, "the exit code for another signature", code, 1)
	})

	t.Run("check names mcp_login for an issuer without registration", func(t *testing.T) {
		b.reload(":$PORT {\n" + blockTrusting(b.idp.Issuer()) + "}")
		checkURL(t, b.bed, b.resource, "").has(report.Warning, "registration", "mcp_login")
	})
}
