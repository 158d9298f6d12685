package login

import (
	"net/http"
	"os"
	"regexp"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// recipe is the config that docs/login.md gives for one vendor's identity provider.
type recipe struct {
	// text is the whole code block.
	text string
	// providerOptions are the lines of the provider block that follow client_id and client_secret.
	providerOptions string
	// loginOptions are the lines that follow the provider block, such as allow.
	loginOptions string
}

// recipeHeadings has the heading in docs/login.md of each mock provider's recipe.
var recipeHeadings = map[mockidp.Vendor]string{
	mockidp.GitHub:   "GitHub",
	mockidp.Google:   "Google",
	mockidp.Entra:    "Microsoft Entra ID",
	mockidp.Okta:     "Okta",
	mockidp.Cognito:  "Amazon Cognito",
	mockidp.Keycloak: "Keycloak",
	mockidp.OIDC:     "Any OpenID provider",
}

// readRecipes returns the recipes in docs/login.md, by the heading of their section.
func readRecipes() map[string]recipe {
	headingMarker := regexp.MustCompile(`(?m)^#+ `)
	// The groups are the heading, the whole code block, the provider's options and mcp_login's options.
	recipeSection := regexp.MustCompile(
		"(?s)^([^\n]+)\n.*?```\n(provider [^\n]+\n\tclient_id [^\n]+\n\tclient_secret [^\n]+\n(.*?)}\n(.*?))```")
	page := string(testbed.Must(os.ReadFile("../../docs/login.md")))

	recipes := map[string]recipe{}
	for _, section := range headingMarker.Split(page, -1) {
		if groups := recipeSection.FindStringSubmatch(section); groups != nil {
			heading := groups[1]
			recipes[heading] = recipe{text: groups[2], providerOptions: groups[3], loginOptions: groups[4]}
		}
	}
	return recipes
}

// startWithRecipe starts a mock of one vendor, and Caddy with that vendor's recipe plus more options
// for mcp_login. Every refresh rechecks the user at the provider.
func startWithRecipe(t *testing.T, shape mockidp.Vendor, moreLoginOptions string) *testbed.LoginBed {
	t.Helper()
	b := testbed.NewLoginBed(t, shape)
	documented := readRecipes()[recipeHeadings[shape]]
	loginOptions := documented.loginOptions + "recheck 1ns\n" + moreLoginOptions
	b.Start(b.Site(documented.providerOptions, loginOptions, "scopes mcp:use"))
	return b
}

// addMembership gives a user the claims and the GitHub organization that the recipes' allow lines
// require.
func addMembership(b *testbed.LoginBed, user string) {
	b.Provider.SetClaims(user, mockidp.Claims{
		"hd":           "example.com",
		"roles":        []string{"mcp.user"},
		"groups":       []string{"staff", "mcp-users"},
		"realm_access": mockidp.Claims{"roles": []string{"mcp"}},
	})
	b.Provider.SetMembership(user, "acme", mockidp.Active)
}

// removeMembership takes away all that addMembership gives.
func removeMembership(b *testbed.LoginBed, user string) {
	b.Provider.SetClaims(user, mockidp.Claims{"hd": nil, "roles": nil, "groups": nil, "realm_access": nil})
	b.Provider.SetMembership(user, "acme", "")
}

// logInAsMember makes the user one whom every recipe admits, and logs a new client in as that user.
func logInAsMember(b *testbed.LoginBed, user string) *testbed.Login {
	b.T.Helper()
	addMembership(b, user)
	client, tokens := b.ClientAndTokens(user)
	return &testbed.Login{Client: client, Response: tokens}
}

// wantRefreshSucceeds refreshes the login, and stops the test unless it gets new tokens. The
// situation, such as "in an outage", goes into the failure message.
func wantRefreshSucceeds(t *testing.T, login *testbed.Login, situation string) {
	t.Helper()
	response := login.Refresh(t, nil)
	if response.Err() != nil || response.Error != "" {
		t.Fatalf("a refresh %s: got %d %s, want tokens", situation, response.Status, response.Body)
	}
}

// wantRefreshFails refreshes the login, and stops the test unless it gets this OAuth error code. The
// situation, such as "in an outage", goes into the failure message.
func wantRefreshFails(t *testing.T, login *testbed.Login, situation, wantError string) {
	t.Helper()
	response := login.Refresh(t, nil)
	if response.Err() == nil || response.Error != wantError {
		t.Fatalf("a refresh %s: got %d %s, want the error %q", situation, response.Status, response.Body, wantError)
	}
}

// refreshUntil refreshes the login until done returns true for a response. It tolerates only the
// error temporarily_unavailable, because mcp_login waits a moment before it calls a provider that
// has just failed.
func refreshUntil(t *testing.T, login *testbed.Login, waitingFor string, done func(*loginclient.Response) bool) {
	t.Helper()
	testbed.Eventually(t, waitingFor, func() bool {
		response := login.Refresh(t, nil)
		if !succeeded(response) && response.Error != "temporarily_unavailable" {
			t.Fatalf("waiting for %s: %v", waitingFor, response.Err())
		}
		return done(response)
	})
}

func succeeded(response *loginclient.Response) bool { return response.Err() == nil }

// wantRefusedAfterSignIn checks that the user signs in at the provider, and then gets the 403 page.
func wantRefusedAfterSignIn(t *testing.T, b *testbed.LoginBed, user string) {
	t.Helper()
	page := b.WantLoginStopped(user)
	assert.Equal(t, "the status for "+user, page.Status, http.StatusForbidden)
	assert.Contains(t, "the page for "+user, page.Text(), "You signed in")
}
