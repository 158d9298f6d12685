package auth

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

const (
	// recipeResourceOrigin is the origin of every recipe's resource. Nothing connects to it, so it
	// needs no mock.
	recipeResourceOrigin = "https://mcp.example.com"
	// mockClientSecret is the client secret that mockProvider accepts, and its key for HMAC tokens.
	mockClientSecret = "secret-1"
	// mockExchangedToken is the access token that mockProvider returns from a token exchange.
	mockExchangedToken = "token-for-the-upstream"
)

var originPattern = regexp.MustCompile(`https?://[\w.:-]+`)

// mockProvider imitates the identity provider that a fixture describes, with one loopback server for
// each of the provider's origins.
type mockProvider struct {
	t *testing.T
	// mockOrigins maps each of the real provider's origins to the loopback server that replaces it.
	mockOrigins map[string]string
	fixture     providerFixture
	signers     []testbed.Signer

	// mu guards the fields below. It is locked while a handler in routes runs.
	mu sync.Mutex
	// issuedClaims maps each token that issueToken returned to its claims or introspection response.
	issuedClaims map[string]object
	// routes is keyed by the URL without its query.
	routes map[string]http.HandlerFunc
}

// startMockProvider starts the servers for a fixture, with new signing keys. They stop when the test
// ends.
func startMockProvider(t *testing.T, fixtureJSON string) *mockProvider {
	t.Helper()
	p := &mockProvider{t: t, mockOrigins: map[string]string{}, issuedClaims: map[string]object{}}
	p.fixture = parseFixture(t, p.replaceOrigins(fixtureJSON))

	var jwks []object
	for _, members := range p.fixture.Keys {
		signer := testbed.NewSigner(p.fixture.Algorithm, "").WithJWKMembers(members)
		p.signers = append(p.signers, signer)
		jwks = append(jwks, signer.JWK)
	}

	jwksURL := p.fixture.Discovery["jwks_uri"].(string)
	tokenURL := p.fixture.Discovery["token_endpoint"].(string)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.routes = map[string]http.HandlerFunc{
		p.fixture.DiscoveryURL:     testbed.RespondJSON(testbed.ToJSON(p.fixture.Discovery)),
		jwksURL:                    testbed.RespondJSON(testbed.KeySet(jwks...)),
		tokenURL:                   p.serveExchange,
		p.fixture.IntrospectionURL: p.serveIntrospection,
	}
	return p
}

// replaceOrigins returns text with each origin but the resource's replaced by that of a loopback
// server, which it starts on first use. Paths and final slashes stay, and so are tested as written.
func (p *mockProvider) replaceOrigins(text string) string {
	return originPattern.ReplaceAllStringFunc(text, func(origin string) string {
		if origin == recipeResourceOrigin {
			return origin
		}
		if p.mockOrigins[origin] == "" {
			server := httptest.NewServer(p)
			p.t.Cleanup(func() {
				server.CloseClientConnections()
				server.Close()
			})
			p.mockOrigins[origin] = server.URL
		}
		return p.mockOrigins[origin]
	})
}

// requireOnlyMockURLs stops the test if block, or the provider's metadata, has a URL that would make
// Caddy connect to a server other than the mocks. It must be called before Caddy starts.
func (p *mockProvider) requireOnlyMockURLs(block string) {
	p.t.Helper()
	urlOption := regexp.MustCompile(`(?m)^\s*(?:issuer|discovery_url|jwks_url|introspection)[ \t]+(\S+)`)
	var addresses []string
	for _, match := range urlOption.FindAllStringSubmatch(block, -1) {
		if argument := match[1]; argument != "{" {
			addresses = append(addresses, argument)
		}
	}
	if addresses == nil {
		p.t.Fatal("found no issuer in the block")
	}
	for name, value := range p.fixture.Discovery {
		if name == "jwks_uri" || strings.HasSuffix(name, "_endpoint") {
			addresses = append(addresses, value.(string))
		}
	}

	mocks := slices.Collect(maps.Values(p.mockOrigins))
	for _, address := range addresses {
		parsed, err := url.Parse(address)
		if err != nil || !slices.Contains(mocks, parsed.Scheme+"://"+parsed.Host) {
			p.t.Fatalf("%s is not one of the loopback mocks", address)
		}
	}
}

