package integration

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// newIngressBed returns a bed behind a proxy that strips /team, and that proxy's URL.
func newIngressBed(t *testing.T) (*loginBed, string) {
	t.Helper()
	mux := http.NewServeMux()
	ingress := httptest.NewServer(mux)
	t.Cleanup(ingress.Close)
	b := newLoginBed(t, mockidp.OIDC, ingress.URL+"/team")
	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(b.origin)))
	proxy.Transport = unpooled(nil)
	mux.Handle("/team/", http.StripPrefix("/team", proxy))
	mux.Handle(loginMetadataPath+"/team", proxy)
	mux.Handle(wellKnown+"/team/mcp", proxy)
	b.resource = ingress.URL + "/team/mcp"
	return b, ingress.URL
}

func wantLoginThrough(t *testing.T, b *loginBed, issuer string) string {
	t.Helper()
	client := loginclient.New(issuer, b.resource, unpooled(nil))
	granted(t, must(client.Register(t.Context(), nil)))
	login := b.holdWith(t, client, "ada", nil)
	login.goesOn(t)
	b.want(t, 200, request{path: "/mcp", token: login.AccessToken})
	return login.AccessToken
}

func TestExampleWorksBehindAnIngressThatStripsAPrefix(t *testing.T) {
	t.Parallel()
	b, public := newIngressBed(t)
	b.env = []string{"OIDC_CLIENT_SECRET=" + b.idp.ClientSecret}
	// The test's own global options come first, so the example's are moved there.
	globals := exampleText("ingress")
	globals = globals[strings.Index(globals, "\n{\n") : strings.Index(globals, "\n}\n")+3]
	b.globals = globals[3 : len(globals)-3]
	b.startExample("ingress", globals, "", ":8080 {", ":$PORT {", "https://mcp.example.com", public, "https://id.example.com", b.idp.Issuer(), "your-client-id", b.idp.ClientID)
	token := wantLoginThrough(t, b, public+"/team")
	b.upstream.serve(sampleserver.Handler(nil))
	checkURL(t, b.bed, b.resource, token).flags()
}

func TestLoginHonoursARewriteWhereverItIsWritten(t *testing.T) {
	t.Parallel()
	b, public := newIngressBed(t)
	issuer := public + "/team"
	login, block := loginAt(b, issuer), blockTrusting(issuer)
	b.start(":$PORT {\n" + login + block + "}")
	b.want(t, 401, request{method: "GET", path: "/oauth/jwks"}) // Without a rewrite, this path is not the issuer's.

	for name, routes := range map[string]string{
		"in a route":              "route {\nrewrite /oauth/* /team{uri}\n" + login + block + "}",
		"for every path":          "rewrite * /team{uri}\n" + login + block,
		"as uri, in a handle":     "@login path /oauth/* /team/oauth/*\nhandle @login {\nuri replace /oauth/ /team/oauth/\n" + login + "}\nhandle {\n" + block + "}",
		"after another mcp_login": loginAt(b, public+"/other") + "rewrite /oauth/* /team{uri}\n" + login + block,
		"away from the endpoints": "rewrite /team/oauth/* /elsewhere\nrewrite /oauth/* /team{uri}\n" + login + block,
	} {
		t.Run(name, func(t *testing.T) {
			b.reload(":$PORT {\n" + routes + "\n}")
			wantLoginThrough(t, b, issuer)
			b.want(t, 200, request{method: "GET", path: "/team/oauth/jwks"})
		})
	}
}

func TestLoginHonoursAnAliasButLeavesAnotherServersEndpointsAlone(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.OIDC)
	b.start(`:$PORT {
		rewrite /.well-known/openid-configuration ` + loginMetadataPath + `
		rewrite /jwks /oauth/jwks
		uri /added/* strip_prefix /added
		handle_path /other/* {
			respond 418
		}
		` + loginAt(b, b.origin) + "handle {\n" + blockTrusting(b.origin) + "}\n}")
	for path, status := range map[string]int{
		"/.well-known/openid-configuration": 200, "/jwks": 200, "/added/oauth/jwks": 200, "/other/oauth/jwks": 418, "/token": 401,
	} {
		b.want(t, status, request{method: "GET", path: path})
	}
}
