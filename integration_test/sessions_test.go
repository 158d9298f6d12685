package integration

import (
	"cmp"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

const SessionHeader, UpstreamSessionID = "Mcp-Session-Id", "the-upstream's-own-ID"

// SessionServer starts a session, or echoes the one that it is given.
var SessionServer = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	w.Header().Set(SessionHeader, cmp.Or(r.Header.Get(SessionHeader), UpstreamSessionID))
	RespondJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)(w, r)
})

func (b *Bed) BeginSession(t *testing.T, token string) string {
	t.Helper()
	b.Upstream.SetHandler(SessionServer)
	return b.Want(t, 200, Request{Token: token}).Header.Get(SessionHeader)
}

func InSession(method, token string, ids ...string) Request {
	return Request{Method: method, Token: token, Header: http.Header{SessionHeader: ids}}
}

func (b *Bed) WantSessionWorks(t *testing.T, token, id string) {
	t.Helper()
	Equal(t, "the echoed ID", b.Want(t, 200, InSession("POST", token, id)).Header.Get(SessionHeader), id)
	Equal(t, "the upstream's ID", b.Upstream.LastRequest().Header.Get(SessionHeader), UpstreamSessionID)
}

// NewInstance is another Caddy for the same resource, issuer and upstream.
func (b *Bed) NewInstance(home string) *Bed {
	other := *b
	other.Home, other.Port, other.Client = home, FreePort(b.T), NewPlainClient()
	other.Origin = "http://127.0.0.1:" + other.Port
	return &other
}

func TestASessionIsItsOwnersAlone(t *testing.T) {
	t.Parallel()
	second := NewIssuer(t)
	for name, options := range map[string]string{"without a policy": "", "with a policy": "policy"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := StartProtected(t, options+"\nissuer "+second.URL)
			owner := b.Token(nil)
			id := b.BeginSession(t, owner)
			NotContains(t, "the sealed ID", id, UpstreamSessionID)
			for _, method := range []string{"POST", "GET", "DELETE"} {
				b.Want(t, 200, InSession(method, owner, id))
				for _, r := range []Request{
					InSession(method, b.Token(jwt.MapClaims{"sub": "user-2"}), id),
					InSession(method, second.Token(b.Resource, nil), id),
					InSession(method, owner, UpstreamSessionID),
					InSession(method, owner, id[:len(id)-2]),
					InSession(method, owner, "v1.a."+id[5:]),
					InSession(method, owner, id, UpstreamSessionID),
					InSession(method, owner, "", UpstreamSessionID),
				} {
					NotContains(t, "a 404 that must end the client's session", b.Want(t, 404, r).Body, "jsonrpc")
				}
			}

			b.Resource += "/other"
			b.Reload(Site("", options))
			b.Want(t, 404, InSession("POST", b.Token(nil), id))
		})
	}
}

func TestASessionOutlivesTokenConfigAndProcess(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "")
	id := b.BeginSession(t, b.Token(nil))
	token := b.Token(jwt.MapClaims{"jti": "refreshed", "scope": "more", "client_id": "client-2"})
	b.WantSessionWorks(t, token, id)

	b.Reload(Site("", "scopes more"))
	b.WantSessionWorks(t, token, id)

	b.Caddy.Kill()
	b.NewInstance(b.Home).Start(Site("", "")).WantSessionWorks(t, token, id)
	b.NewInstance(t.TempDir()).Start(Site("", "")).Want(t, 404, InSession("POST", token, id))
}

func TestInstancesThatStartTogetherAgreeOnTheSecret(t *testing.T) {
	t.Parallel()
	first := New(t)
	beds := []*Bed{first, first.NewInstance(first.Home), first.NewInstance(first.Home)}
	var starting sync.WaitGroup
	for _, b := range beds {
		starting.Go(func() { b.Start(Site("", "")) })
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
	b := StartProtected(t, "secret 0123456789abcdef")
	token := b.Token(nil)
	id := b.BeginSession(t, token)
	other := b.NewInstance(t.TempDir())
	other.Start(Site("", "secret {file."+other.WriteFile("secret", "\uFEFF0123456789abcdef\r\n\r\n")+"}")).WantSessionWorks(t, token, id)
	other.Reload(Site("", "secret short"))
	other.Want(t, 404, InSession("POST", token, id))
	other.WantLog(`"level":"warn"`, "secret is short")
	if _, err := os.Stat(filepath.Join(b.Home, "caddy", "mcp_auth")); err == nil {
		t.Error("a secret was stored all the same")
	}
}

func TestStorageThatCannotBeWritten(t *testing.T) {
	t.Parallel()
	b := New(t)
	// Not even root can make a folder below a file.
	b.GlobalOptions = `storage file_system "` + b.WriteFile("a file", "") + `/storage"`
	validation := b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(Site("", ""))))
	Equal(t, "exit code of validate", validation.Code, 0)
	NotContains(t, "the output of validate", validation.Stderr, "`secret`")

	b.Start(Site("", "")).WantLog(`"level":"warn"`, "set secret")
	token := b.Token(nil)
	id := b.BeginSession(t, token)
	b.Reload(Site("", "leeway 1s"))
	b.WantSessionWorks(t, token, id)
	b.Want(t, 404, InSession("POST", b.Token(jwt.MapClaims{"sub": "user-2"}), id))
}

func TestSessionBindingOff(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "session_binding off\npolicy {\ntool * public\n}")
	Equal(t, "the ID", b.BeginSession(t, b.Token(nil)), UpstreamSessionID)
	b.WantSessionWorks(t, b.Token(jwt.MapClaims{"sub": "user-2"}), UpstreamSessionID)
	// Nothing shows that the session was begun without a token.
	b.Want(t, 401, InSession("DELETE", "", UpstreamSessionID))
}

func TestASessionBegunWithoutAToken(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "policy {\ntool search public\n}")
	token := b.Token(nil)
	public, bound := b.BeginSession(t, ""), b.BeginSession(t, token)
	b.WantSessionWorks(t, "", public)
	b.WantSessionWorks(t, token, public)
	b.Want(t, 404, InSession("POST", "", bound))
	b.Want(t, 404, InSession("POST", "", UpstreamSessionID))

	for _, r := range []Request{{Method: "DELETE"}, {Body: `{"jsonrpc":"2.0","id":1,"result":{}}`}} {
		b.Want(t, 401, r)
		r.Header = http.Header{SessionHeader: {bound}}
		b.Want(t, 401, r)
		r.Header = http.Header{SessionHeader: {public}}
		b.Want(t, 200, r)
	}
}
