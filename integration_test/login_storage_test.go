package integration

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// addedSince returns the paths of mcp_login's files that were not there before.
func addedSince(b *loginBed, before map[string]string) []string {
	return slices.DeleteFunc(slices.Collect(maps.Keys(b.storedLogins())), func(path string) bool { return before[path] != "" })
}

func TestLoginStorage(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow email *@example.com")

	t.Run("nothing is written before a user is admitted", func(t *testing.T) {
		before := b.storedLogins()
		equal(t, "has a secret and keys", len(before), 2)
		client := b.registered()
		b.upToCallback(t, b.browser("ada"), client.Begin(nil))
		b.idp.SetClaims("eve", mockidp.Claims{"email": "eve@other.example"})
		_ = b.stoppedAt("eve")
		must(client.Refresh(t.Context(), "unknown", nil))
		must(client.Revoke(t.Context(), "unknown", nil))
		equal(t, "storage is as it was", maps.Equal(b.storedLogins(), before), true)
	})

	t.Run("a user has one record, under a digest, until the last login ends", func(t *testing.T) {
		const user = "../../outside"
		before := b.storedLogins()
		logins := []*heldLogin{b.hold(t, user, nil), b.hold(t, user, nil)}
		if added := addedSince(b, before); len(added) != 1 || !regexp.MustCompile(`^[0-9a-f]+/users/[0-9a-f/]+$`).MatchString(added[0]) {
			t.Errorf("the new files are %q", added)
		}
		for _, login := range logins {
			granted(t, must(login.client.Revoke(t.Context(), login.RefreshToken, nil)))
		}
		equal(t, "files that are left", len(addedSince(b, before)), 0)
	})

	t.Run("a user's logins are bounded, and the least used one goes", func(t *testing.T) {
		idle, busy := b.hold(t, "many", nil), b.hold(t, "many", nil)
		for i := range 70 {
			if b.holdWith(t, idle.client, "many", nil); i%20 == 0 {
				busy.goesOn(t)
			}
		}
		idle.hasEnded(t)
		// Codes that are never redeemed push out only each other.
		first := b.codeFor(t, idle.client, "many", nil)
		for range 70 {
			b.codeFor(t, idle.client, "many", nil)
		}
		wantOAuthError(t, must(idle.client.Redeem(t.Context(), first, nil)), 400, "invalid_grant")
		busy.goesOn(t)
	})

	t.Run("a record that is altered, or in another user's place, gives no token", func(t *testing.T) {
		before := b.storedLogins()
		login := b.hold(t, "victim", nil)
		path := addedSince(b, before)[0]
		before = b.storedLogins()
		b.hold(t, "neighbour", nil)
		write := func(content string) {
			equal(t, "writing", os.WriteFile(filepath.Join(b.loginFolder(), path), []byte(content), 0o600), nil)
		}
		for _, content := range []string{oneLetterOff(before[path]), b.storedLogins()[addedSince(b, before)[0]], "{}"} {
			write(content)
			wantOAuthError(t, login.try(t, nil), 503, "temporarily_unavailable")
			b.want(t, 503, login.ping())
		}
		write(before[path])
		login.goesOn(t)

		write("damaged")
		equal(t, "the status of its removal", b.askLogins("DELETE", "subject=id-victim").status, 200)
		b.hold(t, "victim", nil).goesOn(t)
	})

	t.Run("a dead token takes no lock", func(t *testing.T) {
		dead, live := b.hold(t, "ada", nil), b.hold(t, "ada", nil)
		granted(t, must(dead.client.Revoke(t.Context(), dead.RefreshToken, nil)))
		locks := filepath.Join(b.home, "caddy", "locks")
		equal(t, "making locks fail", errors.Join(os.RemoveAll(locks), os.WriteFile(locks, nil, 0o600)), nil)
		wantOAuthError(t, live.try(t, nil), 503, "temporarily_unavailable")
		dead.hasEnded(t)
		granted(t, must(dead.client.Revoke(t.Context(), dead.AccessToken, nil)))
	})
}

