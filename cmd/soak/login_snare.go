package main

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// snare holds up a refresh at the provider, so that a fault is sure to meet an instance that has a user's lock.
type snare struct {
	armed sync.Map // a *catch, by user

	// A check asks only userinfo while the user's token at the provider is good. So
	// these users get tokens that are due for renewal by the time of their next check.
	shortLived sync.Map
}

// catchesEarly reports whether a user's refresh is caught before the provider acts. All others are caught after it has.
func catchesEarly(user string) bool { return user == unspent || user == trapped }

// prepare makes sure that the check after the user's next token is a refresh at the provider.
func (s *snare) prepare(user string) { s.shortLived.Store(user, true) }

// catch is one user's next refresh. It must be released.
type catch struct {
	user         string
	caught, free chan struct{}
}

func (s *snare) arm(user string) *catch {
	c := &catch{user, make(chan struct{}), make(chan struct{})}
	s.shortLived.Delete(user)
	s.armed.Store(user, c)
	return c
}

func (s *snare) spring(user string) bool {
	c, armed := s.armed.LoadAndDelete(user)
	if armed {
		close(c.(*catch).caught)
		<-c.(*catch).free
	}
	return armed
}

func (c *catch) wait(ctx context.Context) error {
	select {
	case <-c.caught:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(recoveryLimit):
		return fmt.Errorf("no refresh of the user %s came to the provider", c.user)
	}
}

func (c *catch) release() { close(c.free) }
