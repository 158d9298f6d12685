package login

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestEveryProviderBlockInTheLoginDocsLoads(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	recipes := readRecipes()
	// One recipe has no mock provider.
	assert.Equal(t, "recipes", len(recipes), len(recipeHeadings)+1)

	// The config has one site for each recipe.
	envPlaceholder := regexp.MustCompile(`\{env\.\w+\}`)
	var config strings.Builder
	for heading, documented := range recipes {
		origin := "https://" + strings.ToLower(strings.ReplaceAll(heading, " ", "-")) + ".example.com"
		moveToOrigin := strings.NewReplacer(":$PORT", origin, "$ORIGIN", origin, "$RESOURCE", origin+"/mcp")
		loginOptions := envPlaceholder.ReplaceAllString(documented.text, "a-stand-in")
		site := testbed.LoginSite(loginOptions, "")
		config.WriteString(moveToOrigin.Replace(site) + "\n")
	}
	path := b.WriteFile("Caddyfile", b.Expand(config.String()))

	// Validating starts nothing, so no provider that the docs name is called.
	result := b.RunCommand("", "validate", "--config", path)

	assert.Contains(t, "caddy validate", result.Stdout+result.Stderr, "Valid configuration")
}

func TestEachVendorsRecipeAdmitsKeepsAndEndsLogins(t *testing.T) {
	t.Parallel()
	for _, shape := range mockidp.Vendors {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := startWithRecipe(t, shape, "")
			wantRefusedAfterSignIn(t, b, "mallory")

			// Two clients of one user take turns to call and to refresh.
			first := logInAsMember(b, "alice")
			second := logInAsMember(b, "alice")
			wantSubject := b.Provider.Subject("alice")
			var wantEmail any = "alice@example.com"
			if shape == mockidp.Entra {
				// Entra's recipe identifies a user by oid, and Entra does not mark an email as verified.
				wantSubject = mockidp.ObjectID("alice")
				wantEmail = nil
			}
			for range 3 {
				for _, login := range []*testbed.Login{first, second} {
					b.Want(t, http.StatusOK, login.PingRequest())
					assert.Equal(t, "the subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), wantSubject)
					assert.Equal(t, "the email", tokenClaim(t, login.AccessToken, "email"), wantEmail)

					callsBefore := b.Provider.Calls()
					wantRefreshSucceeds(t, login, "of two clients in turn")
					assert.Equal(t, "the provider was called", b.Provider.Calls() > callsBefore, true)
				}
			}

			// A failure at the provider only delays a refresh.
			var delayedLogins []*testbed.Login
			for situation, failure := range map[string]behaviorChange{
				"in an outage":       func(behavior *mockidp.Behavior) { behavior.OutageStatus = http.StatusBadGateway },
				"under a rate limit": func(behavior *mockidp.Behavior) { behavior.RateLimited = true },
			} {
				// Each failure has its own user, so that the pause after one does not hide the other.
				login := logInAsMember(b, strings.ReplaceAll(situation, " ", "-"))
				undo := b.SetProviderBehavior(t, failure)
				wantRefreshFails(t, login, situation, "temporarily_unavailable")
				undo()
				delayedLogins = append(delayedLogins, login)
			}
			for _, login := range delayedLogins {
				refreshUntil(t, login, "tokens after the failure", succeeded)
			}
			wantNoRefreshTokenReuse(t, b)

			// Leaving the group, being disabled and withdrawing the grant each end one user's logins.
			formerMember := logInAsMember(b, "bob")
			disabled := logInAsMember(b, "carol")
			removeMembership(b, "bob")
			wantRefreshFails(t, formerMember, "after the user has left the group", "invalid_grant")
			b.Provider.SetDisabled("carol", true)
			wantRefreshFails(t, disabled, "of a disabled user", "invalid_grant")

			wantRefreshSucceeds(t, first, "after others' logins have ended")
			b.Provider.RevokeGrants("alice")
			wantRefreshFails(t, first, "after the grant is withdrawn", "invalid_grant")
			wantRefreshFails(t, second, "of the user's other client", "invalid_grant")
		})
	}
}

