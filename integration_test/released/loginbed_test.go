package released

import (
	"net/http"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const (
	// releasedFirstWithLogin is the release that introduced mcp_login.
	releasedFirstWithLogin = "ff226d0"

	// The issuer's URL is bound into everything that mcp_login seals, so it can't have the bed's port.
	// It is only a name: releasedTransport takes its requests to the bed. loginclient accepts only loopback names.
	releasedLoginHost   = "localhost"
	releasedLoginIssuer = "https://" + releasedLoginHost
)

// releasedLoginBed is a login bed whose issuer, resource and provider have the same URLs in every run.
type releasedLoginBed struct{ *testbed.LoginBed }

// newReleasedLoginBed starts only the provider. The provider's URL is bound into each stored user,
// and the mock of Google is the only one whose URL has no port.
func newReleasedLoginBed(t *testing.T) releasedLoginBed {
	t.Helper()
	b := testbed.NewLoginBed(t, mockidp.Google, releasedLoginIssuer)
	b.Resource = releasedResource
	return releasedLoginBed{b}
}

// startLogin starts Caddy with these options for mcp_login and for mcp_auth.
func (b releasedLoginBed) startLogin(loginOptions, authOptions string) {
	b.T.Helper()
	b.Start(`:$PORT {
		mcp_login {
			issuer ` + releasedLoginIssuer + `
			` + b.Provider.Block("") + `
			` + loginOptions + `
		}
		mcp_auth {
			resource $RESOURCE
			issuer ` + releasedLoginIssuer + `
			scopes mcp:use
			` + authOptions + `
		}
		header >Reason {http.mcp_auth.reason}
		$PROXY
	}`)
}

// oauthClient returns a client that has not registered.
func (b releasedLoginBed) oauthClient() *loginclient.Client {
	return loginclient.New(releasedLoginIssuer, releasedResource, b.transport())
}

// browserOf returns a browser with no cookies, which signs in as user.
func (b releasedLoginBed) browserOf(user string) *loginclient.Browser {
	return loginclient.NewBrowser(user, b.transport())
}

// logIn takes a client through a whole login, and registers the client first if it has no ID.
func (b releasedLoginBed) logIn(client *loginclient.Client, user string) *loginclient.Reply {
	b.T.Helper()
	tokens, err := client.Login(b.T.Context(), b.browserOf(user))
	if err != nil {
		b.T.Fatalf("the login of %s: %v", user, err)
	}
	return tokens
}

func (b releasedLoginBed) transport() http.RoundTripper {
	return releasedTransport{caddyAddress: "127.0.0.1:" + b.Port, next: testbed.NoKeepAlive(b.Provider.Transport())}
}

// releasedTransport stands in for a proxy that ends TLS for releasedLoginIssuer in front of Caddy.
type releasedTransport struct {
	caddyAddress string
	next         http.RoundTripper
}

func (rt releasedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Host == releasedLoginHost {
		r = r.Clone(r.Context())
		r.URL.Scheme = "http"
		r.URL.Host = rt.caddyAddress
	}
	return rt.next.RoundTrip(r)
}
