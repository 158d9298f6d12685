package routes

import (
	"fmt"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// sharedHost is the host of every resource in TestResourcesOnOneHostStayApart.
const sharedHost = "api.example.com"

// service is one of several resources on sharedHost. It has its own issuer and its own scope.
type service struct {
	// name is the resource's path without the slash. It is empty for the resource at the root.
	name string

	issuer *testbed.Issuer
}

// resource returns the URL of the service's resource, which has no final slash.
func (s service) resource() string { return strings.TrimSuffix("https://"+sharedHost+"/"+s.name, "/") }

// scope returns the scope that the service requires.
func (s service) scope() string { return s.name + ":use" }

// pathMatcher returns the Caddyfile matcher for the service's paths.
func (s service) pathMatcher() string {
	if s.name == "" {
		return "/"
	}
	return "/" + s.name + "*"
}

// block returns the service's mcp_auth directive. The matcher may be empty.
func (s service) block(matcher string) string {
	return fmt.Sprintf("mcp_auth %s {\nresource %s\nissuer %s\nscopes %s\n}\n", matcher, s.resource(), s.issuer.URL, s.scope())
}

// sharedHostLayouts returns equivalent Caddyfiles for the services, one for each way to arrange
// their blocks, keyed by a name for the arrangement. The service at the root must be the last.
func sharedHostLayouts(services []service) map[string]string {
	onSharedHost := func(directives string) string { return "http://" + sharedHost + ":$PORT {\n" + directives + "}" }
	eachInside := func(directive string) string {
		directives := "mcp_auth_metadata\n"
		for _, s := range services {
			directives += directive + " " + s.pathMatcher() + " {\n" + s.block("") + "$PROXY\n}\n"
		}
		return directives
	}

	const snippet = `(guard) {
		handle {args[0]} {
			mcp_auth {
				resource {args[1]}
				issuer {args[2]}
				scopes {args[3]}
			}
			$PROXY
		}
	}
	`
	var siteLevelBlocks, imports, namedRoutes, invocations string
	for _, s := range services {
		siteLevelBlocks += s.block(s.pathMatcher())
		imports += fmt.Sprintf("import guard %s %s %s %s\n", s.pathMatcher(), s.resource(), s.issuer.URL, s.scope())
		if s.name == "" {
			invocations += "handle {\n" + s.block("") + "$PROXY\n}\n"
		} else {
			namedRoutes += "&(" + s.name + ") {\nroute {\n" + s.block("") + "$PROXY\n}\n}\n"
			invocations += "invoke " + s.pathMatcher() + " " + s.name + "\n"
		}
	}

	return map[string]string{
		"site level":   onSharedHost(siteLevelBlocks + "$PROXY\n"),
		"handle":       onSharedHost(eachInside("handle")),
		"handle_path":  onSharedHost(eachInside("handle_path")),
		"route":        onSharedHost(eachInside("route")),
		"no host":      site(eachInside("handle")),
		"snippet":      snippet + onSharedHost("mcp_auth_metadata\n"+imports),
		"named routes": namedRoutes + onSharedHost(invocations),
	}
}

func TestResourcesOnOneHostStayApart(t *testing.T) {
	t.Parallel()
	var services []service
	for _, name := range []string{"github", "slack", "database", ""} {
		services = append(services, service{name: name, issuer: testbed.NewIssuer(t)})
	}

	for layout, config := range sharedHostLayouts(services) {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			b := testbed.New(t).Start(config)

			for _, s := range services {
				wantOwnMetadata(t, b, s)
				wantOnlyOwnTokensAccepted(t, b, s, services)
			}

			b.Want(t, 404, metadataRequest(sharedHost, "/unknown"))
			assert.Equal(t, "warnings of missing metadata", len(b.LogLines("add the line mcp_auth_metadata")), 0)
		})
	}
}

// wantOwnMetadata checks that the service's metadata is served with and without a final slash, and
// that its challenge points to that metadata.
func wantOwnMetadata(t *testing.T, b *testbed.Bed, s service) {
	t.Helper()
	const documentFormat = `{"resource":%q,"authorization_servers":[%q],"scopes_supported":[%q],"bearer_methods_supported":["header"]}`
	metadataPath := strings.TrimSuffix(testbed.ResourceMetadataPath+"/"+s.name, "/")
	wantDocument := fmt.Sprintf(documentFormat, s.resource(), s.issuer.URL, s.scope())
	for _, path := range []string{metadataPath, metadataPath + "/"} {
		got := b.Do(testbed.Request{Method: "GET", Host: sharedHost, Path: path})
		assert.Equal(t, path, got.Body, wantDocument)
	}

	got := b.Want(t, 401, testbed.Request{Host: sharedHost, Path: "/" + s.name})
	wantChallenge := `Bearer scope="` + s.scope() + `", resource_metadata="https://` + sharedHost + metadataPath + `"`
	assert.Equal(t, "challenge", got.Challenge(), wantChallenge)
}

// wantOnlyOwnTokensAccepted checks that s accepts a token only if it has the issuer, the audience and
// the scope of s, and not those of any other of the services.
func wantOnlyOwnTokensAccepted(t *testing.T, b *testbed.Bed, s service, services []service) {
	t.Helper()
	callWith := func(token string) testbed.Request {
		return testbed.Request{Host: sharedHost, Path: "/" + s.name, Token: token}
	}

	ownScope := jwt.MapClaims{"scope": s.scope()}
	for _, other := range services {
		status := 401
		if other == s {
			status = 200
		}
		b.Want(t, status, callWith(other.issuer.Token(other.resource(), ownScope)))
		b.Want(t, status, callWith(other.issuer.Token(s.resource(), ownScope)))
		b.Want(t, status, callWith(s.issuer.Token(other.resource()+"/", ownScope)))
	}

	b.Want(t, 403, callWith(s.issuer.Token(s.resource(), jwt.MapClaims{"scope": "other:use"})))
}

func TestOneIssuerCannotSignForAnother(t *testing.T) {
	t.Parallel()
	secondIssuer := testbed.NewIssuer(t)
	b := testbed.New(t).Start(testbed.Site("jwks_cooldown 10ms", "issuer "+secondIssuer.URL))
	honestToken := secondIssuer.Token(b.Resource, nil)
	tokenInFirstIssuersName := secondIssuer.Token(b.Resource, jwt.MapClaims{"iss": b.Issuer.URL})

	b.Want(t, 200, testbed.Request{Token: honestToken})
	b.Want(t, 401, testbed.Request{Token: tokenInFirstIssuersName})
}