func TestAWrongSecretAtEachVendorEndsNoLogin(t *testing.T) {
	t.Parallel()
	// Each of these vendors reports a wrong client secret in a different way.
	for _, shape := range []mockidp.Vendor{mockidp.GitHub, mockidp.Entra, mockidp.Cognito, mockidp.Keycloak} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := testbed.NewLoginBed(t, shape)
			// At GitHub, mcp_login refreshes only a token that is about to expire.
			b.Provider.SetBehavior(reportExpiresIn(1))
			config := b.Site("", "allow anyone\nrecheck 1ns", "")
			b.Start(config)
			login := logInAsMember(b, "alice")

			b.Reload(strings.Replace(config, b.Provider.ClientSecret, "expired", 1))
			refreshUntil(t, login, "a 503 with the wrong secret", func(response *loginclient.Response) bool { return !succeeded(response) })
			assert.Equal(t, "requests with the wrong secret", b.Provider.Calls(mockidp.Refresh), 1)

			b.Reload(config)
			refreshUntil(t, login, "tokens with the right secret", succeeded)
		})
	}
}

func TestGoogleAdmitsByDomainAndNotByAddress(t *testing.T) {
	t.Parallel()
	b := startWithRecipe(t, mockidp.Google, "")
	b.Provider.SetClaims("other-company", mockidp.Claims{"hd": "example.org"})
	wantRefusedAfterSignIn(t, b, "other-company")

	// This user has an address at example.com, but no hd claim.
	wantRefusedAfterSignIn(t, b, "private-account")

	// Google documents its issuer both with and without the scheme.
	b.Provider.SetBehavior(setIDTokenClaim("iss", "accounts.google.com"))
	login := logInAsMember(b, "alice")
	wantRefreshSucceeds(t, login, "with the short issuer")
}

func TestEntraGetsNoLongStateAndItsMissingClaimsAdmitNobody(t *testing.T) {
	t.Parallel()
	b := startWithRecipe(t, mockidp.Entra, "allow groups group-0\nallow email *@example.com")
	wantRefusedAfterSignIn(t, b, "unverified")

	// For a user in more than 200 groups, Entra sends _claim_names in place of the groups claim.
	var groups []string
	for i := range 201 {
		groups = append(groups, fmt.Sprint("group-", i))
	}
	setGroups(b, "in-200", groups[:200]...)
	setGroups(b, "in-201", groups...)
	wantRefusedAfterSignIn(t, b, "in-201")
	b.WantLog("groups", "_claim_names")

	// A client's long state works, because it is never sent to Entra.
	longState := url.Values{"state": {strings.Repeat("s", 2000)}}
	flow := b.Authorize(t, b.RegisterClient(), "in-200", longState)
	assert.Equal(t, "the client's state", flow.AuthorizationResponse.Get("state"), flow.State)
}

func TestAnEmailIsAcceptedOnlyIfTheVendorVerifiedIt(t *testing.T) {
	t.Parallel()
	// Okta sends email_verified only in userinfo, and Cognito sends it there as a string.
	for _, shape := range []mockidp.Vendor{mockidp.Okta, mockidp.Cognito} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := startWithRecipe(t, shape, "allow email *@example.com")
			b.ClientAndTokens("alice")

			b.Provider.SetClaims("mallory", mockidp.Claims{"email_verified": false})
			wantRefusedAfterSignIn(t, b, "mallory")
		})
	}
}

func TestARefreshWithoutAnIDTokenKeepsTheEarlierIDTokensClaims(t *testing.T) {
	t.Parallel()
	for _, shape := range []mockidp.Vendor{mockidp.Entra, mockidp.Cognito} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := startWithRecipe(t, shape, "")
			b.Provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.NoIDTokenOnRefresh = true })
			login := logInAsMember(b, "alice")

			for range 2 {
				wantRefreshSucceeds(t, login, "with no ID token")
			}
		})
	}
}
