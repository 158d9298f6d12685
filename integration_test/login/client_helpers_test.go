package login

import (
	"net/url"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// This file has the single steps that a client or a browser takes. A step returns a refusal like
// any other response, and panics only if its request gets no response at all. Where a step takes
// changes, they replace the parameters that it would send, and a nil value removes a parameter.

// register sends the client's registration request.
func register(t *testing.T, client *loginclient.Client, changes map[string]any) *loginclient.Response {
	return testbed.Must(client.Register(t.Context(), changes))
}

// redeem sends the flow's authorization code to the token endpoint.
func redeem(t *testing.T, client *loginclient.Client, flow *loginclient.Flow, changes url.Values) *loginclient.Response {
	return testbed.Must(client.RedeemCode(t.Context(), flow, changes))
}

// refresh sends a refresh token to the token endpoint. Unlike Login.Refresh, it changes no state in
// the test, so it can replay an old token or run in several goroutines.
func refresh(t *testing.T, client *loginclient.Client, refreshToken string, changes url.Values) *loginclient.Response {
	return testbed.Must(client.Refresh(t.Context(), refreshToken, changes))
}

// revoke sends an access token or a refresh token to the revocation endpoint.
func revoke(t *testing.T, client *loginclient.Client, token string, changes url.Values) *loginclient.Response {
	return testbed.Must(client.Revoke(t.Context(), token, changes))
}

// getPage requests one page in the browser, and follows no redirect.
func getPage(t *testing.T, browser *loginclient.Browser, address string) *loginclient.Page {
	return testbed.Must(browser.Get(t.Context(), address))
}

// decide presses "allow" or "deny" on the consent page, and follows no redirect.
func decide(t *testing.T, browser *loginclient.Browser, consent *loginclient.Page, decision string) *loginclient.Page {
	return testbed.Must(browser.SubmitConsent(t.Context(), consent, decision))
}

// submitForm posts a form in the browser, and follows no redirect.
func submitForm(t *testing.T, browser *loginclient.Browser, form *loginclient.Form) *loginclient.Page {
	return testbed.Must(browser.Post(t.Context(), form))
}

// followToClient takes the browser through consent and sign-in, and returns the URL at which it is
// sent back to the client. It panics if the browser stops at a page on the way.
func followToClient(t *testing.T, browser *loginclient.Browser, flow *loginclient.Flow) *url.URL {
	return testbed.Must(browser.Visit(t.Context(), flow.URL, flow.RedirectURI))
}

// authorize takes the browser through a new flow of the client. The returned flow's Result has
// either an authorization code or an error. It panics if the browser stops at a page on the way.
func authorize(t *testing.T, client *loginclient.Client, browser *loginclient.Browser) *loginclient.Flow {
	return testbed.Must(client.Authorize(t.Context(), browser, nil))
}

// registerWithRedirectURI returns a new public client that has registered only this redirect URI.
func registerWithRedirectURI(t *testing.T, b *testbed.LoginBed, uri string) *loginclient.Client {
	t.Helper()
	client := b.NewClient()
	client.RedirectURI = uri
	testbed.WantSuccess(t, register(t, client, nil))
	return client
}

// registerConfidentialClient returns a new client that has a client secret, and sends the secret
// by this token_endpoint_auth_method.
func registerConfidentialClient(t *testing.T, b *testbed.LoginBed, authMethod string) *loginclient.Client {
	t.Helper()
	client := b.NewClient()
	metadata := map[string]any{"token_endpoint_auth_method": authMethod}
	testbed.WantSuccess(t, register(t, client, metadata))
	return client
}

// completeLogin redeems the flow's authorization code, which must succeed, and returns the login.
func completeLogin(t *testing.T, client *loginclient.Client, flow *loginclient.Flow) *testbed.Login {
	t.Helper()
	tokens := testbed.WantSuccess(t, redeem(t, client, flow, nil))
	return &testbed.Login{Client: client, Response: tokens}
}

// logInAtIssuer logs a new client in at an issuer other than the bed's origin. The issuer's URL
// may use the bed's variables, such as $ORIGIN.
func logInAtIssuer(t *testing.T, b *testbed.LoginBed, issuer, user string) *testbed.Login {
	t.Helper()
	client := b.NewClient()
	client.Issuer = b.Expand(issuer)
	testbed.WantSuccess(t, register(t, client, nil))
	return b.LogInClient(t, client, user, nil)
}

// logOut has the login's client revoke its latest refresh token, which must succeed.
func logOut(t *testing.T, login *testbed.Login) {
	t.Helper()
	testbed.WantSuccess(t, revoke(t, login.Client, login.RefreshToken, nil))
}

// tokenClaim returns one claim of an access token, or nil if the token lacks that claim.
func tokenClaim(t *testing.T, accessToken, name string) any {
	t.Helper()
	return testbed.AccessTokenClaims(t, accessToken)[name]
}

// wantLoginFailsWith starts a login of the user with a new client, and checks that the client
// receives this OAuth error code at its redirect URI.
func wantLoginFailsWith(t *testing.T, b *testbed.LoginBed, user, errorCode string) {
	t.Helper()
	flow := b.RegisterClient().NewFlow(nil)
	redirect := followToClient(t, b.NewBrowser(user), flow)
	b.WantErrorAtClient(t, redirect, flow, errorCode)
}

// wantNoCode takes the user through a flow of the client, and checks that the browser comes back
// to the client without an authorization code.
func wantNoCode(t *testing.T, b *testbed.LoginBed, client *loginclient.Client, user string) {
	t.Helper()
	flow := authorize(t, client, b.NewBrowser(user))
	assert.Equal(t, "the client received a code", flow.AuthorizationResponse.Has("code"), false)
}

// wantUserNotAllowed checks that a login of the user stops at the 403 page for user_not_allowed.
func wantUserNotAllowed(t *testing.T, b *testbed.LoginBed, user string) {
	t.Helper()
	page := b.WantLoginStopped(user)
	testbed.WantErrorPage(t, page, 403, "user_not_allowed")
}

// runConcurrently makes n calls, each in its own goroutine, and returns their results by index.
func runConcurrently[T any](n int, call func(i int) T) []T {
	results := make([]T, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { results[i] = call(i) })
	}
	group.Wait()
	return results
}
