package login

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// addedSince returns the paths of mcp_login's files that were not there before.
func addedSince(b *testbed.LoginBed, before map[string]string) []string {
	return slices.DeleteFunc(slices.Collect(maps.Keys(b.StoredFiles())), func(path string) bool { return before[path] != "" })
}

func TestStorageHasOneSealedRecordForEachAdmittedUser(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow email *@example.com")

	t.Run("nothing is written before a user is admitted", func(t *testing.T) {
		before := b.StoredFiles()
		assert.Equal(t, "has a secret and keys", len(before), 2)
		client := b.RegisterClient()
		b.CallbackURL(t, b.NewBrowser("ada"), client.Begin(nil))
		b.Provider.SetClaims("eve", mockidp.Claims{"email": "eve@other.example"})
		_ = b.WantLoginStopped("eve")
		testbed.Must(client.Refresh(t.Context(), "unknown", nil))
		testbed.Must(client.Revoke(t.Context(), "unknown", nil))
		assert.Equal(t, "storage is as it was", maps.Equal(b.StoredFiles(), before), true)
	})

	t.Run("a user has one record, under a digest, until the last login ends", func(t *testing.T) {
		const user = "../../outside"
		before := b.StoredFiles()
		logins := []*testbed.Login{b.LogIn(t, user, nil), b.LogIn(t, user, nil)}
		if added := addedSince(b, before); len(added) != 1 || !regexp.MustCompile(`^[0-9a-f]+/users/[0-9a-f/]+$`).MatchString(added[0]) {
			t.Errorf("the new files are %q", added)
		}
		for _, login := range logins {
			testbed.WantSuccess(t, testbed.Must(login.Client.Revoke(t.Context(), login.RefreshToken, nil)))
		}
		assert.Equal(t, "files that are left", len(addedSince(b, before)), 0)
	})

	t.Run("a user's logins are bounded, and the least used one goes", func(t *testing.T) {
		idle, busy := b.LogIn(t, "many", nil), b.LogIn(t, "many", nil)
		for i := range 70 {
			if b.LogInClient(t, idle.Client, "many", nil); i%20 == 0 {
				busy.WantRefreshOK(t)
			}
		}
		idle.WantEnded(t)
		// Codes that are never redeemed push out only each other.
		first := b.Authorize(t, idle.Client, "many", nil)
		for range 70 {
			b.Authorize(t, idle.Client, "many", nil)
		}
		testbed.WantOAuthError(t, testbed.Must(idle.Client.Redeem(t.Context(), first, nil)), 400, "invalid_grant")
		busy.WantRefreshOK(t)
	})

	t.Run("a record that is altered, or in another user's place, gives no token", func(t *testing.T) {
		before := b.StoredFiles()
		login := b.LogIn(t, "victim", nil)
		path := addedSince(b, before)[0]
		before = b.StoredFiles()
		b.LogIn(t, "neighbour", nil)
		write := func(content string) {
			assert.Equal(t, "writing", os.WriteFile(filepath.Join(b.LoginFolder(), path), []byte(content), 0o600), nil)
		}
		for _, content := range []string{testbed.Tamper(before[path]), b.StoredFiles()[addedSince(b, before)[0]], "{}"} {
			write(content)
			testbed.WantOAuthError(t, login.Refresh(t, nil), 503, "temporarily_unavailable")
			b.Want(t, 503, login.PingRequest())
		}
		write(before[path])
		login.WantRefreshOK(t)

		write("damaged")
		assert.Equal(t, "the status of its removal", b.CallLoginsAPI("DELETE", "subject=id-victim").Status, 200)
		b.LogIn(t, "victim", nil).WantRefreshOK(t)
	})

	t.Run("a dead token takes no lock", func(t *testing.T) {
		dead, live := b.LogIn(t, "ada", nil), b.LogIn(t, "ada", nil)
		testbed.WantSuccess(t, testbed.Must(dead.Client.Revoke(t.Context(), dead.RefreshToken, nil)))
		locks := filepath.Join(b.Home, "caddy", "locks")
		assert.Equal(t, "making locks fail", errors.Join(os.RemoveAll(locks), os.WriteFile(locks, nil, 0o600)), nil)
		testbed.WantOAuthError(t, live.Refresh(t, nil), 503, "temporarily_unavailable")
		dead.WantEnded(t)
		testbed.WantSuccess(t, testbed.Must(dead.Client.Revoke(t.Context(), dead.AccessToken, nil)))
	})
}

