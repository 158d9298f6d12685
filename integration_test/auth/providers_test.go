package auth

import (
	"encoding/json"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// providersPage is the documentation page whose Caddyfile recipes these tests run.
const providersPage = "../../docs/providers.md"

// providerFixture is a file in testdata/providers. It describes what one identity provider serves
// and issues, and how each of the page's recipes for that provider must treat its tokens. A fixture
// uses the same URLs as the page, and mockProvider rewrites both in the same way.
type providerFixture struct {
	// DiscoveryURL is where Discovery is served. The other standard locations return 404.
	DiscoveryURL string `json:"discovery_url"`
	Discovery    object `json:"discovery"`
	Algorithm    string `json:"algorithm"`
	// Keys are JWKs without their key material, which each run generates anew.
	Keys []object `json:"keys"`

	// Header and Claims are those of a valid JWT.
	Header object `json:"header"`
	Claims object `json:"claims"`

	// ClientID is the client ID with which Caddy must authenticate to the provider, if any.
	ClientID         string `json:"client_id"`
	IntrospectionURL string `json:"introspection_url"`
	// IntrospectionResponse is the response for a valid opaque token.
	IntrospectionResponse object `json:"reply"`
	// ExchangeParams are the form parameters that the token endpoint requires for a token exchange.
	ExchangeParams map[string]string `json:"exchange"`

	// Recipes is keyed by the heading above each recipe in the page.
	Recipes map[string]recipeTests `json:"recipes"`
}

// recipeTests is what a fixture expects of one recipe.
type recipeTests struct {
	// AuthorizationServer is the server that the resource's metadata must send clients to.
	AuthorizationServer string `json:"authorization_server"`
	// Scope is the scope that the challenge must tell clients to request, or empty for none.
	Scope string      `json:"scope"`
	Cases []tokenCase `json:"cases"`
}

// tokenCase describes one token as changes to the fixture's valid token, and the expected result.
type tokenCase struct {
	Name string `json:"name"`
	// KeyIndex selects the signing key from the fixture's Keys.
	KeyIndex int `json:"key"`
	// Header and Claims are the changes, in which null removes a member. For an opaque token, Claims
	// changes the introspection response.
	Header object `json:"header"`
	Claims object `json:"claims"`
	// OpaqueToken, if set, is sent in place of a JWT, and the provider can introspect it.
	OpaqueToken string `json:"opaque"`
	// UnknownToken, if set, is sent in place of a JWT, and the provider does not know it.
	UnknownToken string `json:"raw"`

	Status int `json:"status"`
	// Reason is the reason code that a refusal must log.
	Reason string `json:"reason"`
	// UpstreamHeaders are all the X-Auth-* and Authorization headers that the upstream must get, apart
	// from X-Auth-Issuer.
	UpstreamHeaders map[string]string `json:"upstream"`
}

// isAdmitted reports whether the case expects its token to be admitted.
func (c tokenCase) isAdmitted() bool { return c.Status == http.StatusOK }

// isRefused reports whether the case expects its token to be refused.
func (c tokenCase) isRefused() bool { return !c.isAdmitted() }

// Each Caddyfile block in the page must have test cases in exactly one fixture.
func TestDocumentedProviderRecipesAdmitAndRefuseTheRightTokens(t *testing.T) {
	blocks := readRecipeBlocks(t)
	tested := map[string]bool{}
	for _, file := range testbed.Must(filepath.Glob("testdata/providers/*.json")) {
		fixtureJSON := string(testbed.Must(os.ReadFile(file)))
		fixture := parseFixture(t, fixtureJSON)
		for _, heading := range slices.Sorted(maps.Keys(fixture.Recipes)) {
			if blocks[heading] == "" || tested[heading] {
				t.Errorf("%s: %q has no block in %s, or has cases in another file", file, heading, providersPage)
				continue
			}
			tested[heading] = true
			t.Run(heading, func(t *testing.T) { testRecipe(t, heading, blocks[heading], fixtureJSON) })
		}
	}

	for heading := range blocks {
		if !tested[heading] {
			t.Errorf("the block under %q has no cases in testdata/providers", heading)
		}
	}
}

func TestTheCloudflareRecipeTakesTheTokenFromItsHeader(t *testing.T) {
	t.Parallel()
	page := string(testbed.Must(os.ReadFile(providersPage)))
	recipe := regexp.MustCompile("(?s)## Cloudflare Access.*?```text\n(.*?)```").FindStringSubmatch(page)[1]
	route := strings.NewReplacer("...", "resource $RESOURCE\nissuer $ISSUER", "localhost:8000", "$UPSTREAM").Replace(recipe)
	b := testbed.New(t).Start(":$PORT {\n" + route + "}")
	token := b.Token(nil)

	b.Want(t, 200, testbed.Request{Token: "the client's own", Header: http.Header{"Cf-Access-Jwt-Assertion": {token}}})
	assert.NotContains(t, "the upstream's request", upstreamHeadersJSON(b), token)

	// The client's own Authorization header is ignored, even with a valid token.
	b.Want(t, 401, testbed.Request{Token: token})
}

// readRecipeBlocks returns the Caddyfile blocks of providersPage, keyed by the heading above each.
func readRecipeBlocks(t *testing.T) map[string]string {
	t.Helper()
	page := string(testbed.Must(os.ReadFile(providersPage)))
	page = strings.ReplaceAll(page, "\r\n", "\n")
	headingOrBlock := regexp.MustCompile("(?ms)^#+ ([^\n]+)|^ *```caddyfile\n(.*?)^ *```")

	blocks := map[string]string{}
	var currentHeading string
	for _, match := range headingOrBlock.FindAllStringSubmatch(page, -1) {
		heading, block := match[1], match[2]
		switch {
		case heading != "":
			currentHeading = heading
		case blocks[currentHeading] != "":
			t.Fatalf("%q has two blocks; give each a heading", currentHeading)
		default:
			blocks[currentHeading] = block
		}
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no blocks", providersPage)
	}
	return blocks
}

// parseFixture decodes a fixture. An unknown member fails the test, because a misspelled member
// would otherwise test nothing without anyone noticing.
func parseFixture(t *testing.T, fixtureJSON string) providerFixture {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(fixtureJSON))
	decoder.DisallowUnknownFields()
	var fixture providerFixture
	if err := decoder.Decode(&fixture); err != nil {
		t.Fatal(err)
	}
	return fixture
}

