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
	processesPerLogin = 4
	callsPerBurst     = 3
	burstPause        = 400 * time.Millisecond // on average

	// recoveryLimit is how long after the last fault every login must work again.
	recoveryLimit = 2 * time.Minute
	// pausedUserRecoveryLimit is the same for a lock whose holder lives, and so has no need to be broken.
	pausedUserRecoveryLimit = 45 * time.Second
)

// loginLoad is the users of a storm.
type loginLoad struct {
	*loginCluster
	sync.WaitGroup
	stop     chan struct{}      // closed after the last fault
	operator *caddyproc.Process // the instance whose admin API ends logins

	mu        sync.Mutex
	lockedOut []string
}

// startUsers starts the users.
func (c *loginLoad) startUsers(ctx context.Context, each int) {
	for i := range each {
		if i%2 == 0 {
			c.provider.makeAdmin(fmt.Sprint("busy-", i))
			c.provider.makeAdmin(fmt.Sprint("calm-", i))
		}
		c.Go(func() { c.runSteadyUser(ctx, fmt.Sprint("busy-", i), 1) })
		// Between this one's refreshes, only its calls can have its token at the provider renewed.
		c.Go(func() { c.runSteadyUser(ctx, fmt.Sprint("calm-", i), 40) })
		c.Go(func() { c.runGuestUser(ctx, i) })
	}
	for vendor := range invalidGrantResponses {
		c.Go(func() { c.runInvalidGrantUser(ctx, vendor) })
	}
	for _, kind := range spuriousRefusalKinds {
		c.Go(func() { c.runSpuriouslyRefusedUser(ctx, kind) })
	}
	c.Go(func() { c.runCodeRaceUser(ctx, "racer") })
	c.Go(func() { c.runUnauthorizedUser(ctx, "outsider") })
}

