package login

import (
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestTheAdminAPIListsAndRevokesLogins(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	responseBody := func(method, query string) string {
		return strings.TrimSpace(b.CallLoginsAPI(method, query).Body)
	}
	assert.Equal(t, "the empty list", responseBody("GET", ""), `{"users":[]}`)

	start := time.Now().Truncate(time.Second)
	loginOf := map[string]*testbed.Login{}
	for _, user := range []string{"ada", "bob", "cy", "di", "eve"} {
		loginOf[user] = b.LogIn(t, user, nil)
	}
	adasSecondLogin := b.LogIn(t, "ada", nil)
	const allSubjects = "id-ada id-bob id-cy id-di id-eve"

	t.Run("the list has users with their clients, resources and times, and no token", func(t *testing.T) {
		const defaultMaxIdle = 14 * 24 * time.Hour
		for _, user := range b.ListLogins(t, "").Users {
			name := strings.TrimPrefix(user.Subject, "id-")
			assert.Equal(t, "the issuer", user.Issuer, b.Origin)
			assert.Equal(t, "the email", user.Email, name+"@example.com")

			wantLogins := 1
			if user.Subject == "id-ada" {
				wantLogins = 2
			}
			assert.Equal(t, "logins", len(user.Logins), wantLogins)

			login := user.Logins[0]
			assert.Equal(t, "the client's name", login.ClientName, "Test client")
			assert.Equal(t, "the resource", login.Resource, b.Resource)
			assert.Equal(t, "the time from refresh to expiry", login.Expires.Sub(login.Refreshed), defaultMaxIdle)
			if login.Created.Before(start) || login.Refreshed.Before(login.Created) {
				t.Errorf("a login's times are out of order: %+v", login)
			}
		}

		tokens := []string{mockidp.AccessTokenPrefix, mockidp.RefreshTokenPrefix, adasSecondLogin.RefreshToken, adasSecondLogin.AccessToken}
		assert.NotContains(t, "the list", responseBody("GET", ""), tokens...)
	})

	t.Run("the pages have each user once", func(t *testing.T) {
		for _, limit := range []int{1, 2, 5, 1000} {
			assert.Equal(t, "the subjects", b.ListAllSubjects(t, limit), allSubjects)
		}
	})

	t.Run("an invalid request is refused, and revokes nothing", func(t *testing.T) {
		invalidQueries := map[string][]string{
			"GET": {
				"limit=0", "limit=-1", "limit=1001", "limit=x", "limit=1&limit=2",
				"after=x", "after=9", "after=0.../secret.json",
				"subject=id-ada", "issuer=https://other.example", "a=%zz",
			},
			"DELETE": {
				"", "subject=", "email=", "all=false", "all=",
				"subjct=id-ada", "all=true&subjct=id-ada",
				"all=true&subject=id-ada", "all=true&subject=",
				"subject=id-ada&email=bob@example.com", "subject=id-ada&subject=id-bob",
				"all=true&issuer=https://other.example", "all=true&issuer=", "all=true;x",
			},
		}
		for method, queries := range invalidQueries {
			for _, query := range queries {
				response := b.CallLoginsAPI(method, query)
				assert.Equal(t, "the status of "+method+" "+query, response.Status, 400)
			}
		}
		assert.Equal(t, "the status of a POST", b.CallLoginsAPI("POST", "all=true").Status, 405)

		// A star is not a wildcard here, and a subject is case-sensitive.
		for _, query := range []string{"subject=*", "subject=ID-ADA", "email=*@example.com"} {
			assert.Equal(t, "what "+query+" revokes", responseBody("DELETE", query), "{}")
		}
		assert.Equal(t, "the subjects", b.ListAllSubjects(t, 10), allSubjects)

		// The public site does not serve the admin API.
		b.Want(t, 401, testbed.Request{Method: "DELETE", Path: "/mcp_auth/logins?all=true"})
	})

	for _, tc := range []struct {
		query        string
		wantBody     string
		wantRevoked  []*testbed.Login
		wantSubjects string
	}{
		{
			query:        "subject=id-ada",
			wantBody:     `{"users":1,"logins":2}`,
			wantRevoked:  []*testbed.Login{loginOf["ada"], adasSecondLogin},
			wantSubjects: "id-bob id-cy id-di id-eve",
		},
		{
			query:        "email=BOB@example.com&issuer=" + b.Origin,
			wantBody:     `{"users":1,"logins":1}`,
			wantRevoked:  []*testbed.Login{loginOf["bob"]},
			wantSubjects: "id-cy id-di id-eve",
		},
		{
			query:        "all=true",
			wantBody:     `{"all":true}`,
			wantRevoked:  []*testbed.Login{loginOf["cy"], loginOf["di"], loginOf["eve"]},
			wantSubjects: "",
		},
	} {
		parameter, _, _ := strings.Cut(tc.query, "=")
		t.Run(parameter+" revokes logins immediately", func(t *testing.T) {
			for _, login := range tc.wantRevoked {
				b.Want(t, 200, login.PingRequest())
			}

			body := responseBody("DELETE", tc.query)

			assert.Equal(t, "the response", body, tc.wantBody)
			for _, login := range tc.wantRevoked {
				b.Want(t, 401, login.PingRequest())
				login.WantEnded(t)
			}
			assert.Equal(t, "the remaining subjects", b.ListAllSubjects(t, 10), tc.wantSubjects)
		})
	}

	t.Run("a new login does not restore a revoked one", func(t *testing.T) {
		revoked := loginOf["cy"]
		login := b.LogInClient(t, revoked.Client, "cy", nil)
		b.Want(t, 200, login.PingRequest())
		revoked.WantEnded(t)
	})

	t.Run("an authorization code that is not redeemed yet is revoked too", func(t *testing.T) {
		client := b.RegisterClient()
		for _, query := range []string{"subject=id-fay", "email=fay@example.com", "all=true"} {
			flow := b.Authorize(t, client, "fay", nil)
			b.CallLoginsAPI("DELETE", query)
			testbed.WantOAuthError(t, redeem(t, client, flow, nil), 400, "invalid_grant")
		}
	})

	b.Reload(testbed.Site("", ""))
	assert.Equal(t, "the status without mcp_login", b.CallLoginsAPI("GET", "").Status, 404)
}
