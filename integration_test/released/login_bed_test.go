package released

import (
	"net/http"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// The issuer's URL is bound into everything that mcp_login seals, so it can't have the bed's port.
// It is only a name: issuerTransport takes its requests to the bed's Caddy. The host is localhost
// because loginclient accepts only loopback names.
const (
	loginHost   = "localhost"
	loginIssuer = "https://" + loginHost
)

// fixedURLLoginBed is a login bed whose issuer, resource and identity provider have the same URLs in
// every run, so that it can open what a release stored.
type fixedURLLoginBed struct{ *testbed.LoginBed }

// newFixedURLLoginBed starts the identity provider, but not Caddy. It uses the mock of Google,
// because the provider's URL is bound into each stored user and only that mock's URL has no port.
func newFixedURLLoginBed(t *testing.T) fixedURLLoginBed {
	t.Helper()
	b := testbed.NewLoginBed(t, mockidp.Google, loginIssuer)
	b.Resource = fixedResource
	return fixedURLLoginBed{b}
}

// startCaddy starts Caddy with these options for mcp_login and for mcp_auth. The response header
// Reason has mcp_auth's reason code.
func (b fixedURLLoginBed) startCaddy(loginOptions, authOptions string) {
	b.T.Helper()
	b.Start(`:$PORT {
		mcp_login {
			issuer ` + loginIssuer + `
			` + b.Provider.ProviderBlock("") + `
			` + loginOptions + `
		}
		mcp_auth {
			resource $RESOURCE
			issuer ` + loginIssuer + `
			scopes mcp:use
			` + authOptions + `
		}
		header >Reason {http.mcp_auth.reason}
		$PROXY
	}`)
}

// newOAuthClient returns a client that has not registered.
func (b fixedURLLoginBed) newOAuthClient() *loginclient.Client {
	return loginclient.New(loginIssuer, fixedResource, b.transport())
}

// newBrowserFor returns a browser with no cookies, which signs in as user.
func (b fixedURLLoginBed) newBrowserFor(user string) *loginclient.Browser {
	return loginclient.NewBrowser(user, b.transport())
}

// logIn takes a client through a whole login, and returns the token response. It registers the
// client first if the client has no ID.
func (b fixedURLLoginBed) logIn(client *loginclient.Client, user string) *loginclient.Response {
	b.T.Helper()
	tokens, err := client.Login(b.T.Context(), b.newBrowserFor(user))
	if err != nil {
		b.T.Fatalf("the login of %s: %v", user, err)
	}
	return tokens
}

// transport returns a transport that reaches both loginIssuer and the identity provider.
func (b fixedURLLoginBed) transport() http.RoundTripper {
	return issuerTransport{
		caddyAddress: "127.0.0.1:" + b.Port,
		next:         testbed.NoKeepAlive(b.Provider.Transport()),
	}
}

// issuerTransport stands in for a proxy that terminates TLS for loginIssuer in front of Caddy.
type issuerTransport struct {
	caddyAddress string
	next         http.RoundTripper
}

// RoundTrip sends a request for loginIssuer to Caddy over plain HTTP, and any other request as it is.
func (rt issuerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Host == loginHost {
		r = r.Clone(r.Context())
		r.URL.Scheme = "http"
		r.URL.Host = rt.caddyAddress
	}
	return rt.next.RoundTrip(r)
}

// mustRefresh sends a refresh request that must succeed, and returns the token response.
func mustRefresh(t *testing.T, client *loginclient.Client, refreshToken string) *loginclient.Response {
	t.Helper()
	response := testbed.Must(client.Refresh(t.Context(), refreshToken, nil))
	return testbed.WantSuccess(t, response)
}
