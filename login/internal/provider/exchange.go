package provider

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

const (
	maxReplySize = 1 << 20
	maxTokenSize = 16 << 10
	renewEarly   = 5 * time.Minute // or a quarter of the token's life, if that is less
)

// codeFlow is OAuth toward the provider.
type codeFlow struct {
	*App
	client   *http.Client
	endpoint oauth2.Endpoint // with its AuthStyle, or else a failed request is sent twice
	scopes   []string
}

// askingForJSON is the transport of all calls. GitHub answers in another form unless it is asked.
type askingForJSON struct{ http.RoundTripper }

func (t askingForJSON) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Accept", "application/json")
	r.Header.Set("User-Agent", "caddy-mcp-auth")
	return t.RoundTripper.RoundTrip(r)
}

func wrapClient(client *http.Client) *http.Client {
	wrapped := *client
	wrapped.Transport = askingForJSON{client.Transport}
	return &wrapped
}

func (f *codeFlow) config() *oauth2.Config {
	return &oauth2.Config{ClientID: f.ID, ClientSecret: f.Secret, Endpoint: f.endpoint, RedirectURL: f.Callback, Scopes: f.scopes}
}

// loginURL lets the operator's parameters replace the usual ones.
func (f *codeFlow) loginURL(attempt Attempt, params map[string]string) string {
	maps.Copy(params, f.Params)
	options := []oauth2.AuthCodeOption{oauth2.S256ChallengeOption(attempt.Verifier)}
	for name, value := range params {
		options = append(options, oauth2.SetAuthURLParam(name, value))
	}
	return f.config().AuthCodeURL(attempt.State, options...)
}

// redeem reads a callback, and returns the credential that its code gives, with any ID token.
func (f *codeFlow) redeem(ctx context.Context, issuer string, attempt Attempt, callback *oauth.Params) (c Credential, idToken string, err error) {
	code, iss, failure := callback.Get("code"), callback.Get("iss"), callback.Get("error")
	told := fmt.Sprintf("%.80q %.300q", failure, callback.Get("error_description"))
	switch {
	case callback.Repeated != "":
		return c, "", fmt.Errorf("%w: the callback has %s twice", ErrBadAnswer, callback.Repeated)
	case iss != "" && iss != issuer:
		return c, "", fmt.Errorf("%w: the callback's iss is %.200q, not %q", ErrBadAnswer, iss, issuer)
	case slices.Contains(needsTheUser, failure):
		return c, "", fmt.Errorf("%w: %s", ErrDeclined, told)
	case failure == "temporarily_unavailable", failure == "server_error":
		return c, "", fmt.Errorf("the callback says %s", told)
	case failure != "", code == "":
		return c, "", fmt.Errorf("%w: the callback has no code, and says %s", ErrBadAnswer, told)
	}
	answer, err := f.config().Exchange(context.WithValue(ctx, oauth2.HTTPClient, f.client), code, oauth2.VerifierOption(attempt.Verifier))
	if err != nil {
		return c, "", explain(err, ErrBadAnswer, false, code, attempt.Verifier, f.Secret)
	}
	c.App, c.Scopes, c.Granted = f.ID, f.scopes, time.Now()
	idToken, err = c.take(answer)
	return c, idToken, err
}

// renew spends the refresh token, and returns any ID token.
func (f *codeFlow) renew(ctx context.Context, c *Credential) (idToken string, err error) {
	// oauth2's own refresh can't send scope, without which Entra gives a token for something else.
	grant := clientcredentials.Config{
		ClientID: f.ID, ClientSecret: f.Secret, TokenURL: f.endpoint.TokenURL, AuthStyle: f.endpoint.AuthStyle, Scopes: c.Scopes,
		EndpointParams: url.Values{"grant_type": {"refresh_token"}, "refresh_token": {c.RefreshToken}},
	}
	ctx = context.WithValue(ctx, oauth2.HTTPClient, f.client)
	answer, err := grant.Token(ctx)
	if failure, ok := errors.AsType[*oauth2.RetrieveError](err); ok && failure.ErrorCode == "invalid_scope" {
		grant.Scopes = nil // the user granted fewer than were asked for
		if answer, err = grant.Token(ctx); err == nil {
			c.Scopes = nil
		}
	}
	if err != nil {
		return "", explain(err, ErrRefused, c.App != f.ID, c.RefreshToken, f.Secret)
	}
	return c.take(answer)
}

// take keeps the old refresh token when none comes.
func (c *Credential) take(answer *oauth2.Token) (idToken string, err error) {
	if !token.Presentable(answer.AccessToken) || len(answer.AccessToken) > maxTokenSize || len(answer.RefreshToken) > maxTokenSize {
		return "", fmt.Errorf("%w: its tokens are not printable ASCII of at most %d bytes", ErrBadAnswer, maxTokenSize)
	}
	c.AccessToken, c.Expiry, c.RenewAt = answer.AccessToken, answer.Expiry, time.Time{}
	if !c.Expiry.IsZero() {
		c.RenewAt = c.Expiry.Add(-min(renewEarly, time.Until(c.Expiry)/4))
	}
	if answer.RefreshToken != "" {
		c.RefreshToken = answer.RefreshToken
	}
	idToken, _ = answer.Extra("id_token").(string)
	return idToken, nil
}

// needsTheUser are the errors with which a provider says no to a user, and not to the app.
var needsTheUser = []string{"access_denied", "login_required", "consent_required", "interaction_required"}

// explain wraps definite if the token endpoint said that the grant is no good. Google says so of
// another app's with a 401, where Entra's 400 with the same code is for an app that does not exist. It keeps what was sent out of the error, since some repeat it.
func explain(err, definite error, ofOtherApp bool, sent ...string) error {
	failure, ok := errors.AsType[*oauth2.RetrieveError](err)
	if !ok {
		return err
	}
	status, code := failure.Response.StatusCode, failure.ErrorCode
	said := code + ": " + failure.ErrorDescription
	for _, secret := range sent {
		if secret != "" {
			said = strings.NewReplacer(secret, "…", url.QueryEscape(secret), "…").Replace(said)
		}
	}
	told := fmt.Sprintf("the token endpoint answered %d %.380q", status, said)
	// GitHub has names of its own, and older releases of Dex call a dead refresh token an invalid request.
	isDefinite := code == "invalid_grant" || code == "bad_refresh_token" || code == "bad_verification_code" || slices.Contains(needsTheUser, code) && status != http.StatusUnauthorized ||
		code == "invalid_request" && strings.HasPrefix(failure.ErrorDescription, "Refresh token ") || code == "unauthorized_client" && ofOtherApp && status == http.StatusUnauthorized
	if isDefinite && status < http.StatusInternalServerError && status != http.StatusTooManyRequests {
		return fmt.Errorf("%w: %s", definite, told)
	}
	return errors.New(told)
}

// reply is a whole answer of a provider's API.
type reply struct {
	status int
	header http.Header
	body   []byte
}

func get(ctx context.Context, client *http.Client, address, accessToken string) (reply, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return reply{}, err
	}
	req.Header.Set("Authorization", "Bearer "+accessToken)
	resp, err := client.Do(req)
	if err != nil {
		return reply{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReplySize)) // one that is cut short does not parse
	return reply{resp.StatusCode, resp.Header, body}, err
}
