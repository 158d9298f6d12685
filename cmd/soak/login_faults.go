package main

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// These are the limits of the -fault flag. With longer faults, the load phase would outlast the
// leeway in blockConfig, and its first access tokens would expire.
const (
	minFaultLength = 2500 * time.Millisecond
	maxFaultLength = 40 * time.Second
)

// These are the names of the faults, as they are printed. In appRefusal, the provider refuses
// mcp_login's own client credentials.
const (
	appRefusal     = "refusal of the app"
	providerOutage = "provider outage"
	storageOutage  = "storage outage"
	fullDisk       = "full disk"
	instanceKill   = "kill"
)

// timedFault is a fault that lasts for a given time.
type timedFault struct {
	name string
	// injectUntil starts the fault, blocks until end fires, and then ends the fault.
	injectUntil func(end <-chan time.Time) error
}

// injectFaults starts the users, and then injects one fault after another and records each in
// history. Before each fault, the cluster runs undisturbed for as long as a fault lasts. The last
// fault is the kill of an instance. The users are still running when it returns.
func (l *loginLoad) injectFaults(ctx context.Context, opts options, history *loginTimeline) error {
	killUsers := l.logInKillUsers(ctx, opts.withRefreshedLock)
	if killUsers == nil {
		return context.Cause(ctx)
	}

	// Only the provider's token endpoint refuses the app, and the other users' provider tokens may
	// all stay valid for the length of that fault. This user's token is sure to need a refresh in it.
	const dueUserName = "due-in-refusal-of-the-app"
	l.provider.pauser.useShortLivedTokens(dueUserName)
	dueUser := l.logIn(ctx, dueUserName)
	if dueUser == nil {
		return context.Cause(ctx)
	}
	l.provider.pauser.useNormalTokens(dueUserName)

	l.startUsers(ctx, opts.usersPerKind)

	refuseAppUntil := func(end <-chan time.Time) error {
		l.provider.refusesApp.Store(true)
		l.startPausedUser(ctx, dueUser, opts.faultLength)
		<-end
		l.provider.refusesApp.Store(false)
		return nil
	}
	faults := []timedFault{
		{name: appRefusal, injectUntil: refuseAppUntil},
		{name: providerOutage, injectUntil: l.failProviderUntil},
		{name: storageOutage, injectUntil: l.volume.disconnectUntil},
		{name: fullDisk, injectUntil: l.volume.keepFullUntil},
	}
	for _, f := range faults {
		if f.name == fullDisk && opts.noFullDisk {
			fmt.Println("The disk is never full in this run.")
			continue
		}
		span, err := l.injectDuringRefresh(ctx, f, opts.faultLength)
		if err != nil {
			return err
		}
		history.faults = append(history.faults, fault{name: f.name, timeSpan: span})
	}

	return l.killAndRestart(ctx, killUsers, opts.faultLength, history)
}

// injectDuringRefresh waits for length, then injects the fault for as long again, and returns the
// fault's time span. The fault begins in the middle of a new user's refresh: the provider has just
// rotated that user's refresh token, and its response reaches the instance during the fault.
func (l *loginLoad) injectDuringRefresh(ctx context.Context, f timedFault, length time.Duration) (timeSpan, error) {
	user := "paused-in-" + strings.ReplaceAll(f.name, " ", "-")
	l.provider.pauser.useShortLivedTokens(user)
	process := l.logIn(ctx, user)
	if process == nil || !sleep(ctx, length) {
		return timeSpan{}, context.Cause(ctx)
	}

	pause := l.provider.pauser.pauseNextRefresh(user)
	l.startPausedUser(ctx, process, length)
	err := pause.wait(ctx)
	// The provider responds only once the fault has begun.
	time.AfterFunc(500*time.Millisecond, pause.release)
	if err != nil {
		return timeSpan{}, fmt.Errorf("%s: %w", f.name, err)
	}

	start := time.Now()
	if err := f.injectUntil(time.After(length)); err != nil {
		return timeSpan{}, fmt.Errorf("%s: %w", f.name, err)
	}
	return timeSpan{from: start, to: time.Now()}, nil
}

// startPausedUser starts a goroutine for a user whose next refresh is timed to meet a fault. The
// user retries until the login works again. It then stays idle until the load phase stops, so that
// the kill can't explain a logout, and finally checks that the login still works.
func (l *loginLoad) startPausedUser(ctx context.Context, process *clientProcess, faultLength time.Duration) {
	process.mustSurviveKill = true
	l.pausedUsers.Add(1)
	l.Go(func() {
		group := l.forkProcesses(process)
		l.retryUntilRecovered(ctx, group, faultLength+pausedUserRecoveryLimit)
		l.pausedUsers.Done()

		<-l.stop
		l.retryUntilRecovered(ctx, group, recoveryLimit)
	})
}

// killAndRestart kills the second instance while it is refreshing for each of killUsers and so has
// their locks in storage, records the kill in history, and starts the instance again. It waits for
// faultLength before the kill, before the restart and after the restart.
func (l *loginLoad) killAndRestart(
	ctx context.Context,
	killUsers []*clientProcess,
	faultLength time.Duration,
	history *loginTimeline,
) error {
	// A credential that an instance could not store during a fault exists only in its memory, so
	// the kill waits until the users of the earlier faults have recovered.
	if !sleep(ctx, faultLength) {
		return context.Cause(ctx)
	}
	l.pausedUsers.Wait()

	kill, err := l.killHoldingLocks(ctx, killUsers)
	if err != nil {
		return err
	}
	killed := l.instances[1]
	history.killedInstance = killed.Address()
	history.kill = kill
	history.faults = append(history.faults, fault{name: instanceKill, timeSpan: kill})
	sleep(ctx, faultLength)

	l.instancesMu.Lock()
	err = l.startInstance(killed)
	l.instancesMu.Unlock()
	sleep(ctx, faultLength)
	return err
}

// failProviderUntil injects a provider outage, in which the provider responds with 502, and blocks
// until end fires.
func (l *loginLoad) failProviderUntil(end <-chan time.Time) error {
	l.provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.OutageStatus = http.StatusBadGateway })
	<-end
	l.provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.OutageStatus = 0 })
	return nil
}
