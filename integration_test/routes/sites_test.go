package routes

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

const apiHost = "api.example.com"

func TestResourcesOnOneHostStayApart(t *testing.T) {
	t.Parallel()
	names := []string{"github", "slack", "database", ""}
	issuers := map[string]*testbed.Issuer{}
	for _, name := range names {
		issuers[name] = testbed.NewIssuer(t)
	}
	resource := func(name string) string { return strings.TrimSuffix("https://"+apiHost+"/"+name, "/") }
	block := func(matcher, name string) string {
		return fmt.Sprintf("mcp_auth %s {\nresource %s\nissuer %s\nscopes %s:use\n}\n", matcher, resource(name), issuers[name].URL, name)
	}
	each := func(form func(name string) string) (text string) {
		for _, name := range names[:3] {
			text += form(name)
		}
		return text
	}
	within := func(directive string) string {
		return each(func(name string) string { return directive + " /" + name + "* {\n" + block("", name) + "$PROXY\n}\n" }) +
			directive + " / {\n" + block("", "") + "$PROXY\n}\n"
	}
	const address = "http://" + apiHost + ":$PORT {\n"
	layouts := map[string]string{
		"site level":  address + each(func(name string) string { return block("/"+name+"*", name) }) + block("/", "") + "$PROXY\n}",
		"handle":      address + "mcp_auth_metadata\n" + within("handle") + "}",
		"handle_path": address + "mcp_auth_metadata\n" + within("handle_path") + "}",
		"route":       address + "mcp_auth_metadata\n" + within("route") + "}",
		"no host":     ":$PORT {\nmcp_auth_metadata\n" + within("handle") + "}",
		"snippet": "(guard) {\nhandle {args[0]} {\nmcp_auth {\nresource {args[1]}\nissuer {args[2]}\nscopes {args[3]}\n}\n$PROXY\n}\n}\n" + address + "mcp_auth_metadata\n" +
			each(func(name string) string {
				return fmt.Sprintf("import guard /%s* %s %s %s:use\n", name, resource(name), issuers[name].URL, name)
			}) + "import guard / " + resource("") + " " + issuers[""].URL + " :use\n}",
		"named routes": each(func(name string) string { return "&(" + name + ") {\nroute {\n" + block("", name) + "$PROXY\n}\n}\n" }) + address +
			each(func(name string) string { return "invoke /" + name + "* " + name + "\n" }) + "handle {\n" + block("", "") + "$PROXY\n}\n}",
	}
	for layout, config := range layouts {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			b := testbed.New(t).Start(config)
			for _, name := range names {
				metadataPath := strings.TrimSuffix(testbed.ResourceMetadataPath+"/"+name, "/")
				for _, path := range []string{metadataPath, metadataPath + "/"} {
					got := b.Do(testbed.Request{Method: "GET", Host: apiHost, Path: path})
					assert.Equal(t, path, got.Body, fmt.Sprintf(`{"resource":%q,"authorization_servers":[%q],"scopes_supported":["%s:use"],"bearer_methods_supported":["header"]}`,
						resource(name), issuers[name].URL, name))
				}
				call := testbed.Request{Host: apiHost, Path: "/" + name}
				assert.Equal(t, "challenge", b.Want(t, 401, call).Challenge(), `Bearer scope="`+name+`:use", resource_metadata="https://`+apiHost+metadataPath+`"`)
				for _, other := range names {
					status, scope := 401, jwt.MapClaims{"scope": name + ":use"}
					if other == name {
						status = 200
					}
					for _, call.Token = range []string{
						issuers[other].Token(resource(other), scope), issuers[other].Token(resource(name), scope), issuers[name].Token(resource(other)+"/", scope),
					} {
						b.Want(t, status, call)
					}
				}
				call.Token = issuers[name].Token(resource(name), jwt.MapClaims{"scope": "other:use"})
				b.Want(t, 403, call)
			}
			b.Want(t, 404, testbed.Request{Method: "GET", Host: apiHost, Path: testbed.ResourceMetadataPath + "/unknown"})
			assert.Equal(t, "warnings of missing metadata", len(b.LogLines("add the line mcp_auth_metadata")), 0)
		})
	}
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
	for _, tc := range [][3]string{
		{"a", "/mcp", "a.example.com/mcp"}, {"a", "", "a.example.com/mcp"}, {"alias", "/mcp", "a.example.com/mcp"},
		{"a", "/x/mcp", ""}, {"a", "/other", ""},
		{"b", "/x/mcp", "b.example.com/x/mcp"}, {"b", "", ""}, {"b", "/mcp", ""},
		{"empty", "", ""}, {"empty", "/mcp", ""},
		{"c", "/mcp", "c.example.com/mcp"}, {"d", "/mcp", "d.example.com/mcp"}, {"d", "", "d.example.com/mcp"}, {"e", "/mcp", ""},
		{"two.levels", "/other", "fallback.example.com/other"},
	} {
		got := b.Do(testbed.Request{Method: "GET", Host: tc[0] + ".example.com", Path: testbed.ResourceMetadataPath + tc[1]})
		if tc[2] == "" {
			assert.Equal(t, fmt.Sprint(tc), got.Status, 404)
		} else {
			assert.Contains(t, fmt.Sprint(tc), got.Body, `"resource":"https://`+tc[2]+`"`)
		}
	}
}

