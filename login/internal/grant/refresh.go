package grant

import (
	"context"
	"slices"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// maxRotations bounds how often a refresh token is replaced within one grace. A client that refreshes more often keeps the current one.
const maxRotations = 32

// refreshToken is the format of one.
type refreshToken struct {
	User       store.Key `json:"k"`
	Login      string    `json:"l"`
	Client     string    `json:"c"`
	Generation int       `json:"g"`
}

// hold locks the record of a login that goes on, for a request that is about that login's resource.
func (a *Authority) hold(ctx context.Context, key store.Key, id string, req *TokenRequest, about *event.About) (*store.Held, *store.Login, *access.Resource, *refusal.Refusal) {
	if a.Store.Lacks(ctx, key, func(r *store.Record) *store.Login { return r.Find(id) }) {
		return nil, nil, nil, event.LoginOver.With("", "")
	}
	h, err := a.Store.Hold(ctx, key)
	if err != nil {
		return nil, nil, nil, storageFailure(err)
	}
	login := h.Find(id)
	a.note(about, &h.User.Account, login)
	var resource *access.Resource
	var no *refusal.Refusal
	if login == nil {
		no = event.LoginOver.With("", "")
	} else if resource, no = a.Rules.Resource(login.Resource); no != nil {
		no = event.LoginOver.With("", "its resource is no longer in the config")
	} else {
		no = a.Redirects.Check(login.Redirect)
	}
	if no != nil {
		// Once that has been said, no later config may bring the login back.
		h.End(login)
		no = conclude(h, no)
	} else if req.Resource != "" && !resource.Is(req.Resource) {
		no = event.UnknownResource.With("the login's own, "+resource.Name, req.Resource)
	}
	if no != nil {
		h.Release()
	}
	return h, login, resource, no
}

// Refresh replaces a refresh token, once the whole request is known to be good.
func (a *Authority) Refresh(ctx context.Context, box *seal.Box, req *TokenRequest, about *event.About) (tokens *oauth.Tokens, no *refusal.Refusal) {
	t := seal.Open[refreshToken](box, seal.RefreshToken, req.RefreshToken)
	if t == nil {
		return nil, event.BadRefreshToken.With("", "")
	} else if t.Client != seal.Digest(req.ClientID) {
		return nil, event.OtherClient.With("", "")
	}
	no = untilSettled(func(settled bool) (no *refusal.Refusal) {
		tokens, no = a.refresh(ctx, box, t, req, about, settled)
		return no
	})
	return tokens, no
}

func (a *Authority) refresh(ctx context.Context, box *seal.Box, t *refreshToken, req *TokenRequest, about *event.About, settled bool) (*oauth.Tokens, *refusal.Refusal) {
	h, login, resource, no := a.hold(ctx, t.User, t.Login, req, about)
	if no != nil {
		return nil, no
	}
	defer h.Release()

	// Real clients refresh from several processes at once, so a token that was replaced a moment ago is no sign of theft.
	inGrace := slices.DeleteFunc(slices.Clone(login.Replaced), func(replaced time.Time) bool { return time.Since(replaced) >= a.Grace })
	if t.Generation < login.Generation-len(inGrace) {
		h.End(login)
		return nil, conclude(h, event.RefreshReused.With("", ""))
	}
	if user := &h.User; !user.Refused.IsZero() || time.Since(user.Checked) >= a.Recheck || a.Provider.Outdated(&user.Account) {
		if no := a.recheck(ctx, h, settled); no != nil {
			return nil, no
		}
	}

	done := event.RefreshedLate
	if t.Generation >= login.Generation {
		done = event.Refreshed
		if t.Generation > login.Generation { // storage was restored from a backup
			inGrace = nil
		}
		if len(inGrace) < maxRotations {
			login.Generation, login.Replaced = t.Generation+1, append(inGrace, time.Now())
			login.Token = seal.Seal(box, seal.RefreshToken, &refreshToken{t.User, t.Login, t.Client, login.Generation})
		}
	}
	tokens, no := a.issue(ctx, h, login, resource, req)
	if no == nil {
		a.Log.Done(ctx, done, about)
	}
	return tokens, no
}
