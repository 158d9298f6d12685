package integration

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

// withLoginOnPlugin starts a login bed whose storage behaves as a plugin does.
func withLoginOnPlugin(t *testing.T, behavior pluginstorage.Behavior) *loginBed {
	t.Helper()
	b := newLoginBed(t, mockidp.OIDC)
	b.globals = "storage test_plugin " + behavior.Name
	b.start(b.site("", "allow anyone", "scopes mcp:use"))
	return b
}

func TestLoginsAreListedAndRevokedOnEachStoragePlugin(t *testing.T) {
	t.Parallel()
	for _, behavior := range pluginstorage.Plugins {
		t.Run(behavior.Name, func(t *testing.T) {
			t.Parallel()
			b := withLoginOnPlugin(t, behavior)
			ada := b.hold(t, "ada", nil)
			bob := b.hold(t, "bob", nil)
			contains(t, "the list", b.loginsCommand().stdout, "ada@example.com", "bob@example.com", "users: 2\n")

			contains(t, "the answer", b.loginsCommand("--revoke", "ada@example.com").stdout, "ended logins: 1, of users: 1")
			ada.hasEnded(t)
			bob.goesOn(t)
			equal(t, "the users that are left", b.pagedSubjects(t, 1), "id-bob")

			wantErrors := 0
			if behavior.LockDoesNothing {
				b.wantLog(`"level":"error"`, "locks in storage do not work", "run only one instance")
				wantErrors = 1
			}
			equal(t, "mcp_login's errors in the log", len(b.logLines(`"level":"error"`, `"logger":"http.handlers.mcp_login"`)), wantErrors)
		})
	}
}

func TestAStorageThatCannotListIsNamedInTheLogAndByTheCommand(t *testing.T) {
	t.Parallel()
	b := withLoginOnPlugin(t, pluginstorage.Unlistable)
	b.wantLog(`"level":"error"`, "listing storage does not work", "--revoke-all")
	ada := b.hold(t, "ada", nil)
	contains(t, "the list's error", b.loginsCommand().stderr, "503", "listing")
	contains(t, "the revocation's error", b.loginsCommand("--revoke", "ada@example.com").stderr, "503", "listing")

	// The log recommends this, so it must work.
	contains(t, "the answer", b.loginsCommand("--revoke", "id-ada").stdout, "ended logins: 1")
	ada.hasEnded(t)
}
