package grant

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

const (
	// recheckRetryInterval is the least time between checks of one user while they fail.
	recheckRetryInterval = 2 * time.Second

	// peerRefreshTimeout is how long another instance gets to store a credential, counted from when storage is seen to work.
	peerRefreshTimeout = 10 * time.Second

	// Unclear answers about a user count as a dead grant after the first of these
	// times if the provider is serving other users, and after the second in any case.
	maxUnclearForOneUser = time.Hour
	maxUnclear           = 24 * time.Hour
)

// recheckResult is what one question to the provider found.
type recheckResult struct {
	user store.User // as the record should have it
	err  error      // from the provider
}

// recheckUser asks the provider about the user of a locked record, and stores the outcome. The
// package comment has the rules. It reads the record again, so the caller must look up its login again.
func (a *Authority) recheckUser(ctx context.Context, locked *store.LockedRecord) *refusal.Refusal {
	before := locked.User
	if !before.Account.Credential.CanRecheck() {
		return nil
	}
	if rechecksAreFailing(&before) && time.Since(before.TriedAt) < recheckRetryInterval {
		return event.ProviderUnavailable.With("", "not retried yet; the last check of this user failed a moment ago").
			WithRemedy("see the entry before this one for the cause; the provider is asked again after " + recheckRetryInterval.String())
	}
	first, refused := a.recheckOnce(locked)
	if refused != nil {
		return refused
	}
	if !a.wouldEndLogin(locked.Record, first) {
		return a.saveRecheck(locked, first)
	}

	// Until the answer is confirmed, only the credential is stored. The provider may have replaced it.
	unconfirmed := before.WithCredential(first.user.Account.Credential)
	unconfirmed.TriedAt = first.user.TriedAt
	if unconfirmed.State != store.Unclear {
		unconfirmed.State, unconfirmed.StateSince = store.Ready, time.Time{}
	}
	if refused := a.saveRecheck(locked, recheckResult{user: unconfirmed}); refused != nil {
		return refused
	}
	if refused := a.yieldToSignIns(ctx, locked); refused != nil {
		return refused
	}
	switch {
	case len(locked.Logins) == 0, locked.User.State == store.Refused:
		return event.LoginOver.With("", "")
	case !locked.User.CheckedAt.Equal(before.CheckedAt), !locked.User.Account.Credential.CanRecheck():
		return nil // A sign-in or another request has confirmed the user meanwhile.
	}
	if errors.Is(first.err, provider.ErrInvalidGrant) && a.Store.FailedWithin(peerRefreshTimeout) {
		return event.StorageFailed.With("", "the provider refused the user just after storage failed, so another instance may yet store the user's new sign-in")
	}
	second, refused := a.recheckOnce(locked)
	if refused != nil {
		return refused
	}
	return a.saveRecheck(locked, second)
}

func rechecksAreFailing(u *store.User) bool {
	return u.State == store.Failing || u.State == store.Unclear
}

// yieldToSignIns gives up the record's lock until the sign-ins that are under way have stored their credentials.
func (a *Authority) yieldToSignIns(ctx context.Context, locked *store.LockedRecord) *refusal.Refusal {
	locked.Unlock()
	if err := a.activeSignIns.wait(ctx); err != nil {
		return event.ProviderUnavailable.WithError(err)
	}
	return storageFailure(locked.Relock(ctx))
}

// recheckOnce asks once. It returns a refusal only if the question could not be sent.
func (a *Authority) recheckOnce(locked *store.LockedRecord) (recheckResult, *refusal.Refusal) {
	before := locked.User
	user := before
	if refused := a.markRefreshing(locked); refused != nil {
		return recheckResult{}, refused
	}
	ctx, cancel := context.WithTimeout(locked.Context(), providerTimeout)
	defer cancel()
	keepAccessToken := a.shouldKeepAccessToken(locked.Record)
	err := acquireSlot(ctx, a.recheckSlots)
	if err == nil {
		err = a.Provider.Recheck(ctx, &user.Account, keepAccessToken)
		a.recheckSlots.Release(1)
	}
	if err == nil {
		err = a.checkDeniedQueries(locked.Record, &user.Account)
	}
	if err != nil {
		// A check that failed leaves the claims as they were, but it may have replaced the credential.
		user = before.WithCredential(user.Account.Credential)
	}
	a.warnOfExtraScopes(locked.Logins, &user.Account.Credential)

	now := time.Now()
	state := a.stateAfter(&user, err)
	if state != user.State {
		user.State, user.StateSince = state, now
	}
	if err == nil {
		user.CheckedAt = now
	}
	// A check that asked only userinfo does not show that the token endpoint works.
	if err == nil && (!keepAccessToken || user.Account.Credential.AccessToken != before.Account.Credential.AccessToken) {
		a.lastConfirmation.Store(now.UnixNano())
	}
	// Tried puts a user's checks in order, so it must grow even if another instance's clock is ahead.
	user.TriedAt = user.TriedAt.Add(time.Nanosecond)
	if now.After(user.TriedAt) {
		user.TriedAt = now
	}
	return recheckResult{user, err}, nil
}

