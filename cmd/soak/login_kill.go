package main

import (
	"context"
	"fmt"
	"time"
)

// These users each have a refresh paused at the provider when the second instance is killed, so
// that instance dies while it has their locks in storage.
const (
	// unusedTokenUser's refresh is paused before the provider uses the refresh token. The stored
	// token is still valid after the kill, so the login must go on.
	unusedTokenUser = "killed-before-rotation"

	// usedTokenUser's refresh is paused after the provider has rotated the refresh token. The new
	// token is lost with the instance, so this user may be logged out.
	usedTokenUser = "killed-after-rotation"

	// refreshedLockUser is like unusedTokenUser, but the surviving instance had the same lock a
	// moment before. With Caddy's file storage, the survivor then keeps refreshing the killed
	// instance's lock file, so that lock never goes stale.
	refreshedLockUser = "killed-with-refreshed-lock"
)

// logInKillUsers logs in the users that killHoldingLocks needs, with short-lived provider tokens.
// It returns no users if ctx ends first.
func (l *loginLoad) logInKillUsers(ctx context.Context, withRefreshedLock bool) []*clientProcess {
	users := []string{unusedTokenUser, usedTokenUser}
	if withRefreshedLock {
		users = append(users, refreshedLockUser)
	}

	var processes []*clientProcess
	for _, user := range users {
		l.provider.pauser.useShortLivedTokens(user)
		process := l.logIn(ctx, user)
		if process == nil {
			return nil
		}
		process.mustSurviveKill = user != usedTokenUser
		processes = append(processes, process)
	}
	return processes
}

// killHoldingLocks kills the second instance while that instance is in the middle of a refresh for
// each of killUsers. Those users then keep using their logins through the load balancer. It returns
// the time span in which the kill could interrupt requests.
func (l *loginLoad) killHoldingLocks(ctx context.Context, killUsers []*clientProcess) (timeSpan, error) {
	l.instancesMu.Lock()
	defer l.instancesMu.Unlock()
	survivor, target := l.instances[0], l.instances[1]
	// Wait until the last reload has settled.
	time.Sleep(settleTime)

	for _, process := range killUsers {
		if process.user != refreshedLockUser {
			continue
		}
		if err := l.refreshAt(ctx, survivor, process); err != nil {
			return timeSpan{}, err
		}
	}

	for _, process := range killUsers {
		pause := l.provider.pauser.pauseNextRefresh(process.user)
		defer pause.release()
		l.Go(func() {
			process.fork("http://" + target.Address()).refreshTokens(ctx)
			l.keepUsingLogin(ctx, l.forkProcesses(process), 1)
		})
		if err := pause.wait(ctx); err != nil {
			return timeSpan{}, err
		}
	}
	return target.killAsFault(), nil
}

// refreshAt refreshes the process's tokens directly at one instance, which makes that instance take
// the user's lock. It then waits until the next refresh is sure to reach the provider again.
func (l *loginLoad) refreshAt(ctx context.Context, inst *instance, process *clientProcess) error {
	l.provider.pauser.useShortLivedTokens(process.user)
	direct := process.fork("http://" + inst.Address())
	if refresh := direct.refreshTokens(ctx); !refresh.succeeded() {
		return fmt.Errorf("the refresh before the kill got status %d %s", refresh.status, refresh.detail)
	}
	process.accessToken = direct.accessToken
	process.refreshToken = direct.refreshToken
	time.Sleep(recheckInterval)
	return nil
}
