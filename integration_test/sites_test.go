package integration

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

const apiHost = "api.example.com"

func TestResourcesOnOneHostStayApart(t *testing.T) {
	t.Parallel()
	names := []string{"github", "slack", "database", ""}
	issuers := map[string]*testIssuer{}
	for _, name := range names {
		issuers[name] = newIssuer(t)
	}
	resource := func(name string) string { return strings.TrimSuffix("https://"+apiHost+"/"+name, "/") }
	block := func(matcher, name string) string {
		return fmt.Sprintf("mcp_auth %s {\nresource %s\nissuer %s\nscopes %s:use\n}\n", matcher, resource(name), issuers[name].url, name)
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
				return fmt.Sprintf("import guard /%s* %s %s %s:use\n", name, resource(name), issuers[name].url, name)
			}) + "import guard / " + resource("") + " " + issuers[""].url + " :use\n}",
		"named routes": each(func(name string) string { return "&(" + name + ") {\nroute {\n" + block("", name) + "$PROXY\n}\n}\n" }) + address +
			each(func(name string) string { return "invoke /" + name + "* " + name + "\n" }) + "handle {\n" + block("", "") + "$PROXY\n}\n}",
	}
	for layout, config := range layouts {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			b := newBed(t).start(config)
			for _, name := range names {
				metadataPath := strings.TrimSuffix(wellKnown+"/"+name, "/")
				for _, path := range []string{metadataPath, metadataPath + "/"} {
					got := b.do(request{method: "GET", host: apiHost, path: path})
					equal(t, path, got.body, fmt.Sprintf(`{"resource":%q,"authorization_servers":[%q],"scopes_supported":["%s:use"],"bearer_methods_supported":["header"]}`,
						resource(name), issuers[name].url, name))
				}
				call := request{host: apiHost, path: "/" + name}
				equal(t, "challenge", b.want(t, 401, call).challenge(), `Bearer scope="`+name+`:use", resource_metadata="https://`+apiHost+metadataPath+`"`)
				for _, other := range names {
					status, scope := 401, jwt.MapClaims{"scope": name + ":use"}
					if other == name {
						status = 200
					}
					for _, call.token = range []string{
						issuers[other].token(resource(other), scope), issuers[other].token(resource(name), scope), issuers[name].token(resource(other)+"/", scope),
					} {
						b.want(t, status, call)
					}
				}
				call.token = issuers[name].token(resource(name), jwt.MapClaims{"scope": "other:use"})
				b.want(t, 403, call)
			}
			b.want(t, 404, request{method: "GET", host: apiHost, path: wellKnown + "/unknown"})
			equal(t, "warnings of missing metadata", len(b.logLines("add the line mcp_auth_metadata")), 0)
		})
	}
}

