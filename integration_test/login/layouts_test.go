package login

import (
	"context"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestLoginWorksInEachLayout(t *testing.T) {
	t.Parallel()
	const separateHost = "http://localhost:$PORT"
	b := testbed.NewLoginBed(t, mockidp.OIDC, "$ORIGIN/auth/v1", separateHost)
	b.Start(b.Site("", "allow anyone", ""))

	for _, tc := range []struct {
		name        string
		config      string
		issuer      string
		metadataURL string
		// nonEndpointPath is a path at the bed's origin that resembles an endpoint, but which
		// mcp_login must leave to the mcp_auth block.
		nonEndpointPath string
	}{
		{
			name:            "mcp_login written last",
			config:          testbed.SiteWith(protectedProxy("$ORIGIN"), loginDirective(b, "$ORIGIN")),
			issuer:          "$ORIGIN",
			metadataURL:     "$ORIGIN" + testbed.IssuerMetadataPath,
			nonEndpointPath: "/auth/v1/oauth/jwks",
		},
		{
			name:            "an issuer with a trailing slash",
			config:          testbed.SiteWith(protectedProxy("$ORIGIN/"), loginDirective(b, "$ORIGIN/")),
			issuer:          "$ORIGIN/",
			metadataURL:     "$ORIGIN" + testbed.IssuerMetadataPath,
			nonEndpointPath: "//oauth/jwks",
		},
		{
			name:            "mcp_login beside a handle",
			config:          testbed.SiteWith("handle {", protectedProxy("$ORIGIN"), "}", loginDirective(b, "$ORIGIN")),
			issuer:          "$ORIGIN",
			metadataURL:     "$ORIGIN" + testbed.IssuerMetadataPath,
			nonEndpointPath: "/oauth/",
		},
		{
			name:            "an issuer with a path",
			config:          testbed.SiteWith(loginDirective(b, "$ORIGIN/auth/v1"), protectedProxy("$ORIGIN/auth/v1")),
			issuer:          "$ORIGIN/auth/v1",
			metadataURL:     "$ORIGIN" + testbed.IssuerMetadataPath + "/auth/v1",
			nonEndpointPath: "/oauth/jwks",
		},
		{
			name: "an issuer on a host of its own",
			config: "$ORIGIN {\n" + protectedProxy(separateHost) + "}\n" +
				separateHost + " {\n" + loginDirective(b, separateHost) + "}",
			issuer:          separateHost,
			metadataURL:     separateHost + testbed.IssuerMetadataPath,
			nonEndpointPath: "/oauth/jwks",
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.Reload(tc.config)
			issuer := b.Expand(tc.issuer)
			baseURL := strings.TrimSuffix(issuer, "/")

			metadata := getPage(t, b.NewBrowser(""), b.Expand(tc.metadataURL))
			assert.Contains(t, "the metadata", metadata.Body, `"issuer":"`+issuer+`"`, `"`+baseURL+`/oauth/token"`)
			b.Want(t, 401, testbed.Request{Method: "GET", Path: tc.nonEndpointPath})

			login := logInAtIssuer(t, b, baseURL, "ada")
			assert.Equal(t, "iss", tokenClaim(t, login.AccessToken, "iss"), any(issuer))
			b.Want(t, 200, login.PingRequest())

			logOut(t, login)
			b.Want(t, 401, login.PingRequest())
		})
	}

	// A block gets a local issuer's keys within the process, and never over HTTP.
	metrics := testbed.Must(b.Caddy.Get("/metrics"))
	assert.NotContains(t, "the metrics", metrics, `call="keys",issuer="`+b.Origin, `call="discovery",issuer="`+b.Origin)
	if warnings := b.LogLines(`"level":"warn"`, "mcp_login"); len(warnings) > 0 {
		t.Errorf("got the warnings %q, want none", warnings)
	}
}

