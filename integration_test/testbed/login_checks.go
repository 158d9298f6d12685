package testbed

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// WantSuccess stops the test unless a response of the registration, token or revocation endpoint is
// a success. It returns the response.
func WantSuccess(t *testing.T, response *loginclient.Response) *loginclient.Response {
	t.Helper()
	if err := response.Err(); err != nil {
		t.Fatal(err)
	}
	return response
}

// WantOAuthError checks that a response has this status and OAuth error code, has a description,
// and gives the client no token and no client ID.
func WantOAuthError(t *testing.T, response *loginclient.Response, status int, errorCode string) {
	t.Helper()
	isWantedError := response.Status == status && response.Error == errorCode && response.Description != ""
	hasCredentials := response.AccessToken != "" || response.RefreshToken != "" || response.ClientID != ""
	if !isWantedError || hasCredentials {
		t.Errorf("got %d %.300s, want %d %s", response.Status, response.Body, status, errorCode)
	}
}

// WantConsentPage stops the test unless page is the consent page, with buttons to allow and deny.
func WantConsentPage(t *testing.T, page *loginclient.Page) {
	t.Helper()
	form := page.Form()
	hasButtons := form != nil && form.HasButton("decision", "allow") && form.HasButton("decision", "deny")
	if page.Status != http.StatusOK || !hasButtons {
		t.Fatalf("got %d %s %.400s, want the consent page", page.Status, page.Header.Get("Location"), page.Text())
	}
}

// WantErrorPage checks that page has this status and names the reason, and that it has no redirect
// and no form that would take the browser further.
func WantErrorPage(t *testing.T, page *loginclient.Page, status int, reason string) {
	t.Helper()
	location := page.Header.Get("Location")
	leadsFurther := location != "" || page.Form() != nil
	if page.Status != status || leadsFurther || !strings.Contains(page.Text(), reason) {
		t.Errorf("got %d %s %.400s, want %d and a page with %s", page.Status, location, page.Text(), status, reason)
	}
}

// WantErrorAtClient checks that redirect takes an error to the flow's redirect URI (RFC 6749
// section 4.1.2.1). It must have this error code, the flow's state, the issuer (RFC 9207), and no
// authorization code.
func (b *LoginBed) WantErrorAtClient(t *testing.T, redirect *url.URL, flow *loginclient.Flow, errorCode string) {
	t.Helper()
	if redirect == nil || !strings.HasPrefix(redirect.String(), flow.RedirectURI+"?") {
		t.Fatalf("got %v, want %s at %s", redirect, errorCode, flow.RedirectURI)
	}
	query := redirect.Query()
	assert.Equal(t, "error", query.Get("error"), errorCode)
	assert.Equal(t, "state", query.Get("state"), flow.State)
	assert.Equal(t, "iss", query.Get("iss"), b.Origin)
	assert.Equal(t, "code", query.Get("code"), "")
}

// WantLoginStopped starts a login of user with a new client, and returns the page at which the
// browser stops. It stops the test if the browser gets back to the client instead.
func (b *LoginBed) WantLoginStopped(user string) *loginclient.Page {
	b.T.Helper()
	client := b.RegisterClient()
	flow, err := client.Authorize(b.T.Context(), b.NewBrowser(user), nil)
	page, stopped := errors.AsType[*loginclient.Page](err)
	if !stopped {
		b.T.Fatalf("the login of %s stopped at no page: %v %v", user, flow.AuthorizationResponse, err)
	}
	return page
}
