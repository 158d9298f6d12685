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

	// renewedProviderToken is the provider's access token after a recheck.
	renewedProviderToken = "renewed-at-the-provider"
)

// storedUser is what the clients and the provider knew of a user when a release's storage was copied.
type storedUser struct {
	Secret               string        `json:"secret,omitempty"` // the option, or none for the one in storage
	UpstreamToken        string        `json:"upstream_token"`   // the option, which the user consented to
	Recorded             time.Time     `json:"recorded"`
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
	forEachReleaseSince(t, firstReleaseWithLogin, func(t *testing.T, r releaseFolder) {
		for name, options := range map[string]storedUser{
			"generated-secret":  {UpstreamToken: "strip"},
			"configured-secret": {UpstreamToken: "provider", Secret: "a-stand-in-for-a-secret"},
		} {
			t.Run(name, func(t *testing.T) {
				folder := path.Join("logins", name)
				if r.shouldRecord(folder) {
					recordLogins(t, r, folder, options)
				}
				var user storedUser
				if err := json.Unmarshal([]byte(r.read(t, folder+"/user.json")), &user); err != nil || len(user.Logins) == 0 {
					t.Fatalf("user.json has no logins: %v", err)
				}
				b := newFixedURLLoginBed(t)
				if err := os.CopyFS(b.LoginFolder(), os.DirFS(r.path(folder+"/mcp_login"))); err != nil {
					t.Fatal(err)
				}
				user.startCaddy(b, "recheck 0s")

				// No config can keep a login beyond this age, but a client ID never expires.
				if time.Since(user.Recorded) < maxLoginLifetime {
					user.wantLoginsListed(t, b)
					user.wantLoginsRefresh(t, b)
				}
				user.wantClientIDsLogInAgain(t, b)
			})
		}
	})
}

// startCaddy runs a Caddy that admits the user by the claim hd, and keeps logins for as long as it can.
func (u storedUser) startCaddy(b fixedURLLoginBed, options string) {
	b.T.Helper()
	options += "\nallow hd example.com\nscope notes:write\nmax_age 3650d\nmax_idle 3650d"
	if u.Secret != "" {
		options += "\nsecret " + u.Secret
	}
	b.Provider.SetClaims(u.Name, mockidp.Claims{"hd": "example.com"})
	b.startCaddy(options, "upstream_token "+u.UpstreamToken)
}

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
		assert.Contains(t, "the list", b.CallLoginsAPI("GET", "").Body, login.ClientName, login.SessionID, fixedResource)
	}
}

func (u storedUser) wantLoginsRefresh(t *testing.T, b fixedURLLoginBed) {
	t.Helper()
	b.Provider.Set(func(behavior *mockidp.Behavior) { behavior.Intercept = u.serveRecheck })
	defer b.Provider.Set(func(behavior *mockidp.Behavior) { behavior.Intercept = nil })

	for _, login := range u.Logins {
		client := login.restoreClient(b)
		rechecks := b.Provider.Calls(mockidp.Refresh)
		tokens := testbed.WantSuccess(t, testbed.Must(client.Refresh(t.Context(), login.RefreshToken, nil)))
		assert.Equal(t, "the provider was asked", b.Provider.Calls(mockidp.Refresh) > rechecks, true)
		assert.Equal(t, "the refresh token that the provider got", b.Provider.LastForm(mockidp.Refresh).Get("refresh_token"), u.ProviderRefreshToken)
		assert.Equal(t, "the scope", tokens.Scope, login.Scope)
		assert.Equal(t, "the access token's sid", testbed.AccessTokenClaims(t, tokens.AccessToken)["sid"], any(login.SessionID))

		b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})
		arrived := b.Upstream.LastRequest().Header
		assert.Equal(t, "the upstream's X-Auth-Subject", arrived.Get("X-Auth-Subject"), u.Subject)
		if u.UpstreamToken == "provider" {
			assert.Equal(t, "the upstream's Authorization", arrived.Get("Authorization"), "Bearer "+renewedProviderToken)
		}

		// This build has now rewritten the release's record, and must be able to read what it wrote.
		testbed.WantSuccess(t, testbed.Must(client.Refresh(t.Context(), tokens.RefreshToken, nil)))
	}
}

