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

func TestARejectedConfigChangesNothingInStorage(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	good := b.Site("", "allow anyone", "scopes mcp:use")
	login, stored := b.LogIn(t, "ada", nil), b.StoredFiles()
	busy := testbed.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = busy.Close() }()
	onBusyPort := "\nhttp://" + busy.Addr().String() + " {\nrespond ok\n}"

	for _, mistake := range []string{
		strings.Replace(good, b.Provider.Issuer(), b.Provider.Issuer()+"/mistyped", 1),
		b.Site("subject_claim oid", "allow anyone", ""),
		b.Site("", "allow sub nobody\nmax_age 1ms\naccess_token_lifetime 24h", ""),
	} {
		// Caddy starts its apps in any order, so mcp_login may or may not start before the port fails.
		for range 6 {
			if b.Caddy.Load(b.Config(mistake+onBusyPort)) == nil {
				t.Fatal("the config loaded")
			}
		}
	}
	assert.Equal(t, "storage is as it was", maps.Equal(b.StoredFiles(), stored), true)
	b.Restart(good)
	b.Want(t, 200, login.PingRequest())
	login.WantRefreshOK(t)
}

func TestARequestDuringARejectedReloadEndsNoLogin(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	busy := testbed.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = busy.Close() }()
	// Caddy opens the first port, and answers on it, before it comes to the busy one.
	rejected := b.Config(b.Site("", "allow sub nobody", "scopes mcp:use") + "\nhttp://" + busy.Addr().String() + " {\nrespond ok\n}")

	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	logins := []*testbed.Login{b.LogIn(t, "ada", nil), b.LogIn(t, "bob", nil)}
	for _, login := range logins {
		clients.Go(func() {
			for ctx.Err() == nil {
				// Caddy drops some connections in a reload, so those errors do not count.
				if reply, err := login.Client.Refresh(t.Context(), login.RefreshToken, nil); err == nil && reply.Err() == nil {
					login.Reply = reply
				}
				if statusOfCall(ctx, b.Resource, login.AccessToken) == http.StatusUnauthorized {
					t.Error("a call got 401")
					return
				}
			}
		})
	}
	for range 100 {
		assert.Equal(t, "the config is rejected", b.Caddy.Load(rejected) != nil, true)
	}
	stop()
	clients.Wait()
	b.Restart(b.Site("", "allow anyone", "scopes mcp:use"))
	for _, login := range logins {
		login.WantRefreshOK(t)
	}
}

// statusOfCall returns 0 if the request fails.
func statusOfCall(ctx context.Context, address, accessToken string) int {
	req := testbed.Must(http.NewRequestWithContext(ctx, http.MethodGet, address, nil))
	req.Header.Set("Authorization", "Bearer "+accessToken)
	resp, err := testbed.NoKeepAlive(nil).RoundTrip(req)
	if err != nil {
		return 0
	}
	_ = resp.Body.Close()
	return resp.StatusCode
}

func TestChangingTheProviderSuspendsLoginsUntilItIsChangedBack(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	login, revoked := b.LogIn(t, "ada", nil), b.LogIn(t, "bob", nil)
	first := b.Provider
	b.Provider = testbed.Must(mockidp.Start(mockidp.Config{RedirectURIs: first.RedirectURIs}, b.Home))
	t.Cleanup(b.Provider.Close)
	assert.Equal(t, "warnings before the change", len(b.LogLines(newProviderWarning)), 0)

	second := b.Site("", "allow anyone", "")
	b.Reload(second)
	b.WantLog(`"level":"warn"`, newProviderWarning, first.Issuer())
	b.Restart(second)
	b.WantLog(`"level":"warn"`, newProviderWarning, first.Issuer())

	namesake := b.LogInClient(t, login.Client, "ada", nil) // This user has the same subject there.
	b.Want(t, 200, namesake.PingRequest())
	b.Want(t, 401, login.PingRequest())
	login.WantEnded(t)
	assert.Equal(t, "the listed subjects", b.ListAllSubjects(t, 10), "id-ada")
	assert.Equal(t, "the exit code", b.RunLoginsCommand("--revoke", "bob@example.com").Code, 0)

	b.Reload(testbed.LoginSite(first.Block("")+"\nallow anyone", ""))
	b.Want(t, 200, login.PingRequest())
	login.WantRefreshOK(t)
	namesake.WantEnded(t)
	revoked.WantEnded(t)
}

func TestAReloadReplacesNoSecretOrKeyringThatHasGoneMissing(t *testing.T) {
	t.Parallel()
	for name, option := range map[string]string{"a generated secret": "", "the config's secret": "secret a-secret-that-is-long-enough"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := testbed.StartWithLogin(t, "allow anyone\n"+option)
			login := b.LogIn(t, "ada", nil)
			folders := []string{b.LoginFolder(), filepath.Join(b.Home, "caddy", "mcp_auth")}
			for _, folder := range folders {
				assert.Equal(t, "moving the folder", os.Rename(folder, folder+".away"), nil)
			}
			b.Reload(b.Site("", "allow anyone\nname Reloaded\n"+option, "scopes mcp:use"))
			b.WantLog(`"level":"error"`, "it was there before", "restart Caddy")
			testbed.WantOAuthError(t, login.Refresh(t, nil), 503, "temporarily_unavailable")
			for _, folder := range folders {
				assert.Equal(t, "putting it back where nothing was made", os.Rename(folder+".away", folder), nil)
			}
			login.WantRefreshOK(t)
		})
	}
}

func TestAReloadToOtherStorageGeneratesANewSecret(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	old := b.LogIn(t, "ada", nil)
	b.GlobalOptions = "storage file_system " + t.TempDir()
	b.Reload(b.Site("", "allow anyone", ""))
	b.LogIn(t, "ada", nil).WantRefreshOK(t)

	// This is also what a client meets after storage was lost.
	b.Want(t, 401, old.PingRequest())
	assert.Contains(t, "the log", b.WantLog(`"reason":"unknown_key"`), "must persist")
	assert.NotContains(t, "the log", b.Caddy.Log(), "jwks_url")
	testbed.WantOAuthError(t, old.Refresh(t, nil), 401, "invalid_client")
	b.WantLog(`"reason":"unknown_client"`, "make storage persist")
}
