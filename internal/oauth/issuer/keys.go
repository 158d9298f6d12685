package issuer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

const (
	// maxKeyWaiters is how many requests may wait for a key fetch at once.
	maxKeyWaiters = 4096

	// keyWaitTimeout is how long a request may wait for a key fetch.
	keyWaitTimeout = 30 * time.Second

	// After failed fetches, the delay starts at the cooldown and doubles up to maxRetryDelay.
	// maxRetryDoublings keeps that calculation from overflowing.
	maxRetryDelay     = 30 * time.Second
	maxRetryDoublings = 10

	// Of the fetches that fail in a row, the first failuresAlwaysLogged are all logged, and after
	// that only one in every failureLogInterval.
	failuresAlwaysLogged = 3
	failureLogInterval   = 20
)

// These errors mean that a request could not wait for the issuer, so its token was not verified.
var (
	ErrBusy     = errors.New("too many requests are waiting for the issuer")
	ErrCooldown = errors.New("the token's key is not known, and jwks_cooldown allows no fetch within 30 s")
)

// keyState is an immutable snapshot of the results of the key fetches. Each fetch publishes a new
// one.
type keyState struct {
	// set holds the keys from the last successful fetch, which ended at fetchedAt. It is nil if no
	// fetch has succeeded.
	set       *KeySet
	fetchedAt time.Time

	// attemptedAt, err and fetchNumber describe the most recent fetch, successful or not.
	attemptedAt time.Time
	err         error
	fetchNumber uint64

	consecutiveFailures int

	// replaced is closed when the next state is published, which wakes the requests that wait for
	// it.
	replaced chan struct{}
}

// failedRepeatedly reports whether at least the last two fetches failed, which is treated as an
// outage. A single failure may only mean that the authorization server was still starting.
func (s *keyState) failedRepeatedly() bool { return s.consecutiveFailures > 1 }

// Keys returns the keys that may verify a token now, or nil if there are none. The pointer stays the
// same for as long as the issuer publishes the same keys, so a caller can compare it to learn
// whether an earlier verification still applies.
func (i *Issuer) Keys() *KeySet { return i.usableKeys(i.keys.Load()) }

// usableKeys returns the keys in state. It returns nil if there are none, or if the last fetch
// failed and the keys are older than MaxStale.
func (i *Issuer) usableKeys(state *keyState) *KeySet {
	if state.err != nil && time.Since(state.fetchedAt) > i.settings.MaxStale {
		return nil
	}
	return state.set
}

// Verify checks a JWT's signature, and returns the key set that it was checked against. If the
// token's key is not known, the issuer may have rotated its keys, so Verify waits for a fetch that
// starts after this call. It fails without waiting if repeated failures have left no usable keys,
// if the cooldown allows no fetch within keyWaitTimeout, or if too many requests are waiting
// already.
//
// ErrUnknownKey and ErrBadSignature mean that the token is invalid, and come with a key set. Any
// other error means that the token could not be verified.
func (i *Issuer) Verify(ctx context.Context, jwt *token.JWT) (*KeySet, error) {
	fetchesBeforeCall := i.fetchesStarted.Load()
	state := i.keys.Load()
	set := i.usableKeys(state)
	if set != nil {
		err := set.Verify(jwt)
		if err == nil {
			return set, nil
		}
		if !errors.Is(err, ErrUnknownKey) {
			// The issuer may have published a new key under an old ID, so fetch for later requests.
			notify(i.fetchRequested)
			return set, err
		}
	}

	i.ensureRunning()
	notify(i.fetchRequested)
	if set == nil && state.failedRepeatedly() {
		// During an outage, waiting would only pile up requests.
		return nil, state.err
	}
	nextFetchAllowedAt := state.attemptedAt.Add(i.settings.Cooldown)
	if time.Until(nextFetchAllowedAt) > keyWaitTimeout {
		if state.err != nil {
			return nil, state.err
		}
		return nil, ErrCooldown
	}

	// The deferred calls run in reverse order, so the last waiter to leave completes a Destruct.
	defer i.stopIfUnused()
	defer i.waiters.Add(-1)
	if i.waiters.Add(1) > maxKeyWaiters {
		return nil, ErrBusy
	}
	return i.awaitKey(ctx, jwt, state, fetchesBeforeCall)
}

