package auth

import (
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestOnlyItsOwnerCanUseASession(t *testing.T) {
	t.Parallel()
	second := testbed.NewIssuer(t)
	for name, options := range map[string]string{"without a policy": "", "with a policy": "policy"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := testbed.StartProtected(t, options+"\nissuer "+second.URL)
			owner := b.Token(nil)
			id := b.BeginSession(t, owner)
			assert.NotContains(t, "the sealed ID", id, testbed.UpstreamSessionID)
			for _, method := range []string{"POST", "GET", "DELETE"} {
				b.Want(t, 200, testbed.InSession(method, owner, id))
				for _, r := range []testbed.Request{
					testbed.InSession(method, b.Token(jwt.MapClaims{"sub": "user-2"}), id),
					testbed.InSession(method, second.Token(b.Resource, nil), id),
					testbed.InSession(method, owner, testbed.UpstreamSessionID),
					testbed.InSession(method, owner, id[:len(id)-2]),
					testbed.InSession(method, owner, "v1.a."+id[5:]),
					testbed.InSession(method, owner, id, testbed.UpstreamSessionID),
					testbed.InSession(method, owner, "", testbed.UpstreamSessionID),
				} {
					assert.NotContains(t, "a 404 that must end the client's session", b.Want(t, 404, r).Body, "jsonrpc")
				}
			}

			b.Resource += "/other"
			b.Reload(testbed.Site("", options))
			b.Want(t, 404, testbed.InSession("POST", b.Token(nil), id))
		})
	}
}

func TestSessionSurvivesANewTokenAReloadAndARestart(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	id := b.BeginSession(t, b.Token(nil))
	token := b.Token(jwt.MapClaims{"jti": "refreshed", "scope": "more", "client_id": "client-2"})
	b.WantSessionWorks(t, token, id)

	b.Reload(testbed.Site("", "scopes more"))
	b.WantSessionWorks(t, token, id)

	b.Caddy.Kill()
	b.NewInstance(b.Home).Start(testbed.Site("", "")).WantSessionWorks(t, token, id)
	b.NewInstance(t.TempDir()).Start(testbed.Site("", "")).Want(t, 404, testbed.InSession("POST", token, id))
}

func TestInstancesThatStartTogetherAgreeOnTheSecret(t *testing.T) {
	t.Parallel()
	first := testbed.New(t)
	beds := []*testbed.Bed{first, first.NewInstance(first.Home), first.NewInstance(first.Home)}
	var starting sync.WaitGroup
	for _, b := range beds {
		starting.Go(func() { b.Start(testbed.Site("", "")) })
	}
	starting.Wait()
	token := first.Token(nil)
	for _, b := range beds {
		id := b.BeginSession(t, token)
		for _, other := range beds {
			other.WantSessionWorks(t, token, id)
		}
	}
}

func TestSecretOptionTakesThePlaceOfStorage(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "secret 0123456789abcdef")
	token := b.Token(nil)
	id := b.BeginSession(t, token)
	other := b.NewInstance(t.TempDir())
	other.Start(testbed.Site("", "secret {file."+other.WriteFile("secret", "\uFEFF0123456789abcdef\r\n\r\n")+"}")).WantSessionWorks(t, token, id)
	other.Reload(testbed.Site("", "secret short"))
	other.Want(t, 404, testbed.InSession("POST", token, id))
	other.WantLog(`"level":"warn"`, "secret is short")
	if _, err := os.Stat(filepath.Join(b.Home, "caddy", "mcp_auth")); err == nil {
		t.Error("a secret was stored all the same")
	}
}

func TestSessionsWorkWhenStorageCannotBeWritten(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	// Not even root can make a folder below a file.
	b.GlobalOptions = `storage file_system "` + b.WriteFile("a file", "") + `/storage"`
	validation := b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(testbed.Site("", ""))))
	assert.Equal(t, "exit code of validate", validation.Code, 0)
	assert.NotContains(t, "the output of validate", validation.Stderr, "`secret`")

	b.Start(testbed.Site("", "")).WantLog(`"level":"warn"`, "set secret")
	token := b.Token(nil)
	id := b.BeginSession(t, token)
	b.Reload(testbed.Site("", "leeway 1s"))
	b.WantSessionWorks(t, token, id)
	b.Want(t, 404, testbed.InSession("POST", b.Token(jwt.MapClaims{"sub": "user-2"}), id))
}

func TestSessionBindingOffPassesSessionIDsThrough(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "session_binding off\npolicy {\ntool * public\n}")
	assert.Equal(t, "the ID", b.BeginSession(t, b.Token(nil)), testbed.UpstreamSessionID)
	b.WantSessionWorks(t, b.Token(jwt.MapClaims{"sub": "user-2"}), testbed.UpstreamSessionID)
	// Nothing shows that the session was begun without a token.
	b.Want(t, 401, testbed.InSession("DELETE", "", testbed.UpstreamSessionID))
}

func TestCallerWithoutATokenCanUseOnlyAnonymousSessions(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy {\ntool search public\n}")
	token := b.Token(nil)
	public, bound := b.BeginSession(t, ""), b.BeginSession(t, token)
	b.WantSessionWorks(t, "", public)
	b.WantSessionWorks(t, token, public)
	b.Want(t, 404, testbed.InSession("POST", "", bound))
	b.Want(t, 404, testbed.InSession("POST", "", testbed.UpstreamSessionID))

	for _, r := range []testbed.Request{{Method: "DELETE"}, {Body: `{"jsonrpc":"2.0","id":1,"result":{}}`}} {
		b.Want(t, 401, r)
		r.Header = http.Header{testbed.SessionHeader: {bound}}
		b.Want(t, 401, r)
		r.Header = http.Header{testbed.SessionHeader: {public}}
		b.Want(t, 200, r)
	}
}
