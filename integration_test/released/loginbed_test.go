package released

import (
	"net/http"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const (
	// firstReleaseWithLogin is the release that introduced mcp_login.
	firstReleaseWithLogin = "ff226d0"

	// The issuer's URL is bound into everything that mcp_login seals, so it can't have the bed's port.
	// It is only a name: releasedTransport takes its requests to the bed. loginclient accepts only loopback names.
	loginHost   = "localhost"
	loginIssuer = "https://" + loginHost
)

// fixedURLLoginBed is a login bed whose issuer, resource and provider have the same URLs in every run.
type fixedURLLoginBed struct{ *testbed.LoginBed }

// newFixedURLLoginBed starts only the provider. The provider's URL is bound into each stored user,
// and the mock of Google is the only one whose URL has no port.
func newFixedURLLoginBed(t *testing.T) fixedURLLoginBed {
	t.Helper()
	b := testbed.NewLoginBed(t, mockidp.Google, loginIssuer)
	b.Resource = fixedResource
	return fixedURLLoginBed{b}
}

// startCaddy starts Caddy with these options for mcp_login and for mcp_auth.
func (b fixedURLLoginBed) startCaddy(loginOptions, authOptions string) {
	b.T.Helper()
	b.Start(`:$PORT {
		mcp_login {
			issuer ` + loginIssuer + `
			` + b.Provider.Block("") + `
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

// logIn takes a client through a whole login, and registers the client first if it has no ID.
func (b fixedURLLoginBed) logIn(client *loginclient.Client, user string) *loginclient.Reply {
	b.T.Helper()
	tokens, err := client.Login(b.T.Context(), b.newBrowserFor(user))
	if err != nil {
		b.T.Fatalf("the login of %s: %v", user, err)
	}
	return tokens
}

func (b fixedURLLoginBed) transport() http.RoundTripper {
	return issuerTransport{caddyAddress: "127.0.0.1:" + b.Port, next: testbed.NoKeepAlive(b.Provider.Transport())}
}

// issuerTransport stands in for a proxy that ends TLS for releasedLoginIssuer in front of Caddy.
type issuerTransport struct {
	caddyAddress string
	next         http.RoundTripper
}

func (rt issuerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Host == loginHost {
		r = r.Clone(r.Context())
		r.URL.Scheme = "http"
		r.URL.Host = rt.caddyAddress
	}
	return rt.next.RoundTrip(r)
}
