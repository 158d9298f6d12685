package login

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// newIngressBed returns a bed behind a proxy that strips /team, and that proxy's URL.
func newIngressBed(t *testing.T) (*testbed.LoginBed, string) {
	t.Helper()
	mux := http.NewServeMux()
	ingress := httptest.NewServer(mux)
	t.Cleanup(ingress.Close)
	b := testbed.NewLoginBed(t, mockidp.OIDC, ingress.URL+"/team")
	proxy := httputil.NewSingleHostReverseProxy(testbed.Must(url.Parse(b.Origin)))
	proxy.Transport = testbed.NoKeepAlive(nil)
	mux.Handle("/team/", http.StripPrefix("/team", proxy))
	mux.Handle(loginMetadataPath+"/team", proxy)
	mux.Handle(testbed.ResourceMetadataPath+"/team/mcp", proxy)
	b.Resource = ingress.URL + "/team/mcp"
	return b, ingress.URL
}

func wantLoginThrough(t *testing.T, b *testbed.LoginBed, issuer string) string {
	t.Helper()
	client := loginclient.New(issuer, b.Resource, testbed.NoKeepAlive(nil))
	testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), nil)))
	login := b.LogInClient(t, client, "ada", nil)
	login.WantRefreshOK(t)
	b.Want(t, 200, testbed.Request{Path: "/mcp", Token: login.AccessToken})
	return login.AccessToken
}

func TestExampleWorksBehindAnIngressThatStripsAPrefix(t *testing.T) {
	t.Parallel()
	b, public := newIngressBed(t)
	b.Env = []string{"OIDC_CLIENT_SECRET=" + b.Provider.ClientSecret}
	// The test's own global options come first, so the example's are moved there.
	globals := testbed.ReadExample("ingress")
	globals = globals[strings.Index(globals, "\n{\n") : strings.Index(globals, "\n}\n")+3]
	b.GlobalOptions = globals[3 : len(globals)-3]
	b.StartExample("ingress", globals, "", ":8080 {", ":$PORT {", "https://mcp.example.com", public, "https://id.example.com", b.Provider.Issuer(), "your-client-id", b.Provider.ClientID)
	token := wantLoginThrough(t, b, public+"/team")
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	testbed.RunCheck(t, b.Bed, b.Resource, token).WantProblemsAt()
}

func TestARewriteToTheEndpointsWorksWhereverItIsWritten(t *testing.T) {
	t.Parallel()
	b, public := newIngressBed(t)
	issuer := public + "/team"
	login, block := loginDirective(b, issuer), protectedProxy(issuer)
	b.Start(":$PORT {\n" + login + block + "}")
	b.Want(t, 401, testbed.Request{Method: "GET", Path: "/oauth/jwks"}) // Without a rewrite, this path is not the issuer's.

	for name, routes := range map[string]string{
		"in a route":              "route {\nrewrite /oauth/* /team{uri}\n" + login + block + "}",
		"for every path":          "rewrite * /team{uri}\n" + login + block,
		"as uri, in a handle":     "@login path /oauth/* /team/oauth/*\nhandle @login {\nuri replace /oauth/ /team/oauth/\n" + login + "}\nhandle {\n" + block + "}",
		"after another mcp_login": loginDirective(b, public+"/other") + "rewrite /oauth/* /team{uri}\n" + login + block,
		"away from the endpoints": "rewrite /team/oauth/* /elsewhere\nrewrite /oauth/* /team{uri}\n" + login + block,
	} {
		t.Run(name, func(t *testing.T) {
			b.Reload(":$PORT {\n" + routes + "\n}")
			wantLoginThrough(t, b, issuer)
			b.Want(t, 200, testbed.Request{Method: "GET", Path: "/team/oauth/jwks"})
		})
	}
}

func TestAnEndpointAliasWorksAndAnotherServersEndpointsAreLeftAlone(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Start(`:$PORT {
		rewrite /.well-known/openid-configuration ` + loginMetadataPath + `
		rewrite /jwks /oauth/jwks
		uri /added/* strip_prefix /added
		handle_path /other/* {
			respond 418
		}
		` + loginDirective(b, b.Origin) + "handle {\n" + protectedProxy(b.Origin) + "}\n}")
	for path, status := range map[string]int{
		"/.well-known/openid-configuration": 200, "/jwks": 200, "/added/oauth/jwks": 200, "/other/oauth/jwks": 418, "/token": 401,
	} {
		b.Want(t, status, testbed.Request{Method: "GET", Path: path})
	}
}
