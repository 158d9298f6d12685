package grant

import (
	"context"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// authCode is what an authorization code holds: enough to refuse a wrong request without storage.
type authCode struct {
	UserKey       store.Key `json:"k"`
	LoginID       string    `json:"l"`
	ClientDigest  string    `json:"c"`
	RedirectURI   string    `json:"u"`
	CodeChallenge string    `json:"p"`
	Expiry        int64     `json:"e"` // in milliseconds
}

// TokenRequest is one from a client that has been authenticated.
type TokenRequest struct {
	ClientID, Resource string

	Code, CodeVerifier, RedirectURI string

	RefreshToken string
	Scopes       []string // to narrow the new access token to
}

// RedeemCode spends a code, once the whole request is known to be good.
func (a *Authority) RedeemCode(ctx context.Context, sealer *seal.Sealer, req *TokenRequest, details *event.Details) (*oauth.TokenResponse, *refusal.Refusal) {
	c := seal.Open[authCode](sealer, seal.Code, req.Code)
	switch {
	case c == nil:
		return nil, event.BadCode.With("", "no code of this issuer")
	case time.Now().UnixMilli() >= c.Expiry:
		return nil, event.BadCode.With("", "an expired code")
	case c.ClientDigest != seal.Digest(req.ClientID):
		return nil, event.OtherClientsGrant.With("", "")
	case req.RedirectURI != "" && req.RedirectURI != c.RedirectURI: // OAuth 2.1 lets a client leave it out
		return nil, event.UnregisteredRedirect.With("the one that the code was sent to", req.RedirectURI)
	case !oauth.VerifyPKCE(req.CodeVerifier, c.CodeChallenge):
		return nil, event.WrongVerifier.With("", "")
	}
	if refused := a.Redirects.Check(c.RedirectURI); refused != nil {
		return nil, refused
	}

	locked, login, resource, refused := a.lockLogin(ctx, c.UserKey, c.LoginID, req, details)
	if refused != nil {
		return nil, refused
	}
	defer locked.Unlock()
	if login.TokenGeneration > 0 {
		locked.RemoveLogin(login)
		return nil, saveAndReturn(locked, event.CodeReused.With("", ""))
	}
	login.TokenGeneration, login.UsedAt = 1, time.Now()
	login.RefreshToken = seal.Seal(sealer, seal.RefreshToken, &refreshToken{c.UserKey, login.ID, c.ClientDigest, login.TokenGeneration})
	if evictIfOverLimit(locked, maxLogins, func(l *store.Login) bool { return l.TokenGeneration > 0 }) {
		a.Log.Warn("a user has too many logins, so the least recently refreshed one is ended")
	}
	tokens, refused := a.issueTokens(ctx, locked, login, resource, req)
	if refused == nil {
		a.Log.RecordSuccess(ctx, event.LoggedIn, details)
	}
	return tokens, refused
}