func TestTheMetadataDocumentDescribesTheConfiguredResource(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Env = []string{"NAME=Ferramentas"}
	b.Resource = "https://MCP.example.com:443/a%20b/mcp/"
	second := testbed.NewIssuer(t)
	b.Start(`:$PORT {
		rewrite * /elsewhere
		mcp_auth /elsewhere {
			resource $RESOURCE
			issuer $ISSUER {
				advertise https://login.example.com/
			}
			issuer ` + second.URL + `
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
	path := testbed.ResourceMetadataPath + "/a%20b/mcp/"
	got := b.Do(testbed.Request{Method: "GET", Path: path, Host: "internal:8080", Header: http.Header{"Origin": {"https://any.example"}}})
	assert.Equal(t, "document", got.Body, `{"resource":"`+b.Resource+`","authorization_servers":["https://login.example.com/","`+second.URL+`"],`+
		`"scopes_supported":["a","offline_access"],"bearer_methods_supported":["header"],"authorization_details_types_supported":["one"],`+
		`"resource_name":"R&D <tools>","resource_name#pt":"Ferramentas","tls_client_certificate_bound_access_tokens":true,"x_many":["1","2"],"x_one":"true"}`)
	assert.Equal(t, "type", got.Header.Get("Content-Type"), "application/json")
	assert.Equal(t, "CORS", got.Header.Get("Access-Control-Allow-Origin"), "*")
	assert.Contains(t, "Cache-Control", got.Header.Get("Cache-Control"), "max-age")
	for method, status := range map[string]int{"HEAD": 200, "OPTIONS": 204, "POST": 405} {
		assert.Equal(t, method, b.Do(testbed.Request{Method: method, Path: path}).Status, status)
	}
	assert.Equal(t, "the bare path", b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath}).Body, got.Body)
	assert.Equal(t, "a longer name", b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "s"}).Status, 401)
	assert.Equal(t, "requests at the upstream", b.Upstream.RequestCount(), 0)
	assert.Contains(t, "challenge", b.Do(testbed.Request{}).Challenge(), `resource_metadata="https://MCP.example.com:443`+path+`"`)

	b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "a"})})
	b.Want(t, 200, testbed.Request{Token: second.Token(b.Resource, jwt.MapClaims{"scope": "a"})})
	b.Want(t, 401, testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "a", "iss": "https://login.example.com/"})})
}

func TestOneIssuerCannotSignForAnother(t *testing.T) {
	t.Parallel()
	second := testbed.NewIssuer(t)
	b := testbed.New(t).Start(testbed.Site("jwks_cooldown 10ms", "issuer "+second.URL))
	b.Want(t, 200, testbed.Request{Token: second.Token(b.Resource, nil)})
	b.Want(t, 401, testbed.Request{Token: second.Token(b.Resource, jwt.MapClaims{"iss": b.Issuer.URL})})
}

func TestAMissingMetadataHandlerGetsAWarning(t *testing.T) {
	t.Parallel()
	const config = "http://mcp.example.com:$PORT {\nhandle_path /svc/* {\nmcp_auth {\nresource https://mcp.example.com/svc/mcp\nissuer $ISSUER\n}\n$PROXY\n}\n}"
	const warning = "add the line mcp_auth_metadata"
	b := testbed.New(t)
	validation := b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(config)))
	assert.Equal(t, "exit code", validation.Code, 0)
	assert.Contains(t, "caddy validate", validation.Stderr, warning)
	assert.Equal(t, "calls to the issuer while validating", b.Issuer.RequestCount("*"), 0)
	b.Start(config).WantLog(warning, testbed.ResourceMetadataPath+"/svc/mcp")
}

func TestAJSONConfigGuardsTheResourceAndServesItsMetadata(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(`{"admin":{"config":{"persist":false}},"apps":{"http":{"servers":{"s":{"listen":["127.0.0.1:$PORT"],"routes":[
		{"match":[{"path":["/.well-known/*"]}],"handle":[{"handler":"mcp_auth_metadata"}],"terminal":true},
		{"match":[{"path":["/mcp"]}],"terminal":true,"handle":[
			{"handler":"mcp_auth","resource":"$RESOURCE","issuers":[{"url":"$ISSUER","jwks_refresh":"1m"}],"scopes":["a"],
				"metadata":{"resource_name":"Tools","x":{"y":1}},"claim_headers":{"X-Mail":"email"},
				"policy":{"tools":[{"pattern":"drop*","deny":true}]}},
			{"handler":"reverse_proxy","upstreams":[{"dial":"$UPSTREAM"}]}]}]}}}}}`)
	token := b.Token(jwt.MapClaims{"scope": "a", "email": "user-1@example.com"})
	b.Want(t, 401, testbed.Request{})
	b.Want(t, 403, testbed.Request{Token: token, Body: testbed.ToolCall("drop_db")})
	b.Want(t, 200, testbed.Request{Token: token})
	assert.Equal(t, "X-Mail", b.Upstream.LastRequest().Header.Get("X-Mail"), "user-1@example.com")
	assert.Contains(t, "metadata", b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "/mcp"}).Body, `"resource_name":"Tools","x":{"y":1}}`)
}
