package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const (
	siblings      = 4
	callsPerBurst = 3
	burstPause    = 400 * time.Millisecond // on average

	// recoveryLimit is how long after the last fault every login must work again.
	recoveryLimit = 2 * time.Minute
	// strandedLimit is the same for a lock whose holder lives, and so has no need to be broken.
	strandedLimit = 45 * time.Second
)

// crowd is the users of a storm.
type crowd struct {
	*loginCluster
	sync.WaitGroup
	stop     chan struct{}      // closed after the last fault
	operator *caddyproc.Process // the instance whose admin API ends logins

	mu        sync.Mutex
	lockedOut []string
}

// gather starts the users.
func (c *crowd) gather(ctx context.Context, each int) {
	for i := range each {
		if i%2 == 0 {
			c.provider.makeAdmin(fmt.Sprint("busy-", i))
			c.provider.makeAdmin(fmt.Sprint("calm-", i))
		}
		c.Go(func() { c.stay(ctx, fmt.Sprint("busy-", i), 1) })
		// Between this one's refreshes, only its calls can have its token at the provider renewed.
		c.Go(func() { c.stay(ctx, fmt.Sprint("calm-", i), 40) })
		c.Go(func() { c.comeAndGo(ctx, i) })
	}
	for vendor := range deadGrants {
		c.Go(func() { c.loseGrants(ctx, vendor) })
	}
	for _, kind := range strayKinds {
		c.Go(func() { c.stayThroughStrays(ctx, kind) })
	}
	c.Go(func() { c.raceCodes(ctx, "racer") })
	c.Go(func() { c.intrude(ctx, "outsider") })
}

// goOn pauses, and reports whether the storm still lasts.
func (c *crowd) goOn(ctx context.Context) bool {
	if !sleep(ctx, rand.N(2*burstPause)) {
		return false
	}
	select {
	case <-c.stop:
		return false
	default:
		return true
	}
}

// logIn tries until it works, and returns nil if the storm ends first.
func (c *crowd) logIn(ctx context.Context, user string) *holder {
	for more := true; more; more = c.goOn(ctx) {
		h := c.newHolder(user)
		if flow, a := h.signIn(ctx); a.succeeded() && h.redeem(ctx, flow).succeeded() {
			return h
		}
	}
	return nil
}

// family is the holders of one login.
type family []*holder

func (c *crowd) spread(h *holder) (f family) {
	for range siblings {
		f = append(f, h.sibling(c.issuer))
	}
	return f
}

// atOnce has all holders act at the same moment, and returns their attempts.
func (f family) atOnce(act func(*holder) []*attempt) []*attempt {
	attempts := make([][]*attempt, len(f))
	var all sync.WaitGroup
	for i, h := range f {
		all.Go(func() { attempts[i] = act(h) })
	}
	all.Wait()
	return slices.Concat(attempts...)
}

// burst reports whether all of it worked, and whether the login has ended.
func (f family) burst(ctx context.Context, renew bool) (worked, over bool) {
	attempts := f.atOnce(func(h *holder) (own []*attempt) {
		if renew {
			own = append(own, h.renew(ctx))
		}
		for range callsPerBurst - 1 {
			own = append(own, h.call(ctx))
		}
		return append(own, h.callAt(ctx, adminPath))
	})
	return !slices.ContainsFunc(attempts, func(a *attempt) bool { return !a.succeeded() && !a.keptFromAdminBlock() }),
		slices.ContainsFunc(attempts, func(a *attempt) bool { return a.denied })
}

// stay keeps one login through the whole storm, since a new sign-in would mend a lost credential unseen.
func (c *crowd) stay(ctx context.Context, user string, renewEvery int) {
	if h := c.logIn(ctx, user); h != nil {
		c.keep(ctx, c.spread(h), renewEvery)
	}
}

// stayThroughStrays keeps one login of a user whom the provider refuses now and then, but never twice in a row.
func (c *crowd) stayThroughStrays(ctx context.Context, kind strayKind) {
	user := "stray-" + strings.ReplaceAll(string(kind), " ", "-")
	if h := c.logIn(ctx, user); h != nil {
		c.provider.startStrays(user, kind)
		c.keep(ctx, c.spread(h), 1)
	}
}

// loseGrants uses one login after another, whose grants the provider ends and then refuses in one vendor's words.
func (c *crowd) loseGrants(ctx context.Context, vendor string) {
	for round := 0; c.goOn(ctx); round++ {
		h := c.logIn(ctx, fmt.Sprintf("dead-at-%s-%d", vendor, round))
		if h == nil {
			return
		}
		h.deadGrant = vendor
		c.provider.SetDeadGrant(h.user, deadGrants[vendor])
		h.ending = time.Now()
		c.provider.SetDisabled(h.user, true)
		sleep(ctx, 2*recheck)
		h.ended = time.Now()
		// The judge requires the refusal, so this goes on after the storm if need be.
		for !h.renew(ctx).denied && time.Since(h.ended) < maxFault+recoveryLimit {
			if !sleep(ctx, burstPause) {
				return
			}
		}
	}
}

