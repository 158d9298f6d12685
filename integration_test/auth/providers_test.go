package auth

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

const (
	providerPage     = "../../docs/providers.md"
	providerResource = "https://mcp.example.com" // never called, so it stays as the page has it
	providerSecret   = "secret-1"
	providerIssued   = "token-for-the-upstream"
)

// providerFixture is a file in testdata/providers: what one provider serves and issues.
// Its URLs are the page's, and are rewritten in the same way.
type providerFixture struct {
	DiscoveryURL string           `json:"discovery_url"` // the other standard places answer 404
	Discovery    map[string]any   `json:"discovery"`
	Algorithm    string           `json:"algorithm"`
	Keys         []map[string]any `json:"keys"` // without their numbers, which each run makes anew

	Header map[string]any `json:"header"` // of a good JWT
	Claims map[string]any `json:"claims"`

	ClientID         string            `json:"client_id"` // that the endpoints demand of Caddy, if any
	IntrospectionURL string            `json:"introspection_url"`
	Reply            map[string]any    `json:"reply"`    // for a good opaque token
	Exchange         map[string]string `json:"exchange"` // the form that the token endpoint demands

	Recipes map[string]recipeTests `json:"recipes"` // by the heading above the block
}

type recipeTests struct {
	Server string      `json:"authorization_server"` // where clients are sent
	Scope  string      `json:"scope"`                // and what they are told to ask for
	Cases  []tokenCase `json:"cases"`
}

// tokenCase is the good token with some changes, in which null removes a member.
type tokenCase struct {
	Name   string         `json:"name"`
	Key    int            `json:"key"`
	Header map[string]any `json:"header"`
	Claims map[string]any `json:"claims"` // of the JWT, or of the reply for Opaque
	Opaque string         `json:"opaque"` // a token that introspection knows
	Raw    string         `json:"raw"`    // one that it does not

	Status   int               `json:"status"`
	Reason   string            `json:"reason"`   // of a refusal, in the log
	Upstream map[string]string `json:"upstream"` // every X-Auth-* and Authorization header but the issuer's
}

func TestDocumentedProviderRecipesAdmitAndRefuseTheRightTokens(t *testing.T) {
	blocks := readRecipeBlocks(t)
	tested := map[string]bool{}
	for _, file := range testbed.Must(filepath.Glob("testdata/providers/*.json")) {
		text := string(testbed.Must(os.ReadFile(file)))
		for _, heading := range slices.Sorted(maps.Keys(parseFixture(t, text).Recipes)) {
			if blocks[heading] == "" || tested[heading] {
				t.Errorf("%s: %q has no block in %s, or has cases in another file", file, heading, providerPage)
				continue
			}
			tested[heading] = true
			t.Run(heading, func(t *testing.T) { testRecipe(t, heading, blocks[heading], text) })
		}
	}
	for heading := range blocks {
		if !tested[heading] {
			t.Errorf("the block under %q has no cases in testdata/providers", heading)
		}
	}
}

// readRecipeBlocks returns the page's Caddyfile blocks, by the heading above each.
func readRecipeBlocks(t *testing.T) map[string]string {
	t.Helper()
	blocks := map[string]string{}
	var heading string
	page := strings.ReplaceAll(string(testbed.Must(os.ReadFile(providerPage))), "\r\n", "\n")
	for _, found := range regexp.MustCompile("(?ms)^#+ ([^\n]+)|^ *```caddyfile\n(.*?)^ *```").FindAllStringSubmatch(page, -1) {
		switch {
		case found[1] != "":
			heading = found[1]
		case blocks[heading] != "":
			t.Fatalf("%q has two blocks; give each a heading", heading)
		default:
			blocks[heading] = found[2]
		}
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no blocks", providerPage)
	}
	return blocks
}

func parseFixture(t *testing.T, text string) (shape providerFixture) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields() // a misspelt member would quietly test nothing
	if err := decoder.Decode(&shape); err != nil {
		t.Fatal(err)
	}
	return shape
}

