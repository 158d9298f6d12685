package login

import (
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestAUserWhoMatchesAnyAllowLineIsAdmitted(t *testing.T) {
	t.Parallel()
	type c = mockidp.Claims
	b := testbed.StartWithLogin(t, "allow email *@Corp.example kim@other.example\nallow groups staff team-*\nallow realm.roles admin\nallow department *\nallow sub id-root")
	for _, tc := range []struct {
		name     string
		claims   c
		admitted bool
	}{
		{"an address at the domain", c{"email": "ada@corp.example"}, true},
		{"in another case", c{"email": "KIM@Other.Example"}, true},
		{"one of several groups", c{"groups": []string{"guests", "team-red"}}, true},
		{"a nested claim", c{"realm": c{"roles": []string{"admin"}}}, true},
		{"any value, for a star", c{"department": "sales"}, true},
		{"no line", nil, false},
		{"an address that is not verified", c{"email": "ada@corp.example", "email_verified": false}, false},
		{"verified as the text false", c{"email": "ada@corp.example", "email_verified": "false"}, false},
		{"no word on verification", c{"email": "ada@corp.example", "email_verified": nil}, false},
		{"a longer domain", c{"email": "ada@corp.example.other.example"}, false},
		{"a subdomain", c{"email": "ada@mail.corp.example"}, false},
		{"any character for the dot", c{"email": "ada@corpxexample"}, false},
		{"the Kelvin sign for a k", c{"email": "\u212aim@other.example"}, false},
		{"a group in another case", c{"groups": []string{"Staff"}}, false},
		{"a group that has the name in it", c{"groups": []string{"ex-staff", "staff x", "*"}}, false},
		{"an empty value, for a star", c{"department": ""}, false},
		{"an empty list, for a star", c{"department": []string{}}, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			user := testbed.NewUserName()
			if b.Provider.SetClaims(user, tc.claims); tc.admitted {
				b.Want(t, 200, b.LogIn(t, user, nil).PingRequest())
			} else {
				testbed.WantErrorPage(t, b.WantLoginStopped(user), 403, "user_not_allowed")
			}
		})
	}

	b.Provider.SetClaims("root", c{"email_verified": false})
	assert.Equal(t, "an unverified email in a token", testbed.AccessTokenClaims(t, b.LogIn(t, "root", nil).AccessToken)["email"], nil)
}

func TestATokenHasTheRequestedScopesThatTheUserIsAllowed(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Start(b.Site("", "allow anyone\nscope read\nscope write groups writers\nscope write email root@example.com\nscope admin groups admins",
		"scopes mcp:use\nscopes_supported mcp:use read write admin\npolicy {\ntool save scopes write\ntool audit scopes ungranted\n}"))
	b.Provider.SetClaims("writer", mockidp.Claims{"groups": []string{"writers"}})
	b.Provider.SetClaims("pretender", mockidp.Claims{"email": "root@example.com", "email_verified": false, "scope": "write"})
	const all = "mcp:use read write admin ungranted offline_access"
	for _, tc := range []struct{ user, asked, want string }{
		{"reader", all, "mcp:use read"}, {"writer", all, "mcp:use read write"}, {"root", all, "mcp:use read write"}, {"pretender", all, "mcp:use read"},
		{"writer", "", "mcp:use"}, {"writer", "write", "mcp:use write"}, {"writer", "WRITE * wri*", "mcp:use"},
	} {
		t.Run(tc.user+" asks for "+tc.asked, func(t *testing.T) {
			login := b.LogIn(t, tc.user, url.Values{"scope": {tc.asked}})
			assert.Equal(t, "the scopes", login.Scope, tc.want)
			b.Want(t, map[bool]int{true: 200, false: 403}[strings.Contains(tc.want, "write")], testbed.Request{Token: login.AccessToken, Body: testbed.ToolCall("save")})
			b.Want(t, 403, testbed.Request{Token: login.AccessToken, Body: testbed.ToolCall("audit")})
		})
	}
}

