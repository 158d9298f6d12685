package grant

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// Request is what a client asked for, checked, as the consent page showed it.
type Request struct {
	Client    client.Ref `json:"c"`
	Redirect  string     `json:"u"`
	Challenge string     `json:"p"`
	Resource  string     `json:"r"`
	Scopes    []string   `json:"s,omitempty"`
	Acts      string     `json:"a,omitempty"` // ActingTerms, if the server will act for the user
}

// code is what an authorization code holds: enough to refuse a wrong request without storage.
type code struct {
	User      store.Key `json:"k"`
	Login     string    `json:"l"`
	Client    string    `json:"c"`
	Redirect  string    `json:"u"`
	Challenge string    `json:"p"`
	Expiry    int64     `json:"e"` // in milliseconds
}

// SignIn finishes an attempt at the provider. It stores nothing.
func (a *Authority) SignIn(ctx context.Context, attempt provider.Attempt, callback *oauth.Params) (*provider.Account, *refusal.Refusal) {
	if no := takeTurn(ctx, a.signIns); no != nil {
		return nil, no
	}
	defer a.signIns.Release(1)
	// The exchange may kill the credential of the user's other logins, so it is seen through.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), providerTime)
	defer cancel()
	switch account, err := a.Provider.SignIn(ctx, attempt, callback); {
	case err == nil:
		return &account, nil
	case errors.Is(err, provider.ErrDeclined):
		return nil, event.ProviderDeclined.Because(err)
	case errors.Is(err, provider.ErrBadAnswer), errors.Is(err, provider.ErrRefused):
		return nil, event.BadProviderAnswer.Because(err)
	default:
		return nil, event.ProviderUnavailable.Because(err)
	}
}

// Admit applies the allow lines to a user who has just signed in, begins a login, and returns its code.
func (a *Authority) Admit(ctx context.Context, box *seal.Box, account *provider.Account, req *Request, about *event.About) (string, *refusal.Refusal) {
	a.note(about, account, nil)
	if claims := a.claimsOf(account); !a.Rules.Admits(claims) {
		return "", event.NotAllowed.With("", a.Rules.Seen(claims)+account.Withheld)
	}
	key, user := a.Store.KeyOf(box, account.Subject), store.User{Account: *account, Checked: time.Now()}
	h, err := a.Store.Hold(context.WithoutCancel(ctx), key)
	if err != nil {
		a.Store.Keep(key, user)
		return "", storageFailure(err)
	}
	defer h.Release()

	now := time.Now()
	login := &store.Login{ID: rand.Text(), Client: req.Client, Resource: req.Resource, Scopes: req.Scopes, Acts: req.Acts, Redirect: req.Redirect, Created: now, Used: now}
	h.Offer(user)
	h.Logins = append(h.Logins, login)
	makeRoom(h, maxPending, func(l *store.Login) bool { return l.Generation == 0 })
	if err := h.SaveUser(); err != nil {
		return "", storageFailure(err)
	}
	if h.Announce(); !h.User.Account.Credential.CanAsk() {
		a.Log.Warn("the provider gave no refresh token, so the user can't be checked again and the login lasts a day at most; allow the app refresh tokens there")
	}
	return seal.Seal(box, seal.Code, &code{key, login.ID, req.Client.Digest, req.Redirect, req.Challenge, now.Add(store.CodeLifetime).UnixMilli()}), nil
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
