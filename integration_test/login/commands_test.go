package login

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

func TestTheLoginsCommandListsAndRevokesLogins(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	// If the command ignored its flags, it would call the test's upstream and not Caddy's default
	// admin address.
	b.Env = []string{"CADDY_ADMIN=" + b.Upstream.Address}
	// run checks the command's exit code, and returns all that the command printed.
	run := func(t *testing.T, wantExitCode int, args ...string) string {
		t.Helper()
		result := b.RunLoginsCommand(args...)
		if result.ExitCode != wantExitCode {
			t.Errorf("%q: got %+v, want exit code %d", args, result, wantExitCode)
		}
		return result.Stdout + result.Stderr
	}
	assert.Equal(t, "the empty list", run(t, 0, "--json"), "{\"users\":[]}\n")

	b.Provider.SetClaims("eve", mockidp.Claims{"email": "eve\x1b[2J\u009b\nid-root@example.com"})
	ada := b.LogIn(t, "ada", nil)
	bob := b.LogIn(t, "bob", nil)
	cy := b.LogIn(t, "cy@home", nil)
	eve := b.LogIn(t, "eve", nil)

	t.Run("it prints a table or JSON, without control characters or tokens", func(t *testing.T) {
		table := run(t, 0)
		asJSON := run(t, 0, "--json", "--issuer", b.Origin)

		assert.Contains(t, "the table", table, "SUBJECT", "id-ada", "ada@example.com", "Test client", b.Resource, "users: 4")
		assert.NotContains(t, "the output", table+asJSON, "\x1b", "\u009b", "\nid-root", ada.RefreshToken, mockidp.AccessTokenPrefix)

		var printed testbed.LoginsPage
		assert.Equal(t, "decoding", json.Unmarshal([]byte(asJSON), &printed), nil)
		fromAPI := b.ListLogins(t, "")
		assert.Equal(t, "the JSON", testbed.ToJSON(printed), testbed.ToJSON(fromAPI))
	})

	t.Run("it reads the admin API's address from a config", func(t *testing.T) {
		adminAddress := strings.TrimPrefix(b.Caddy.Admin, "http://")
		path := b.WriteFile("admin.conf", "{\nadmin "+adminAddress+"\n}")

		result := b.RunCommand("", "mcp-auth", "logins", "--config", path, "--adapter", "caddyfile")

		assert.Contains(t, "the table", result.Stdout, "users: 4")
	})

	t.Run("misuse and failure revoke nothing", func(t *testing.T) {
		run(t, 2, "id-ada")
		run(t, 2, "--revoke", "")
		run(t, 2, "--revoke", "id-ada", "--revoke-all")

		output := run(t, 1, "--revoke", "nobody@example.com")
		assert.Contains(t, "the error", output, "no login", "nobody@example.com")

		output = run(t, 1, "--revoke-all", "--issuer", "https://other.example")
		assert.Contains(t, "the error", output, b.Origin)

		assert.Equal(t, "users", len(b.ListLogins(t, "").Users), 4)
	})

	for _, tc := range []struct {
		args        []string
		wantRevoked *testbed.Login
		wantOutput  string
	}{
		{[]string{"--revoke", "id-ada"}, ada, "logins revoked: 1"},
		{[]string{"--revoke", "bob@example.com", "--json"}, bob, `{"users":1,"logins":1}`},
		{[]string{"--revoke", "id-cy@home"}, cy, "logins revoked: 1"},
		{[]string{"--revoke-all"}, eve, "revoked every login"},
	} {
		t.Run(strings.Join(tc.args, " "), func(t *testing.T) {
			tc.wantRevoked.WantRefreshOK(t)

			output := run(t, 0, tc.args...)

			assert.Contains(t, "the output", output, tc.wantOutput)
			tc.wantRevoked.WantEnded(t)
		})
	}
}

func TestCheckAndExplainWorkWithALocalIssuer(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	config := b.Site("", "allow anyone\nscope write groups writers", `
		scopes mcp:use
		upstream_token provider
		policy {
			tool create_note scopes write
		}`)
	b.Start(config)
	login := b.LogIn(t, "ada", nil)

	t.Run("check passes with a token, and without one reports only that it has none", func(t *testing.T) {
		testbed.RunCheck(t, b.Bed, b.Resource, "").WantProblemsAt("token")
		testbed.RunCheck(t, b.Bed, b.Resource, login.AccessToken).WantProblemsAt()
	})

	t.Run("explain gives the decision for an access token", func(t *testing.T) {
		path := b.WriteFile("Caddyfile", b.Config(config))

		allowed, exitCode := b.RunExplain(t, path, login.AccessToken, "--tool", "whoami")
		assert.Equal(t, "the exit code for "+testbed.ToJSON(allowed), exitCode, 0)
		assert.NotContains(t, "the report", testbed.ToJSON(allowed), mockidp.AccessTokenPrefix)

		refused, exitCode := b.RunExplain(t, path, login.AccessToken, "--tool", "create_note")
		assert.Equal(t, "the exit code", exitCode, 1)
		assert.Contains(t, "the report", testbed.ToJSON(refused), "insufficient_scope")

		wronglySigned := login.AccessToken[:len(login.AccessToken)-40] + strings.Repeat("A", 40)
		_, exitCode = b.RunExplain(t, path, wronglySigned)
		assert.Equal(t, "the exit code for another signature", exitCode, 1)
	})

	t.Run("check suggests mcp_login for an issuer without client registration", func(t *testing.T) {
		b.Reload(testbed.SiteWith(protectedProxy(b.Provider.Issuer())))
		testbed.RunCheck(t, b.Bed, b.Resource, "").WantStep(report.Warning, "registration", "mcp_login")
	})
}
