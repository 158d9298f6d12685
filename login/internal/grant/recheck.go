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
)

// recheck asks the provider about a user, if it gave anything to ask with, and stores the answer.
func (a *Authority) recheck(ctx context.Context, h *store.Held) *refusal.Refusal {
	user := &h.User
	if user.Asking && user.Noticed.IsZero() {
		user.Noticed = time.Now()
		if err := h.Save(); err != nil {
			return storageFailure(err)
		}
	}
	switch {
	case !user.Refused.IsZero():
		return event.ProviderRefused.With("", "it refused a moment ago")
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
		user.Refused, no = now, event.ProviderRefused.Because(err)
	default:
		user.Failed, no = now, event.ProviderUnavailable.Because(err)
	}
	defer h.Announce()
	if err := h.SaveUser(); err != nil {
		return storageFailure(err)
	}
	return no
}

// untilSettled runs try again if the provider refused, once that is beyond doubt. By then either the user's logins have ended, or a new sign-in has saved them.
func untilSettled(try func() *refusal.Refusal) *refusal.Refusal {
	first := try()
	if first == nil || first.Reason != event.ProviderRefused {
		return first
	}
	time.Sleep(store.Settle)
	switch second := try(); {
	case second != nil && second.Reason == event.LoginOver:
		return first
	case second != nil && second.Reason == event.ProviderRefused: // by another instance's clock, the time is not up
		return event.ProviderUnavailable.With("", first.Received)
	default:
		return second
	}
}
