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

// ReservedClaims are those that say what a token is and allows. None may be copied from the provider.
var ReservedClaims = []string{
	"iss", "sub", "aud", "exp", "nbf", "iat", "jti", "sid", "client_id", "azp", "scope", "scp", "scopes", "cnf", "typ", "type", "token_use", "token_type", "events",
}

// issueTokens applies today's config to a login, makes its access token, and only then stores the login as its caller has changed it.
func (a *Authority) issueTokens(ctx context.Context, locked *store.LockedRecord, login *store.Login, resource *access.Resource, req *TokenRequest) (*oauth.TokenResponse, *refusal.Refusal) {
	granted, refused := a.applyRules(locked, login, resource)
	if refused != nil {
		return nil, refused
	}
	scope := strings.Join(narrowScopes(granted, req.Scopes, resource), " ")

	now := time.Now()
	login.UsedAt, login.ClientID = now, req.ClientID
	// exp is in whole seconds. It is rounded up, so that expires_in never promises too much.
	lifetime := min(a.Store.TokenLifetime, a.Store.Expiry(login, &locked.User).Sub(now)).Truncate(time.Second)
	expiry := now.Add(lifetime)
	payload := jwt.MapClaims{
		"iss": a.Issuer, "sub": locked.User.Account.Subject, "aud": resource.Name, "client_id": req.ClientID, "scope": scope,
		"iat": now.Unix(), "exp": expiry.Add(time.Second - 1).Unix(), "jti": rand.Text(), "sid": login.SessionID(),
	}
	a.copyClaims(payload, a.trustedClaims(&locked.User.Account))
	signed, refused := a.signAccessToken(locked.Context(), payload, expiry)
	if refused != nil {
		return nil, refused
	}
	// A client that has gone would be left with a spent code or a replaced token.
	if err := ctx.Err(); err != nil {
		return nil, event.ClientLeft.WithError(err)
	}
	if err := locked.Save(); err != nil {
		return nil, storageFailure(err)
	}
	// Some clients take an expires_in of 0 for never.
	return &oauth.TokenResponse{AccessToken: signed, TokenType: "Bearer", ExpiresIn: max(int64(lifetime/time.Second), 1), RefreshToken: login.RefreshToken, Scope: scope}, nil
}

// narrowScopes applies the scope parameter of a refresh (RFC 6749 section 6). It keeps
// what the resource requires, and ignores a parameter that would leave the token of no use.
func narrowScopes(granted, requested []string, resource *access.Resource) []string {
	narrowed := slices.DeleteFunc(slices.Clone(granted), func(scope string) bool {
		return !slices.Contains(requested, scope) && !slices.Contains(resource.Scopes, scope)
	})
	if len(requested) == 0 || !resource.Accepts(narrowed) {
		return granted
	}
	return narrowed
}

func (a *Authority) copyClaims(payload jwt.MapClaims, claims token.Claims) {
	for _, name := range a.Claims {
		if value := claims.Find(name); !value.Absent() {
			if payload[name] = json.RawMessage(value); name == "email" {
				payload["email_verified"] = true
			}
		}
	}
}

func (a *Authority) signAccessToken(ctx context.Context, payload jwt.MapClaims, expiry time.Time) (string, *refusal.Refusal) {
	id, key, err := a.Store.SigningKey(ctx, expiry)
	if err != nil {
		return "", storageFailure(err)
	}
	t := jwt.NewWithClaims(jwt.SigningMethodES256, payload)
	t.Header["typ"], t.Header["kid"] = "at+jwt", id
	signed, err := t.SignedString(key)
	if err != nil {
		return "", storageFailure(err) // the key and the claims are both from there
	}
	if len(signed) > a.MaxTokenSize {
		size := func(name string) int { value, _ := payload[name].(json.RawMessage); return len(value) }
		largest := slices.MaxFunc(append([]string{"scope"}, a.Claims...), func(x, y string) int { return size(x) - size(y) })
		return "", event.ClaimsTooLarge.With(fmt.Sprintf("at most %d bytes, but it has %d, most of all for the claim %s", a.MaxTokenSize, len(signed), largest), "")
	}
	return signed, nil
}