func testRecipe(t *testing.T, heading, block, shape string) {
	mock := startMockProvider(t, shape)
	recipe := mock.shape.Recipes[heading]
	block = mock.rewrite(block)
	mock.wantOnlyMocks(block)

	b := testbed.New(t)
	for _, found := range regexp.MustCompile(`\{env\.(\w+)\}`).FindAllStringSubmatch(block, -1) {
		b.Env = append(b.Env, found[1]+"="+providerSecret)
	}
	b.Start(":$PORT {\n" + block + "$PROXY\n}")

	if challenge := b.Want(t, http.StatusUnauthorized, testbed.Request{}).Challenge(); recipe.Scope == "" {
		assert.NotContains(t, "the challenge", challenge, "scope=")
	} else {
		assert.Contains(t, "the challenge", challenge, `scope="`+recipe.Scope+`"`)
	}
	assert.Contains(t, "the metadata", b.Do(testbed.Request{Method: http.MethodGet, Path: testbed.ResourceMetadataPath + "/mcp"}).Body,
		`"authorization_servers":["`+recipe.Server+`"]`)

	passes := func(c tokenCase) bool { return c.Status == http.StatusOK }
	if !slices.ContainsFunc(recipe.Cases, passes) || !slices.ContainsFunc(recipe.Cases, func(c tokenCase) bool { return !passes(c) }) {
		t.Error("a block needs a token that passes and one that is refused")
	}
	for _, c := range recipe.Cases {
		t.Run(c.Name, func(t *testing.T) {
			reason := `"reason":"` + c.Reason + `"`
			logged := len(b.LogLines(reason))
			switch got := b.Want(t, c.Status, testbed.Request{Token: mock.token(c)}); {
			case got.Status != c.Status: // want has said so
			case passes(c):
				want := map[string]string{"X-Auth-Issuer": mock.shape.Discovery["issuer"].(string)}
				maps.Copy(want, c.Upstream)
				assert.Equal(t, "the upstream's headers", testbed.ToJSON(identityHeaders(b.Upstream.LastRequest().Header)), testbed.ToJSON(want))
			default:
				// The status alone would let a token be refused for a slip in the test.
				testbed.Eventually(t, reason+" in the log", func() bool { return len(b.LogLines(reason)) > logged })
			}
		})
	}
}

func identityHeaders(header http.Header) map[string]string {
	identity := map[string]string{}
	for name, values := range header {
		if strings.HasPrefix(name, "X-Auth-") || name == "Authorization" {
			identity[name] = strings.Join(values, "\n")
		}
	}
	return identity
}

// mockProvider plays a provider, with a loopback server for each of its hosts.
type mockProvider struct {
	t       *testing.T
	origins map[string]string // the provider's, to the server's
	shape   providerFixture
	signers []testbed.Signer

	mu     sync.Mutex
	known  map[string]map[string]any // each token made, to what it says
	routes map[string]http.HandlerFunc
}

