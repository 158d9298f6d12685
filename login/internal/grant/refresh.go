package grant

import (
	"context"
	"slices"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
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
	if login != nil && h.Provider != a.Store.Provider {
		// The login stays in the record, so that it works again if this config was a mistake.
		h.Release()
		return nil, nil, nil, event.LoginOver.With("", "it is from another provider than the config names now").
			WithRemedy("none if you changed the provider on purpose; otherwise put the old one back, and its logins work again")
	}
	var resource *access.Resource
	var no *refusal.Refusal
	if login == nil || h.User.State == store.Refused {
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
func (a *Authority) Refresh(ctx context.Context, box *seal.Box, req *TokenRequest, about *event.About) (*oauth.Tokens, *refusal.Refusal) {
	t := seal.Open[refreshToken](box, seal.RefreshToken, req.RefreshToken)
	if t == nil {
		return nil, event.BadRefreshToken.With("", "")
	}
	if req.ClientID == "" {
		clientID, refused := a.publicClientOf(ctx, box, t)
		if refused != nil {
			return nil, refused
		}
		req.ClientID, about.ClientID = clientID, clientID
	}
	if t.Client != seal.Digest(req.ClientID) {
		return nil, event.OtherClient.With("", "")
	}
	h, login, resource, refused := a.hold(ctx, t.User, t.Login, req, about)
	if refused != nil {
		return nil, refused
	}
	defer h.Release()

	if refused := a.endIfReused(h, login, t); refused != nil {
		return nil, refused
	}
	if time.Since(h.User.Checked) >= a.Recheck || a.Provider.Outdated(&h.User.Account) {
		generation := login.Generation
		refused := a.checkUser(ctx, h)
		login = h.Find(t.Login)
		if refused == nil && login == nil {
			refused = event.LoginOver.With("", "")
		}
		if refused == nil && login.Generation != generation {
			// The check gave up the lock, and another request replaced the token meanwhile.
			refused = a.endIfReused(h, login, t)
		}
		if refused != nil {
			return nil, endIfRefused(h, login, refused)
		}
	}

	inGrace := a.inGrace(login)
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

// endIfReused ends a login if the token was replaced longer ago than the grace, which is a sign of theft.
func (a *Authority) endIfReused(h *store.Held, login *store.Login, t *refreshToken) *refusal.Refusal {
	if t.Generation >= login.Generation-len(a.inGrace(login)) {
		return nil
	}
	h.End(login)
	return conclude(h, event.RefreshReused.With("", ""))
}

// inGrace returns when each of the login's replaced tokens that still work was replaced. Real clients
// refresh from several processes at once, so a token that was replaced a moment ago is no sign of theft.
func (a *Authority) inGrace(login *store.Login) []time.Time {
	return slices.DeleteFunc(slices.Clone(login.Replaced), func(replaced time.Time) bool { return time.Since(replaced) >= a.Grace })
}

// endIfRefused ends a login whose client is about to get invalid_grant, so that no sign-in restores it afterwards.
func endIfRefused(h *store.Held, login *store.Login, refused *refusal.Refusal) *refusal.Refusal {
	if refused.Reason != event.ProviderRefused && refused.Reason != event.LoginOver {
		return refused
	}
	h.End(login)
	return conclude(h, refused)
}

// publicClientOf returns the ID of a refresh token's client, for a request
// that names no client. RFC 6749 section 6 allows that if the client has no secret.
func (a *Authority) publicClientOf(ctx context.Context, box *seal.Box, t *refreshToken) (string, *refusal.Refusal) {
	record, err := a.Store.Read(ctx, t.User)
	if err != nil {
		return "", storageFailure(err)
	}
	login := record.Find(t.Login)
	switch {
	case login == nil:
		return "", event.LoginOver.With("", "")
	case login.ClientID == "":
		// Version 1 of the record has no ID, so the client may have a secret. This answer lets it keep its registration.
		return "", event.BadRefreshToken.With("client_id, as this login is from an earlier release", "none").WithRemedy("none: the client logs in again")
	}
	return login.ClientID, client.Authenticate(box, login.ClientID, "")
}