func (c *crowd) keep(ctx context.Context, f family, renewEvery int) {
	for i := 1; c.goOn(ctx); i++ {
		if _, over := f.burst(ctx, i%renewEvery == 0); over {
			return
		}
	}
	c.persist(ctx, f, recoveryLimit)
}

// persist goes on until a whole burst works, or the login has ended.
func (c *crowd) persist(ctx context.Context, f family, limit time.Duration) {
	for end := time.Now().Add(limit); time.Now().Before(end); {
		if worked, over := f.burst(ctx, true); worked || over || !sleep(ctx, burstPause) {
			return
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lockedOut = append(c.lockedOut, fmt.Sprintf("%s for over %s", f[0].user, limit))
}

// comeAndGo uses one login after another, and has them ended by the client, the operator and the provider in turn.
func (c *crowd) comeAndGo(ctx context.Context, number int) {
	for round := number; c.goOn(ctx); round++ {
		h := c.logIn(ctx, fmt.Sprintf("guest-%d-%d", number, round/3))
		if h == nil {
			return
		}
		f := c.spread(h)
		for i := 0; i < min(1+2*(round-number), 8) && c.goOn(ctx); i++ {
			f.burst(ctx, true)
		}
		h = f[0]
		for h.ending = time.Now(); !c.end(ctx, h, round%3); {
			if !c.goOn(ctx) {
				return
			}
		}
		h.ended = time.Now()
		c.Go(func() { c.haunt(ctx, h) })
	}
}

func (c *crowd) end(ctx context.Context, h *holder, way int) bool {
	switch way {
	case 0:
		return h.revoke(ctx).succeeded()
	case 1:
		return c.operator.Delete("/mcp_auth/logins?subject="+url.QueryEscape(c.provider.Subject(h.user))) == nil
	}
	c.provider.SetDisabled(h.user, true)
	return sleep(ctx, 2*recheck)
}

// haunt goes on using an ended login, until past the time in which it must have stopped.
func (c *crowd) haunt(ctx context.Context, h *holder) {
	for i := 0; time.Since(h.ended) < stopsWithin+5*time.Second && c.goOn(ctx); i++ {
		if h.call(ctx); i%10 == 0 {
			h.renew(ctx)
		}
	}
}

// raceCodes has several processes redeem each code at once. The second use ends the login.
func (c *crowd) raceCodes(ctx context.Context, user string) {
	for c.goOn(ctx) {
		h := c.newHolder(user)
		flow, a := h.signIn(ctx)
		if !a.succeeded() {
			continue
		}
		f := c.spread(h)
		h.ending = time.Now()
		attempts := f.atOnce(func(h *holder) []*attempt { return []*attempt{h.redeem(ctx, flow)} })
		winner := slices.IndexFunc(attempts, (*attempt).succeeded)
		if winner >= 0 && slices.ContainsFunc(attempts, func(a *attempt) bool { return a.denied }) {
			h.ended = time.Now()
			f[winner].renew(ctx)
			f[winner].call(ctx)
		}
	}
}

// intrude signs in as one whom no allow line admits, and sends a real login's claims under a key of its own.
func (c *crowd) intrude(ctx context.Context, user string) {
	c.provider.SetClaims(user, mockidp.Claims{"email": user + "@example.org"})
	model, key := c.logIn(ctx, "model"), loadtest.NewKey("ES256", "")
	for model != nil && c.goOn(ctx) {
		h := c.newHolder(user)
		h.bad = true
		h.signIn(ctx)

		claims := jwt.MapClaims{}
		_, _, _ = jwt.NewParser().ParseUnverified(model.access, claims) // keyID has read it
		h.access, h.refresh, h.client.ID = key.Named(keyID(model.access)).Sign(claims), model.refresh[:len(model.refresh)-4], model.client.ID
		h.call(ctx)
		h.renew(ctx)
	}
}

// keyID returns that of an access token, or "".
func keyID(token string) (id string) {
	if parsed, _, err := jwt.NewParser().ParseUnverified(token, jwt.MapClaims{}); err == nil {
		id, _ = parsed.Header["kid"].(string)
	}
	return id
}

// scopesOf returns those of an access token.
func scopesOf(token string) []string {
	claims := jwt.MapClaims{}
	_, _, _ = jwt.NewParser().ParseUnverified(token, claims) // A token that can't be read fails its calls.
	scope, _ := claims["scope"].(string)
	return strings.Fields(scope)
}

// sleep reports whether ctx still lasts.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
