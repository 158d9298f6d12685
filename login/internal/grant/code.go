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

// code is what an authorization code holds: enough to refuse a wrong request without storage.
type code struct {
	User      store.Key `json:"k"`
	Login     string    `json:"l"`
	Client    string    `json:"c"`
	Redirect  string    `json:"u"`
	Challenge string    `json:"p"`
	Expiry    int64     `json:"e"` // in milliseconds
}

// TokenRequest is one from a client that has been authenticated.
type TokenRequest struct {
	ClientID, Resource string

	Code, Verifier, Redirect string

	RefreshToken string
	Scopes       []string // to narrow the new access token to
}

// Redeem spends a code, once the whole request is known to be good.
func (a *Authority) Redeem(ctx context.Context, box *seal.Box, req *TokenRequest, about *event.About) (*oauth.Tokens, *refusal.Refusal) {
	c := seal.Open[code](box, seal.Code, req.Code)
	switch {
	case c == nil:
		return nil, event.BadCode.With("", "no code of this issuer")
	case time.Now().UnixMilli() >= c.Expiry:
		return nil, event.BadCode.With("", "an expired code")
	case c.Client != seal.Digest(req.ClientID):
		return nil, event.OtherClient.With("", "")
	case req.Redirect != "" && req.Redirect != c.Redirect: // OAuth 2.1 lets a client leave it out
		return nil, event.ForeignRedirect.With("the one that the code was sent to", req.Redirect)
	case !oauth.Proves(req.Verifier, c.Challenge):
		return nil, event.WrongVerifier.With("", "")
	}
	if no := a.Redirects.Check(c.Redirect); no != nil {
		return nil, no
	}

	h, login, resource, no := a.hold(ctx, c.User, c.Login, req, about)
	if no != nil {
		return nil, no
	}
	defer h.Release()
	if login.Generation > 0 {
		h.End(login)
		return nil, conclude(h, event.CodeReused.With("", ""))
	}
	login.Generation, login.Used = 1, time.Now()
	login.Token = seal.Seal(box, seal.RefreshToken, &refreshToken{c.User, login.ID, c.Client, login.Generation})
	if makeRoom(h, maxLogins, func(l *store.Login) bool { return l.Generation > 0 }) {
		a.Log.Warn("a user has too many logins, so the least recently refreshed one is ended")
	}
	tokens, no := a.issue(ctx, h, login, resource, req)
	if no == nil {
		a.Log.Done(ctx, event.LoggedIn, about)
	}
	return tokens, no
}
