package login

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

func TestAClientRevokesItsOwnLoginWithAnyOfItsTokens(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	otherLogin := b.LogIn(t, "ada", nil)

	for name, pickToken := range map[string]func(first, latest *loginclient.Response) string{
		"the refresh token":        func(_, latest *loginclient.Response) string { return latest.RefreshToken },
		"a replaced refresh token": func(first, _ *loginclient.Response) string { return first.RefreshToken },
		"an access token":          func(first, _ *loginclient.Response) string { return first.AccessToken },
	} {
		t.Run(name+" revokes its login, for its own client only", func(t *testing.T) {
			login := b.LogIn(t, "ada", nil)
			firstTokens := login.Response
			login.WantRefreshOK(t)
			token := pickToken(firstTokens, login.Response)

			testbed.WantOAuthError(t, revoke(t, otherLogin.Client, token, nil), 400, "invalid_grant")
			b.Want(t, 200, login.PingRequest())

			// A wrong hint is ignored, and revoking twice succeeds (RFC 7009 sections 2.1 and 2.2).
			wrongHint := url.Values{"token_type_hint": {"wrong"}}
			for range 2 {
				testbed.WantSuccess(t, revoke(t, login.Client, token, wrongHint))
			}
			b.Want(t, 401, login.PingRequest())
			b.Want(t, 401, testbed.Request{Token: firstTokens.AccessToken})
			login.WantEnded(t)
		})
	}

	// A token that this server did not issue gets 200, and revokes nothing.
	payload := strings.Split(otherLogin.AccessToken, ".")[1]
	unsigned := testbed.Base64URL([]byte(`{"alg":"none"}`)) + "." + payload + "."
	fromAnotherIssuer := b.Token(nil)
	for _, unknown := range []string{"unknown", "a.b.c", testbed.Tamper(otherLogin.RefreshToken), unsigned, fromAnotherIssuer} {
		response := revoke(t, otherLogin.Client, unknown, nil)
		assert.Equal(t, "the status for an unknown token", response.Status, 200)
	}
	otherLogin.WantRefreshOK(t)
}

func TestARevokedLoginLosesItsRequestsAndStreamsOnAnotherInstance(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	other := b.StartSecondInstance(b.Site("", "allow anyone", "scopes mcp:use"))
	revokedByAdmin := b.LogIn(t, "ada", nil)
	revokedByClient := b.LogIn(t, "bob", nil)
	active := b.LogIn(t, "bob", nil)
	for _, login := range []*testbed.Login{revokedByAdmin, revokedByClient, active} {
		other.Want(t, 200, login.PingRequest())
	}

	// The upstream keeps each stream open until the test asks for one last event.
	sendLastEvent := make(chan struct{})
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		if r.Method != http.MethodGet {
			return
		}
		_ = http.NewResponseController(w).Flush()
		select {
		case <-sendLastEvent:
			_, _ = io.WriteString(w, "data: still here\n\n")
		case <-r.Context().Done():
		}
	}))
	activeStream := other.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Token: active.AccessToken})
	revokedStream := other.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Token: revokedByAdmin.AccessToken})

	b.CallLoginsAPI("DELETE", "subject=id-ada")
	logOut(t, revokedByClient)

	// Only a request that is sent after the deadline must be refused, so a slow machine cannot fail
	// the test.
	deadline := time.Now().Add(30 * time.Second)
	for _, login := range []*testbed.Login{revokedByAdmin, revokedByClient} {
		for {
			sentAt := time.Now()
			if other.Do(login.PingRequest()).Status == 401 {
				break
			}
			if sentAt.After(deadline) {
				t.Fatal("a revoked login still works after 30 s")
			}
			time.Sleep(200 * time.Millisecond)
		}
		login.AtInstance(other).WantEnded(t)
	}
	other.WantLog(`"reason":"login_ended"`)
	other.Want(t, 200, active.PingRequest())

	// The revoked login's stream ends cleanly, and the active login's stream stays open.
	_, err := io.ReadAll(revokedStream)
	assert.Equal(t, "the error at the end of the revoked login's stream", err, nil)
	time.Sleep(time.Second) // Give Caddy time to look up the other stream's login too.
	close(sendLastEvent)
	events := testbed.Must(io.ReadAll(activeStream))
	assert.Equal(t, "the active login's stream", string(events), "data: still here\n\n")

	// Revoking all logins reaches the other instance too, and does not affect a later login.
	b.CallLoginsAPI("DELETE", "all=true")
	active.AtInstance(other).WantEnded(t)
	other.Want(t, 401, active.PingRequest())
	later := b.LogIn(t, "bob", nil)
	other.Want(t, 200, later.PingRequest())
}
