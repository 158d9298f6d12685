package main

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// snare holds up a refresh at the provider, so that a fault is sure to meet an instance that has a user's lock.
type snare struct {
	owners sync.Map // users by refresh token
	armed  sync.Map // a *catch, by user
}

// setSnare catches the refreshes of some users before the provider acts, and those of all others after it has.
func setSnare(provider *mockidp.Server, early ...string) *snare {
	s, isEarly := new(snare), map[string]bool{}
	for _, user := range early {
		isEarly[user] = true
	}
	provider.Set(func(b *mockidp.Behavior) {
		b.Intercept = func(endpoint mockidp.Endpoint, _ http.ResponseWriter, r *http.Request) bool {
			user, known := s.owners.Load(r.Form.Get("refresh_token"))
			return endpoint == mockidp.Refresh && known && s.spring(user.(string))
		}
		b.EditTokens = func(tokens mockidp.Claims) {
			if user, _ := provider.Owner(fmt.Sprint(tokens["access_token"])); isEarly[user] {
				s.owners.Store(tokens["refresh_token"], user)
			} else {
				s.spring(user)
			}
		}
	})
	return s
}

// catch is one user's next refresh. It must be released.
type catch struct {
	user         string
	caught, free chan struct{}
}

func (s *snare) arm(user string) *catch {
	c := &catch{user, make(chan struct{}), make(chan struct{})}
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