// awaitKey waits for the key fetches that end after state was published, and checks the JWT against
// each new key set. It returns what Verify does. fetchesBeforeCall is how many fetches had started
// when Verify was called. It gives up when a later fetch has not brought the token's key, when an
// outage has left no usable keys, or after keyWaitTimeout.
func (i *Issuer) awaitKey(ctx context.Context, jwt *token.JWT, state *keyState, fetchesBeforeCall uint64) (*KeySet, error) {
	ctx, cancel := context.WithTimeout(ctx, keyWaitTimeout)
	defer cancel()

	alreadyTried := i.usableKeys(state)
	for {
		select {
		case <-state.replaced:
		case <-ctx.Done():
			return nil, fmt.Errorf("waiting for the issuer's keys: %w", ctx.Err())
		case <-i.ctx.Done():
			return nil, errors.New("the issuer was removed from the config")
		}

		state = i.keys.Load()
		set := i.usableKeys(state)
		if set != nil && set != alreadyTried {
			if err := set.Verify(jwt); !errors.Is(err, ErrUnknownKey) {
				return set, err
			}
			alreadyTried = set
		}

		// A fetch that was already in progress may have missed a rotation, so only a later one is
		// final.
		startedAfterCall := state.fetchNumber > fetchesBeforeCall
		inOutage := set == nil && state.failedRepeatedly()
		if !startedAfterCall && !inOutage {
			continue
		}
		if state.err != nil {
			return nil, state.err
		}
		return set, ErrUnknownKey
	}
}

// runFetchLoop fetches the keys until the Issuer stops: routinely after each Refresh interval,
// sooner after a failure, and on request. Because this one goroutine makes every fetch, no flood of
// requests can cause two fetches within the cooldown.
func (i *Issuer) runFetchLoop() {
	for i.ctx.Err() == nil {
		// The coming fetch satisfies every request for one so far, so clear any that is pending.
		select {
		case <-i.fetchRequested:
		default:
		}
		state := i.refreshKeys()

		delay := i.settings.Refresh
		if state.err != nil {
			backoff := i.settings.Cooldown << min(state.consecutiveFailures-1, maxRetryDoublings)
			delay = min(delay, maxRetryDelay, backoff)
		}
		// A request for a fetch can end the delay early, but only once the cooldown has passed.
		if i.sleep(i.settings.Cooldown, nil) {
			i.sleep(delay-i.settings.Cooldown, i.fetchRequested)
		}
	}
}

// sleep waits until the duration has passed or wake delivers, and then returns true. wake may be
// nil. It returns false as soon as a reload is requested or the Issuer stops.
func (i *Issuer) sleep(duration time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(duration):
	case <-wake:
	case <-i.reloadRequested:
		return false
	case <-i.ctx.Done():
		return false
	}
	return true
}

// refreshKeys makes one fetch, publishes and returns the resulting state, and wakes the waiting
// requests. If the fetch fails or brings the same keys, the state keeps the same *KeySet, so that
// tokens that were verified against it can stay cached.
func (i *Issuer) refreshKeys() *keyState {
	previous := i.keys.Load()
	next := &keyState{
		set:         previous.set,
		fetchedAt:   previous.fetchedAt,
		fetchNumber: i.fetchesStarted.Add(1),
		replaced:    make(chan struct{}),
	}

	set, err := i.fetchKeys(previous.err != nil)
	next.attemptedAt = time.Now()
	next.err = err
	if err != nil {
		next.consecutiveFailures = previous.consecutiveFailures + 1
	} else {
		next.fetchedAt = next.attemptedAt
		unchanged := previous.set != nil &&
			previous.set.fingerprint == set.fingerprint &&
			slices.Equal(previous.set.Skipped, set.Skipped)
		if !unchanged {
			next.set = set
		}
	}

	i.keys.Store(next)
	close(previous.replaced)
	if i.ctx.Err() == nil {
		i.logFetch(previous, next)
	}
	return next
}

// fetchKeys loads the key set from the configured URL or file, or else from the metadata's jwks_uri.
// If the last fetch failed, it repeats discovery first, because the keys may have moved.
func (i *Issuer) fetchKeys(lastFetchFailed bool) (set *KeySet, err error) {
	jwksURL := i.settings.JWKSURL
	if jwksURL == "" && i.settings.JWKSFile == "" {
		if lastFetchFailed {
			<-i.rediscover()
		}
		metadata, err := i.Metadata()
		if err != nil {
			return nil, err
		}
		if jwksURL, err = metadata.ValidateEndpoint("jwks_uri", metadata.JWKSURI); err != nil {
			return nil, fmt.Errorf("%w; set jwks_url", err)
		}
	}

	if jwksURL == "" {
		set, err = ReadKeySet(i.settings.JWKSFile)
	} else {
		set, err = FetchKeySet(i.ctx, i.client, jwksURL)
	}
	i.observeCall("keys", err)
	return set, err
}

// logFetch logs a fetch that changed the keys, recovered from a failure, or failed. Most failures of
// a long outage are left out, so that they don't flood the log.
func (i *Issuer) logFetch(previous, next *keyState) {
	logger := i.logger.Load()
	if next.err != nil {
		failures := next.consecutiveFailures
		if failures <= failuresAlwaysLogged || failures%failureLogInterval == 0 {
			logger.Warn("could not load keys; will try again",
				zap.Error(next.err),
				zap.Int("failures", failures),
				zap.Bool("serving_earlier_keys", i.usableKeys(next) != nil))
		}
		return
	}

	if next.set != previous.set || previous.err != nil {
		logger.Info("loaded keys", zap.Strings("key_ids", next.set.IDs))
		for _, reason := range next.set.Skipped {
			logger.Info("skipped an unusable key", zap.String("why", reason))
		}
	}
}
