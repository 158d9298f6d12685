package login

import (
	"fmt"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestAUserWhoMatchesAnyAllowLineIsAdmitted(t *testing.T) {
	t.Parallel()
	type claims = mockidp.Claims
	b := testbed.StartWithLogin(t, `
		allow email *@Corp.example kim@other.example
		allow groups staff team-*
		allow realm.roles admin
		allow department *
		allow sub id-root`)

	for _, tc := range []struct {
		name     string
		claims   claims
		admitted bool
	}{
		{"an address at the domain", claims{"email": "ada@corp.example"}, true},
		{"an address in another case", claims{"email": "KIM@Other.Example"}, true},
		{"one of several groups", claims{"groups": []string{"guests", "team-red"}}, true},
		{"a nested claim", claims{"realm": claims{"roles": []string{"admin"}}}, true},
		{"any value, for a star", claims{"department": "sales"}, true},

		{"no matching line", nil, false},
		{"an address that is not verified", claims{"email": "ada@corp.example", "email_verified": false}, false},
		{"email_verified is the string false", claims{"email": "ada@corp.example", "email_verified": "false"}, false},
		{"email_verified is missing", claims{"email": "ada@corp.example", "email_verified": nil}, false},
		{"a longer domain", claims{"email": "ada@corp.example.other.example"}, false},
		{"a subdomain", claims{"email": "ada@mail.corp.example"}, false},
		{"any character for the dot", claims{"email": "ada@corpxexample"}, false},
		{"the Kelvin sign for a k", claims{"email": "\u212aim@other.example"}, false},
		{"a group in another case", claims{"groups": []string{"Staff"}}, false},
		{"a group that only contains the name", claims{"groups": []string{"ex-staff", "staff x", "*"}}, false},
		{"an empty value, for a star", claims{"department": ""}, false},
		{"an empty list, for a star", claims{"department": []string{}}, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			user := testbed.NewUserName()
			b.Provider.SetClaims(user, tc.claims)

			if !tc.admitted {
				wantUserNotAllowed(t, b, user)
				return
			}
			login := b.LogIn(t, user, nil)
			b.Want(t, 200, login.PingRequest())
		})
	}

	// This user is admitted by subject, but the unverified address must stay out of the access token.
	b.Provider.SetClaims("root", claims{"email_verified": false})
	root := b.LogIn(t, "root", nil)
	assert.Equal(t, "the token's email", tokenClaim(t, root.AccessToken, "email"), nil)
}

// Zitadel sends roles as the keys of an object, with the organizations that grant each as its value.
func TestARoleMayBeTheKeyOfAnObject(t *testing.T) {
	t.Parallel()
	type object = mockidp.Claims
	const rolesClaim = "urn:zitadel:iam:org:project:roles"
	loginOptions := fmt.Sprintf(`
		allow %[1]s admin
		scope write %[1]s admin
		claims %[1]s`, rolesClaim)
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Start(b.Site("", loginOptions, "scopes write\nclaim "+rolesClaim+" admin"))
	organization := object{"2001": "acme.example"}

	withAdminRole := []any{
		object{"admin": organization},
		[]object{{"viewer": organization}, {"admin": organization}},
	}
	for _, roles := range withAdminRole {
		b.Provider.SetClaims("ada", object{rolesClaim: roles})
		login := b.LogIn(t, "ada", nil)
		b.Want(t, 200, login.PingRequest())
	}

	withoutAdminRole := []any{
		object{"viewer": object{"admin": organization}},
		object{"admin": false},
		object{"admin": nil},
		object{"role": "admin"},
	}
	for _, roles := range withoutAdminRole {
		b.Provider.SetClaims("eve", object{rolesClaim: roles})
		wantUserNotAllowed(t, b, "eve")
	}
}

func TestOnlyGitHubsNamesCompareWithoutCase(t *testing.T) {
	t.Parallel()
	gitHub := testbed.NewLoginBed(t, mockidp.GitHub)
	gitHub.Start(gitHub.Site("", "allow preferred_username annlee\nscope write org ACME", "scopes write\nclaim preferred_username ANNLEE"))
	gitHub.Provider.SetMembership("AnnLee", "acme", mockidp.Active)
	login := gitHub.LogIn(t, "AnnLee", nil)
	gitHub.Want(t, 200, login.PingRequest())

	openID := testbed.StartWithLogin(t, "allow preferred_username annlee")
	wantUserNotAllowed(t, openID, "AnnLee")
}
