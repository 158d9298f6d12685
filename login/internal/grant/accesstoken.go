package grant

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// IssuedClaims are the claims that issueTokens writes into every access token.
var IssuedClaims = []string{"iss", "sub", "aud", "client_id", "scope", "iat", "exp", "jti", "sid"}

// ReservedClaims are the claims that say what a token is and what it allows. The config may not
// copy any of them from the provider into an access token.
var ReservedClaims = slices.Concat(IssuedClaims, []string{
	"nbf", "azp", "scp", "scopes", "cnf", "typ", "type", "token_use", "token_type", "events",
})

// issueTokens applies the current config to a login, signs an access token (RFC 9068), saves the
// record, and returns the token response. If the config no longer permits the login, it revokes the
// login and refuses instead. The caller has already set the login's refresh token. The save comes
// last, so that after a temporary failure the client's authorization code or refresh token still
// works.
func (a *Authority) issueTokens(
	ctx context.Context, locked *store.LockedRecord, login *store.Login, resource *access.Resource, req *TokenRequest,
) (*oauth.TokenResponse, *refusal.Refusal) {
	granted, refused := a.applyRules(locked, login, resource)
	if refused != nil {
		return nil, refused
	}
	scope := strings.Join(narrowScopes(granted, req.Scopes, resource), " ")

	now := time.Now()
	login.UsedAt = now
	login.ClientID = req.ClientID
	loginTimeLeft := a.Store.Expiry(login, &locked.User).Sub(now)
	lifetime := min(a.Store.TokenLifetime, loginTimeLeft).Truncate(time.Second)
	expiry := now.Add(lifetime)

	// exp is in whole seconds. It is rounded up, so that expires_in never promises too much.
	exp := expiry.Add(time.Second - time.Nanosecond).Unix()
	payload := jwt.MapClaims{
		"iss":       a.Issuer,
		"sub":       locked.User.Account.Subject,
		"aud":       resource.Name,
		"client_id": req.ClientID,
		"scope":     scope,
		"iat":       now.Unix(),
		"exp":       exp,
		"jti":       rand.Text(),
		"sid":       login.SessionID(),
	}
	a.copyClaims(payload, a.trustedClaims(&locked.User.Account))
	accessToken, refused := a.signAccessToken(locked.Context(), payload, expiry)
	if refused != nil {
		return nil, refused
	}

	// A client that has disconnected would be left with a used code or a replaced refresh token.
	if err := ctx.Err(); err != nil {
		return nil, event.ClientLeft.WithError(err)
	}
	if err := locked.Save(); err != nil {
		return nil, storageFailure(err)
	}

	// Some clients read an expires_in of 0 as "never expires".
	expiresIn := max(int64(lifetime/time.Second), 1)
	return &oauth.TokenResponse{
		AccessToken:  accessToken,
		TokenType:    "Bearer",
		ExpiresIn:    expiresIn,
		RefreshToken: login.RefreshToken,
		Scope:        scope,
	}, nil
}

// narrowScopes applies the scope parameter of a refresh (RFC 6749 section 6). It returns the granted
// scopes that were requested or that the resource requires. It returns all granted scopes if none
// was requested, or if the resource would not accept the narrowed token.
func narrowScopes(granted, requested []string, resource *access.Resource) []string {
	narrowed := slices.DeleteFunc(slices.Clone(granted), func(scope string) bool {
		return !slices.Contains(requested, scope) && !slices.Contains(resource.Scopes, scope)
	})
	if len(requested) == 0 || !resource.Accepts(narrowed) {
		return granted
	}
	return narrowed
}

// copyClaims copies the claims that the config names into an access token's payload. claims must
// come from trustedClaims, because an email address is marked as verified.
func (a *Authority) copyClaims(payload jwt.MapClaims, claims token.Claims) {
	for _, name := range a.Claims {
		value := claims.Find(name)
		if value.Absent() {
			continue
		}
		payload[name] = json.RawMessage(value)
		if name == "email" {
			payload["email_verified"] = true
		}
	}
}

// signAccessToken returns payload as an ES256 JWT of the type at+jwt (RFC 9068 section 2.1), signed
// with a key that lasts until expiry. It refuses a token that is longer than MaxTokenSize.
func (a *Authority) signAccessToken(ctx context.Context, payload jwt.MapClaims, expiry time.Time) (string, *refusal.Refusal) {
	keyID, key, err := a.Store.SigningKey(ctx, expiry)
	if err != nil {
		return "", storageFailure(err)
	}

	unsigned := jwt.NewWithClaims(jwt.SigningMethodES256, payload)
	unsigned.Header["typ"] = "at+jwt"
	unsigned.Header["kid"] = keyID
	signed, err := unsigned.SignedString(key)
	if err != nil {
		// Both the key and the claims come from storage.
		return "", storageFailure(err)
	}

	if len(signed) > a.MaxTokenSize {
		expected := fmt.Sprintf("at most %d bytes, but the access token has %d, and its largest claim is %s",
			a.MaxTokenSize, len(signed), a.largestCopiedClaim(payload))
		return "", event.ClaimsTooLarge.With(expected, "")
	}
	return signed, nil
}

// largestCopiedClaim returns the name of the longest claim that copyClaims put in payload, or
// "scope" if it copied none. It tells the operator what makes a token too large.
func (a *Authority) largestCopiedClaim(payload jwt.MapClaims) string {
	size := func(name string) int {
		value, _ := payload[name].(json.RawMessage)
		return len(value)
	}
	names := append([]string{"scope"}, a.Claims...)
	return slices.MaxFunc(names, func(x, y string) int { return size(x) - size(y) })
}
