package released

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const (
	// maxLoginLifetime is the most that max_age and max_idle allow.
	maxLoginLifetime = 3650 * 24 * time.Hour

	// renewedProviderToken is the identity provider's access token after a recheck.
	renewedProviderToken = "renewed-at-the-provider"
)

// storedUser is what the clients and the identity provider knew of a user when a release's storage
// was copied. It is the content of the fixture user.json.
type storedUser struct {
	// Secret is the value of the option secret. If it is empty, the secret in storage was used.
	Secret string `json:"secret,omitempty"`

	// UpstreamToken is the value of the option upstream_token, to which the user consented.
	UpstreamToken string `json:"upstream_token"`

	RecordedAt           time.Time     `json:"recorded"`
	Name                 string        `json:"name"`
	Subject              string        `json:"subject"`
	Email                string        `json:"email"`
	ProviderRefreshToken string        `json:"provider_refresh_token"`
	Logins               []storedLogin `json:"logins"`
}

// storedLogin is what one client keeps of its registration and its login.
type storedLogin struct {
	ClientName   string `json:"client_name"`
	ClientID     string `json:"client_id"`
	ClientSecret string `json:"client_secret,omitempty"`
	AuthMethod   string `json:"token_endpoint_auth_method"`
	RedirectURI  string `json:"redirect_uri"`
	RefreshToken string `json:"refresh_token"`
	SessionID    string `json:"sid"`
	Scope        string `json:"scope"`
}

func TestReleasedStoredLoginsStillWork(t *testing.T) {
	t.Parallel()
	forEachReleaseSince(t, firstReleaseWithLogin, func(t *testing.T, release releaseFolder) {
		for name, userToRecord := range map[string]storedUser{
			"generated-secret":  {UpstreamToken: "strip"},
			"configured-secret": {UpstreamToken: "provider", Secret: "a-stand-in-for-a-secret"},
		} {
			t.Run(name, func(t *testing.T) {
				folder := path.Join("logins", name)
				if release.shouldRecord(folder) {
					recordLogins(t, release, folder, userToRecord)
				}
				var user storedUser
				err := json.Unmarshal([]byte(release.read(t, folder+"/user.json")), &user)
				if err != nil || len(user.Logins) == 0 {
					t.Fatalf("user.json has no logins: %v", err)
				}

				b := newFixedURLLoginBed(t)
				if err := os.CopyFS(b.LoginFolder(), os.DirFS(release.path(folder+"/mcp_login"))); err != nil {
					t.Fatal(err)
				}
				user.startCaddy(b, "recheck 0s")

				// No config can keep a login beyond this age, but a client ID never expires.
				if time.Since(user.RecordedAt) < maxLoginLifetime {
					user.wantLoginsListed(t, b)
					user.wantLoginsRefresh(t, b)
				}
				user.wantClientIDsLogInAgain(t, b)
			})
		}
	})
}

// startCaddy starts a Caddy that has the user's options, admits the user by the claim hd, and keeps
// logins for as long as it can. loginOptions are further options for mcp_login.
func (u storedUser) startCaddy(b fixedURLLoginBed, loginOptions string) {
	b.T.Helper()
	loginOptions += `
		allow hd example.com
		scope notes:write
		max_age 3650d
		max_idle 3650d`
	if u.Secret != "" {
		loginOptions += "\nsecret " + u.Secret
	}
	b.Provider.SetClaims(u.Name, mockidp.Claims{"hd": "example.com"})
	b.startCaddy(loginOptions, "upstream_token "+u.UpstreamToken)
}

// wantLoginsListed checks that the admin API lists only this user, with each stored login.
func (u storedUser) wantLoginsListed(t *testing.T, b fixedURLLoginBed) {
	t.Helper()
	users := b.ListLogins(t, "").Users
	if len(users) != 1 {
		t.Fatalf("the list has %d users, want the stored one", len(users))
	}
	assert.Equal(t, "the listed subject", users[0].Subject, u.Subject)
	assert.Equal(t, "the listed email", users[0].Email, u.Email)
	assert.Equal(t, "the number of listed logins", len(users[0].Logins), len(u.Logins))

	for _, login := range u.Logins {
		listing := b.CallLoginsAPI("GET", "").Body
		assert.Contains(t, "the list", listing, login.ClientName, login.SessionID, fixedResource)
	}
}

// wantLoginsRefresh checks that each stored refresh token still gives a working access token, and
// that the recheck sends the identity provider's stored refresh token to the provider.
func (u storedUser) wantLoginsRefresh(t *testing.T, b fixedURLLoginBed) {
	t.Helper()
	b.Provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.Intercept = u.serveRecheck })
	defer b.Provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.Intercept = nil })

	for _, login := range u.Logins {
		client := login.restoreClient(b)
		rechecksBefore := b.Provider.Calls(mockidp.Refresh)

		tokens := mustRefresh(t, client, login.RefreshToken)
		assert.Equal(t, "the user was rechecked", b.Provider.Calls(mockidp.Refresh) > rechecksBefore, true)
		sentToProvider := b.Provider.LastForm(mockidp.Refresh).Get("refresh_token")
		assert.Equal(t, "the refresh token that the provider got", sentToProvider, u.ProviderRefreshToken)
		assert.Equal(t, "the scope", tokens.Scope, login.Scope)
		claims := testbed.AccessTokenClaims(t, tokens.AccessToken)
		assert.Equal(t, "the access token's sid", claims["sid"], any(login.SessionID))

		b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})
		upstreamHeader := b.Upstream.LastRequest().Header
		assert.Equal(t, "the upstream's X-Auth-Subject", upstreamHeader.Get("X-Auth-Subject"), u.Subject)
		if u.UpstreamToken == "provider" {
			assert.Equal(t, "the upstream's Authorization", upstreamHeader.Get("Authorization"), "Bearer "+renewedProviderToken)
		}

		// This build has rewritten the release's record, and must be able to read what it wrote.
		mustRefresh(t, client, tokens.RefreshToken)
	}
}

