package login

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// vendorRecipe is a block of docs/login.md.
type vendorRecipe struct{ whole, providerOptions, loginOptions string }

// vendorRecipes returns them by the heading that they are under.
func vendorRecipes() map[string]vendorRecipe {
	block := regexp.MustCompile("(?s)^([^\n]+)\n.*?```\n(provider [^\n]+\n\tclient_id [^\n]+\n\tclient_secret [^\n]+\n(.*?)}\n(.*?))```")
	recipes := map[string]vendorRecipe{}
	for _, section := range regexp.MustCompile(`(?m)^#+ `).Split(string(testbed.Must(os.ReadFile("../../docs/login.md"))), -1) {
		if found := block.FindStringSubmatch(section); found != nil {
			recipes[found[1]] = vendorRecipe{found[2], found[3], found[4]}
		}
	}
	return recipes
}

var vendorHeadings = map[mockidp.Shape]string{
	mockidp.GitHub: "GitHub", mockidp.Google: "Google", mockidp.Entra: "Microsoft Entra ID",
	mockidp.Okta: "Okta", mockidp.Cognito: "Amazon Cognito", mockidp.Keycloak: "Keycloak", mockidp.OIDC: "Any OpenID provider",
}

// startWithRecipe starts a mock with the options that the docs give for it, and more. Each refresh asks the provider.
func startWithRecipe(t *testing.T, shape mockidp.Shape, loginOptions string) *testbed.LoginBed {
	t.Helper()
	b, recipe := testbed.NewLoginBed(t, shape), vendorRecipes()[vendorHeadings[shape]]
	b.Start(b.Site(recipe.providerOptions, recipe.loginOptions+"recheck 1ns\n"+loginOptions, "scopes mcp:use"))
	return b
}

// vendorAdmit gives a user what every recipe asks for, or takes it away.
func vendorAdmit(b *testbed.LoginBed, user string, admit bool) {
	if !admit {
		b.Provider.SetClaims(user, mockidp.Claims{"hd": nil, "roles": nil, "groups": nil, "realm_access": nil})
		b.Provider.SetMembership(user, "acme", "")
		return
	}
	b.Provider.SetClaims(user, mockidp.Claims{"hd": "example.com", "roles": []string{"mcp.user"}, "groups": []string{"staff", "mcp-users"}})
	b.Provider.SetClaims(user, mockidp.Claims{"realm_access": mockidp.Claims{"roles": []string{"mcp"}}})
	b.Provider.SetMembership(user, "acme", mockidp.Active)
}

// vendorLogin is a login that keeps its newest tokens.
type vendorLogin struct {
	client *loginclient.Client
	tokens *loginclient.Reply
}

func newVendorLogin(b *testbed.LoginBed, user string) *vendorLogin {
	b.T.Helper()
	vendorAdmit(b, user, true)
	client, tokens := b.ClientAndTokens(user)
	return &vendorLogin{client, tokens}
}

// refresh checks that a refresh ends in this error, or with "" in tokens.
func (l *vendorLogin) refresh(t *testing.T, when, wantError string) {
	t.Helper()
	reply := testbed.Must(l.client.Refresh(t.Context(), l.tokens.RefreshToken, nil))
	if reply.Error != wantError || (reply.Err() == nil) != (wantError == "") {
		t.Fatalf("a refresh %s: got %d %s, want the error %q", when, reply.Status, reply.Body, wantError)
	}
	if wantError == "" {
		l.tokens = reply
	}
}

// refreshUntil refreshes until done holds. After a failure, the provider is left alone for a moment.
func (l *vendorLogin) refreshUntil(t *testing.T, what string, done func(*loginclient.Reply) bool) {
	t.Helper()
	testbed.Eventually(t, what, func() bool {
		reply := testbed.Must(l.client.Refresh(t.Context(), l.tokens.RefreshToken, nil))
		if reply.Err() == nil {
			l.tokens = reply
		} else if reply.Error != "temporarily_unavailable" {
			t.Fatalf("waiting for %s: %v", what, reply.Err())
		}
		return done(reply)
	})
}

