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
	UserKey      store.Key `json:"k"`
	LoginID      string    `json:"l"`
	ClientDigest string    `json:"c"`
	Generation   int       `json:"g"`
}

// lockLogin locks the record of a login that goes on, for a request that is about that login's resource.
func (a *Authority) lockLogin(ctx context.Context, key store.Key, id string, req *TokenRequest, details *event.Details) (*store.LockedRecord, *store.Login, *access.Resource, *refusal.Refusal) {
	if a.Store.LacksLogin(ctx, key, func(r *store.Record) *store.Login { return r.FindLogin(id) }) {
		return nil, nil, nil, event.LoginOver.With("", "")
	}
	locked, err := a.Store.Lock(ctx, key)
	if err != nil {
		return nil, nil, nil, storageFailure(err)
	}
	login := locked.FindLogin(id)
	a.setLogDetails(details, &locked.User.Account, login)
	if login != nil && locked.Provider != a.Store.Provider {
		// The login stays in the record, so that it works again if this config was a mistake.
		locked.Unlock()
		return nil, nil, nil, event.LoginOver.With("", "it is from another provider than the config names now").
			WithRemedy("none if you changed the provider on purpose; otherwise put the old one back, and its logins work again")
	}
	var resource *access.Resource
	var refused *refusal.Refusal
	if login == nil || locked.User.State == store.Refused {
		refused = event.LoginOver.With("", "")
	} else if resource, refused = a.Rules.FindResource(login.Resource); refused != nil {
		refused = event.LoginOver.With("", "its resource is no longer in the config")
	} else {
		refused = a.Redirects.Check(login.RedirectURI)
	}
	if refused != nil {
		// Once that has been said, no later config may bring the login back.
		locked.RemoveLogin(login)
		refused = saveAndReturn(locked, refused)
	} else if req.Resource != "" && !resource.Matches(req.Resource) {
		refused = event.UnknownResource.With("the login's own, "+resource.Name, req.Resource)
	}
	if refused != nil {
		locked.Unlock()
	}
	return locked, login, resource, refused
}

// Refresh replaces a refresh token, once the whole request is known to be good.
func (a *Authority) Refresh(ctx context.Context, sealer *seal.Sealer, req *TokenRequest, details *event.Details) (*oauth.TokenResponse, *refusal.Refusal) {
	t := seal.Open[refreshToken](sealer, seal.RefreshToken, req.RefreshToken)
	if t == nil {
		return nil, event.BadRefreshToken.With("", "")
	}
	if req.ClientID == "" {
		clientID, refused := a.publicClientID(ctx, sealer, t)
		if refused != nil {
			return nil, refused
		}
		req.ClientID, details.ClientID = clientID, clientID
	}
	if t.ClientDigest != seal.Digest(req.ClientID) {
		return nil, event.OtherClientsGrant.With("", "")
	}
	locked, login, resource, refused := a.lockLogin(ctx, t.UserKey, t.LoginID, req, details)
	if refused != nil {
		return nil, refused
	}
	defer locked.Unlock()

	if refused := a.revokeIfReused(locked, login, t); refused != nil {
		return nil, refused
	}
	if time.Since(locked.User.CheckedAt) >= a.RecheckInterval || a.Provider.Outdated(&locked.User.Account) {
		generation := login.TokenGeneration
		refused := a.recheckUser(ctx, locked)
		login = locked.FindLogin(t.LoginID)
		if refused == nil && login == nil {
			refused = event.LoginOver.With("", "")
		}
		if refused == nil && login.TokenGeneration != generation {
			// The check gave up the lock, and another request replaced the token meanwhile.
			refused = a.revokeIfReused(locked, login, t)
		}
		if refused != nil {
			return nil, revokeIfInvalidGrant(locked, login, refused)
		}
	}

	inGrace := a.replacementsInGrace(login)
	done := event.RefreshedInGrace
	if t.Generation >= login.TokenGeneration {
		done = event.Refreshed
		if t.Generation > login.TokenGeneration { // storage was restored from a backup
			inGrace = nil
		}
		if len(inGrace) < maxRotations {
			login.TokenGeneration, login.ReplacedAt = t.Generation+1, append(inGrace, time.Now())
			login.RefreshToken = seal.Seal(sealer, seal.RefreshToken, &refreshToken{t.UserKey, t.LoginID, t.ClientDigest, login.TokenGeneration})
		}
	}
	tokens, refused := a.issueTokens(ctx, locked, login, resource, req)
	if refused == nil {
		a.Log.RecordSuccess(ctx, done, details)
	}
	return tokens, refused
}

// revokeIfReused ends a login if the token was replaced longer ago than the grace, which is a sign of theft.
func (a *Authority) revokeIfReused(locked *store.LockedRecord, login *store.Login, t *refreshToken) *refusal.Refusal {
	if t.Generation >= login.TokenGeneration-len(a.replacementsInGrace(login)) {
		return nil
	}
	locked.RemoveLogin(login)
	return saveAndReturn(locked, event.RefreshTokenReused.With("", ""))
}

// replacementsInGrace returns when each of the login's replaced tokens that still work was replaced. Real clients
// refresh from several processes at once, so a token that was replaced a moment ago is no sign of theft.
func (a *Authority) replacementsInGrace(login *store.Login) []time.Time {
	return slices.DeleteFunc(slices.Clone(login.ReplacedAt), func(replaced time.Time) bool { return time.Since(replaced) >= a.RefreshGrace })
}

// revokeIfInvalidGrant ends a login whose client is about to get invalid_grant, so that no sign-in restores it afterwards.
func revokeIfInvalidGrant(locked *store.LockedRecord, login *store.Login, refused *refusal.Refusal) *refusal.Refusal {
	if refused.Reason != event.ProviderRefused && refused.Reason != event.LoginOver {
		return refused
	}
	locked.RemoveLogin(login)
	return saveAndReturn(locked, refused)
}

// publicClientID returns the ID of a refresh token's client, for a request
// that names no client. RFC 6749 section 6 allows that if the client has no secret.
func (a *Authority) publicClientID(ctx context.Context, sealer *seal.Sealer, t *refreshToken) (string, *refusal.Refusal) {
	record, err := a.Store.Read(ctx, t.UserKey)
	if err != nil {
		return "", storageFailure(err)
	}
	login := record.FindLogin(t.LoginID)
	switch {
	case login == nil:
		return "", event.LoginOver.With("", "")
	case login.ClientID == "":
		// Version 1 of the record has no ID, so the client may have a secret. This answer lets it keep its registration.
		return "", event.BadRefreshToken.With("client_id, as this login is from an earlier release", "none").WithRemedy("none: the client logs in again")
	}
	return login.ClientID, client.Authenticate(sealer, login.ClientID, "")
}
