package issuer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// Bounds on the requests that wait for a fetch, and on the pause after failed fetches.
const (
	maxKeyWaiters  = 4096
	keyWaitTimeout = 30 * time.Second
	maxRetryDelay  = 30 * time.Second
)

// Why a request can't wait for an issuer.
var (
	ErrBusy     = errors.New("too many requests are waiting for the issuer")
	ErrCooldown = errors.New("the token's key is not known, and jwks_cooldown allows no fetch within 30 s")
)

// keyState is the outcome of the fetches so far. Each fetch replaces it whole.
type keyState struct {
	set                 *KeySet   // from the last good fetch
	fetchedAt           time.Time // when that ended
	attemptedAt         time.Time // when the last fetch ended
	err                 error     // of the last fetch
	consecutiveFailures int       // in a row
	fetchNumber         uint64    // of the last fetch
	replaced            chan struct{}
}

// Keys returns the keys that may verify a token now, or nil. The pointer stays
// the same for as long as the issuer publishes the same keys.
func (i *Issuer) Keys() *KeySet { return i.usableKeys(i.keys.Load()) }

func (i *Issuer) usableKeys(state *keyState) *KeySet {
	if state.err != nil && time.Since(state.fetchedAt) > i.settings.MaxStale {
		return nil
	}
	return state.set
}

// Verify checks t's signature, and returns the key set that passed it. If no key
// fits, it waits for a fetch that began after the call. Any error but
// ErrUnknownKey and ErrBadSignature means that there is no verdict.
func (i *Issuer) Verify(ctx context.Context, t *token.JWT) (*KeySet, error) {
	begun := i.fetchesStarted.Load()
	state := i.keys.Load()
	set := i.usableKeys(state)
	if set != nil {
		if err := set.Verify(t); !errors.Is(err, ErrUnknownKey) {
			if err != nil {
				// The issuer may have put a new key under an old ID.
				notify(i.fetchRequested)
			}
			return set, err
		}
	}

	i.ensureRunning()
	notify(i.fetchRequested)
	switch {
	case set == nil && state.consecutiveFailures > 1:
		// One failure may be a race with the issuer's start. In an outage, waiting only piles requests up.
		return nil, state.err
	case time.Until(state.attemptedAt.Add(i.settings.Cooldown)) > keyWaitTimeout:
		return nil, cmp.Or(state.err, ErrCooldown)
	}
	defer i.stopIfUnused()
	defer i.waiters.Add(-1)
	if i.waiters.Add(1) > maxKeyWaiters {
		return nil, ErrBusy
	}
	return i.awaitKey(ctx, t, state, begun)
}

func (i *Issuer) awaitKey(ctx context.Context, t *token.JWT, state *keyState, begun uint64) (*KeySet, error) {
	ctx, cancel := context.WithTimeout(ctx, keyWaitTimeout)
	defer cancel()
	for tried := i.usableKeys(state); ; {
		select {
		case <-state.replaced:
		case <-ctx.Done():
			return nil, fmt.Errorf("waiting for the issuer's keys: %w", ctx.Err())
		case <-i.ctx.Done():
			return nil, errors.New("the issuer was removed from the config")
		}
		state = i.keys.Load()
		set := i.usableKeys(state)
		if set != nil && set != tried {
			if err := set.Verify(t); !errors.Is(err, ErrUnknownKey) {
				return set, err
			}
			tried = set
		}
		// A fetch that was already under way may have missed the rotation.
		if state.fetchNumber > begun || set == nil && state.consecutiveFailures > 1 {
			if state.err != nil {
				return nil, state.err
			}
			return set, ErrUnknownKey
		}
	}
}

// runFetchLoop makes every fetch, so none can come sooner than the cooldown.
func (i *Issuer) runFetchLoop() {
	for i.ctx.Err() == nil {
		// This fetch serves all who have asked so far.
		select {
		case <-i.fetchRequested:
		default:
		}
		state := i.refreshKeys()
		pause := i.settings.Refresh
		if state.err != nil {
			pause = min(pause, maxRetryDelay, i.settings.Cooldown<<min(state.consecutiveFailures-1, 10))
		}
		if i.sleep(i.settings.Cooldown, nil) {
			i.sleep(pause-i.settings.Cooldown, i.fetchRequested)
		}
	}
}

// sleep returns false if a reload or the Issuer's end cuts it short.
func (i *Issuer) sleep(d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-wake:
	case <-i.reloadRequested:
		return false
	case <-i.ctx.Done():
		return false
	}
	return true
}

func (i *Issuer) refreshKeys() *keyState {
	last := i.keys.Load()
	next := &keyState{set: last.set, fetchedAt: last.fetchedAt, fetchNumber: i.fetchesStarted.Add(1), replaced: make(chan struct{})}
	set, err := i.fetchKeys(last.err != nil)
	next.attemptedAt, next.err = time.Now(), err
	if err != nil {
		next.consecutiveFailures = last.consecutiveFailures + 1
	} else if next.fetchedAt = next.attemptedAt; last.set == nil || last.set.fingerprint != set.fingerprint || !slices.Equal(last.set.Skipped, set.Skipped) {
		next.set = set
	}
	i.keys.Store(next)
	close(last.replaced)
	if i.ctx.Err() == nil {
		i.logFetch(last, next)
	}
	return next
}

func (i *Issuer) fetchKeys(lastFailed bool) (set *KeySet, err error) {
	url := i.settings.JWKSURL
	if url == "" && i.settings.JWKSFile == "" {
		if lastFailed {
			<-i.rediscover() // the keys may have moved
		}
		metadata, err := i.Metadata()
		if err != nil {
			return nil, err
		}
		if url, err = metadata.Endpoint("jwks_uri", metadata.JWKSURI); err != nil {
			return nil, fmt.Errorf("%w; set jwks_url", err)
		}
	}
	if url == "" {
		set, err = ReadKeySet(i.settings.JWKSFile)
	} else {
		set, err = FetchKeySet(i.ctx, i.client, url)
	}
	i.observeCall("keys", err)
	return set, err
}

// logFetch tells of changes, and of a lasting failure at every 20th try.
func (i *Issuer) logFetch(last, next *keyState) {
	logger := i.logger.Load()
	switch {
	case next.err != nil && (next.consecutiveFailures <= 3 || next.consecutiveFailures%20 == 0):
		logger.Warn("could not load keys; will try again", zap.Error(next.err),
			zap.Int("failures", next.consecutiveFailures), zap.Bool("serving_earlier_keys", i.usableKeys(next) != nil))
	case next.err == nil && (next.set != last.set || last.err != nil):
		logger.Info("loaded keys", zap.Strings("key_ids", next.set.IDs))
		for _, why := range next.set.Skipped {
			logger.Info("skipped an unusable key", zap.String("why", why))
		}
	}
}