func gaveTokens(reply *loginclient.Reply) bool { return reply.Err() == nil }

// soonDue has the provider say that its tokens last a second, while they work for longer.
func soonDue(now *mockidp.Behavior) {
	now.EditTokens = func(answer mockidp.Claims) { answer["expires_in"] = 1 }
}

func wantRefusedAt(b *testbed.LoginBed, user string) {
	b.T.Helper()
	page := b.WantLoginStopped(user)
	assert.Equal(b.T, "the status for "+user, page.Status, http.StatusForbidden)
	assert.Contains(b.T, "the page for "+user, page.Text(), "You signed in")
}

func TestEveryProviderBlockInTheLoginDocsLoads(t *testing.T) {
	t.Parallel()
	b, recipes := testbed.New(t), vendorRecipes()
	assert.Equal(t, "blocks", len(recipes), len(vendorHeadings)+1)
	var config strings.Builder
	for heading, recipe := range recipes {
		origin := "https://" + strings.ToLower(strings.ReplaceAll(heading, " ", "-")) + ".example.com"
		block := regexp.MustCompile(`\{env\.\w+\}`).ReplaceAllString(recipe.whole, "a-stand-in")
		config.WriteString(strings.NewReplacer(":$PORT", origin, "$ORIGIN", origin, "$RESOURCE", origin+"/mcp").Replace(testbed.LoginSite(block, "")) + "\n")
	}
	// Validating starts nothing, so no provider that the docs name is called.
	result := b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Expand(config.String())))
	assert.Contains(t, "caddy validate", result.Stdout+result.Stderr, "Valid configuration")
}

func TestEachVendorsRecipeAdmitsKeepsAndEndsLogins(t *testing.T) {
	t.Parallel()
	for _, shape := range mockidp.Shapes {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := startWithRecipe(t, shape, "")
			wantRefusedAt(b, "mallory")

			first, second := newVendorLogin(b, "alice"), newVendorLogin(b, "alice")
			subject, email := b.Provider.Subject("alice"), any("alice@example.com")
			if shape == mockidp.Entra {
				subject, email = mockidp.ObjectID("alice"), nil
			}
			for range 3 {
				for _, login := range []*vendorLogin{first, second} {
					b.Want(t, http.StatusOK, testbed.Request{Token: login.tokens.AccessToken})
					assert.Equal(t, "the subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), subject)
					assert.Equal(t, "the email", testbed.AccessTokenClaims(t, login.tokens.AccessToken)["email"], email)
					calls := b.Provider.Calls()
					login.refresh(t, "of two clients in turn", "")
					assert.Equal(t, "the provider was asked", b.Provider.Calls() > calls, true)
				}
			}

			var troubled []*vendorLogin
			for name, trouble := range map[string]func(*mockidp.Behavior){
				"in an outage":       func(now *mockidp.Behavior) { now.Outage = http.StatusBadGateway },
				"under a rate limit": func(now *mockidp.Behavior) { now.RateLimited = true },
			} {
				// Each has its own user, so that no pause after one failure hides the other.
				login := newVendorLogin(b, strings.ReplaceAll(name, " ", "-"))
				b.Provider.Set(trouble)
				login.refresh(t, name, "temporarily_unavailable")
				b.Provider.Set(func(now *mockidp.Behavior) { now.Outage, now.RateLimited = 0, false })
				troubled = append(troubled, login)
			}
			for _, login := range troubled {
				login.refreshUntil(t, "tokens after the trouble", gaveTokens)
			}
			assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.Reuses(), 0)

			left, disabled := newVendorLogin(b, "bob"), newVendorLogin(b, "carol")
			vendorAdmit(b, "bob", false)
			left.refresh(t, "after the user has left the group", "invalid_grant")
			b.Provider.SetDisabled("carol", true)
			disabled.refresh(t, "of a disabled user", "invalid_grant")

			first.refresh(t, "after others' logins have ended", "")
			b.Provider.Withdraw("alice")
			first.refresh(t, "after the grant is withdrawn", "invalid_grant")
			second.refresh(t, "of the user's other client", "invalid_grant")
		})
	}
}

