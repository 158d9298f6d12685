package login

import (
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestARewriteToTheEndpointsWorksWhereverItIsWritten(t *testing.T) {
	t.Parallel()
	b, ingressURL := newIngressBed(t)
	issuer := ingressURL + "/team"
	expand := strings.NewReplacer(
		"$LOGIN", loginDirective(b, issuer),
		"$OTHER_LOGIN", loginDirective(b, ingressURL+"/other"),
		"$PROTECTED", protectedProxy(issuer),
	).Replace

	// Without a rewrite, the stripped path is not one of the issuer's endpoints.
	b.Start(testbed.SiteWith(loginDirective(b, issuer), protectedProxy(issuer)))
	b.Want(t, 401, testbed.Request{Method: "GET", Path: "/oauth/jwks"})

	for name, routes := range map[string]string{
		"in a route": `
			route {
				rewrite /oauth/* /team{uri}
				$LOGIN
				$PROTECTED
			}`,
		"for every path": `
			rewrite * /team{uri}
			$LOGIN
			$PROTECTED`,
		"as uri, in a handle": `
			@login path /oauth/* /team/oauth/*
			handle @login {
				uri replace /oauth/ /team/oauth/
				$LOGIN
			}
			handle {
				$PROTECTED
			}`,
		"after another mcp_login": `
			$OTHER_LOGIN
			rewrite /oauth/* /team{uri}
			$LOGIN
			$PROTECTED`,
		"away from the endpoints": `
			rewrite /team/oauth/* /elsewhere
			rewrite /oauth/* /team{uri}
			$LOGIN
			$PROTECTED`,
	} {
		t.Run(name, func(t *testing.T) {
			b.Reload(testbed.SiteWith(expand(routes)))

			wantLoginWorksAt(t, b, issuer)
			b.Want(t, 200, testbed.Request{Method: "GET", Path: "/team/oauth/jwks"})
		})
	}
}

func TestAnEndpointAliasWorksAndAnotherServersEndpointsAreLeftAlone(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Start(`:$PORT {
		rewrite /.well-known/openid-configuration ` + testbed.IssuerMetadataPath + `
		rewrite /jwks /oauth/jwks
		uri /added/* strip_prefix /added
		handle_path /other/* {
			respond 418
		}
		` + loginDirective(b, b.Origin) + `
		handle {
			` + protectedProxy(b.Origin) + `
		}
	}`)

	for path, wantStatus := range map[string]int{
		"/.well-known/openid-configuration": 200,
		"/jwks":                             200,
		"/added/oauth/jwks":                 200,
		"/other/oauth/jwks":                 418,
		"/token":                            401,
	} {
		b.Want(t, wantStatus, testbed.Request{Method: "GET", Path: path})
	}
}