// markRefreshing notes in storage that the refresh token is about to be spent, which can't be undone. That also
// keeps it from being spent while storage can be read but not written. If an earlier mark is still there, the
// stored token may be spent, and some providers answer its reuse by revoking the new one too. So it then waits.
func (a *Authority) markRefreshing(locked *store.LockedRecord) *refusal.Refusal {
	user := &locked.User
	if user.Account.Credential.RefreshToken == "" {
		return nil
	}
	if user.State == store.Refreshing && user.StateSince.IsZero() {
		user.StateSince = time.Now()
	}
	// A full disk lets a write through now and then, so the time of the mark does not show that the other instance could write.
	peerMayStillWrite := time.Since(user.StateSince) < peerRefreshTimeout || a.Store.FailedWithin(peerRefreshTimeout)
	if user.State == store.Refreshing && peerMayStillWrite {
		return saveAndReturn(locked, event.StorageFailed.With("", "an instance began to renew the user's token at the provider, and has not stored the outcome"))
	}
	user.State, user.StateSince = store.Refreshing, time.Time{}
	return storageFailure(locked.Save())
}

// stateAfter returns a user's state after a check that ended in err.
func (a *Authority) stateAfter(u *store.User, err error) store.State {
	isUnclear := errors.Is(err, provider.ErrUnclearResponse) || errors.Is(err, provider.ErrBadResponse)
	switch {
	case err == nil:
		return store.Ready
	case errors.Is(err, provider.ErrInvalidGrant), isUnclear && a.hasBeenUnclearTooLong(u, err):
		return store.Refused
	case isUnclear, u.State == store.Unclear:
		// A timeout between unclear answers must not start their time again.
		return store.Unclear
	}
	return store.Failing
}

// hasBeenUnclearTooLong reports whether one more unclear answer counts as a dead grant. The time runs to the previous
// check, and another user must have been confirmed since then, so that the start of an outage is not blamed on this user.
func (a *Authority) hasBeenUnclearTooLong(u *store.User, err error) bool {
	if u.State != store.Unclear {
		return false
	}
	unclearFor := u.TriedAt.Sub(u.StateSince)
	if time.Unix(0, a.lastConfirmation.Load()).After(u.TriedAt) {
		return unclearFor >= maxUnclearForOneUser
	}
	// A broken answer that all users get, such as an expired ID token, would stop a new login too.
	return unclearFor >= maxUnclear && errors.Is(err, provider.ErrUnclearResponse)
}

// wouldEndLogin reports whether a check's result is a dead grant, or has claims with which a login can't go on.
func (a *Authority) wouldEndLogin(r *store.Record, result recheckResult) bool {
	if result.err != nil {
		return errors.Is(result.err, provider.ErrInvalidGrant)
	}
	oldClaims, newClaims := a.trustedClaims(&r.User.Account), a.trustedClaims(&result.user.Account)
	return slices.ContainsFunc(r.Logins, func(l *store.Login) bool {
		resource, unknown := a.Rules.FindResource(l.Resource)
		return unknown == nil && a.Rules.Permits(resource, l.Scopes, oldClaims) && !a.Rules.Permits(resource, l.Scopes, newClaims)
	})
}

// shouldKeepAccessToken reports whether an upstream may be using the user's access
// token, while userinfo can confirm all that the logins depend on without a refresh.
func (a *Authority) shouldKeepAccessToken(r *store.Record) bool {
	return anyHasForwardingConsent(r.Logins) && !slices.ContainsFunc(r.Logins, func(l *store.Login) bool { return a.dependsOnIDToken(l, &r.User.Account) })
}

// saveRecheck stores a check's result, and returns the refusal that follows from it, if any.
func (a *Authority) saveRecheck(locked *store.LockedRecord, result recheckResult) *refusal.Refusal {
	defer locked.NotifyChange()
	if err := locked.SaveRecheck(result.user); err != nil {
		return storageFailure(err)
	}
	switch {
	case result.err == nil, locked.User.State == store.Ready: // A later sign-in makes the result moot.
		return nil
	case locked.User.State == store.Refused:
		return event.ProviderRefused.WithError(result.err)
	}
	return providerUnavailable(result.err)
}

// providerUnavailable is the 503 for a failure of the provider that ends no login.
func providerUnavailable(err error) *refusal.Refusal {
	refused := event.ProviderUnavailable.WithError(err)
	switch {
	case errors.Is(err, provider.ErrAppRefused):
		refused.Remedy = "check client_id, client_secret and token_endpoint_auth_method, and that the provider lets this app in from Caddy's address; logins are kept meanwhile"
	case errors.Is(err, provider.ErrUnclearResponse), errors.Is(err, provider.ErrBadResponse):
		refused.Remedy = "look for the cause in the provider's log; if only this user fails, the user is sent to a new login after about an hour"
	}
	return refused
}
