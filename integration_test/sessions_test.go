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

const sessionHeader, upstreamSession = "Mcp-Session-Id", "the-upstream's-own-ID"

// sessionServer starts a session, or echoes the one that it is given.
var sessionServer = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	w.Header().Set(sessionHeader, cmp.Or(r.Header.Get(sessionHeader), upstreamSession))
	answerJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)(w, r)
})

func (b *bed) beginSession(t *testing.T, token string) string {
	t.Helper()
	b.upstream.serve(sessionServer)
	return b.want(t, 200, request{token: token}).header.Get(sessionHeader)
}

func inSession(method, token string, ids ...string) request {
	return request{method: method, token: token, header: http.Header{sessionHeader: ids}}
}

func (b *bed) wantSessionWorks(t *testing.T, token, id string) {
	t.Helper()
	equal(t, "the echoed ID", b.want(t, 200, inSession("POST", token, id)).header.Get(sessionHeader), id)
	equal(t, "the upstream's ID", b.upstream.last().header.Get(sessionHeader), upstreamSession)
}

// sibling is another Caddy for the same resource, issuer and upstream.
func (b *bed) sibling(home string) *bed {
	other := *b
	other.home, other.port, other.client = home, freePort(b.t), newPlainClient()
	other.origin = "http://127.0.0.1:" + other.port
	return &other
}

func TestASessionIsItsOwnersAlone(t *testing.T) {
	t.Parallel()
	second := newIssuer(t)
	for name, options := range map[string]string{"without a policy": "", "with a policy": "policy"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := protected(t, options+"\nissuer "+second.url)
			owner := b.token(nil)
			id := b.beginSession(t, owner)
			lacks(t, "the sealed ID", id, upstreamSession)
			for _, method := range []string{"POST", "GET", "DELETE"} {
				b.want(t, 200, inSession(method, owner, id))
				for _, r := range []request{
					inSession(method, b.token(jwt.MapClaims{"sub": "user-2"}), id),
					inSession(method, second.token(b.resource, nil), id),
					inSession(method, owner, upstreamSession),
					inSession(method, owner, id[:len(id)-2]),
					inSession(method, owner, "v1.a."+id[5:]),
					inSession(method, owner, id, upstreamSession),
					inSession(method, owner, "", upstreamSession),
				} {
					lacks(t, "a 404 that must end the client's session", b.want(t, 404, r).body, "jsonrpc")
				}
			}

			b.resource += "/other"
			b.reload(site("", options))
			b.want(t, 404, inSession("POST", b.token(nil), id))
		})
	}
}

func TestASessionOutlivesTokenConfigAndProcess(t *testing.T) {
	t.Parallel()
	b := protected(t, "")
	id := b.beginSession(t, b.token(nil))
	token := b.token(jwt.MapClaims{"jti": "refreshed", "scope": "more", "client_id": "client-2"})
	b.wantSessionWorks(t, token, id)

	b.reload(site("", "scopes more"))
	b.wantSessionWorks(t, token, id)

	b.caddy.Kill()
	b.sibling(b.home).start(site("", "")).wantSessionWorks(t, token, id)
	b.sibling(t.TempDir()).start(site("", "")).want(t, 404, inSession("POST", token, id))
}

func TestInstancesThatStartTogetherAgreeOnTheSecret(t *testing.T) {
	t.Parallel()
	first := newBed(t)
	beds := []*bed{first, first.sibling(first.home), first.sibling(first.home)}
	var starting sync.WaitGroup
	for _, b := range beds {
		starting.Go(func() { b.start(site("", "")) })
	}
	starting.Wait()
	token := first.token(nil)
	for _, b := range beds {
		id := b.beginSession(t, token)
		for _, other := range beds {
			other.wantSessionWorks(t, token, id)
		}
	}
}

func TestSecretOptionTakesThePlaceOfStorage(t *testing.T) {
	t.Parallel()
	b := protected(t, "secret 0123456789abcdef")
	token := b.token(nil)
	id := b.beginSession(t, token)
	other := b.sibling(t.TempDir())
	other.start(site("", "secret {file."+other.file("secret", "\uFEFF0123456789abcdef\r\n\r\n")+"}")).wantSessionWorks(t, token, id)
	other.reload(site("", "secret short"))
	other.want(t, 404, inSession("POST", token, id))
	other.wantLog(`"level":"warn"`, "secret is short")
	if _, err := os.Stat(filepath.Join(b.home, "caddy", "mcp_auth")); err == nil {
		t.Error("a secret was stored all the same")
	}
}

func TestStorageThatCannotBeWritten(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	// Not even root can make a folder below a file.
	b.globals = `storage file_system "` + b.file("a file", "") + `/storage"`
	validation := b.command("", "validate", "--config", b.file("Caddyfile", b.config(site("", ""))))
	equal(t, "exit code of validate", validation.code, 0)
	lacks(t, "the output of validate", validation.stderr, "`secret`")

	b.start(site("", "")).wantLog(`"level":"warn"`, "set secret")
	token := b.token(nil)
	id := b.beginSession(t, token)
	b.reload(site("", "leeway 1s"))
	b.wantSessionWorks(t, token, id)
	b.want(t, 404, inSession("POST", b.token(jwt.MapClaims{"sub": "user-2"}), id))
}

func TestSessionBindingOff(t *testing.T) {
	t.Parallel()
	b := protected(t, "session_binding off\npolicy {\ntool * public\n}")
	equal(t, "the ID", b.beginSession(t, b.token(nil)), upstreamSession)
	b.wantSessionWorks(t, b.token(jwt.MapClaims{"sub": "user-2"}), upstreamSession)
	// Nothing shows that the session was begun without a token.
	b.want(t, 401, inSession("DELETE", "", upstreamSession))
}

func TestASessionBegunWithoutAToken(t *testing.T) {
	t.Parallel()
	b := protected(t, "policy {\ntool search public\n}")
	token := b.token(nil)
	public, bound := b.beginSession(t, ""), b.beginSession(t, token)
	b.wantSessionWorks(t, "", public)
	b.wantSessionWorks(t, token, public)
	b.want(t, 404, inSession("POST", "", bound))
	b.want(t, 404, inSession("POST", "", upstreamSession))

	for _, r := range []request{{method: "DELETE"}, {body: `{"jsonrpc":"2.0","id":1,"result":{}}`}} {
		b.want(t, 401, r)
		r.header = http.Header{sessionHeader: {bound}}
		b.want(t, 401, r)
		r.header = http.Header{sessionHeader: {public}}
		b.want(t, 200, r)
	}
}
