package main

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// refreshPauser holds up a refresh at the provider, so that a fault is sure to meet an instance that has a user's lock.
type refreshPauser struct {
	pending sync.Map // a *catch, by user

	// A check asks only userinfo while the user's token at the provider is good. So
	// these users get tokens that are due for renewal by the time of their next check.
	shortLived sync.Map
}

// pausesBeforeRotation reports whether a user's refresh is caught before the provider acts. All others are caught after it has.
func pausesBeforeRotation(user string) bool {
	return user == unusedTokenUser || user == refreshedLockUser
}

// useShortLivedTokens makes sure that the check after the user's next token is a refresh at the provider.
func (s *refreshPauser) useShortLivedTokens(user string) { s.shortLived.Store(user, true) }

// refreshPause is one user's next refresh. It must be released.
type refreshPause struct {
	user              string
	reached, released chan struct{}
}

func (s *refreshPauser) pauseNextRefresh(user string) *refreshPause {
	c := &refreshPause{user, make(chan struct{}), make(chan struct{})}
	s.shortLived.Delete(user)
	s.pending.Store(user, c)
	return c
}

func (s *refreshPauser) pauseIfRequested(user string) bool {
	c, armed := s.pending.LoadAndDelete(user)
	if armed {
		close(c.(*refreshPause).reached)
		<-c.(*refreshPause).released
	}
	return armed
}

func (c *refreshPause) wait(ctx context.Context) error {
	select {
	case <-c.reached:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(recoveryLimit):
		return fmt.Errorf("no refresh of the user %s came to the provider", c.user)
	}
}

func (c *refreshPause) release() { close(c.released) }