func TestClaimsAndProviderOptionsTakeEffect(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")

	t.Run("claims replaces what is copied", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\nclaims groups", "claim groups staff"))
		b.Provider.SetClaims("ada", mockidp.Claims{"groups": []string{"staff"}, "salary": 1})
		login := b.LogIn(t, "ada", nil)
		b.Want(t, 200, login.PingRequest())
		assert.NotContains(t, "the claims", testbed.ToJSON(testbed.AccessTokenClaims(t, login.AccessToken)), "email", "preferred_username", "salary")
		b.Want(t, 403, b.LogIn(t, "bob", nil).PingRequest())
	})

	t.Run("trust_email takes an address as verified", func(t *testing.T) {
		b.Provider.SetClaims("unverified", mockidp.Claims{"email_verified": nil})
		b.Reload(b.Site("trust_email", "allow email *@example.com", ""))
		login := b.LogIn(t, "unverified", nil)
		assert.Equal(t, "the token's email", testbed.AccessTokenClaims(t, login.AccessToken)["email"], any("unverified@example.com"))
		b.Reload(b.Site("", "allow email *@example.com", ""))
		login.WantEnded(t)
	})

	t.Run("scopes and param go to the provider, and the client's own do not", func(t *testing.T) {
		b.Reload(b.Site("scopes groups\nparam login_hint hinted\nparam ui_locales de", "allow anyone", ""))
		login := b.LogIn(t, "ada", url.Values{"login_hint": {"root"}, "scope": {"repo"}})
		assert.Equal(t, "the subject", testbed.AccessTokenClaims(t, login.AccessToken)["sub"], any("id-hinted"))
		sent := b.Provider.LastForm(mockidp.Authorize)
		assert.Contains(t, "the request to the provider", sent.Encode(), "groups", "openid", "ui_locales=de")
		assert.NotContains(t, "the scopes", sent.Get("scope"), "repo")
	})

	t.Run("subject_claim names the user, who must have it", func(t *testing.T) {
		b.Reload(b.Site("subject_claim employee", "allow anyone", ""))
		b.Provider.SetClaims("ada", mockidp.Claims{"employee": "e-1"})
		assert.Equal(t, "the subject", testbed.AccessTokenClaims(t, b.LogIn(t, "ada", nil).AccessToken)["sub"], any("e-1"))
		for _, value := range []any{nil, "", []string{"e-1"}, true, strings.Repeat("x", 1000)} {
			b.Provider.SetClaims("eve", mockidp.Claims{"employee": value})
			flow := b.RegisterClient().Begin(nil)
			b.WantErrorAtClient(t, testbed.Must(b.NewBrowser("eve").Visit(t.Context(), flow.URL, flow.RedirectURI)), flow, "server_error")
		}
	})
}

func TestOnlyTheConfiguredProviderIsTrusted(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.Google) // which is served over TLS, at its discovery_url
	config := b.Site("", "allow sub *", "")
	b.Start(config).Want(t, 200, b.LogIn(t, "ada", nil).PingRequest())
	other := testbed.NewLoginBed(t, mockidp.OIDC).Provider
	for name, changed := range map[string]string{
		"without its ca_file":                   strings.Replace(config, "ca_file", "# ca_file", 1),
		"with another provider's discovery_url": strings.Replace(config, b.Provider.DiscoveryURL(), other.DiscoveryURL(), 1),
	} {
		t.Run(name, func(t *testing.T) {
			b.Reload(changed)
			flow := b.RegisterClient().Begin(nil)
			b.WantErrorAtClient(t, testbed.Must(b.NewBrowser("ada").Visit(t.Context(), flow.URL, flow.RedirectURI)), flow, "temporarily_unavailable")
		})
	}
	assert.Equal(t, "visits to the other provider", other.Calls(mockidp.Authorize), 0)
}
