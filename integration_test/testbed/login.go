package testbed

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// Login is a completed login as its client sees it: the client, and the latest successful response
// of the token endpoint.
type Login struct {
	Client *loginclient.Client
	*loginclient.Response
}

// LogIn registers a new client and logs user in with it. changes applies to the parameters of the
// authorization request, and may be nil.
func (b *LoginBed) LogIn(t *testing.T, user string, changes url.Values) *Login {
	t.Helper()
	return b.LogInClient(t, b.RegisterClient(), user, changes)
}

// LogInClient is like LogIn, for a client that already has an ID. If changes names a resource, the
// client uses that resource in its later requests too.
func (b *LoginBed) LogInClient(t *testing.T, client *loginclient.Client, user string, changes url.Values) *Login {
	t.Helper()
	if changes.Has("resource") {
		client.Resource = changes.Get("resource")
	}
	flow := b.Authorize(t, client, user, changes)
	tokens := Must(client.RedeemCode(t.Context(), flow, nil))
	WantSuccess(t, tokens)
	return &Login{Client: client, Response: tokens}
}

// ClientAndTokens logs user in with a new client and a new browser, and returns the client and its
// token response. It is for a test that manages the tokens itself, where a Login would replace them
// at each refresh.
func (b *LoginBed) ClientAndTokens(user string) (*loginclient.Client, *loginclient.Response) {
	b.T.Helper()
	client := b.NewClient()
	tokens, err := client.Login(b.T.Context(), b.NewBrowser(user))
	if err != nil {
		b.T.Fatalf("the login of %s: %v", user, err)
	}
	return client, tokens
}

// PingRequest returns a request for the resource that carries the login's latest access token.
func (l *Login) PingRequest() Request { return Request{Token: l.AccessToken} }

// Refresh sends the latest refresh token to the token endpoint, with changes to the parameters, and
// returns the response. If the refresh succeeds, the new tokens replace the login's.
func (l *Login) Refresh(t *testing.T, changes url.Values) *loginclient.Response {
	response := Must(l.Client.Refresh(t.Context(), l.RefreshToken, changes))
	if response.Err() == nil {
		l.Response = response
	}
	return response
}

// WantRefreshOK refreshes the login's tokens, and stops the test if that fails.
func (l *Login) WantRefreshOK(t *testing.T) {
	t.Helper()
	WantSuccess(t, l.Refresh(t, nil))
}

// WantEnded checks that the login has been revoked or has expired: a refresh gets invalid_grant.
func (l *Login) WantEnded(t *testing.T) {
	t.Helper()
	WantOAuthError(t, l.Refresh(t, nil), http.StatusBadRequest, "invalid_grant")
}

// AtInstance returns a copy of the login whose client sends its requests to another Caddy. A
// refresh of the copy does not update the original's tokens.
func (l *Login) AtInstance(other *Bed) *Login {
	client := *l.Client
	client.Issuer = other.Origin
	return &Login{Client: &client, Response: l.Response}
}
