package routes

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestTheMetadataDocumentDescribesTheConfiguredResource(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Env = []string{"NAME=Ferramentas"}
	b.Resource = "https://MCP.example.com:443/a%20b/mcp/"
	secondIssuer := testbed.NewIssuer(t)
	b.Start(`:$PORT {
		rewrite * /elsewhere
		mcp_auth /elsewhere {
			resource $RESOURCE
			issuer $ISSUER {
				advertise https://login.example.com/
			}
			issuer ` + secondIssuer.URL + `
			scopes a
			scopes_supported a offline_access
			metadata resource_name "R&D <tools>"
			metadata resource_name#pt {env.NAME}
			metadata authorization_details_types_supported one
			metadata tls_client_certificate_bound_access_tokens true
			metadata x_many 1 2
			metadata x_one true
		}
		$PROXY
	}`)
	metadataPath := testbed.ResourceMetadataPath + "/a%20b/mcp/"

	// The document does not depend on the request's Host, and a page of any origin may read it.
	document := b.Do(testbed.Request{
		Method: "GET",
		Path:   metadataPath,
		Host:   "internal:8080",
		Header: http.Header{"Origin": {"https://any.example"}},
	})
	wantDocument := `{"resource":"` + b.Resource + `",` +
		`"authorization_servers":["https://login.example.com/","` + secondIssuer.URL + `"],` +
		`"scopes_supported":["a","offline_access"],` +
		`"bearer_methods_supported":["header"],` +
		`"authorization_details_types_supported":["one"],` +
		`"resource_name":"R&D <tools>",` +
		`"resource_name#pt":"Ferramentas",` +
		`"tls_client_certificate_bound_access_tokens":true,` +
		`"x_many":["1","2"],` +
		`"x_one":"true"}`
	assert.Equal(t, "document", document.Body, wantDocument)
	assert.Equal(t, "type", document.Header.Get("Content-Type"), "application/json")
	assert.Equal(t, "CORS", document.Header.Get("Access-Control-Allow-Origin"), "*")
	assert.Contains(t, "Cache-Control", document.Header.Get("Cache-Control"), "max-age")

	for method, status := range map[string]int{"HEAD": 200, "OPTIONS": 204, "POST": 405} {
		got := b.Do(testbed.Request{Method: method, Path: metadataPath})
		assert.Equal(t, method, got.Status, status)
	}

	// The bare well-known path serves the document too, but a name that only begins like it does not.
	atBarePath := b.Do(metadataRequest("", ""))
	assert.Equal(t, "the bare path", atBarePath.Body, document.Body)
	atLongerName := b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "s"})
	assert.Equal(t, "a longer name", atLongerName.Status, 401)
	assert.Equal(t, "requests at the upstream", b.Upstream.RequestCount(), 0)

	withoutToken := b.Do(testbed.Request{})
	assert.Contains(t, "challenge", withoutToken.Challenge(), `resource_metadata="https://MCP.example.com:443`+metadataPath+`"`)

	// Both issuers are trusted, but an advertised URL is not a valid iss.
	b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "a"})})
	b.Want(t, 200, testbed.Request{Token: secondIssuer.Token(b.Resource, jwt.MapClaims{"scope": "a"})})
	b.Want(t, 401, testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "a", "iss": "https://login.example.com/"})})
}