func TestRequestsGet503WhileStorageFails(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	folder, away := b.LoginFolder(), filepath.Join(b.Home, "away")
	login, browser := b.LogIn(t, "ada", nil), b.NewBrowser("bob")
	client := login.Client
	flow, callback := b.Authorize(t, client, "ada", nil), b.CallbackURL(t, browser, client.Begin(nil))
	wantNoVerdict := func() {
		t.Helper()
		testbed.WantOAuthError(t, login.Refresh(t, nil), 503, "temporarily_unavailable")
		testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), flow, nil)), 503, "temporarily_unavailable")
		testbed.WantOAuthError(t, testbed.Must(client.Revoke(t.Context(), login.RefreshToken, nil)), 503, "temporarily_unavailable")
		b.Want(t, 503, login.PingRequest())
		assert.Equal(t, "the list's status", b.CallLoginsAPI("GET", "").Status, 503)
		assert.Equal(t, "a revocation's status", b.CallLoginsAPI("DELETE", "all=true").Status, 503)
	}

	// A volume that has gone looks like storage with nothing in it.
	assert.Equal(t, "moving the folder", os.Rename(folder, away), nil)
	wantNoVerdict()
	assert.Equal(t, "files made in its place", len(b.StoredFiles()), 0)

	assert.Equal(t, "putting a file there", errors.Join(os.RemoveAll(folder), os.WriteFile(folder, nil, 0o600)), nil)
	wantNoVerdict()
	testbed.WantErrorPage(t, testbed.Must(browser.Get(t.Context(), callback)), 503, "storage_failed")

	b.Restart(b.Site("", "allow anyone", "scopes mcp:use"))
	b.WantLog(`"level":"error"`, "storage")
	wantNoVerdict()
	testbed.WantOAuthError(t, testbed.Must(b.NewClient().Register(t.Context(), nil)), 503, "temporarily_unavailable")
	testbed.WantErrorPage(t, b.GetAuthorizePage(client, nil), 503, "storage_failed")
	b.Want(t, 503, testbed.Request{Method: "GET", Path: "/oauth/jwks"})

	assert.Equal(t, "repairing it", errors.Join(os.Remove(folder), os.Rename(away, folder)), nil)
	b.Want(t, 200, login.PingRequest())
	login.WantRefreshOK(t)
}

func TestClientsAndLoginsWorkOnlyUnderTheSecretThatSealedThem(t *testing.T) {
	t.Parallel()
	const first, second = "the-first-secret-of-this-test", "the-second-secret-of-this-test"
	b := testbed.StartWithLogin(t, "allow anyone\nsecret "+first)
	login := b.LogIn(t, "ada", nil)
	assert.Equal(t, "a generated secret", b.StoredFiles()["secret.json"], "")

	for _, other := range []string{"secret " + second, ""} {
		b.Reload(b.Site("", "allow anyone\n"+other, ""))
		testbed.WantOAuthError(t, login.Refresh(t, nil), 401, "invalid_client")
		b.Want(t, 401, login.PingRequest())
		b.Want(t, 200, b.LogIn(t, "ada", nil).PingRequest())
	}

	b.Restart(b.Site("", "allow anyone\nsecret {file."+b.WriteFile("secret", first)+"}", ""))
	b.Want(t, 200, login.PingRequest())
	login.WantRefreshOK(t)
	assert.NotContains(t, "storage", strings.Join(slices.Collect(maps.Values(b.StoredFiles())), ""), first, second)
}

func TestAConfidentialClientWorksAcrossInstancesOnASharedFolder(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nrecheck 0s")
	other := b.StartSecondInstance(b.Site("", "allow anyone\nrecheck 0s", "scopes mcp:use"))
	client := b.NewClient()
	testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), map[string]any{"token_endpoint_auth_method": "client_secret_basic"})))
	there := *client
	there.Issuer = other.Origin
	clients := []*loginclient.Client{client, &there}

	t.Run("each step may come to another instance", func(t *testing.T) {
		login := (&testbed.Login{Client: client, Reply: testbed.WantSuccess(t, testbed.Must(client.Redeem(t.Context(), b.Authorize(t, &there, "ada", nil), nil)))}).AtInstance(other)
		other.Want(t, 200, login.PingRequest())
		login.WantRefreshOK(t)
		b.Want(t, 200, login.PingRequest())
	})

	t.Run("a code works once", func(t *testing.T) {
		flow, successes := b.Authorize(t, client, "bob", nil), 0
		for _, reply := range runConcurrently(6, func(i int) *loginclient.Reply { return testbed.Must(clients[i%2].Redeem(t.Context(), flow, nil)) }) {
			if reply.Err() == nil {
				successes++
				(&testbed.Login{Client: client, Reply: reply}).WantEnded(t)
			} else {
				testbed.WantOAuthError(t, reply, 400, "invalid_grant")
			}
		}
		assert.Equal(t, "successes", successes, 1)
	})

	t.Run("refreshes at once converge, with one writer", func(t *testing.T) {
		token := b.LogInClient(t, client, "cy", nil).RefreshToken
		replies := runConcurrently(6, func(i int) *loginclient.Reply { return testbed.Must(clients[i%2].Refresh(t.Context(), token, nil)) })
		for _, reply := range replies {
			assert.Equal(t, "the refresh token", testbed.WantSuccess(t, reply).RefreshToken, replies[0].RefreshToken)
		}
		assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.Reuses(), 0)
	})
}
