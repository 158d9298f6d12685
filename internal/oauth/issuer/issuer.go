// Package issuer makes the requests to an authorization server: discovery of its metadata, fetching
// of its signing keys, token introspection and token exchange. It contacts only URLs that the
// operator configured, the issuer's well-known URLs, those that the server's own metadata names,
// and those to which a GET is redirected.
//
// An Issuer keeps the metadata and keys current. A Client makes and caches the requests that carry
// a user's token. Package caddyext/issuerpool creates both, for step/tokencheck, step/forward and
// mcp_login to use. The check command calls Discover and FetchKeySet directly.
package issuer

import (
	"context"
	"crypto/x509"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"
)

// Settings says where an issuer's metadata and keys are, and how often to fetch them. It is
// comparable, so that mcp_auth blocks with equal settings can share one Issuer.
type Settings struct {
	// URL is the issuer identifier, which the issuer's metadata must repeat exactly.
	URL string

	// DiscoveryURL is the URL of the metadata. If it is empty, the well-known URLs are tried.
	DiscoveryURL string

	// JWKSURL or JWKSFile is the source of the keys. If both are empty, the metadata's jwks_uri is
	// used.
	JWKSURL  string
	JWKSFile string

	// CA holds PEM certificates to trust in addition to the system's.
	CA string

	// Refresh is the interval between routine fetches.
	Refresh time.Duration

	// Cooldown is the minimum interval between two fetches of the keys, and between two runs of
	// discovery. A config reload rereads a JWKSFile regardless of it.
	Cooldown time.Duration

	// MaxStale is how long after the last successful fetch the keys stay in use while fetches fail.
	MaxStale time.Duration
}

// Observer is called after each call to an issuer, so that calls can be counted. call is
// "discovery", "keys", "introspection" or "exchange", and err is nil if the call succeeded.
type Observer func(call string, err error)

// Issuer keeps one authorization server's metadata and signing keys current, and verifies signatures
// with those keys. One background goroutine makes every key fetch. It is safe for concurrent use.
type Issuer struct {
	settings Settings
	client   *http.Client
	observe  Observer
	logger   atomic.Pointer[zap.Logger]

	// ctx is canceled once Destruct has been called and no request is waiting for keys.
	ctx        context.Context
	cancel     context.CancelFunc
	startOnce  sync.Once
	destructed atomic.Bool

	// keys is replaced whole after each fetch, so that requests can read it without a lock.
	keys atomic.Pointer[keyState]

	// fetchRequested asks the fetch loop to fetch as soon as the cooldown allows.
	fetchRequested chan struct{}

	// reloadRequested asks the fetch loop to fetch at once, regardless of the cooldown.
	reloadRequested chan struct{}

	// fetchesStarted numbers the key fetches, so that Verify can tell which began after it was
	// called.
	fetchesStarted atomic.Uint64

	// waiters counts the requests that are waiting for a key fetch.
	waiters atomic.Int32

	discovery      atomic.Pointer[discoveryState]
	discoveryGroup singleflight.Group
}

// New returns an Issuer, which makes no request until it is started or first used. It fails only if
// settings.CA is set and contains no certificate.
func New(settings Settings, observe Observer) (*Issuer, error) {
	var roots *x509.CertPool
	if settings.CA != "" {
		var err error
		if roots, err = CertPool(settings.CA); err != nil {
			return nil, err
		}
	}

	i := &Issuer{
		settings:        settings,
		client:          NewHTTPClient(settings.URL, roots),
		observe:         observe,
		reloadRequested: make(chan struct{}, 1),
		fetchRequested:  make(chan struct{}, 1),
	}
	i.ctx, i.cancel = context.WithCancel(context.Background())
	i.logger.Store(zap.NewNop())
	i.keys.Store(&keyState{replaced: make(chan struct{})})
	i.discovery.Store(&discoveryState{})
	return i, nil
}

// InheritKeys copies other's keys and metadata, if other's settings differ only in their durations and
// its keys are newer. This lets an operator raise MaxStale during an outage without losing the keys.
// It must be called before i is started or used.
func (i *Issuer) InheritKeys(other *Issuer) {
	otherState := other.keys.Load()
	otherSettings := other.settings
	otherSettings.Refresh = i.settings.Refresh
	otherSettings.Cooldown = i.settings.Cooldown
	otherSettings.MaxStale = i.settings.MaxStale
	if otherSettings != i.settings || !otherState.fetchedAt.After(i.keys.Load().fetchedAt) {
		return
	}

	i.keys.Store(&keyState{
		set:       otherState.set,
		fetchedAt: otherState.fetchedAt,
		err:       otherState.err,
		replaced:  make(chan struct{}),
	})
	i.discovery.Store(&discoveryState{metadata: other.discovery.Load().metadata})
}

