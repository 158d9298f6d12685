package testbed

import (
	"crypto/rand"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// This file has the single steps of a login, in their order. To take all of them, see login.go.

// NewUserName returns a random user name, for a test case that must not share its user's stored
// logins with other cases.
func NewUserName() string { return "user-" + strings.ToLower(rand.Text()[:8]) }

// NewBrowser returns a browser without cookies, which signs in at the provider as user.
func (b *LoginBed) NewBrowser(user string) *loginclient.Browser {
	return loginclient.NewBrowser(user, NoKeepAlive(b.Provider.Transport()))
}

// NewClient returns an OAuth client for the bed's resource that has not registered yet. It reuses
// no connection, so it works across a reload or a restart.
func (b *LoginBed) NewClient() *loginclient.Client {
	return loginclient.New(b.Origin, b.Resource, NoKeepAlive(nil))
}

// RegisterClient returns a new OAuth client that has registered dynamically as a public client.
func (b *LoginBed) RegisterClient() *loginclient.Client {
	b.T.Helper()
	client := b.NewClient()
	response := Must(client.Register(b.T.Context(), nil))
	WantSuccess(b.T, response)
	return client
}

// GetAuthorizePage sends the client's authorization request, with changes to its parameters, from a
// new browser of the user "ada". It returns the first response, and follows no redirect.
func (b *LoginBed) GetAuthorizePage(client *loginclient.Client, changes url.Values) *loginclient.Page {
	browser := b.NewBrowser("ada")
	flow := client.NewFlow(changes)
	return Must(browser.Get(b.T.Context(), flow.URL))
}

// CallbackURL takes a browser through consent and the sign-in at the provider. It returns the URL
// of mcp_login's callback that the provider redirects to, without requesting it.
func (b *LoginBed) CallbackURL(t *testing.T, browser *loginclient.Browser, flow *loginclient.Flow) string {
	t.Helper()
	callback, err := browser.Visit(t.Context(), flow.URL, b.Origin+"/oauth/callback")
	if err != nil {
		t.Fatal(err)
	}
	return callback.String()
}

// Authorize takes user through the client's authorization request, with changes to its parameters.
// The flow that it returns has an authorization code that has not been redeemed.
func (b *LoginBed) Authorize(t *testing.T, client *loginclient.Client, user string, changes url.Values) *loginclient.Flow {
	t.Helper()
	flow, err := client.Authorize(t.Context(), b.NewBrowser(user), changes)
	if err != nil || flow.AuthorizationResponse.Get("code") == "" {
		t.Fatalf("no authorization code for %s: %v %v", user, flow.AuthorizationResponse, err)
	}
	return flow
}