// testRecipe runs a Caddy with block, the recipe under heading, against a mock of the fixture's
// provider. It checks the challenge, the resource's metadata, and each of the recipe's token cases.
func testRecipe(t *testing.T, heading, block, fixtureJSON string) {
	provider := startMockProvider(t, fixtureJSON)
	recipe := provider.fixture.Recipes[heading]
	block = provider.replaceOrigins(block)
	provider.requireOnlyMockURLs(block)

	b := testbed.New(t)
	for _, match := range regexp.MustCompile(`\{env\.(\w+)\}`).FindAllStringSubmatch(block, -1) {
		b.Env = append(b.Env, match[1]+"="+mockClientSecret)
	}
	b.Start(":$PORT {\n" + block + "$PROXY\n}")

	challenge := b.Want(t, http.StatusUnauthorized, testbed.Request{}).Challenge()
	if recipe.Scope == "" {
		assert.NotContains(t, "the challenge", challenge, "scope=")
	} else {
		assert.Contains(t, "the challenge", challenge, `scope="`+recipe.Scope+`"`)
	}
	metadata := getBody(b, testbed.ResourceMetadataPath+"/mcp")
	assert.Contains(t, "the metadata", metadata, `"authorization_servers":["`+recipe.AuthorizationServer+`"]`)

	if !slices.ContainsFunc(recipe.Cases, tokenCase.isAdmitted) || !slices.ContainsFunc(recipe.Cases, tokenCase.isRefused) {
		t.Error("a block needs a token that is admitted and one that is refused")
	}
	for _, tc := range recipe.Cases {
		t.Run(tc.Name, func(t *testing.T) {
			reasonField := `"reason":"` + tc.Reason + `"`
			linesBefore := len(b.LogLines(reasonField))

			got := b.Want(t, tc.Status, testbed.Request{Token: provider.issueToken(tc)})
			if got.Status != tc.Status {
				return // Want has already reported the failure.
			}

			if tc.isRefused() {
				// The status alone would also pass if a mistake in the test caused the refusal.
				testbed.Eventually(t, reasonField+" in the log", func() bool {
					return len(b.LogLines(reasonField)) > linesBefore
				})
				return
			}
			wantHeaders := map[string]string{"X-Auth-Issuer": provider.fixture.Discovery["issuer"].(string)}
			maps.Copy(wantHeaders, tc.UpstreamHeaders)
			assert.Equal(t, "the upstream's headers", testbed.ToJSON(upstreamIdentityHeaders(b)), testbed.ToJSON(wantHeaders))
		})
	}
}