// Start begins fetching the keys in the background, unless that has begun already. Each Caddy config
// that uses the Issuer calls Start, because a logger does not outlive its config. A repeated call
// rereads a JWKSFile at once, since an operator who edits the file and reloads expects the new keys.
func (i *Issuer) Start(logger *zap.Logger) {
	i.logger.Store(logger.With(zap.String("issuer", i.settings.URL)))
	justStarted := i.ensureRunning()
	if !justStarted && i.settings.JWKSFile != "" {
		notify(i.reloadRequested)
	}
}

// ensureRunning starts the fetch loop if it has never been started, and reports whether it did so.
func (i *Issuer) ensureRunning() (justStarted bool) {
	i.startOnce.Do(func() {
		justStarted = true
		go i.runFetchLoop()
	})
	return justStarted
}

// Destruct stops the fetch loop as soon as no request is waiting for keys, so that a reload fails no
// request in flight. It implements caddy.Destructor, and always returns nil.
func (i *Issuer) Destruct() error {
	i.destructed.Store(true)
	i.stopIfUnused()
	return nil
}

// stopIfUnused stops the fetch loop and closes idle connections, if Destruct has been called and no
// request is waiting for keys.
func (i *Issuer) stopIfUnused() {
	if i.destructed.Load() && i.waiters.Load() == 0 {
		i.cancel()
		i.client.CloseIdleConnections()
	}
}

// notify sends on a channel of capacity one without blocking. If a notification is already pending,
// the two are merged.
func notify(pending chan<- struct{}) {
	select {
	case pending <- struct{}{}:
	default:
	}
}

// HTTPClient returns the client for requests to the issuer, which trusts the configured CA.
func (i *Issuer) HTTPClient() *http.Client { return i.client }

// discoveryState is an immutable snapshot of the results of discovery.
type discoveryState struct {
	// metadata is from the last successful attempt, or nil if no attempt has succeeded.
	metadata *Metadata

	// err and attemptedAt describe the most recent attempt.
	err         error
	attemptedAt time.Time
}

// hasOnlyFailed reports whether discovery has been attempted, and has never succeeded.
func (s *discoveryState) hasOnlyFailed() bool { return s.metadata == nil && s.err != nil }

// Metadata returns the issuer's metadata. It waits for discovery, and can fail, only until discovery
// has succeeded once. After that it returns the cached document, and refreshes it in the background
// when a refresh is due.
func (i *Issuer) Metadata() (*Metadata, error) {
	state := i.discovery.Load()
	if state.metadata != nil {
		if time.Since(state.attemptedAt) >= i.settings.Refresh {
			i.rediscover()
		}
		return state.metadata, nil
	}

	result := <-i.rediscover()
	state = result.Val.(*discoveryState)
	if state.metadata == nil {
		return nil, state.err
	}
	return state.metadata, nil
}

// rediscover runs discovery in the background, unless it last ran within the cooldown. Concurrent
// callers share one run. The returned channel, which may be ignored, delivers the resulting
// *discoveryState. A failed run keeps the earlier metadata.
func (i *Issuer) rediscover() <-chan singleflight.Result {
	return i.discoveryGroup.DoChan("", func() (any, error) {
		previous := i.discovery.Load()
		if time.Since(previous.attemptedAt) < i.settings.Cooldown {
			return previous, nil
		}

		next := &discoveryState{}
		next.metadata, next.err = Discover(i.ctx, i.client, i.settings.URL, i.settings.DiscoveryURL)
		next.attemptedAt = time.Now()
		i.observeCall("discovery", next.err)
		if next.err != nil {
			next.metadata = previous.metadata
		}
		i.discovery.Store(next)
		return next, nil
	})
}

// observeCall passes the result of a call to the Observer. It does nothing once the Issuer has
// stopped, because stopping cancels calls, and those errors are not the authorization server's.
func (i *Issuer) observeCall(call string, err error) {
	if i.ctx.Err() == nil {
		i.observe(call, err)
	}
}
