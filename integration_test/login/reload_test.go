package login

import (
	"context"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const newProviderWarning = "a subject from the old provider may now be another person"

// siteOnBusyPort returns a Caddyfile site whose port is in use until the test ends. A config with
// that site is provisioned in full, and is rejected only when Caddy starts its listeners.
func siteOnBusyPort(t *testing.T) string {
	listener := testbed.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	return "\nhttp://" + listener.Addr().String() + " {\nrespond ok\n}"
}

// statusWithToken sends a GET with this access token on a new connection, and returns the
// response's status, or 0 if the request fails.
func statusWithToken(ctx context.Context, address, accessToken string) int {
	req := testbed.Must(http.NewRequestWithContext(ctx, http.MethodGet, address, nil))
	req.Header.Set("Authorization", "Bearer "+accessToken)
	resp, err := testbed.NoKeepAlive(nil).RoundTrip(req)
	if err != nil {
		return 0
	}
	_ = resp.Body.Close()
	return resp.StatusCode
}

func TestARejectedConfigChangesNothingInStorage(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	originalConfig := b.Site("", "allow anyone", "scopes mcp:use")
	login := b.LogIn(t, "ada", nil)
	filesBefore := b.StoredFiles()
	failingSite := siteOnBusyPort(t)

	for _, changedConfig := range []string{
		strings.Replace(originalConfig, b.Provider.Issuer(), b.Provider.Issuer()+"/mistyped", 1),
		b.Site("subject_claim oid", "allow anyone", ""),
		b.Site("", "allow sub nobody\nmax_age 1ms\naccess_token_lifetime 24h", ""),
	} {
		// Caddy starts its apps in any order, so mcp_login may or may not start before the port fails.
		for range 6 {
			if err := b.Caddy.Load(b.Config(changedConfig + failingSite)); err == nil {
				t.Fatal("the config loaded")
			}
		}
	}

	assert.Equal(t, "storage is unchanged", maps.Equal(b.StoredFiles(), filesBefore), true)
	b.Restart(originalConfig)
	b.Want(t, 200, login.PingRequest())
	login.WantRefreshOK(t)
}

func TestARequestDuringARejectedReloadEndsNoLogin(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	// Caddy opens the first site's port, and serves requests there, before it comes to the busy port.
	rejectedConfig := b.Config(b.Site("", "allow sub nobody", "scopes mcp:use") + siteOnBusyPort(t))
	logins := []*testbed.Login{b.LogIn(t, "ada", nil), b.LogIn(t, "bob", nil)}

	// Each client refreshes and calls the resource in a loop for as long as the reloads go on.
	ctx, stopClients := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	for _, login := range logins {
		clients.Go(func() {
			for ctx.Err() == nil {
				// Caddy drops some connections during a reload, so a failed request is ignored.
				response, err := login.Client.Refresh(t.Context(), login.RefreshToken, nil)
				if err == nil && response.Err() == nil {
					login.Response = response
				}
				if statusWithToken(ctx, b.Resource, login.AccessToken) == http.StatusUnauthorized {
					t.Error("a call got 401")
					return
				}
			}
		})
	}
	for range 100 {
		err := b.Caddy.Load(rejectedConfig)
		assert.Equal(t, "the config is rejected", err != nil, true)
	}
	stopClients()
	clients.Wait()

	b.Restart(b.Site("", "allow anyone", "scopes mcp:use"))
	for _, login := range logins {
		login.WantRefreshOK(t)
	}
}

func TestChangingTheProviderSuspendsLoginsUntilItIsChangedBack(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	suspended := b.LogIn(t, "ada", nil)
	revoked := b.LogIn(t, "bob", nil)
	oldProvider := b.Provider
	b.Provider = testbed.Must(mockidp.Start(mockidp.Config{RedirectURIs: oldProvider.RedirectURIs}, b.Home))
	t.Cleanup(b.Provider.Close)
	assert.Equal(t, "warnings before the change", len(b.LogLines(newProviderWarning)), 0)

	// The change gets a warning, which a restart repeats.
	configWithNewProvider := b.Site("", "allow anyone", "")
	b.Reload(configWithNewProvider)
	b.WantLog(`"level":"warn"`, newProviderWarning, oldProvider.Issuer())
	b.Restart(configWithNewProvider)
	b.WantLog(`"level":"warn"`, newProviderWarning, oldProvider.Issuer())

	// A user with the same subject at the new provider does not make the old login work.
	atNewProvider := b.LogInClient(t, suspended.Client, "ada", nil)
	b.Want(t, 200, atNewProvider.PingRequest())
	b.Want(t, 401, suspended.PingRequest())
	suspended.WantEnded(t)

	// A suspended login is not listed, but it can be revoked.
	assert.Equal(t, "the listed subjects", b.ListAllSubjects(t, 10), "id-ada")
	revocation := b.RunLoginsCommand("--revoke", "bob@example.com")
	assert.Equal(t, "the exit code", revocation.ExitCode, 0)

	b.Reload(testbed.LoginSite(oldProvider.ProviderBlock("")+"\nallow anyone", ""))
	b.Want(t, 200, suspended.PingRequest())
	suspended.WantRefreshOK(t)
	atNewProvider.WantEnded(t)
	revoked.WantEnded(t)
}

func TestAReloadReplacesNoSecretOrKeyringThatHasGoneMissing(t *testing.T) {
	t.Parallel()
	for name, secretOption := range map[string]string{
		"a generated secret":  "",
		"the config's secret": "secret a-secret-that-is-long-enough",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := testbed.StartWithLogin(t, "allow anyone\n"+secretOption)
			login := b.LogIn(t, "ada", nil)
			folders := []string{b.LoginFolder(), filepath.Join(b.Home, "caddy", "mcp_auth")}
			for _, folder := range folders {
				assert.Equal(t, "moving the folder", os.Rename(folder, folder+".away"), nil)
			}

			b.Reload(b.Site("", "allow anyone\nname Reloaded\n"+secretOption, "scopes mcp:use"))

			b.WantLog(`"level":"error"`, "it was there before", "restart Caddy")
			testbed.WantOAuthError(t, login.Refresh(t, nil), 503, "temporarily_unavailable")

			// Moving a folder back fails if Caddy has created another in its place.
			for _, folder := range folders {
				assert.Equal(t, "moving the folder back", os.Rename(folder+".away", folder), nil)
			}
			login.WantRefreshOK(t)
		})
	}
}

func TestAReloadToOtherStorageGeneratesANewSecret(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	oldLogin := b.LogIn(t, "ada", nil)

	b.GlobalOptions = "storage file_system " + t.TempDir()
	b.Reload(b.Site("", "allow anyone", ""))
	b.LogIn(t, "ada", nil).WantRefreshOK(t)

	// A client gets the same refusals after storage was lost, so the remedies must mention storage.
	b.Want(t, 401, oldLogin.PingRequest())
	line := b.WantLog(`"reason":"unknown_key"`)
	assert.Contains(t, "the log", line, "must persist")
	assert.NotContains(t, "the log", b.Caddy.Log(), "jwks_url")
	testbed.WantOAuthError(t, oldLogin.Refresh(t, nil), 401, "invalid_client")
	b.WantLog(`"reason":"unknown_client"`, "make storage persistent")
}