func startMockProvider(t *testing.T, shape string) *mockProvider {
	t.Helper()
	m := &mockProvider{t: t, origins: map[string]string{}, known: map[string]map[string]any{}}
	m.shape = parseFixture(t, m.rewrite(shape))
	var keys []map[string]any
	for _, members := range m.shape.Keys {
		key := testbed.NewSigner(m.shape.Algorithm, "").WithJWKMembers(members)
		m.signers, keys = append(m.signers, key), append(keys, key.JWK)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.routes = map[string]http.HandlerFunc{
		m.shape.DiscoveryURL:                         testbed.RespondJSON(testbed.ToJSON(m.shape.Discovery)),
		m.shape.Discovery["jwks_uri"].(string):       testbed.RespondJSON(testbed.KeySet(keys...)),
		m.shape.Discovery["token_endpoint"].(string): m.exchange,
		m.shape.IntrospectionURL:                     m.introspect,
	}
	return m
}

var originPattern = regexp.MustCompile(`https?://[\w.:-]+`)

// rewrite changes only schemes and hosts, so paths and final slashes are tested as written.
func (m *mockProvider) rewrite(text string) string {
	return originPattern.ReplaceAllStringFunc(text, func(origin string) string {
		if origin == providerResource {
			return origin
		}
		if m.origins[origin] == "" {
			server := httptest.NewServer(m)
			m.t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
			m.origins[origin] = server.URL
		}
		return m.origins[origin]
	})
}

// wantOnlyMocks stops the test before Caddy starts if it could learn of any other server.
func (m *mockProvider) wantOnlyMocks(block string) {
	m.t.Helper()
	var addresses []string
	for _, found := range regexp.MustCompile(`(?m)^\s*(?:issuer|discovery_url|jwks_url|introspection)[ \t]+(\S+)`).FindAllStringSubmatch(block, -1) {
		if found[1] != "{" {
			addresses = append(addresses, found[1])
		}
	}
	if addresses == nil {
		m.t.Fatal("found no issuer in the block")
	}
	for name, value := range m.shape.Discovery {
		if name == "jwks_uri" || strings.HasSuffix(name, "_endpoint") {
			addresses = append(addresses, value.(string))
		}
	}
	mocks := slices.Collect(maps.Values(m.origins))
	for _, address := range addresses {
		if u, err := url.Parse(address); err != nil || !slices.Contains(mocks, u.Scheme+"://"+u.Host) {
			m.t.Fatalf("%s is not one of the loopback mocks", address)
		}
	}
}

func (m *mockProvider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if route := m.routes["http://"+r.Host+r.URL.Path]; route != nil {
		route(w, r)
	} else {
		http.NotFound(w, r)
	}
}

// admits also refuses credentials that the endpoint does not take.
func (m *mockProvider) admits(w http.ResponseWriter, r *http.Request) bool {
	id, secret, sent := r.BasicAuth()
	if id == m.shape.ClientID && (!sent || secret == providerSecret) {
		return true
	}
	testbed.Respond(http.StatusUnauthorized, "application/json", `{"error":"invalid_client"}`)(w, r)
	return false
}

func (m *mockProvider) introspect(w http.ResponseWriter, r *http.Request) {
	if !m.admits(w, r) {
		return
	}
	reply := m.known[r.PostFormValue("token")]
	if reply["active"] == nil {
		reply = map[string]any{"active": false}
	}
	testbed.RespondJSON(testbed.ToJSON(reply))(w, r)
}

// exchange follows Keycloak, which trades only a token that has the asking client in its audience.
func (m *mockProvider) exchange(w http.ResponseWriter, r *http.Request) {
	if !m.admits(w, r) {
		return
	}
	audience, _ := jwt.MapClaims(m.known[r.PostFormValue("subject_token")]).GetAudience()
	granted := slices.Contains(audience, m.shape.ClientID) && !r.PostForm.Has("resource")
	for name, value := range m.shape.Exchange {
		granted = granted && r.PostFormValue(name) == value
	}
	if !granted {
		testbed.Respond(http.StatusForbidden, "application/json", `{"error":"access_denied"}`)(w, r)
		return
	}
	testbed.RespondJSON(testbed.ToJSON(map[string]any{
		"access_token": providerIssued, "token_type": "Bearer", "expires_in": 300, "refresh_expires_in": 0,
		"issued_token_type": "urn:ietf:params:oauth:token-type:access_token",
	}))(w, r)
}

func (m *mockProvider) token(c tokenCase) string {
	if c.Raw != "" {
		return c.Raw
	}
	now := time.Now()
	times := map[string]any{"iat": now.Unix(), "exp": now.Add(time.Hour).Unix()}
	token, claims := c.Opaque, testbed.Merge(testbed.Merge(times, m.shape.Reply), c.Claims)
	if token == "" {
		key := m.signers[c.Key]
		header := testbed.Merge(testbed.Merge(map[string]any{"alg": key.Alg, "kid": key.JWK["kid"]}, m.shape.Header), c.Header)
		claims = testbed.Merge(testbed.Merge(times, m.shape.Claims), c.Claims)
		if algorithm := header["alg"].(string); strings.HasPrefix(algorithm, "HS") {
			symmetric := jwt.NewWithClaims(jwt.GetSigningMethod(algorithm), jwt.MapClaims(claims))
			symmetric.Header = header
			token = testbed.Must(symmetric.SignedString([]byte(providerSecret)))
		} else {
			token = key.Sign(header, claims)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.known[token] = claims
	return token
}