func TestOneSiteNeverServesTheMetadataOfAnother(t *testing.T) {
	t.Parallel()
	block := func(resource string) string { return "mcp_auth {\nresource " + resource + "\nissuer $ISSUER\n}\n" }
	b := testbed.New(t).Start(`
		http://a.example.com:$PORT, http://alias.example.com:$PORT {
			` + block("https://a.example.com/mcp") + `
		}
		http://b.example.com:$PORT {
			mcp_auth_metadata
			handle /x/* {
				` + block("https://b.example.com/x/mcp") + `
			}
			handle /y/* {
				` + block("https://b.example.com/y/mcp") + `
			}
		}
		http://empty.example.com:$PORT {
			mcp_auth_metadata
		}
		http://*.example.com:$PORT {
			mcp_auth_metadata
			@c host c.example.com
			handle @c {
				` + block("https://c.example.com/mcp") + `
			}
			@d host d.example.com
			handle @d {
				` + block("https://d.example.com/mcp") + `
			}
		}
		http://:$PORT {
			` + block("https://fallback.example.com/other") + `
		}`)

	const notFound = ""
	for _, tc := range []struct{ subdomain, resourcePath, wantResource string }{
		{"a", "/mcp", "a.example.com/mcp"},
		{"a", "", "a.example.com/mcp"},
		{"alias", "/mcp", "a.example.com/mcp"},
		{"a", "/x/mcp", notFound},
		{"a", "/other", notFound},

		{"b", "/x/mcp", "b.example.com/x/mcp"},
		{"b", "", notFound},
		{"b", "/mcp", notFound},

		{"empty", "", notFound},
		{"empty", "/mcp", notFound},

		{"c", "/mcp", "c.example.com/mcp"},
		{"d", "/mcp", "d.example.com/mcp"},
		{"d", "", "d.example.com/mcp"},
		{"e", "/mcp", notFound},

		{"two.levels", "/other", "fallback.example.com/other"},
	} {
		got := b.Do(metadataRequest(tc.subdomain+".example.com", tc.resourcePath))

		if tc.wantResource == notFound {
			assert.Equal(t, fmt.Sprint(tc), got.Status, 404)
		} else {
			assert.Contains(t, fmt.Sprint(tc), got.Body, `"resource":"https://`+tc.wantResource+`"`)
		}
	}
}

func TestAnotherServersMetadataGoesToItsOwnRoute(t *testing.T) {
	t.Parallel()
	otherServer := testbed.NewUpstream(t)
	otherServer.SetHandler(testbed.RespondJSON(`{"resource":"the other server's"}`))
	otherRoute := "handle " + testbed.ResourceMetadataPath + "/other/* { ; reverse_proxy " + otherServer.Address + " ; } ; "
	blockWithMatcher := testbed.BlockFor("/mcp*", "/mcp", "")

	for name, tc := range map[string]struct {
		directives string
		status     int
	}{
		"beside a matcher":                {blockWithMatcher + otherRoute + "$PROXY", 200},
		"beside handle":                   {"mcp_auth_metadata ; " + otherRoute + "handle { ; $BLOCK $PROXY ; }", 200},
		"behind a block for the site":     {"$BLOCK " + otherRoute + "$PROXY", 200},
		"with no route of its own":        {blockWithMatcher + "$PROXY", 404},
		"with the guarded server unknown": {"$BLOCK handle /.well-known/* { ; $PROXY ; } ; handle /inner { ; $PROXY ; }", 404},
		"routed to the guarded server":    {"$BLOCK handle /.well-known/* { ; $PROXY ; } ; $PROXY", 404},
	} {
		t.Run(name, func(t *testing.T) {
			b := testbed.New(t).Start(site(tc.directives))

			otherMetadata := b.Want(t, tc.status, metadataRequest("", "/other/mcp"))
			if tc.status == 200 {
				assert.Contains(t, "the response", otherMetadata.Body, "the other server's")
			} else {
				assert.Contains(t, "the response", otherMetadata.Body, "not_found")
			}

			ownMetadata := b.Do(metadataRequest("", "/mcp"))
			assert.Contains(t, "the block's own metadata", ownMetadata.Body, b.Resource)

			// A path that no route names is not passed on, and neither is a POST.
			b.Want(t, 404, metadataRequest("", "/third/mcp"))
			b.Want(t, 404, testbed.Request{Path: testbed.ResourceMetadataPath + "/other/mcp"})
			assert.Equal(t, "requests at the guarded server", b.Upstream.RequestCount(), 0)
		})
	}

	t.Run("a block passes on no credentials or identity headers", func(t *testing.T) {
		b := testbed.New(t).Start(site("$BLOCK " + otherRoute + "$PROXY"))
		request := metadataRequest("", "/other/mcp")
		request.Token = "forged"
		request.Header = http.Header{"X-Auth-Subject": {"forged"}}
		requestsBefore := otherServer.RequestCount()

		b.Do(request)

		assert.Equal(t, "requests at the other server", otherServer.RequestCount(), requestsBefore+1)
		assert.NotContains(t, "what passed the block", testbed.ToJSON(otherServer.LastRequest().Header), "forged")
	})
}
