package main

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// refreshPauser pauses chosen users' refresh requests at the identity provider. An instance has the
// user's lock while it waits for the provider, so a fault that is injected during the pause is sure
// to hit an instance that has a lock.
type refreshPauser struct {
	// pending maps a user to the *refreshPause for that user's next refresh.
	pending sync.Map
	// shortLived is the set of users who get short-lived access tokens from the provider.
	shortLived sync.Map
}

// pausesBeforeRotation reports whether the user's refresh is paused before the provider uses the
// refresh token. For all other users, the pause comes after the provider has rotated the token.
func pausesBeforeRotation(user string) bool {
	return user == unusedTokenUser || user == refreshedLockUser
}

// useShortLivedTokens makes the provider give the user access tokens that are due for renewal by
// the next recheck, so that the recheck is sure to be a refresh. While the provider's access token
// is still valid, a recheck only calls userinfo, and there would be no refresh to pause.
func (p *refreshPauser) useShortLivedTokens(user string) { p.shortLived.Store(user, true) }

// useNormalTokens undoes useShortLivedTokens for the tokens that the user gets from now on.
func (p *refreshPauser) useNormalTokens(user string) { p.shortLived.Delete(user) }

func (p *refreshPauser) hasShortLivedTokens(user string) bool {
	_, found := p.shortLived.Load(user)
	return found
}

// refreshPause is the pause of one user's next refresh at the provider.
type refreshPause struct {
	user string
	// reached is closed when the refresh has reached the provider and is paused.
	reached chan struct{}
	// released is closed to let the refresh go on.
	released chan struct{}
}

// pauseNextRefresh requests a pause of the user's next refresh at the provider, and gives the user
// tokens of the normal lifetime again. The caller must release the pause.
func (p *refreshPauser) pauseNextRefresh(user string) *refreshPause {
	pause := &refreshPause{user: user, reached: make(chan struct{}), released: make(chan struct{})}
	p.useNormalTokens(user)
	p.pending.Store(user, pause)
	return pause
}

// pauseIfRequested is called by the provider while it handles a refresh. If a pause was requested
// for the user, it blocks until that pause is released and returns true.
func (p *refreshPauser) pauseIfRequested(user string) (paused bool) {
	value, requested := p.pending.LoadAndDelete(user)
	if !requested {
		return false
	}
	pause := value.(*refreshPause)
	close(pause.reached)
	<-pause.released
	return true
}

// wait blocks until the user's refresh is paused at the provider. It returns an error if no refresh
// comes within recoveryLimit, or if ctx ends first.
func (p *refreshPause) wait(ctx context.Context) error {
	select {
	case <-p.reached:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(recoveryLimit):
		return fmt.Errorf("no refresh for the user %s reached the provider", p.user)
	}
}

// release lets the paused refresh go on. It must be called exactly once.
func (p *refreshPause) release() { close(p.released) }