func TestAWrongSecretAtEachVendorEndsNoLogin(t *testing.T) {
	t.Parallel()
	for _, shape := range []mockidp.Shape{mockidp.GitHub, mockidp.Entra, mockidp.Cognito, mockidp.Keycloak} { // which each say so in another way
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := testbed.NewLoginBed(t, shape)
			b.Provider.Set(soonDue) // or else GitHub is not asked for a new token
			config := b.Site("", "allow anyone\nrecheck 1ns", "")
			b.Start(config)
			login := newVendorLogin(b, "alice")
			b.Reload(strings.Replace(config, b.Provider.ClientSecret, "expired", 1))
			login.refreshUntil(t, "a 503 with the wrong secret", func(reply *loginclient.Reply) bool { return !gaveTokens(reply) })
			assert.Equal(t, "requests with the wrong secret", b.Provider.Calls(mockidp.Refresh), 1)
			b.Reload(config)
			login.refreshUntil(t, "tokens with the right one", gaveTokens)
		})
	}
}

func TestGitHubAdmitsOnlyActiveMemberships(t *testing.T) {
	t.Parallel()
	b := startWithRecipe(t, mockidp.GitHub, "allow email *@example.org")
	for user, c := range map[string]struct {
		group    string
		standing mockidp.Membership
		claims   mockidp.Claims
		admitted bool
	}{
		"member":         {"acme", mockidp.Active, nil, true},
		"invited":        {"acme", mockidp.Pending, nil, false},
		"billing":        {"acme", mockidp.BillingManager, nil, false},
		"unapproved":     {"acme", mockidp.Hidden, nil, false},
		"contractor":     {"partner/contractors", mockidp.Active, nil, true},
		"team-invited":   {"partner/contractors", mockidp.Pending, nil, false},
		"other-team":     {"partner/sales", mockidp.Active, nil, false},
		"only-the-org":   {"partner", mockidp.Active, nil, false},
		"verified":       {claims: mockidp.Claims{"email": "a@example.org"}, admitted: true},
		"unverified":     {claims: mockidp.Claims{"email": "b@example.org", "email_verified": false}},
		"public-address": {claims: mockidp.Claims{"public_email": "c@example.org"}},
		// One organization that hides does not spoil another line.
		"hidden-elsewhere": {"acme", mockidp.Hidden, mockidp.Claims{"email": "d@example.org"}, true},
	} {
		b.Provider.SetMembership(user, c.group, c.standing)
		b.Provider.SetClaims(user, c.claims)
		if !c.admitted {
			wantRefusedAt(b, user)
			continue
		}
		_, tokens := b.ClientAndTokens(user)
		assert.Equal(t, "the user name", testbed.AccessTokenClaims(t, tokens.AccessToken)["preferred_username"], any(user))
	}
	b.WantLog("acme", "access restrictions")
}

