package released

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

const secretFixture = "storage/mcp_auth/secret.json"

// recordedSession is an ID that a release sealed for releasedResource and releasedIssuer.
type recordedSession struct {
	Secret   string `json:"secret,omitempty"`  // the option, or none for the one in storage
	Subject  string `json:"subject,omitempty"` // none if it was begun without a token
	Upstream string `json:"upstream"`
	Sealed   string `json:"sealed"`
}

func TestReleasedSessionsOpen(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, r releaseFolder) {
		if r.shouldRecord("sessions.json") && r.shouldRecord(secretFixture) {
			recordSessions(t, r)
		}
		var sessions []recordedSession
		if err := json.Unmarshal([]byte(r.read(t, "sessions.json")), &sessions); err != nil || len(sessions) == 0 {
			t.Fatalf("sessions.json has no sessions: %v", err)
		}
		for _, s := range sessions {
			b := testbed.New(t)
			if err := os.CopyFS(filepath.Join(b.Home, "caddy"), os.DirFS(r.path("storage"))); err != nil {
				t.Fatal(err)
			}
			token := s.startCaddy(b)
			for _, method := range []string{"POST", "DELETE"} {
				got := b.Want(t, 200, testbed.InSession(method, token, s.Sealed))
				assert.Equal(t, "the upstream's ID", b.Upstream.LastRequest().Header.Get(testbed.SessionHeader), s.Upstream)
				assert.Equal(t, "the echoed ID", got.Header.Get(testbed.SessionHeader), s.Sealed)
			}
			stranger := testbed.InSession("POST", mintToken(b, jwt.MapClaims{"sub": "someone-else"}), s.Sealed)
			if s.Subject == "" {
				b.Want(t, 200, stranger)
			} else {
				b.Want(t, 404, stranger)
			}
		}
	})
}

// startCaddy runs a Caddy for the session, and returns its owner's token.
func (s recordedSession) startCaddy(b *testbed.Bed) (token string) {
	b.T.Helper()
	options := "policy {\ntool open public\n}"
	if s.Secret != "" {
		options += "\nsecret " + s.Secret
	}
	startWithFixedURLs(b, options, "$PROXY").Upstream.SetHandler(testbed.SessionServer)
	if s.Subject == "" {
		return ""
	}
	return mintToken(b, jwt.MapClaims{"sub": s.Subject})
}

func recordSessions(t *testing.T, r releaseFolder) {
	t.Helper()
	const secret = "a-stand-in-for-a-secret"
	sessions := []recordedSession{{Subject: "user-1"}, {}, {Secret: secret, Subject: "auth0|Zoë"}, {Secret: secret}}
	home := t.TempDir()
	for i, s := range sessions {
		b := testbed.New(t)
		b.Home = home
		sessions[i].Upstream, sessions[i].Sealed = testbed.UpstreamSessionID, b.BeginSession(t, s.startCaddy(b))
	}
	r.record(t, secretFixture, string(testbed.Must(os.ReadFile(filepath.Join(home, "caddy/mcp_auth/secret.json")))))
	r.record(t, "sessions.json", string(testbed.Must(json.MarshalIndent(sessions, "", "\t")))+"\n")
}