// serveRecheck responds to a recheck in place of the mock provider, which does not know the stored
// refresh token, and reports whether it has responded. It sends no ID token and no hd, so the user
// is admitted only if the stored claims were read.
func (u storedUser) serveRecheck(endpoint mockidp.Endpoint, w http.ResponseWriter, _ *http.Request) bool {
	var body mockidp.Claims
	switch endpoint {
	case mockidp.Refresh:
		body = mockidp.Claims{"access_token": renewedProviderToken, "token_type": "Bearer", "expires_in": 3600}
	case mockidp.UserInfo:
		body = mockidp.Claims{"sub": u.Subject, "email": u.Email, "email_verified": true}
	default:
		return false
	}

	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, testbed.ToJSON(body))
	return true
}

// wantClientIDsLogInAgain checks that each stored client ID can start a new login without
// registering again.
func (u storedUser) wantClientIDsLogInAgain(t *testing.T, b fixedURLLoginBed) {
	t.Helper()
	for _, login := range u.Logins {
		client := login.restoreClient(b)
		tokens := b.logIn(client, u.Name)
		claims := testbed.AccessTokenClaims(t, tokens.AccessToken)
		assert.Equal(t, "the access token's client_id", claims["client_id"], any(login.ClientID))
		b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})

		// A client that registered with a secret must not become a public client.
		if client.Secret != "" {
			client.Secret = ""
			client.AuthMethod = "none"
			response := testbed.Must(client.Refresh(t.Context(), tokens.RefreshToken, nil))
			testbed.WantOAuthError(t, response, 401, "invalid_client")
		}
	}
}

// restoreClient returns a client that has the login's stored registration.
func (l storedLogin) restoreClient(b fixedURLLoginBed) *loginclient.Client {
	client := b.newOAuthClient()
	client.ID = l.ClientID
	client.Secret = l.ClientSecret
	client.AuthMethod = l.AuthMethod
	client.RedirectURI = l.RedirectURI
	return client
}

// recordLogins logs one user in from a public and from a confidential client. It then writes
// mcp_login's storage and user.json to folder, as fixtures of the release. The caller sets only
// Secret and UpstreamToken in user.
func recordLogins(t *testing.T, release releaseFolder, folder string, user storedUser) {
	t.Helper()
	b := newFixedURLLoginBed(t)
	user.RecordedAt = time.Now().UTC().Truncate(time.Second)
	user.Name = "ada"
	user.Subject = b.Provider.Subject(user.Name)
	user.Email = "ada@example.com"

	providerRefreshTokens := make(chan string, 1)
	b.Provider.SetBehavior(func(behavior *mockidp.Behavior) {
		behavior.EditTokenResponse = func(tokens mockidp.Claims) { providerRefreshTokens <- tokens["refresh_token"].(string) }
		// A claim that only the ID token had survives a recheck, which serveRecheck relies on.
		behavior.EditUserInfo = func(claims mockidp.Claims) { delete(claims, "hd") }
	})
	// With the shortest lifetime, the recorded signing keys expire within minutes. From then on, the
	// test takes the same path through the code as it will in years.
	user.startCaddy(b, "access_token_lifetime 1s")

	for clientName, authMethod := range map[string]string{
		"Client with no secret":           "none",
		"Client with client_secret_basic": "client_secret_basic",
	} {
		client := b.newOAuthClient()
		client.Scope = "mcp:use notes:write"
		metadata := map[string]any{"client_name": clientName, "token_endpoint_auth_method": authMethod}
		registration := testbed.Must(client.Register(t.Context(), metadata))
		testbed.WantSuccess(t, registration)
		tokens := b.logIn(client, user.Name)
		user.ProviderRefreshToken = <-providerRefreshTokens

		// After one refresh the record has a replaced token too, as most real records do.
		tokens = mustRefresh(t, client, tokens.RefreshToken)
		user.Logins = append(user.Logins, storedLogin{
			ClientName:   clientName,
			ClientID:     client.ID,
			ClientSecret: client.Secret,
			AuthMethod:   client.AuthMethod,
			RedirectURI:  client.RedirectURI,
			RefreshToken: tokens.RefreshToken,
			SessionID:    testbed.AccessTokenClaims(t, tokens.AccessToken)["sid"].(string),
			Scope:        tokens.Scope,
		})
	}

	b.Caddy.Kill()
	for name, content := range b.StoredFiles() {
		release.record(t, path.Join(folder, "mcp_login", name), content)
	}
	release.recordJSON(t, folder+"/user.json", user)
}
