package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const (
	// loadPhaseTokenLifetime is the lifetime of mcp_login's access tokens in the load phase.
	loadPhaseTokenLifetime = time.Second
	// signingKeyPeriod is how long mcp_login signs with one key when its tokens are that short.
	signingKeyPeriod = 30 * time.Second

	// minLoadPhaseLength is long enough to see a second key sign, and to see the tokens of a login
	// that ended at the start stop working.
	minLoadPhaseLength = max(signingKeyPeriod, maxRevocationDelay) + 10*time.Second
)

// loginLoad is the state of the login load phase: the cluster, and the goroutines that act as its
// users.
type loginLoad struct {
	*loginCluster
	// The WaitGroup tracks the users' goroutines, and the goroutine that reloads configs.
	sync.WaitGroup
	// stop is closed after the last fault, to make those goroutines finish.
	stop chan struct{}
	// operator is the instance whose admin API is used to revoke logins. It is never killed.
	operator *caddyproc.Process

	// pausedUsers tracks the users from startPausedUser who have not recovered from their fault yet.
	pausedUsers sync.WaitGroup

	// mu guards lockedOut.
	mu sync.Mutex
	// lockedOut describes each user whose login did not work again in time.
	lockedOut []string
}

// runLoginLoadPhase has users log in, call and refresh through the load balancer while configs
// reload and faults are injected. It then classifies every attempt, prints the results, and returns
// the violations. It is also a violation if a user's login did not work again in time, if the
// instances' logs have a panic or a token of the provider, or if the full disk made no write fail.
func runLoginLoadPhase(ctx context.Context, opts options) (violationList, error) {
	c, err := startLoginCluster(loadPhaseTokenLifetime, !opts.noFullDisk, "a", "b")
	defer c.close()
	if err != nil {
		return nil, err
	}
	load := &loginLoad{loginCluster: c, stop: make(chan struct{}), operator: c.instances[0].Process}
	trafficCtx, abortTraffic := context.WithCancel(ctx)
	defer abortTraffic()

	start := time.Now()
	history := loginTimeline{reloads: map[string][]timeSpan{}}
	var reloadCount int
	var reloadErr error
	load.Go(func() { reloadCount, reloadErr = load.keepReloading(trafficCtx, &history) })
	if err = load.injectFaults(trafficCtx, opts, &history); err != nil {
		abortTraffic()
	}
	sleep(trafficCtx, time.Until(start.Add(minLoadPhaseLength)))
	close(load.stop)
	load.Wait()

	for _, inst := range c.instances {
		err = errors.Join(err, readEntryLog(entryLogPath(c.tempDir, inst.name), c.attempts.recordAtInstance))
	}
	log := c.combinedLog()
	if opts.logFile != "" {
		err = errors.Join(err, os.WriteFile(opts.logFile, []byte(log), 0o600))
	}
	if err = errors.Join(err, reloadErr, context.Cause(ctx)); err != nil {
		// Attempts that the error interrupted must not be reported as violations.
		return nil, err
	}

	history.provider = c.provider.report()
	result := c.attempts.summarize(history)
	fmt.Printf("%d reloads, %d more that Caddy rejected, and %d signing keys, in %s\n",
		reloadCount, history.rejectedReloads, len(result.signingKeyIDs), time.Since(start).Round(time.Second))
	result.print()
	fmt.Printf("The provider got %d refreshes, %d of them with a refresh token that had been used before.\n",
		c.provider.Calls(mockidp.Refresh), c.provider.RefreshTokenReuses())
	history.provider.print()

	violations := result.violations
	violations.addIf(len(load.lockedOut) > 0, "locked out: %s", strings.Join(load.lockedOut, ", "))
	violations.addIf(!opts.noFullDisk && !strings.Contains(log, "no space left on device"), "no write failed for lack of space")
	violations.addIf(strings.Contains(log, "panic"), "an instance panicked")
	logHasProviderToken := strings.Contains(log, mockidp.AccessTokenPrefix) || strings.Contains(log, mockidp.RefreshTokenPrefix)
	violations.addIf(logHasProviderToken, "a token of the provider is in the log")
	return violations, nil
}
