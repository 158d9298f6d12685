package grant

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/sibling"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// This file is what the mcp_auth blocks of the same config ask.

const (
	// vouchFor is how long a block goes by one look at storage, and so how long an ended login can work on another instance.
	vouchFor = 20 * time.Second

	// doubtEvery is the least time between the checks of one user that an upstream's 401 causes.
	doubtEvery = 10 * time.Second
)

// Keys implements identity.Signer.
func (a *Authority) Keys() *issuer.KeySet {
	if ring := a.Store.LastKeyring(); ring != nil {
		return ring.Public
	}
	return nil
}

// Verify implements identity.Signer. For an unknown key it looks in storage, where another instance may have put it.
func (a *Authority) Verify(ctx context.Context, t *token.JWT) (*issuer.KeySet, error) {
	if keys := a.Keys(); keys != nil {
		if err := keys.Verify(t); !errors.Is(err, issuer.ErrUnknownKey) {
			return keys, err
		}
	}
	ring, err := a.Store.Keyring(ctx, 0)
	if err != nil {
		return nil, err
	}
	return ring.Public, ring.Public.Verify(t)
}

// lookup is a user's record, read once for all requests that wait for it. None may change it.
type lookup struct {
	*store.Record
	at      time.Time
	changes uint64
	no      *refusal.Refusal // why the record could not be read, or the user's token at the provider not be renewed
}

func loginOf(r *store.Record, claims token.Claims) *store.Login {
	id := claims.Text("sid")
	if i := slices.IndexFunc(r.Logins, func(l *store.Login) bool { return l.SessionID() == id }); i >= 0 {
		return r.Logins[i]
	}
	return nil
}

// Vouch implements sibling.Issuer.
func (a *Authority) Vouch(ctx context.Context, who *identity.Identity, acting bool) *refusal.Refusal {
	box, err := a.Store.Box(ctx)
	if err != nil {
		return sibling.LoginUnchecked.Because(err)
	}
	key := a.Store.KeyOf(box, who.Claims.Text("sub"))
	found := a.lookUp(ctx, key, acting)
	if found.Record == nil {
		return sibling.LoginUnchecked.With("", found.no.Received)
	}
	login, user := loginOf(found.Record, who.Claims), &found.User
	switch {
	case acting && found.no != nil && found.no.Reason == event.ProviderRefused:
		return sibling.ProviderTokenWithdrawn.With("", found.no.Received)
	case login == nil:
		return sibling.LoginEnded.With("", "")
	case !user.Refused.IsZero():
		return sibling.LoginUnchecked.With("", "the provider has refused the user, and that has not settled")
	case !a.Rules.Admits(a.claimsOf(&user.Account)):
		return sibling.LoginEnded.With("", "no allow line admits the user now")
	}
	who.Changes, who.Seen = a.Store.Changes(key), found.changes
	who.EndBy(found.at.Add(vouchFor))
	who.EndBy(a.Store.End(login, user))
	if acting {
		return a.lend(ctx, key, who, login, found)
	}
	return nil
}

// lend gives a block the user's token at the provider, until that is due to be replaced: by then any instance may kill it.
func (a *Authority) lend(ctx context.Context, key store.Key, who *identity.Identity, login *store.Login, found *lookup) *refusal.Refusal {
	c := &found.User.Account.Credential
	expired := !c.Expiry.IsZero() && !time.Now().Before(c.Expiry)
	switch {
	case login.Acts != a.ActingTerms:
		return a.withdraw(ctx, key, login.ID, "the user was not asked to allow it, as the login is older than upstream_token provider or than the provider's scopes")
	case expired && c.RefreshToken == "":
		return a.withdraw(ctx, key, login.ID, "the token has expired, and the provider gave no refresh token")
	case expired && found.no != nil:
		return sibling.ProviderTokenUnavailable.With("", found.no.Received)
	case c.DueForRenewal(time.Now()):
		who.EndBy(time.Now().Add(retryAfter))
	case c.RefreshToken != "" && !c.RenewAt.IsZero():
		who.EndBy(c.RenewAt)
	}
	if !c.Expiry.IsZero() {
		who.EndBy(c.Expiry)
	}
	who.ProviderToken = "Bearer " + c.AccessToken
	return nil
}

