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

const (
	sessionsFixture = "sessions.json"

	// secretFixture is the secret that the release generated and kept in Caddy's storage.
	secretFixture = "storage/mcp_auth/secret.json"
)

// recordedSession is a session ID that a release sealed for fixedResource and fixedIssuer.
type recordedSession struct {
	// Secret is the value of the option secret. If it is empty, the secret in storage was used.
	Secret string `json:"secret,omitempty"`

	// Subject is the session's owner. It is empty for an anonymous session.
	Subject string `json:"subject,omitempty"`

	UpstreamID string `json:"upstream"`
	SealedID   string `json:"sealed"`
}

func TestReleasedSessionIDsStillOpen(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, release releaseFolder) {
		if release.shouldRecord(sessionsFixture) && release.shouldRecord(secretFixture) {
			recordSessions(t, release)
		}
		var sessions []recordedSession
		err := json.Unmarshal([]byte(release.read(t, sessionsFixture)), &sessions)
		if err != nil || len(sessions) == 0 {
			t.Fatalf("sessions.json has no sessions: %v", err)
		}

		for _, session := range sessions {
			b := testbed.New(t)
			if err := os.CopyFS(filepath.Join(b.Home, "caddy"), os.DirFS(release.path("storage"))); err != nil {
				t.Fatal(err)
			}
			ownerToken := session.startCaddy(b)

			for _, method := range []string{"POST", "DELETE"} {
				response := b.Want(t, 200, testbed.InSession(method, ownerToken, session.SealedID))
				upstreamHeader := b.Upstream.LastRequest().Header
				assert.Equal(t, "the upstream's ID", upstreamHeader.Get(testbed.SessionHeader), session.UpstreamID)
				assert.Equal(t, "the echoed ID", response.Header.Get(testbed.SessionHeader), session.SealedID)
			}

			// Another user may use the session only if it is anonymous.
			otherToken := mintToken(b, jwt.MapClaims{"sub": "someone-else"})
			otherRequest := testbed.InSession("POST", otherToken, session.SealedID)
			if session.Subject == "" {
				b.Want(t, 200, otherRequest)
			} else {
				b.Want(t, 404, otherRequest)
			}
		}
	})
}

// startCaddy starts the bed's Caddy with the session's secret. It returns an access token for the
// session's owner, or "" if the session is anonymous.
func (s recordedSession) startCaddy(b *testbed.Bed) (ownerToken string) {
	b.T.Helper()
	options := "policy {\ntool open public\n}"
	if s.Secret != "" {
		options += "\nsecret " + s.Secret
	}
	startWithFixedURLs(b, options, "$PROXY")
	b.Upstream.SetHandler(testbed.SessionServer)

	if s.Subject == "" {
		return ""
	}
	return mintToken(b, jwt.MapClaims{"sub": s.Subject})
}

// recordSessions writes a release's session fixtures from this build: a user's session and an
// anonymous session, each under a generated and under a configured secret.
func recordSessions(t *testing.T, release releaseFolder) {
	t.Helper()
	const secret = "a-stand-in-for-a-secret"
	sessions := []recordedSession{
		{Subject: "user-1"},
		{},
		{Secret: secret, Subject: "auth0|Zoë"},
		{Secret: secret},
	}

	// Every Caddy has the same storage, and so the same generated secret.
	home := t.TempDir()
	for i, session := range sessions {
		b := testbed.New(t)
		b.Home = home
		ownerToken := session.startCaddy(b)
		sessions[i].UpstreamID = testbed.UpstreamSessionID
		sessions[i].SealedID = b.BeginSession(t, ownerToken)
	}

	generatedSecret := testbed.Must(os.ReadFile(filepath.Join(home, "caddy/mcp_auth/secret.json")))
	release.record(t, secretFixture, string(generatedSecret))
	release.recordJSON(t, sessionsFixture, sessions)
}
