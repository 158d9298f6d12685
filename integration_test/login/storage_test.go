package login

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// filesAddedSince returns the paths of mcp_login's files that an earlier result of StoredFiles lacks.
func filesAddedSince(b *testbed.LoginBed, before map[string]string) []string {
	var added []string
	for path := range b.StoredFiles() {
		if before[path] == "" {
			added = append(added, path)
		}
	}
	return added
}

// replaceFolderWithFile puts an empty file at a folder's path, so that every read and write below
// that path fails.
func replaceFolderWithFile(t *testing.T, folder string) {
	t.Helper()
	assert.Equal(t, "removing the folder", os.RemoveAll(folder), nil)
	assert.Equal(t, "writing a file in its place", os.WriteFile(folder, nil, 0o600), nil)
}

func TestStorageHasOneSealedRecordForEachAdmittedUser(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow email *@example.com")

	t.Run("nothing is written before a user is admitted", func(t *testing.T) {
		filesBefore := b.StoredFiles()
		assert.Equal(t, "the files for the secret and the keyring", len(filesBefore), 2)

		client := b.RegisterClient()
		b.CallbackURL(t, b.NewBrowser("ada"), client.NewFlow(nil))
		b.Provider.SetClaims("eve", mockidp.Claims{"email": "eve@other.example"})
		_ = b.WantLoginStopped("eve")
		refresh(t, client, "unknown", nil)
		revoke(t, client, "unknown", nil)

		assert.Equal(t, "storage is unchanged", maps.Equal(b.StoredFiles(), filesBefore), true)
	})

	t.Run("a user has one record, named by a digest, until the last login ends", func(t *testing.T) {
		const user = "../../outside"
		recordPath := regexp.MustCompile(`^[0-9a-f]+/users/[0-9a-f/]+$`)
		filesBefore := b.StoredFiles()

		first := b.LogIn(t, user, nil)
		second := b.LogIn(t, user, nil)
		added := filesAddedSince(b, filesBefore)
		if len(added) != 1 || !recordPath.MatchString(added[0]) {
			t.Errorf("the new files are %q", added)
		}

		logOut(t, first)
		logOut(t, second)
		assert.Equal(t, "files that are left", len(filesAddedSince(b, filesBefore)), 0)
	})

	t.Run("a user's logins are limited, and the least recently used one is evicted", func(t *testing.T) {
		const moreThanTheLimit = 70
		idle := b.LogIn(t, "many", nil)
		busy := b.LogIn(t, "many", nil)
		client := idle.Client

		for i := range moreThanTheLimit {
			b.LogInClient(t, client, "many", nil)
			if i%20 == 0 {
				busy.WantRefreshOK(t)
			}
		}
		idle.WantEnded(t)

		// Authorization codes that are never redeemed evict only each other.
		oldestFlow := b.Authorize(t, client, "many", nil)
		for range moreThanTheLimit {
			b.Authorize(t, client, "many", nil)
		}
		testbed.WantOAuthError(t, redeem(t, client, oldestFlow, nil), 400, "invalid_grant")
		busy.WantRefreshOK(t)
	})

	t.Run("a record that is altered, or copied from another user, gives no token", func(t *testing.T) {
		logInAndFindRecord := func(user string) (login *testbed.Login, path string) {
			filesBefore := b.StoredFiles()
			login = b.LogIn(t, user, nil)
			return login, filesAddedSince(b, filesBefore)[0]
		}
		login, path := logInAndFindRecord("victim")
		original := b.StoredFiles()[path]
		_, otherUsersPath := logInAndFindRecord("neighbour")
		otherUsersRecord := b.StoredFiles()[otherUsersPath]
		overwriteRecord := func(content string) {
			err := os.WriteFile(filepath.Join(b.LoginFolder(), path), []byte(content), 0o600)
			assert.Equal(t, "writing", err, nil)
		}

		for _, content := range []string{testbed.Tamper(original), otherUsersRecord, "{}"} {
			overwriteRecord(content)
			testbed.WantOAuthError(t, login.Refresh(t, nil), 503, "temporarily_unavailable")
			b.Want(t, 503, login.PingRequest())
		}
		overwriteRecord(original)
		login.WantRefreshOK(t)

		// An operator can remove a damaged record, after which the user can log in again.
		overwriteRecord("damaged")
		removal := b.CallLoginsAPI("DELETE", "subject=id-victim")
		assert.Equal(t, "the status of the removal", removal.Status, 200)
		b.LogIn(t, "victim", nil).WantRefreshOK(t)
	})

	t.Run("a revoked login's tokens are handled without taking a lock", func(t *testing.T) {
		revoked := b.LogIn(t, "ada", nil)
		active := b.LogIn(t, "ada", nil)
		logOut(t, revoked)

		replaceFolderWithFile(t, filepath.Join(b.Home, "caddy", "locks"))

		testbed.WantOAuthError(t, active.Refresh(t, nil), 503, "temporarily_unavailable")
		revoked.WantEnded(t)
		testbed.WantSuccess(t, revoke(t, revoked.Client, revoked.AccessToken, nil))
	})
}