// withdraw ends a login, since the client would answer the 401 with a refresh that mends nothing.
func (a *Authority) withdraw(ctx context.Context, key store.Key, id, why string) *refusal.Refusal {
	h, err := a.Store.Hold(ctx, key)
	if err != nil {
		return sibling.LoginUnchecked.Because(err)
	}
	defer h.Release()
	h.End(h.Find(id))
	if no := conclude(h, nil); no != nil {
		return sibling.LoginUnchecked.With("", no.Received)
	}
	return sibling.ProviderTokenWithdrawn.With("", why)
}

// wantsRenewal spares requests the wait for a provider that has just failed, as long as the token is good.
func wantsRenewal(u *store.User) bool {
	c, now := &u.Account.Credential, time.Now()
	return c.DueForRenewal(now) && (now.Sub(u.Failed) >= time.Minute || !now.Before(c.Expiry))
}

func (a *Authority) lookUp(ctx context.Context, key store.Key, acting bool) *lookup {
	ctx = context.WithoutCancel(ctx)
	read := func() (any, error) {
		found := &lookup{at: time.Now(), changes: a.Store.Changes(key).Load()}
		record, err := a.Store.Read(ctx, key)
		if wanted := func(u *store.User) bool { return acting && wantsRenewal(u) }; err == nil && (wanted(&record.User) || !record.User.Refused.IsZero()) {
			found.no = a.recheckIf(ctx, key, wanted)
			found.at, found.changes = time.Now(), a.Store.Changes(key).Load()
			record, err = a.Store.Read(ctx, key)
		}
		if err != nil {
			return &lookup{no: storageFailure(err)}, nil
		}
		found.Record = record
		return found, nil
	}
	// A look-up that began before this instance's last change would not know of a new login.
	flight := string(key) + strconv.FormatBool(acting) + strconv.FormatUint(a.Store.Changes(key).Load(), 10)
	found, _, _ := a.lookups.Do(flight, read)
	return found.(*lookup)
}

// recheckIf asks the provider if that is still wanted under the lock, and so once for all instances.
func (a *Authority) recheckIf(ctx context.Context, key store.Key, wanted func(*store.User) bool) *refusal.Refusal {
	var about event.About
	no := untilSettled(func(settled bool) *refusal.Refusal {
		h, err := a.Store.Hold(ctx, key)
		if err != nil {
			return storageFailure(err)
		}
		defer h.Release()
		if len(h.Logins) == 0 {
			return conclude(h, event.LoginOver.With("", ""))
		}
		if a.note(&about, &h.User.Account, nil); h.User.Refused.IsZero() && !wanted(&h.User) {
			return nil
		}
		return a.recheck(ctx, h, settled)
	})
	if no != nil && no.Reason == event.ProviderRefused {
		a.Log.Refused(ctx, no, &about)
	}
	return no
}

// Doubt implements sibling.Issuer.
func (a *Authority) Doubt(ctx context.Context, who *identity.Identity) *refusal.Refusal {
	box, err := a.Store.Box(ctx)
	if err != nil {
		return sibling.LoginUnchecked.Because(err)
	}
	key := a.Store.KeyOf(box, who.Claims.Text("sub"))
	outcome, _, _ := a.lookups.Do(string(key)+who.ProviderToken, func() (any, error) {
		replaced := false
		no := a.recheckIf(context.WithoutCancel(ctx), key, func(u *store.User) bool {
			if replaced = "Bearer "+u.Account.Credential.AccessToken != who.ProviderToken; replaced || time.Since(u.Doubted) < doubtEvery {
				return false
			}
			u.Doubted = time.Now()
			return true
		})
		switch {
		case no == nil && replaced:
			a.Store.Changes(key).Add(1)
			return sibling.ProviderTokenUnavailable.With("", "it was replaced while the request was under way").WithRemedy("none: the next request has the new one"), nil
		case no == nil:
			return no, nil
		case no.Status == event.ProviderUnavailable.Status:
			return sibling.ProviderTokenUnavailable.With("", no.Received).WithRemedy(no.Remedy), nil
		}
		return sibling.ProviderTokenWithdrawn.With("", no.Received), nil
	})
	return outcome.(*refusal.Refusal)
}

// Interface guard
var _ sibling.Issuer = (*Authority)(nil)