// pauseAndContinue pauses, and reports whether the storm still lasts.
func (c *loginLoad) pauseAndContinue(ctx context.Context) bool {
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
func (c *loginLoad) logIn(ctx context.Context, user string) *clientProcess {
	for more := true; more; more = c.pauseAndContinue(ctx) {
		h := c.newClientProcess(user)
		if flow, a := h.signIn(ctx); a.succeeded() && h.redeemCode(ctx, flow).succeeded() {
			return h
		}
	}
	return nil
}

// processGroup is the holders of one login.
type processGroup []*clientProcess

func (c *loginLoad) forkProcesses(h *clientProcess) (f processGroup) {
	for range processesPerLogin {
		f = append(f, h.fork(c.issuer))
	}
	return f
}

// runConcurrently has all holders act at the same moment, and returns their attempts.
func (f processGroup) runConcurrently(act func(*clientProcess) []*attempt) []*attempt {
	attempts := make([][]*attempt, len(f))
	var all sync.WaitGroup
	for i, h := range f {
		all.Go(func() { attempts[i] = act(h) })
	}
	all.Wait()
	return slices.Concat(attempts...)
}

// sendBurst reports whether all of it worked, and whether the login has ended.
func (f processGroup) sendBurst(ctx context.Context, renew bool) (worked, over bool) {
	attempts := f.runConcurrently(func(h *clientProcess) (own []*attempt) {
		if renew {
			own = append(own, h.refreshTokens(ctx))
		}
		for range callsPerBurst - 1 {
			own = append(own, h.call(ctx))
		}
		return append(own, h.callAt(ctx, adminPath))
	})
	return !slices.ContainsFunc(attempts, func(a *attempt) bool { return !a.succeeded() && !a.isNonAdminRefusal() }),
		slices.ContainsFunc(attempts, func(a *attempt) bool { return a.denied })
}

// runSteadyUser keeps one login through the whole storm, since a new sign-in would mend a lost credential unseen.
func (c *loginLoad) runSteadyUser(ctx context.Context, user string, renewEvery int) {
	if h := c.logIn(ctx, user); h != nil {
		c.keepUsingLogin(ctx, c.forkProcesses(h), renewEvery)
	}
}

// runSpuriouslyRefusedUser keeps one login of a user whom the provider refuses now and then, but never twice in a row.
func (c *loginLoad) runSpuriouslyRefusedUser(ctx context.Context, kind spuriousRefusalKind) {
	user := "stray-" + strings.ReplaceAll(string(kind), " ", "-")
	if h := c.logIn(ctx, user); h != nil {
		c.provider.startSpuriousRefusals(user, kind)
		c.keepUsingLogin(ctx, c.forkProcesses(h), 1)
	}
}

// runInvalidGrantUser uses one login after another, whose grants the provider ends and then refuses in one vendor's words.
func (c *loginLoad) runInvalidGrantUser(ctx context.Context, vendor string) {
	for round := 0; c.pauseAndContinue(ctx); round++ {
		h := c.logIn(ctx, fmt.Sprintf("dead-at-%s-%d", vendor, round))
		if h == nil {
			return
		}
		h.invalidGrantVendor = vendor
		c.provider.SetDeadGrant(h.user, invalidGrantResponses[vendor])
		h.mayEndAt = time.Now()
		c.provider.SetDisabled(h.user, true)
		sleep(ctx, 2*recheckInterval)
		h.endedAt = time.Now()
		// The judge requires the refusal, so this goes on after the storm if need be.
		for !h.refreshTokens(ctx).denied && time.Since(h.endedAt) < maxFault+recoveryLimit {
			if !sleep(ctx, burstPause) {
				return
			}
		}
	}
}

func (c *loginLoad) keepUsingLogin(ctx context.Context, f processGroup, renewEvery int) {
	for i := 1; c.pauseAndContinue(ctx); i++ {
		if _, over := f.sendBurst(ctx, i%renewEvery == 0); over {
			return
		}
	}
	c.retryUntilRecovered(ctx, f, recoveryLimit)
}

// retryUntilRecovered goes on until a whole burst works, or the login has ended.
func (c *loginLoad) retryUntilRecovered(ctx context.Context, f processGroup, limit time.Duration) {
	for end := time.Now().Add(limit); time.Now().Before(end); {
		if worked, over := f.sendBurst(ctx, true); worked || over || !sleep(ctx, burstPause) {
			return
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lockedOut = append(c.lockedOut, fmt.Sprintf("%s for over %s", f[0].user, limit))
}

// runGuestUser uses one login after another, and has them ended by the client, the operator and the provider in turn.
func (c *loginLoad) runGuestUser(ctx context.Context, number int) {
	for round := number; c.pauseAndContinue(ctx); round++ {
		h := c.logIn(ctx, fmt.Sprintf("guest-%d-%d", number, round/3))
		if h == nil {
			return
		}
		f := c.forkProcesses(h)
		for i := 0; i < min(1+2*(round-number), 8) && c.pauseAndContinue(ctx); i++ {
			f.sendBurst(ctx, true)
		}
		h = f[0]
		for h.mayEndAt = time.Now(); !c.endLogin(ctx, h, round%3); {
			if !c.pauseAndContinue(ctx) {
				return
			}
		}
		h.endedAt = time.Now()
		c.Go(func() { c.useEndedLogin(ctx, h) })
	}
}

func (c *loginLoad) endLogin(ctx context.Context, h *clientProcess, way int) bool {
	switch way {
	case 0:
		return h.revoke(ctx).succeeded()
	case 1:
		return c.operator.Delete("/mcp_auth/logins?subject="+url.QueryEscape(c.provider.Subject(h.user))) == nil
	}
	c.provider.SetDisabled(h.user, true)
	return sleep(ctx, 2*recheckInterval)
}

// useEndedLogin goes on using an ended login, until past the time in which it must have stopped.
func (c *loginLoad) useEndedLogin(ctx context.Context, h *clientProcess) {
	for i := 0; time.Since(h.endedAt) < maxRevocationDelay+5*time.Second && c.pauseAndContinue(ctx); i++ {
		if h.call(ctx); i%10 == 0 {
			h.refreshTokens(ctx)
		}
	}
}

// runCodeRaceUser has several processes redeem each code at once. The second use ends the login.
func (c *loginLoad) runCodeRaceUser(ctx context.Context, user string) {
	for c.pauseAndContinue(ctx) {
		h := c.newClientProcess(user)
		flow, a := h.signIn(ctx)
		if !a.succeeded() {
			continue
		}
		f := c.forkProcesses(h)
		h.mayEndAt = time.Now()
		attempts := f.runConcurrently(func(h *clientProcess) []*attempt { return []*attempt{h.redeemCode(ctx, flow)} })
		winner := slices.IndexFunc(attempts, (*attempt).succeeded)
		if winner >= 0 && slices.ContainsFunc(attempts, func(a *attempt) bool { return a.denied }) {
			h.endedAt = time.Now()
			f[winner].refreshTokens(ctx)
			f[winner].call(ctx)
		}
	}
}

// runUnauthorizedUser signs in as one whom no allow line admits, and sends a real login's claims under a key of its own.
func (c *loginLoad) runUnauthorizedUser(ctx context.Context, user string) {
	c.provider.SetClaims(user, mockidp.Claims{"email": user + "@example.org"})
	model, key := c.logIn(ctx, "model"), loadtest.NewKey("ES256", "")
	for model != nil && c.pauseAndContinue(ctx) {
		h := c.newClientProcess(user)
		h.unauthorized = true
		h.signIn(ctx)

		claims := jwt.MapClaims{}
		_, _, _ = jwt.NewParser().ParseUnverified(model.accessToken, claims) // keyID has read it
		h.accessToken, h.refreshToken, h.client.ID = key.Named(keyID(model.accessToken)).Sign(claims), model.refreshToken[:len(model.refreshToken)-4], model.client.ID
		h.call(ctx)
		h.refreshTokens(ctx)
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
