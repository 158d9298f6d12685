package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const (
	// With tokens this short, a key signs for keyPeriod.
	loadPhaseTokenLifetime = time.Second
	signingKeyPeriod       = 30 * time.Second

	// A longer storm would outlast the leeway of its first tokens.
	minFault, maxFault = 2500 * time.Millisecond, 40 * time.Second

	appRefusal     = "refusal of the app"
	providerOutage = "provider outage"
	storageOutage  = "storage outage"
	fullDisk       = "full disk"
	instanceKill   = "kill"
)

// runLoginLoadPhase has users log in, call and refresh through the balancer while the faults take place, and judges every attempt.
func runLoginLoadPhase(ctx context.Context, opts options) (violations []string, err error) {
	cluster, err := startLoginCluster(loadPhaseTokenLifetime, !opts.noFullDisk, "a", "b")
	defer cluster.close()
	if err != nil {
		return nil, err
	}
	c := &loginLoad{loginCluster: cluster, stop: make(chan struct{}), operator: cluster.instances[0].Process}
	traffic, abort := context.WithCancel(ctx)
	defer abort()
	start, h := time.Now(), loginTimeline{reloads: map[string][]timeSpan{}}
	var reloadCount int
	var badReload error
	c.Go(func() { reloadCount, badReload = c.keepReloading(traffic, &h) })
	if err = c.injectFaults(traffic, opts, &h); err != nil {
		abort()
	}
	// A login that ended at the start must be seen to have stopped, and a second key to sign.
	sleep(traffic, time.Until(start.Add(max(signingKeyPeriod, maxRevocationDelay)+10*time.Second)))
	close(c.stop)
	c.Wait()
	for _, in := range c.instances {
		err = errors.Join(err, readEntryLog(c.entryLogPath(in), c.attempts.recordAtInstance))
	}
	log := c.combinedLog()
	if opts.logFile != "" {
		err = errors.Join(err, os.WriteFile(opts.logFile, []byte(log), 0o600))
	}
	if err = errors.Join(err, badReload, context.Cause(ctx)); err != nil {
		return nil, err // attempts that it cut short are no breach
	}

	h.provider = c.provider.report()
	t := c.attempts.summarize(h)
	fmt.Printf("%d reloads, %d more that Caddy rejected, and %d signing keys, in %s\n", reloadCount, h.rejectedReloads, len(t.signingKeyIDs), time.Since(start).Round(time.Second))
	t.print()
	fmt.Printf("The provider got %d refreshes, %d of them with a spent token.\n", c.provider.Calls(mockidp.Refresh), c.provider.Reuses())
	h.provider.print()
	for violation, happened := range map[string]bool{
		"locked out: " + strings.Join(c.lockedOut, ", "): c.lockedOut != nil,
		"no write failed for lack of space":              !opts.noFullDisk && !strings.Contains(log, "no space left on device"),
		"an instance panicked":                           strings.Contains(log, "panic"),
		"a token of the provider is in the log":          strings.Contains(log, mockidp.AccessPrefix) || strings.Contains(log, mockidp.RefreshPrefix),
	} {
		if happened {
			t.violations = append(t.violations, violation)
		}
	}
	return t.violations, nil
}

// injectFaults starts the users, and brings on one fault after another, with as long a calm before each.
func (c *loginLoad) injectFaults(ctx context.Context, opts options, h *loginTimeline) error {
	snare := &c.provider.pauser
	names := []string{unusedTokenUser, usedTokenUser}
	if opts.withRefreshedLock {
		names = append(names, refreshedLockUser)
	}
	var victims []*clientProcess
	for _, name := range names {
		snare.useShortLivedTokens(name)
		victim := c.logIn(ctx, name)
		if victim == nil {
			return context.Cause(ctx)
		}
		victim.mustSurviveKill, victims = name != usedTokenUser, append(victims, victim)
	}
	// Only the token endpoint refuses the app, and the others' tokens may all stay good for the length of that fault.
	const dueUser = "due-in-refusal-of-the-app"
	snare.useShortLivedTokens(dueUser)
	due := c.logIn(ctx, dueUser)
	if due == nil {
		return context.Cause(ctx)
	}
	snare.shortLived.Delete(dueUser)
	c.startUsers(ctx, opts.usersPerKind)

	var back sync.WaitGroup // of the stranded users
	comeBack := func(user *clientProcess) {
		user.mustSurviveKill = true
		back.Add(1)
		c.Go(func() {
			// It rests once it is back, so that the kill can't excuse its end.
			holders := c.forkProcesses(user)
			c.retryUntilRecovered(ctx, holders, opts.faultLength+pausedUserRecoveryLimit)
			back.Done()
			<-c.stop
			c.retryUntilRecovered(ctx, holders, recoveryLimit)
		})
	}
	refuseApp := func(end <-chan time.Time) error {
		c.provider.refusesApp.Store(true)
		comeBack(due)
		<-end
		c.provider.refusesApp.Store(false)
		return nil
	}
	for _, f := range []struct {
		name  string
		until func(end <-chan time.Time) error
	}{{appRefusal, refuseApp}, {providerOutage, c.failProviderUntil}, {storageOutage, c.volume.disconnectUntil}, {fullDisk, c.volume.keepFullUntil}} {
		if f.name == fullDisk && opts.noFullDisk {
			fmt.Println("The disk is never full in this run.")
			continue
		}
		// This user's refresh token is replaced at the provider just before the fault, and the answer comes in it.
		name := "stranded-in-" + strings.ReplaceAll(f.name, " ", "-")
		snare.useShortLivedTokens(name)
		stranded := c.logIn(ctx, name)
		if !sleep(ctx, opts.faultLength) {
			return context.Cause(ctx)
		}
		caught := snare.pauseNextRefresh(stranded.user)
		comeBack(stranded)
		err := caught.wait(ctx)
		time.AfterFunc(500*time.Millisecond, caught.release)
		from := time.Now()
		if err == nil {
			err = f.until(time.After(opts.faultLength))
		}
		if err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
		h.faults = append(h.faults, fault{f.name, timeSpan{from, time.Now()}})
	}

	// What an instance could not store is in its memory, so the kill waits until that has been made good.
	if !sleep(ctx, opts.faultLength) {
		return context.Cause(ctx)
	}
	back.Wait()
	kill, err := c.killHoldingLocks(ctx, snare, victims)
	if err != nil {
		return err
	}
	h.killedInstance, h.kill, h.faults = c.instances[1].Address(), kill, append(h.faults, fault{instanceKill, kill})
	sleep(ctx, opts.faultLength)
	c.instancesMu.Lock()
	err = c.startInstance(c.instances[1])
	c.instancesMu.Unlock()
	sleep(ctx, opts.faultLength)
	return err
}

func (c *loginLoad) failProviderUntil(end <-chan time.Time) error {
	c.provider.Set(func(b *mockidp.Behavior) { b.Outage = http.StatusBadGateway })
	<-end
	c.provider.Set(func(b *mockidp.Behavior) { b.Outage = 0 })
	return nil
}
