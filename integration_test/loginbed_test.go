package integration

import (
	"errors"
	"net/http"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// loginBed is a bed whose issuer is mcp_login, at $ORIGIN, with a mock provider behind it.
type loginBed struct {
	*bed
	idp *mockidp.Server
}

// newLoginBed starts only the provider. Its app has the callback under $ORIGIN, and under any other issuers given.
func newLoginBed(t *testing.T, shape mockidp.Shape, issuers ...string) *loginBed {
	t.Helper()
	b := &loginBed{bed: newBed(t)}
	config := mockidp.Config{Shape: shape}
	for _, issuer := range append(issuers, "$ORIGIN") {
		config.RedirectURIs = append(config.RedirectURIs, b.expand(issuer)+"/oauth/callback")
	}
	b.idp = must(mockidp.Start(config, b.home))
	t.Cleanup(b.idp.Close)
	return b
}

// withLogin starts a login bed with a plain OpenID provider. The options are mcp_login's, and need an allow line.
func withLogin(t *testing.T, options string) *loginBed {
	t.Helper()
	b := newLoginBed(t, mockidp.OIDC)
	b.start(b.site("", options, "scopes mcp:use"))
	return b
}

// site is a Caddyfile with these options for the provider, for mcp_login and for mcp_auth.
func (b *loginBed) site(providerOptions, loginOptions, authOptions string) string {
	return loginSite(b.idp.Block(providerOptions)+"\n"+loginOptions, authOptions)
}

// loginSite is a Caddyfile with mcp_login and one block that trusts it. loginOptions has the provider.
func loginSite(loginOptions, authOptions string) string {
	return ":$PORT {\nmcp_login {\nissuer $ORIGIN\n" + loginOptions + "\n}\n" +
		"mcp_auth {\nresource $RESOURCE\nissuer $ORIGIN\n" + authOptions + "\n}\n$PROXY\n}"
}

// browser has no cookies yet, and signs in as user.
func (b *loginBed) browser(user string) *loginclient.Browser {
	return loginclient.NewBrowser(user, unpooled(b.idp.Transport()))
}

// newClient has not registered. It keeps no connection, so a reload or a restart drops none.
func (b *loginBed) newClient() *loginclient.Client {
	return loginclient.New(b.origin, b.resource, unpooled(nil))
}

// registered is a new public client.
func (b *loginBed) registered() *loginclient.Client {
	b.t.Helper()
	client := b.newClient()
	if err := must(client.Register(b.t.Context(), nil)).Err(); err != nil {
		b.t.Fatal(err)
	}
	return client
}

// login takes a new client and a new browser through a whole login.
func (b *loginBed) login(user string) (*loginclient.Client, *loginclient.Reply) {
	b.t.Helper()
	client := b.newClient()
	tokens, err := client.Login(b.t.Context(), b.browser(user))
	if err != nil {
		b.t.Fatalf("the login of %s: %v", user, err)
	}
	return client, tokens
}

// stoppedAt returns the page at which a login of user stops, and fails if it does not.
func (b *loginBed) stoppedAt(user string) *loginclient.Page {
	b.t.Helper()
	flow, err := b.registered().Authorize(b.t.Context(), b.browser(user), nil)
	page, stopped := errors.AsType[*loginclient.Page](err)
	if !stopped {
		b.t.Fatalf("the login of %s stopped at no page: %v %v", user, flow.Result, err)
	}
	return page
}

// restart kills Caddy, and starts another with the same storage.
func (b *loginBed) restart(config string) {
	b.t.Helper()
	b.caddy.Kill()
	b.client.CloseIdleConnections()
	b.start(config)
}

// accessClaims reads an access token without checking it.
func accessClaims(t *testing.T, token string) jwt.MapClaims {
	t.Helper()
	claims := jwt.MapClaims{}
	if _, _, err := jwt.NewParser().ParseUnverified(token, claims); err != nil {
		t.Fatalf("the access token %q: %v", token, err)
	}
	return claims
}

// unpooled is a transport like base, which may be nil, that opens a connection for each request.
func unpooled(base http.RoundTripper) http.RoundTripper {
	transport := &http.Transport{DisableKeepAlives: true}
	if base, ok := base.(*http.Transport); ok {
		transport.TLSClientConfig = base.TLSClientConfig.Clone()
	}
	return transport
}