func TestLoginAnswers503WhileStorageFails(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	folder, away := b.loginFolder(), filepath.Join(b.home, "away")
	login, browser := b.hold(t, "ada", nil), b.browser("bob")
	client := login.client
	flow, callback := b.codeFor(t, client, "ada", nil), b.upToCallback(t, browser, client.Begin(nil))
	wantNoVerdict := func() {
		t.Helper()
		wantOAuthError(t, login.try(t, nil), 503, "temporarily_unavailable")
		wantOAuthError(t, must(client.Redeem(t.Context(), flow, nil)), 503, "temporarily_unavailable")
		wantOAuthError(t, must(client.Revoke(t.Context(), login.RefreshToken, nil)), 503, "temporarily_unavailable")
		b.want(t, 503, login.ping())
		equal(t, "the list's status", b.askLogins("GET", "").status, 503)
		equal(t, "a revocation's status", b.askLogins("DELETE", "all=true").status, 503)
	}

	// A volume that has gone looks like storage with nothing in it.
	equal(t, "moving the folder", os.Rename(folder, away), nil)
	wantNoVerdict()
	equal(t, "files made in its place", len(b.storedLogins()), 0)

	equal(t, "putting a file there", errors.Join(os.RemoveAll(folder), os.WriteFile(folder, nil, 0o600)), nil)
	wantNoVerdict()
	wantErrorPage(t, must(browser.Get(t.Context(), callback)), 503, "storage_failed")

	b.restart(b.site("", "allow anyone", "scopes mcp:use"))
	b.wantLog(`"level":"error"`, "storage")
	wantNoVerdict()
	wantOAuthError(t, must(b.newClient().Register(t.Context(), nil)), 503, "temporarily_unavailable")
	wantErrorPage(t, b.firstPage(client, nil), 503, "storage_failed")
	b.want(t, 503, request{method: "GET", path: "/oauth/jwks"})

	equal(t, "repairing it", errors.Join(os.Remove(folder), os.Rename(away, folder)), nil)
	b.want(t, 200, login.ping())
	login.goesOn(t)
}

func TestLoginSecretDecidesWhatIsKnown(t *testing.T) {
	t.Parallel()
	const first, second = "the-first-secret-of-this-test", "the-second-secret-of-this-test"
	b := withLogin(t, "allow anyone\nsecret "+first)
	login := b.hold(t, "ada", nil)
	equal(t, "a generated secret", b.storedLogins()["secret.json"], "")

	for _, other := range []string{"secret " + second, ""} {
		b.reload(b.site("", "allow anyone\n"+other, ""))
		wantOAuthError(t, login.try(t, nil), 401, "invalid_client")
		b.want(t, 401, login.ping())
		b.want(t, 200, b.hold(t, "ada", nil).ping())
	}

	b.restart(b.site("", "allow anyone\nsecret {file."+b.file("secret", first)+"}", ""))
	b.want(t, 200, login.ping())
	login.goesOn(t)
	lacks(t, "storage", strings.Join(slices.Collect(maps.Values(b.storedLogins())), ""), first, second)
}

func TestLoginWorksAcrossInstancesOnASharedFolder(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone\nrecheck 0s")
	other := b.beside(b.site("", "allow anyone\nrecheck 0s", "scopes mcp:use"))
	client := b.newClient()
	granted(t, must(client.Register(t.Context(), map[string]any{"token_endpoint_auth_method": "client_secret_basic"})))
	there := *client
	there.Issuer = other.origin
	clients := []*loginclient.Client{client, &there}

	t.Run("each step may come to another instance", func(t *testing.T) {
		login := (&heldLogin{client, granted(t, must(client.Redeem(t.Context(), b.codeFor(t, &there, "ada", nil), nil)))}).at(other)
		other.want(t, 200, login.ping())
		login.goesOn(t)
		b.want(t, 200, login.ping())
	})

	t.Run("a code works once", func(t *testing.T) {
		flow, successes := b.codeFor(t, client, "bob", nil), 0
		for _, reply := range allAtOnce(6, func(i int) *loginclient.Reply { return must(clients[i%2].Redeem(t.Context(), flow, nil)) }) {
			if reply.Err() == nil {
				successes++
				(&heldLogin{client, reply}).hasEnded(t)
			} else {
				wantOAuthError(t, reply, 400, "invalid_grant")
			}
		}
		equal(t, "successes", successes, 1)
	})

	t.Run("refreshes at once converge, with one writer", func(t *testing.T) {
		token := b.holdWith(t, client, "cy", nil).RefreshToken
		replies := allAtOnce(6, func(i int) *loginclient.Reply { return must(clients[i%2].Refresh(t.Context(), token, nil)) })
		for _, reply := range replies {
			equal(t, "the refresh token", granted(t, reply).RefreshToken, replies[0].RefreshToken)
		}
		equal(t, "refresh tokens that the provider saw twice", b.idp.Reuses(), 0)
	})
}
