package grant

import (
	"context"
	"errors"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

const (
	// retryAfter is the least time between tries for one user while the provider gives no verdict.
	retryAfter = 2 * time.Second

	// awaitAsker is how long another instance gets to store a credential, counted from when storage is seen to work.
	awaitAsker = 10 * time.Second

	// settle is the time for which a provider's refusal is in doubt, counted likewise. Some providers kill a user's
	// refresh token when the user signs in again, and the new one may be on its way to storage.
	settle = 2 * time.Second
)

// inDoubt is the reason for a refusal that has not settled. It gets no further than untilSettled.
var inDoubt = new(refusal.Reason)

// recheck asks the provider about a user, if it gave anything to ask with, and stores the answer.
// If settled is true, a refusal that still stands ends the user's logins.
func (a *Authority) recheck(ctx context.Context, h *store.Held, settled bool) *refusal.Refusal {
	user := &h.User
	if !user.Refused.IsZero() && settled {
		h.Logins = nil
		return conclude(h, event.ProviderRefused.With("", ""))
	} else if !user.Refused.IsZero() {
		user.Refused = time.Now() // to see that storage works
		return conclude(h, inDoubt.With("", "it refused a moment ago"))
	}
	if user.Asking && user.Noticed.IsZero() {
		user.Noticed = time.Now()
		if err := h.Save(); err != nil {
			return storageFailure(err)
		}
	}
	switch {
	case !user.Account.Credential.CanAsk():
		return nil
	case user.Asking && time.Since(user.Noticed) < awaitAsker:
		// The stored refresh token may be spent, and some providers answer its reuse by revoking the new one too.
		return event.StorageFailed.With("", "an instance began to renew the user's token at the provider, and has not stored the outcome")
	case time.Since(user.Failed) < retryAfter:
		return event.ProviderUnavailable.With("", "it gave no verdict a moment ago")
	}
	if no := takeTurn(ctx, a.rechecks); no != nil {
		return no
	}
	defer a.rechecks.Release(1)
	// This also keeps a refresh token from being spent while storage can be read but not written.
	if user.Asking, user.Noticed = user.Account.Credential.RefreshToken != "", (time.Time{}); user.Asking {
		if err := h.Save(); err != nil {
			return storageFailure(err)
		}
	}

	talk, cancel := context.WithTimeout(h.Context(), providerTime)
	defer cancel()
	err := a.Provider.Recheck(talk, &user.Account)
	user.Asking, user.Checks = false, user.Checks+1
	var no *refusal.Refusal
	switch now := time.Now(); {
	case err == nil:
		user.Checked, user.Failed = now, time.Time{}
	case errors.Is(err, provider.ErrRefused):
		user.Refused, no = now, inDoubt.Because(err)
	default:
		user.Failed, no = now, event.ProviderUnavailable.Because(err)
	}
	defer h.Announce()
	if err := h.SaveUser(); err != nil {
		return storageFailure(err)
	}
	return no
}

// untilSettled runs try again if the provider refused, once that is beyond doubt. Then the user's logins end, unless a new sign-in has saved them.
func untilSettled(try func(settled bool) *refusal.Refusal) *refusal.Refusal {
	first := try(false)
	if first == nil || first.Reason != inDoubt {
		return first
	}
	time.Sleep(settle)
	switch second := try(true); {
	case second == nil:
		return nil
	case second.Reason == event.ProviderRefused:
		return event.ProviderRefused.With("", first.Received)
	case second.Reason == inDoubt: // of the new sign-in's credential
		return event.ProviderUnavailable.With("", second.Received)
	default:
		return second
	}
}
