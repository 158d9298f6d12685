package testbed

import (
	"crypto/rand"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// This file has single steps of a login, and what their answers must be.

// WantSuccess wants a success of the registration, token or revocation endpoint.
func WantSuccess(t *testing.T, reply *loginclient.Reply) *loginclient.Reply {
	t.Helper()
	if err := reply.Err(); err != nil {
		t.Fatal(err)
	}
	return reply
}

// WantOAuthError wants this error, and nothing that a client could use.
func WantOAuthError(t *testing.T, reply *loginclient.Reply, status int, code string) {
	t.Helper()
	if reply.Status != status || reply.Error != code || reply.Description == "" || reply.AccessToken+reply.RefreshToken+reply.ClientID != "" {
		t.Errorf("got %d %.300s, want %d %s", reply.Status, reply.Body, status, code)
	}
}

// WantErrorPage wants a page that names the reason, and from which the browser goes nowhere by itself.
func WantErrorPage(t *testing.T, page *loginclient.Page, status int, reason string) {
	t.Helper()
	if page.Status != status || page.Header.Get("Location") != "" || page.Form() != nil || !strings.Contains(page.Text(), reason) {
		t.Errorf("got %d %s %.400s, want %d and a page with %s", page.Status, page.Header.Get("Location"), page.Text(), status, reason)
	}
}

func WantConsentPage(t *testing.T, page *loginclient.Page) {
	t.Helper()
	if form := page.Form(); page.Status != http.StatusOK || form == nil || !form.Offers("decision", "allow") || !form.Offers("decision", "deny") {
		t.Fatalf("got %d %s %.400s, want the consent page", page.Status, page.Header.Get("Location"), page.Text())
	}
}

// WantErrorAtClient wants the URL that takes an error to the flow's client.
func (b *LoginBed) WantErrorAtClient(t *testing.T, to *url.URL, flow *loginclient.Flow, code string) {
	t.Helper()
	if to == nil || !strings.HasPrefix(to.String(), flow.RedirectURI+"?") {
		t.Fatalf("got %v, want %s at %s", to, code, flow.RedirectURI)
	}
	query := to.Query()
	assert.Equal(t, "error, state, iss and code", [4]string{query.Get("error"), query.Get("state"), query.Get("iss"), query.Get("code")}, [4]string{code, flow.State, b.Origin, ""})
}

// GetAuthorizePage is the answer to an authorization request from a new browser.
func (b *LoginBed) GetAuthorizePage(client *loginclient.Client, changes url.Values) *loginclient.Page {
	return Must(b.NewBrowser("ada").Get(b.T.Context(), client.Begin(changes).URL))
}

// CallbackURL takes a browser through consent and the provider, and returns the callback's URL without asking for it.
func (b *LoginBed) CallbackURL(t *testing.T, browser *loginclient.Browser, flow *loginclient.Flow) string {
	t.Helper()
	callback, err := browser.Visit(t.Context(), flow.URL, b.Origin+"/oauth/callback")
	if err != nil {
		t.Fatal(err)
	}
	return callback.String()
}

// Authorize returns a flow with a code that is not redeemed yet.
func (b *LoginBed) Authorize(t *testing.T, client *loginclient.Client, user string, changes url.Values) *loginclient.Flow {
	t.Helper()
	flow, err := client.Authorize(t.Context(), b.NewBrowser(user), changes)
	if err != nil || flow.Result.Get("code") == "" {
		t.Fatalf("no code for %s: %v %v", user, flow.Result, err)
	}
	return flow
}

// Login is a client with its latest tokens.
type Login struct {
	Client *loginclient.Client
	*loginclient.Reply
}

// LogIn logs a new client in, with changes to its authorization request.
func (b *LoginBed) LogIn(t *testing.T, user string, changes url.Values) *Login {
	t.Helper()
	return b.LogInClient(t, b.RegisterClient(), user, changes)
}

func (b *LoginBed) LogInClient(t *testing.T, client *loginclient.Client, user string, changes url.Values) *Login {
	t.Helper()
	if changes.Has("resource") {
		client.Resource = changes.Get("resource")
	}
	return &Login{client, WantSuccess(t, Must(client.Redeem(t.Context(), b.Authorize(t, client, user, changes), nil)))}
}

// Refresh sends a refresh, and keeps the new tokens if there are any.
func (l *Login) Refresh(t *testing.T, changes url.Values) *loginclient.Reply {
	reply := Must(l.Client.Refresh(t.Context(), l.RefreshToken, changes))
	if reply.Err() == nil {
		l.Reply = reply
	}
	return reply
}

func (l *Login) WantRefreshOK(t *testing.T) {
	t.Helper()
	WantSuccess(t, l.Refresh(t, nil))
}

func (l *Login) WantEnded(t *testing.T) {
	t.Helper()
	WantOAuthError(t, l.Refresh(t, nil), http.StatusBadRequest, "invalid_grant")
}

func (l *Login) PingRequest() Request { return Request{Token: l.AccessToken} }

// AtInstance returns the same login, at another instance.
func (l *Login) AtInstance(other *Bed) *Login {
	client := *l.Client
	client.Issuer = other.Origin
	return &Login{&client, l.Reply}
}

// NewUserName is for a row that needs a user of its own.
func NewUserName() string { return "user-" + strings.ToLower(rand.Text()[:8]) }