func TestCookiesHaveTheHostPrefixOnHTTPS(t *testing.T) {
	t.Parallel()
	const issuer = "https://localhost:$PORT"
	b := testbed.NewLoginBed(t, mockidp.OIDC, issuer)
	b.Start(testbed.SiteWith(loginDirective(b, issuer), protectedProxy(issuer)))

	// This transport sends https requests in plain text, as if a proxy before Caddy terminated TLS.
	withoutTLS := &http.Transport{
		DisableKeepAlives: true,
		DialTLSContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, "127.0.0.1:"+b.Port)
		},
	}
	client := b.NewClient()
	client.Issuer = b.Expand(issuer)
	client.HTTP.Transport = withoutTLS
	browser := b.NewBrowser("ada")
	browser.HTTP.Transport = withoutTLS

	tokens := testbed.Must(client.Login(t.Context(), browser))
	b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})

	consent := getPage(t, browser, client.NewFlow(nil).URL)
	cookie := testbed.Must(http.ParseSetCookie(consent.Header.Get("Set-Cookie")))
	unprefixedName, hasPrefix := strings.CutPrefix(cookie.Name, "__Host-")
	if !hasPrefix || !cookie.Secure || !cookie.HttpOnly || cookie.Path != "/" || cookie.Domain != "" {
		t.Errorf("the cookie is %s", cookie)
	}

	// Another host of the same domain can set a cookie only without the prefix, so such a cookie
	// must not be accepted.
	browser.HTTP.Jar = nil
	browser.Header = http.Header{"Cookie": {unprefixedName + "=" + cookie.Value}}
	testbed.WantErrorPage(t, decide(t, browser, consent, "allow"), 400, "no_flow")
}

func TestTwoIssuersInOneSiteShareNothing(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC, "$ORIGIN/a", "$ORIGIN/b")
	issuerA := b.Origin + "/a"
	issuerB := b.Origin + "/b"
	b.Start(testbed.SiteWith(loginDirective(b, issuerA), loginDirective(b, issuerB), protectedProxy(issuerA, issuerB)))
	b.WantLog(`"level":"warn"`, "has the same client_id at the same provider")
	loginAtA := logInAtIssuer(t, b, issuerA, "ada")
	loginAtB := logInAtIssuer(t, b, issuerB, "ada")
	logInAtIssuer(t, b, issuerB, "bob")

	// One issuer accepts neither the other's client ID nor its refresh token.
	page := b.GetAuthorizePage(loginAtB.Client, url.Values{"client_id": {loginAtA.Client.ID}})
	testbed.WantErrorPage(t, page, 400, "unknown_client")
	testbed.WantOAuthError(t, refresh(t, loginAtB.Client, loginAtA.RefreshToken, nil), 400, "invalid_grant")

	// The admin API lists the users of both, but a revocation must name its issuer.
	for _, limit := range []int{1, 2, 3} {
		assert.Equal(t, "the subjects", b.ListAllSubjects(t, limit), "id-ada id-ada id-bob")
	}
	assert.Equal(t, "the first issuer's users", len(b.ListLogins(t, "issuer="+issuerA).Users), 1)
	withoutIssuer := b.CallLoginsAPI("DELETE", "subject=id-ada")
	assert.Equal(t, "the status without issuer", withoutIssuer.Status, 400)
	assert.Contains(t, "the error", withoutIssuer.Body, issuerA, issuerB)

	revocation := b.RunLoginsCommand("--revoke-all", "--issuer", issuerA)
	assert.Equal(t, "the exit code", revocation.ExitCode, 0)
	b.Want(t, 401, loginAtA.PingRequest())
	b.Want(t, 200, loginAtB.PingRequest())
	loginAtB.WantRefreshOK(t)
}

func TestAnotherCaddyVerifiesTheTokensForAResourceLine(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	other := testbed.New(t)
	b.Start(b.Site("", "allow anyone\nresource "+other.Resource+" read", ""))
	other.Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer ` + b.Origin + `
			scopes read
		}
		$PROXY
	}`)

	forOtherResource := b.LogIn(t, "ada", url.Values{"resource": {other.Resource}})
	other.Want(t, 200, forOtherResource.PingRequest())
	b.Want(t, 401, forOtherResource.PingRequest())

	forOwnResource := b.LogIn(t, "ada", nil)
	other.Want(t, 401, forOwnResource.PingRequest())

	// The other Caddy cannot look logins up, so an access token works there until it expires.
	logOut(t, forOtherResource)
	forOtherResource.WantEnded(t)
	other.Want(t, 200, forOtherResource.PingRequest())
}
