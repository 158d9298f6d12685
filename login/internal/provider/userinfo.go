package provider

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// fetchUserinfo returns the user's claims (OpenID Connect Core section 5.3), or nil if the provider offers none to this token.
func (p *openID) fetchUserinfo(ctx context.Context, m *issuer.Metadata, account *Account) (Claims, error) {
	if m.UserinfoEndpoint == "" || account.Credential.AccessToken == "" {
		return nil, nil
	}
	address, err := m.Endpoint("userinfo_endpoint", m.UserinfoEndpoint)
	if err != nil {
		return nil, err
	}
	r, err := getWithToken(ctx, p.discovery.HTTPClient(), address, account.Credential.AccessToken)
	if err != nil {
		return nil, err
	}

	summary := fmt.Sprintf("userinfo answered %d", r.status)
	isRefusal := r.status/100 == 4 && r.status != http.StatusTooManyRequests && r.status != http.StatusRequestTimeout
	isSigned := r.status == http.StatusOK && strings.HasPrefix(r.header.Get("Content-Type"), "application/jwt")
	workedBefore := len(account.Queried) > 0
	switch {
	case isRefusal && !workedBefore:
		// AD FS and Entra refuse a token that is for another API. The ID token may have all that the config needs.
		isFirewall := r.status == http.StatusForbidden && r.isHTML()
		account.DeniedQueries = []DeniedQuery{{
			Response: summary + ", so only the ID token's claims count", Err: fmt.Errorf("%w: %s", ErrAppRefused, summary), Routine: !isFirewall,
		}}
		return nil, nil
	case isSigned && !workedBefore:
		account.DeniedQueries = []DeniedQuery{{Response: summary + " with a JWT, which is not read, so only the ID token's claims count"}}
		return nil, nil
	case r.status == http.StatusUnauthorized && strings.Contains(r.header.Get("WWW-Authenticate")+string(r.body), "invalid_token"):
		// Some providers refresh a disabled user's token, and only userinfo refuses it (RFC 6750 section 3.1).
		return nil, fmt.Errorf("%w: %s with invalid_token", ErrInvalidGrant, summary)
	case isRefusal && !r.isHTML():
		// This may be the provider's way to refuse a user, or a gateway's refusal of Caddy.
		return nil, fmt.Errorf("%w: %s", ErrUnclearResponse, summary)
	case r.status != http.StatusOK:
		return nil, errors.New(summary)
	case r.isHTML():
		// Gitea answers so for a disabled user.
		return nil, fmt.Errorf("%w: %s with an HTML page", ErrBadResponse, summary)
	}
	members, err := token.ParseClaims(r.body)
	if err != nil {
		return nil, fmt.Errorf("%w: userinfo %w", ErrBadResponse, err)
	}
	return userClaims(members), nil
}