// ServeHTTP serves the provider's endpoints on all of its loopback servers.
func (p *mockProvider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	handler := p.routes["http://"+r.Host+r.URL.Path]
	if handler == nil {
		http.NotFound(w, r)
		return
	}
	handler(w, r)
}

// authenticateClient reports whether r has the fixture's client credentials, and responds with 401 if
// it does not. For a fixture without a client ID, a request that sends a client ID is refused.
func (p *mockProvider) authenticateClient(w http.ResponseWriter, r *http.Request) bool {
	clientID, secret, hasCredentials := r.BasicAuth()
	if clientID == p.fixture.ClientID && (!hasCredentials || secret == mockClientSecret) {
		return true
	}
	testbed.Respond(http.StatusUnauthorized, "application/json", `{"error":"invalid_client"}`)(w, r)
	return false
}

// serveIntrospection is the introspection endpoint (RFC 7662). A token that was not issued with an
// "active" member is reported as inactive.
func (p *mockProvider) serveIntrospection(w http.ResponseWriter, r *http.Request) {
	if !p.authenticateClient(w, r) {
		return
	}
	response := p.issuedClaims[r.PostFormValue("token")]
	if response["active"] == nil {
		response = object{"active": false}
	}
	testbed.RespondJSON(testbed.ToJSON(response))(w, r)
}

// serveExchange is the token endpoint, for token exchange (RFC 8693). Like Keycloak, it exchanges only
// a token whose audience includes the requesting client. The request must have the fixture's
// ExchangeParams, and no resource parameter.
func (p *mockProvider) serveExchange(w http.ResponseWriter, r *http.Request) {
	if !p.authenticateClient(w, r) {
		return
	}
	subjectClaims := jwt.MapClaims(p.issuedClaims[r.PostFormValue("subject_token")])
	audience, _ := subjectClaims.GetAudience()
	granted := slices.Contains(audience, p.fixture.ClientID) && !r.PostForm.Has("resource")
	for name, value := range p.fixture.ExchangeParams {
		granted = granted && r.PostFormValue(name) == value
	}
	if !granted {
		testbed.Respond(http.StatusForbidden, "application/json", `{"error":"access_denied"}`)(w, r)
		return
	}

	response := object{
		"access_token":       mockExchangedToken,
		"token_type":         "Bearer",
		"expires_in":         300,
		"refresh_expires_in": 0,
		"issued_token_type":  "urn:ietf:params:oauth:token-type:access_token",
	}
	testbed.RespondJSON(testbed.ToJSON(response))(w, r)
}

// issueToken returns the token that tc describes. Unless that is an UnknownToken, the provider records
// its claims for later introspection and exchange.
func (p *mockProvider) issueToken(tc tokenCase) string {
	if tc.UnknownToken != "" {
		return tc.UnknownToken
	}

	now := time.Now()
	claimsFrom := func(validClaims object) object {
		times := object{"iat": now.Unix(), "exp": now.Add(time.Hour).Unix()}
		return testbed.Merge(testbed.Merge(times, validClaims), tc.Claims)
	}
	var token string
	var claims object
	if tc.OpaqueToken != "" {
		claims = claimsFrom(p.fixture.IntrospectionResponse)
		token = tc.OpaqueToken
	} else {
		claims = claimsFrom(p.fixture.Claims)
		token = p.signJWT(tc, claims)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	p.issuedClaims[token] = claims
	return token
}

// signJWT signs claims with the key and header that tc selects. If the header names an HMAC
// algorithm, the key is the client secret.
func (p *mockProvider) signJWT(tc tokenCase, claims object) string {
	signer := p.signers[tc.KeyIndex]
	header := object{"alg": signer.Alg, "kid": signer.JWK["kid"]}
	header = testbed.Merge(header, p.fixture.Header)
	header = testbed.Merge(header, tc.Header)

	algorithm := header["alg"].(string)
	if !strings.HasPrefix(algorithm, "HS") {
		return signer.Sign(header, claims)
	}
	hmacJWT := jwt.NewWithClaims(jwt.GetSigningMethod(algorithm), jwt.MapClaims(claims))
	hmacJWT.Header = header
	return testbed.Must(hmacJWT.SignedString([]byte(mockClientSecret)))
}
