package main

import (
	"context"
	"fmt"
	"time"
)

// The users whose locks the instance holds when it is killed, as it waits for the provider.
const (
	// The provider has not acted, so the stored refresh token is good and the login must go on.
	unusedTokenUser = "unspent"
	// The provider has replaced the refresh token, and the new one dies with the instance.
	usedTokenUser = "spent"
	// Like unspent, but the other instance held the same lock a moment before. In Caddy's file
	// storage that one then keeps the dead instance's lock file fresh, so it never goes stale.
	refreshedLockUser = "trapped"
)

// killHoldingLocks kills the second instance in the middle of a refresh for each victim, and lets them carry on at the balancer.
func (c *loginLoad) killHoldingLocks(ctx context.Context, s *refreshPauser, victims []*clientProcess) (kill timeSpan, err error) {
	c.instancesMu.Lock()
	defer c.instancesMu.Unlock()
	survivor, doomed := c.instances[0], c.instances[1]
	time.Sleep(settleTime) // of the last reload
	for _, h := range victims {
		if h.user != refreshedLockUser {
			continue
		}
		s.useShortLivedTokens(h.user)
		there := h.fork("http://" + survivor.Address())
		if a := there.refreshTokens(ctx); !a.succeeded() {
			return kill, fmt.Errorf("the refresh before the kill got status %d %s", a.status, a.detail)
		}
		h.accessToken, h.refreshToken = there.accessToken, there.refreshToken
		time.Sleep(recheckInterval)
	}

	for _, h := range victims {
		caught := s.pauseNextRefresh(h.user)
		defer caught.release()
		c.Go(func() {
			h.fork("http://" + doomed.Address()).refreshTokens(ctx)
			c.keepUsingLogin(ctx, c.forkProcesses(h), 1)
		})
		if err := caught.wait(ctx); err != nil {
			return kill, err
		}
	}
	kill.from = time.Now()
	doomed.Kill()
	doomed.killed, kill.to = true, time.Now().Add(settleTime)
	return kill, nil
}