func TestGitHubTokensWorkWhetherOrNotTheyExpire(t *testing.T) {
	t.Parallel()
	b := startWithRecipe(t, mockidp.GitHub, "")
	b.Provider.Set(func(now *mockidp.Behavior) { now.TokenLifetime = 0 })
	lasting := newVendorLogin(b, "alice")
	lasting.refresh(t, "with a token that never expires", "")
	assert.Equal(t, "refreshes at GitHub", b.Provider.Calls(mockidp.Refresh), 0)
	b.Provider.Withdraw("alice")
	lasting.refresh(t, "once that token is revoked", "invalid_grant")

	b.Provider.Set(func(now *mockidp.Behavior) { now.TokenLifetime = 8 * time.Hour; soonDue(now) })
	expiring := newVendorLogin(b, "bob")
	expiring.refreshUntil(t, "a refresh at GitHub", func(reply *loginclient.Reply) bool { return gaveTokens(reply) && b.Provider.Calls(mockidp.Refresh) > 0 })

	// GitHub has killed the old pair by the time its API refuses, so the new one must have been kept.
	b.Provider.Set(func(now *mockidp.Behavior) { now.RateLimited = true })
	before := b.Provider.Calls(mockidp.Refresh)
	expiring.refreshUntil(t, "another under a rate limit", func(*loginclient.Reply) bool { return b.Provider.Calls(mockidp.Refresh) > before })
	b.Provider.Set(func(now *mockidp.Behavior) { now.RateLimited = false })
	expiring.refreshUntil(t, "tokens after the rate limit", gaveTokens)
	assert.Equal(t, "refresh tokens that GitHub saw twice", b.Provider.Reuses(), 0)
}

func TestGoogleAdmitsByDomainAndNotByAddress(t *testing.T) {
	t.Parallel()
	b := startWithRecipe(t, mockidp.Google, "")
	b.Provider.SetClaims("other-company", mockidp.Claims{"hd": "example.org"})
	wantRefusedAt(b, "other-company")
	wantRefusedAt(b, "private-account") // whose address is at example.com

	// Google documents both spellings of its issuer.
	b.Provider.Set(func(now *mockidp.Behavior) {
		now.EditIDToken = func(claims mockidp.Claims) { claims["iss"] = "accounts.google.com" }
	})
	newVendorLogin(b, "alice").refresh(t, "with the short issuer", "")
}

func TestEntraGetsNoLongStateAndItsMissingClaimsAdmitNobody(t *testing.T) {
	t.Parallel()
	b := startWithRecipe(t, mockidp.Entra, "allow groups group-0\nallow email *@example.com")
	wantRefusedAt(b, "unverified")

	var groups []string
	for n := range 201 {
		groups = append(groups, fmt.Sprint("group-", n))
	}
	b.Provider.SetClaims("in-200", mockidp.Claims{"groups": groups[:200]})
	b.Provider.SetClaims("in-201", mockidp.Claims{"groups": groups})
	wantRefusedAt(b, "in-201")
	b.WantLog("groups", "_claim_names")

	flow, err := b.RegisterClient().Authorize(t.Context(), b.NewBrowser("in-200"), url.Values{"state": {strings.Repeat("s", 2000)}})
	if err != nil {
		t.Fatal(err)
	}
	assert.Equal(t, "a code came", flow.Result.Has("code"), true)
	assert.Equal(t, "the client's state", flow.Result.Get("state"), flow.State)
}

func TestAnEmailIsAcceptedOnlyIfTheVendorVerifiedIt(t *testing.T) {
	t.Parallel()
	// Okta says so only in userinfo, and Cognito says so there in a string.
	for _, shape := range []mockidp.Shape{mockidp.Okta, mockidp.Cognito} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := startWithRecipe(t, shape, "allow email *@example.com")
			b.ClientAndTokens("alice")
			b.Provider.SetClaims("mallory", mockidp.Claims{"email_verified": false})
			wantRefusedAt(b, "mallory")
		})
	}
}

func TestARefreshWithoutAnIDTokenKeepsTheEarlierIDTokensClaims(t *testing.T) {
	t.Parallel()
	for _, shape := range []mockidp.Shape{mockidp.Entra, mockidp.Cognito} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := startWithRecipe(t, shape, "")
			b.Provider.Set(func(now *mockidp.Behavior) { now.NoIDTokenOnRefresh = true })
			login := newVendorLogin(b, "alice")
			for range 2 {
				login.refresh(t, "with no ID token", "")
			}
		})
	}
}
