package login

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// newIngressBed returns a login bed behind a reverse proxy that strips the prefix /team, and that
// proxy's URL. The caller starts Caddy.
func newIngressBed(t *testing.T) (*testbed.LoginBed, string) {
	t.Helper()
	mux := http.NewServeMux()
	ingress := httptest.NewServer(mux)
	t.Cleanup(ingress.Close)
	b := testbed.NewLoginBed(t, mockidp.OIDC, ingress.URL+"/team")
	b.Resource = ingress.URL + "/team/mcp"

	proxy := httputil.NewSingleHostReverseProxy(testbed.Must(url.Parse(b.Origin)))
	proxy.Transport = testbed.NoKeepAlive(nil)
	mux.Handle("/team/", http.StripPrefix("/team", proxy))
	mux.Handle(testbed.IssuerMetadataPath+"/team", proxy)
	mux.Handle(testbed.ResourceMetadataPath+"/team/mcp", proxy)
	return b, ingress.URL
}

// wantLoginWorksAt checks that a new client can log in and refresh at this issuer, and then call
// the resource. It returns the access token.
func wantLoginWorksAt(t *testing.T, b *testbed.LoginBed, issuer string) string {
	t.Helper()
	login := logInAtIssuer(t, b, issuer, "ada")
	login.WantRefreshOK(t)
	b.Want(t, 200, testbed.Request{Path: "/mcp", Token: login.AccessToken})
	return login.AccessToken
}

func TestExampleWorksBehindAnIngressThatStripsAPrefix(t *testing.T) {
	t.Parallel()
	b, ingressURL := newIngressBed(t)
	b.Env = []string{"OIDC_CLIENT_SECRET=" + b.Provider.ClientSecret}

	// A Caddyfile has only one block of global options, and the bed writes its own, so the example's
	// options move into the bed's block.
	const blockStart, blockEnd = "\n{\n", "\n}\n"
	_, afterStart, _ := strings.Cut(testbed.ReadExample("ingress"), blockStart)
	b.GlobalOptions, _, _ = strings.Cut(afterStart, blockEnd)
	b.StartExample("ingress",
		blockStart+b.GlobalOptions+blockEnd, "",
		":8080 {", ":$PORT {",
		"https://mcp.example.com", ingressURL,
		"https://id.example.com", b.Provider.Issuer(),
		"your-client-id", b.Provider.ClientID,
	)

	accessToken := wantLoginWorksAt(t, b, ingressURL+"/team")

	b.Upstream.SetHandler(sampleserver.Handler(nil))
	testbed.RunCheck(t, b.Bed, b.Resource, accessToken).WantProblemsAt()
}