func TestRequestsGet503WhileStorageFails(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	folder := b.LoginFolder()
	movedFolder := filepath.Join(b.Home, "away")
	login := b.LogIn(t, "ada", nil)
	client := login.Client
	unredeemed := b.Authorize(t, client, "ada", nil)
	browser := b.NewBrowser("bob")
	callbackURL := b.CallbackURL(t, browser, client.NewFlow(nil))
	wantLoginsUnavailable := func() {
		t.Helper()
		testbed.WantOAuthError(t, login.Refresh(t, nil), 503, "temporarily_unavailable")
		testbed.WantOAuthError(t, redeem(t, client, unredeemed, nil), 503, "temporarily_unavailable")
		testbed.WantOAuthError(t, revoke(t, client, login.RefreshToken, nil), 503, "temporarily_unavailable")
		b.Want(t, 503, login.PingRequest())
		assert.Equal(t, "the list's status", b.CallLoginsAPI("GET", "").Status, 503)
		assert.Equal(t, "a revocation's status", b.CallLoginsAPI("DELETE", "all=true").Status, 503)
	}

	// A volume that has disappeared looks like empty storage.
	assert.Equal(t, "moving the folder", os.Rename(folder, movedFolder), nil)
	wantLoginsUnavailable()
	assert.Equal(t, "files created in its place", len(b.StoredFiles()), 0)

	// From here on, storage returns errors.
	replaceFolderWithFile(t, folder)
	wantLoginsUnavailable()
	testbed.WantErrorPage(t, getPage(t, browser, callbackURL), 503, "storage_failed")

	// After a restart Caddy has neither the secret nor the keys, so more endpoints fail.
	b.Restart(b.Site("", "allow anyone", "scopes mcp:use"))
	b.WantLog(`"level":"error"`, "storage")
	wantLoginsUnavailable()
	testbed.WantOAuthError(t, register(t, b.NewClient(), nil), 503, "temporarily_unavailable")
	testbed.WantErrorPage(t, b.GetAuthorizePage(client, nil), 503, "storage_failed")
	b.Want(t, 503, testbed.Request{Method: "GET", Path: "/oauth/jwks"})

	// The login works again as soon as storage does.
	assert.Equal(t, "removing the file", os.Remove(folder), nil)
	assert.Equal(t, "moving the folder back", os.Rename(movedFolder, folder), nil)
	b.Want(t, 200, login.PingRequest())
	login.WantRefreshOK(t)
}

func TestClientsAndLoginsWorkOnlyUnderTheSecretThatSealedThem(t *testing.T) {
	t.Parallel()
	const (
		firstSecret  = "the-first-secret-of-this-test"
		secondSecret = "the-second-secret-of-this-test"
	)
	b := testbed.StartWithLogin(t, "allow anyone\nsecret "+firstSecret)
	login := b.LogIn(t, "ada", nil)
	assert.Equal(t, "a generated secret", b.StoredFiles()["secret.json"], "")

	// Without the option, mcp_login generates a secret.
	for _, secretOption := range []string{"secret " + secondSecret, ""} {
		b.Reload(b.Site("", "allow anyone\n"+secretOption, ""))
		testbed.WantOAuthError(t, login.Refresh(t, nil), 401, "invalid_client")
		b.Want(t, 401, login.PingRequest())

		newLogin := b.LogIn(t, "ada", nil)
		b.Want(t, 200, newLogin.PingRequest())
	}

	secretFile := b.WriteFile("secret", firstSecret)
	b.Restart(b.Site("", "allow anyone\nsecret {file."+secretFile+"}", ""))
	b.Want(t, 200, login.PingRequest())
	login.WantRefreshOK(t)

	contents := slices.Collect(maps.Values(b.StoredFiles()))
	assert.NotContains(t, "storage", strings.Join(contents, ""), firstSecret, secondSecret)
}