func TestOneSiteNeverAnswersForAnother(t *testing.T) {
	t.Parallel()
	block := func(resource string) string { return "mcp_auth {\nresource " + resource + "\nissuer $ISSUER\n}\n" }
	b := newBed(t).start(`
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
		got := b.do(request{method: "GET", host: tc[0] + ".example.com", path: wellKnown + tc[1]})
		if tc[2] == "" {
			equal(t, fmt.Sprint(tc), got.status, 404)
		} else {
			contains(t, fmt.Sprint(tc), got.body, `"resource":"https://`+tc[2]+`"`)
		}
	}
}

func TestMetadataDocument(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.env = []string{"NAME=Ferramentas"}
	b.resource = "https://MCP.example.com:443/a%20b/mcp/"
	second := newIssuer(t)
	b.start(`:$PORT {
		rewrite * /elsewhere
		mcp_auth /elsewhere {
			resource $RESOURCE
			issuer $ISSUER {
				advertise https://login.example.com/
			}
			issuer ` + second.url + `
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
	path := wellKnown + "/a%20b/mcp/"
	got := b.do(request{method: "GET", path: path, host: "internal:8080", header: http.Header{"Origin": {"https://any.example"}}})
	equal(t, "document", got.body, `{"resource":"`+b.resource+`","authorization_servers":["https://login.example.com/","`+second.url+`"],`+
		`"scopes_supported":["a","offline_access"],"bearer_methods_supported":["header"],"authorization_details_types_supported":["one"],`+
		`"resource_name":"R&D <tools>","resource_name#pt":"Ferramentas","tls_client_certificate_bound_access_tokens":true,"x_many":["1","2"],"x_one":"true"}`)
	equal(t, "type", got.header.Get("Content-Type"), "application/json")
	equal(t, "CORS", got.header.Get("Access-Control-Allow-Origin"), "*")
	contains(t, "Cache-Control", got.header.Get("Cache-Control"), "max-age")
	for method, status := range map[string]int{"HEAD": 200, "OPTIONS": 204, "POST": 405} {
		equal(t, method, b.do(request{method: method, path: path}).status, status)
	}
	equal(t, "the bare path", b.do(request{method: "GET", path: wellKnown}).body, got.body)
	equal(t, "a longer name", b.do(request{method: "GET", path: wellKnown + "s"}).status, 401)
	equal(t, "requests at the upstream", b.upstream.count(), 0)
	contains(t, "challenge", b.do(request{}).challenge(), `resource_metadata="https://MCP.example.com:443`+path+`"`)

	b.want(t, 200, request{token: b.token(jwt.MapClaims{"scope": "a"})})
	b.want(t, 200, request{token: second.token(b.resource, jwt.MapClaims{"scope": "a"})})
	b.want(t, 401, request{token: b.token(jwt.MapClaims{"scope": "a", "iss": "https://login.example.com/"})})
}

func TestOneIssuerCannotSignForAnother(t *testing.T) {
	t.Parallel()
	second := newIssuer(t)
	b := newBed(t).start(site("jwks_cooldown 10ms", "issuer "+second.url))
	b.want(t, 200, request{token: second.token(b.resource, nil)})
	b.want(t, 401, request{token: second.token(b.resource, jwt.MapClaims{"iss": b.issuer.url})})
}

func TestMissingMetadataHandlerIsWarnedOf(t *testing.T) {
	t.Parallel()
	const config = "http://mcp.example.com:$PORT {\nhandle_path /svc/* {\nmcp_auth {\nresource https://mcp.example.com/svc/mcp\nissuer $ISSUER\n}\n$PROXY\n}\n}"
	const warning = "add the line mcp_auth_metadata"
	b := newBed(t)
	validation := b.command("", "validate", "--config", b.file("Caddyfile", b.config(config)))
	equal(t, "exit code", validation.code, 0)
	contains(t, "caddy validate", validation.stderr, warning)
	equal(t, "calls to the issuer while validating", b.issuer.count("*"), 0)
	b.start(config).wantLog(warning, wellKnown+"/svc/mcp")
}

func TestJSONConfig(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(`{"admin":{"config":{"persist":false}},"apps":{"http":{"servers":{"s":{"listen":["127.0.0.1:$PORT"],"routes":[
		{"match":[{"path":["/.well-known/*"]}],"handle":[{"handler":"mcp_auth_metadata"}],"terminal":true},
		{"match":[{"path":["/mcp"]}],"terminal":true,"handle":[
			{"handler":"mcp_auth","resource":"$RESOURCE","issuers":[{"url":"$ISSUER","jwks_refresh":"1m"}],"scopes":["a"],
				"metadata":{"resource_name":"Tools","x":{"y":1}},"claim_headers":{"X-Mail":"email"},
				"policy":{"tools":[{"pattern":"drop*","deny":true}]}},
			{"handler":"reverse_proxy","upstreams":[{"dial":"$UPSTREAM"}]}]}]}}}}}`)
	token := b.token(jwt.MapClaims{"scope": "a", "email": "user-1@example.com"})
	b.want(t, 401, request{})
	b.want(t, 403, request{token: token, body: toolCall("drop_db")})
	b.want(t, 200, request{token: token})
	equal(t, "X-Mail", b.upstream.last().header.Get("X-Mail"), "user-1@example.com")
	contains(t, "metadata", b.do(request{method: "GET", path: wellKnown + "/mcp"}).body, `"resource_name":"Tools","x":{"y":1}}`)
}
