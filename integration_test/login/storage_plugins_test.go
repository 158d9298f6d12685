package login

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

// startOnStoragePlugin starts a login bed whose storage imitates one of Caddy's storage plugins.
func startOnStoragePlugin(t *testing.T, plugin pluginstorage.Behavior) *testbed.LoginBed {
	t.Helper()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.GlobalOptions = "storage test_plugin " + plugin.Name
	b.Start(b.Site("", "allow anyone", "scopes mcp:use"))
	return b
}

func TestLoginsAreListedAndRevokedOnEachStoragePlugin(t *testing.T) {
	t.Parallel()
	for _, plugin := range pluginstorage.Plugins {
		t.Run(plugin.Name, func(t *testing.T) {
			t.Parallel()
			b := startOnStoragePlugin(t, plugin)
			ada := b.LogIn(t, "ada", nil)
			bob := b.LogIn(t, "bob", nil)

			list := b.RunLoginsCommand()
			assert.Contains(t, "the list", list.Stdout, "ada@example.com", "bob@example.com", "users: 2\n")

			revocation := b.RunLoginsCommand("--revoke", "ada@example.com")
			assert.Contains(t, "the output", revocation.Stdout, "logins revoked: 1, users affected: 1")
			ada.WantEnded(t)
			bob.WantRefreshOK(t)
			assert.Equal(t, "the remaining subjects", b.ListAllSubjects(t, 1), "id-bob")

			wantErrors := 0
			if plugin.LockDoesNothing {
				b.WantLog(`"level":"error"`, "locks in storage do not work", "run only one instance")
				wantErrors = 1
			}
			loggedErrors := b.LogLines(`"level":"error"`, `"logger":"http.handlers.mcp_login"`)
			assert.Equal(t, "mcp_login's errors in the log", len(loggedErrors), wantErrors)
		})
	}
}

func TestAStorageThatCannotListIsNamedInTheLogAndByTheCommand(t *testing.T) {
	t.Parallel()
	b := startOnStoragePlugin(t, pluginstorage.Unlistable)
	b.WantLog(`"level":"error"`, "listing storage does not work", "--revoke-all")
	ada := b.LogIn(t, "ada", nil)

	list := b.RunLoginsCommand()
	assert.Contains(t, "the list's error", list.Stderr, "503", "listing")

	revocationByEmail := b.RunLoginsCommand("--revoke", "ada@example.com")
	assert.Contains(t, "the revocation's error", revocationByEmail.Stderr, "503", "listing")

	// The log recommends revoking by subject, so that must work.
	revocationBySubject := b.RunLoginsCommand("--revoke", "id-ada")
	assert.Contains(t, "the output", revocationBySubject.Stdout, "logins revoked: 1")
	ada.WantEnded(t)
}