// serveRecheck answers for the provider, because a new mock does not know the stored refresh token.
// It sends no ID token and no hd, so the user is admitted only if the stored claims were read.
func (u storedUser) serveRecheck(endpoint mockidp.Endpoint, w http.ResponseWriter, _ *http.Request) bool {
	var answer mockidp.Claims
	switch endpoint {
	case mockidp.Refresh:
		answer = mockidp.Claims{"access_token": renewedProviderToken, "token_type": "Bearer", "expires_in": 3600}
	case mockidp.UserInfo:
		answer = mockidp.Claims{"sub": u.Subject, "email": u.Email, "email_verified": true}
	default:
		return false
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, testbed.ToJSON(answer))
	return true
}

// wantClientIDsLogInAgain logs in again with each stored client ID, and does not register.
func (u storedUser) wantClientIDsLogInAgain(t *testing.T, b fixedURLLoginBed) {
	t.Helper()
	for _, login := range u.Logins {
		client := login.restoreClient(b)
		tokens := b.logIn(client, u.Name)
		assert.Equal(t, "the access token's client_id", testbed.AccessTokenClaims(t, tokens.AccessToken)["client_id"], any(login.ClientID))
		b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})

		// A client that registered with a secret must not become a public client.
		if client.Secret != "" {
			client.Secret = ""
			client.AuthMethod = "none"
			testbed.WantOAuthError(t, testbed.Must(client.Refresh(t.Context(), tokens.RefreshToken, nil)), 401, "invalid_client")
		}
	}
}

func (l storedLogin) restoreClient(b fixedURLLoginBed) *loginclient.Client {
	client := b.newOAuthClient()
	client.ID = l.ClientID
	client.Secret = l.ClientSecret
	client.AuthMethod = l.AuthMethod
	client.RedirectURI = l.RedirectURI
	return client
}

func recordLogins(t *testing.T, r releaseFolder, folder string, user storedUser) {
	t.Helper()
	b := newFixedURLLoginBed(t)
	user.Recorded = time.Now().UTC().Truncate(time.Second)
	user.Name = "ada"
	user.Subject = b.Provider.Subject(user.Name)
	user.Email = "ada@example.com"

	providerTokens := make(chan string, 1)
	b.Provider.Set(func(behavior *mockidp.Behavior) {
		behavior.EditTokens = func(tokens mockidp.Claims) { providerTokens <- tokens["refresh_token"].(string) }
		// A claim that only the ID token had outlasts a recheck, which answerRecheck relies on.
		behavior.EditUserInfo = func(claims mockidp.Claims) { delete(claims, "hd") }
	})
	// With the shortest lifetime, the signing keys expire within minutes. The test then takes the same path as it will in years.
	user.startCaddy(b, "access_token_lifetime 1s")

	for name, method := range map[string]string{"Client with no secret": "none", "Client with client_secret_basic": "client_secret_basic"} {
		client := b.newOAuthClient()
		client.Scope = "mcp:use notes:write"
		testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), map[string]any{"client_name": name, "token_endpoint_auth_method": method})))
		tokens := b.logIn(client, user.Name)
		user.ProviderRefreshToken = <-providerTokens

		// One refresh makes the record hold a replaced token too, as most real records do.
		tokens = testbed.WantSuccess(t, testbed.Must(client.Refresh(t.Context(), tokens.RefreshToken, nil)))
		user.Logins = append(user.Logins, storedLogin{
			ClientName:   name,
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
		r.record(t, path.Join(folder, "mcp_login", name), content)
	}
	r.record(t, folder+"/user.json", string(testbed.Must(json.MarshalIndent(user, "", "\t")))+"\n")
}
