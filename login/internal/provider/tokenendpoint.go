package provider

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

const (
	maxTokenSize = 16 << 10

	// An access token is renewed this long before it expires, or in the last quarter of a shorter lifetime.
	renewalMargin = 5 * time.Minute

	// maxAccessTokenAge bounds how long one access token is used. Some providers' userinfo goes on accepting the token of a
	// disabled user, and only a refresh shows that.
	maxAccessTokenAge = 24 * time.Hour
)

// tokenResponse is a token endpoint's successful answer (RFC 6749 section 5.1).
type tokenResponse struct {
	accessToken, refreshToken, idToken string
	scope                              string
	lifetime                           time.Duration // zero if the access token does not expire
}

// requestTokens sends a grant to the token endpoint. Package oauth2 is not used for this because it refuses an
// answer with only an ID token, which Azure AD B2C gives, and can't send scope with a refresh, which Entra needs.
func (f *codeFlow) requestTokens(ctx context.Context, form url.Values) (tokenResponse, error) {
	if f.secretInForm {
		form.Set("client_id", f.ID)
		if f.Secret != "" {
			form.Set("client_secret", f.Secret)
		}
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, f.tokenURL, strings.NewReader(form.Encode()))
	if err != nil {
		return tokenResponse{}, err
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if !f.secretInForm {
		// RFC 6749 section 2.3.1 has both values form-encoded first.
		req.SetBasicAuth(url.QueryEscape(f.ID), url.QueryEscape(f.Secret))
	}
	r, err := send(f.client, req)
	if err != nil {
		return tokenResponse{}, err
	}

	fields := r.fields()
	if r.status/100 != 2 || fields.Get("error") != "" {
		return tokenResponse{}, newTokenError(r, fields, f.Secret, form.Get("code"), form.Get("code_verifier"), form.Get("refresh_token"))
	}
	seconds, _ := strconv.ParseFloat(fields.Get("expires_in"), 64) // A token without a valid expires_in does not expire.
	const tenYears = 10 * 365 * 24 * 60 * 60
	return tokenResponse{
		accessToken:  fields.Get("access_token"),
		refreshToken: fields.Get("refresh_token"),
		idToken:      fields.Get("id_token"),
		scope:        fields.Get("scope"),
		lifetime:     time.Duration(min(seconds, tenYears)) * time.Second,
	}, nil
}

// update takes the tokens of a response. It keeps the old refresh token if the response has none.
func (c *Credential) update(response tokenResponse) error {
	if len(response.refreshToken) > maxTokenSize {
		return fmt.Errorf("%w: the refresh token has more than %d bytes", ErrBadResponse, maxTokenSize)
	}
	// The old refresh token may be spent by now, so the new one is kept even if the rest is of no use.
	if response.refreshToken != "" {
		c.RefreshToken = response.refreshToken
	}
	switch {
	case response.accessToken == "" && response.idToken == "":
		return fmt.Errorf("%w: it has neither an access token nor an ID token", ErrBadResponse)
	case response.accessToken != "" && !token.FitsInHeader(response.accessToken), len(response.accessToken) > maxTokenSize:
		return fmt.Errorf("%w: the access token is not printable ASCII of at most %d bytes", ErrBadResponse, maxTokenSize)
	}

	now := time.Now()
	c.AccessToken = response.accessToken
	c.Expiry = time.Time{}
	c.RenewAt = now.Add(maxAccessTokenAge)
	if response.lifetime != 0 {
		early := min(renewalMargin, response.lifetime/4)
		c.Expiry = now.Add(response.lifetime)
		c.RenewAt = now.Add(min(response.lifetime-early, maxAccessTokenAge))
	}
	return nil
}
