package login

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

// withLoginOnPlugin starts a login bed whose storage behaves as a plugin does.
func withLoginOnPlugin(t *testing.T, behavior pluginstorage.Behavior) *testbed.LoginBed {
	t.Helper()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.GlobalOptions = "storage test_plugin " + behavior.Name
	b.Start(b.Site("", "allow anyone", "scopes mcp:use"))
	return b
}

func TestLoginsAreListedAndRevokedOnEachStoragePlugin(t *testing.T) {
	t.Parallel()
	for _, behavior := range pluginstorage.Plugins {
		t.Run(behavior.Name, func(t *testing.T) {
			t.Parallel()
			b := withLoginOnPlugin(t, behavior)
			ada := b.LogIn(t, "ada", nil)
			bob := b.LogIn(t, "bob", nil)
			assert.Contains(t, "the list", b.RunLoginsCommand().Stdout, "ada@example.com", "bob@example.com", "users: 2\n")

			assert.Contains(t, "the answer", b.RunLoginsCommand("--revoke", "ada@example.com").Stdout, "ended logins: 1, of users: 1")
			ada.WantEnded(t)
			bob.WantRefreshOK(t)
			assert.Equal(t, "the users that are left", b.ListAllSubjects(t, 1), "id-bob")

			wantErrors := 0
			if behavior.LockDoesNothing {
				b.WantLog(`"level":"error"`, "locks in storage do not work", "run only one instance")
				wantErrors = 1
			}
			assert.Equal(t, "mcp_login's errors in the log", len(b.LogLines(`"level":"error"`, `"logger":"http.handlers.mcp_login"`)), wantErrors)
		})
	}
}

func TestAStorageThatCannotListIsNamedInTheLogAndByTheCommand(t *testing.T) {
	t.Parallel()
	b := withLoginOnPlugin(t, pluginstorage.Unlistable)
	b.WantLog(`"level":"error"`, "listing storage does not work", "--revoke-all")
	ada := b.LogIn(t, "ada", nil)
	assert.Contains(t, "the list's error", b.RunLoginsCommand().Stderr, "503", "listing")
	assert.Contains(t, "the revocation's error", b.RunLoginsCommand("--revoke", "ada@example.com").Stderr, "503", "listing")

	// The log recommends this, so it must work.
	assert.Contains(t, "the answer", b.RunLoginsCommand("--revoke", "id-ada").Stdout, "ended logins: 1")
	ada.WantEnded(t)
}
