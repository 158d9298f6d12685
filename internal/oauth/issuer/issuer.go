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

// Settings say how to reach an issuer. Equal settings can share one Issuer.
type Settings struct {
	URL          string
	DiscoveryURL string
	JWKSURL      string
	JWKSFile     string
	CA           string // PEM

	Refresh  time.Duration // between routine fetches
	Cooldown time.Duration // least time between any two fetches
	MaxStale time.Duration // how long keys serve while fetches fail
}

// Observer is told of each call to an issuer: which kind it was, and how it ended.
type Observer func(call string, err error)

// Issuer keeps one issuer's metadata and keys current.
type Issuer struct {
	settings Settings
	client   *http.Client
	observe  Observer
	logger   atomic.Pointer[zap.Logger]

	ctx        context.Context
	cancel     context.CancelFunc
	startOnce  sync.Once
	destructed atomic.Bool

	// Requests read the keys through one pointer, and so take no lock.
	keys            atomic.Pointer[keyState]
	fetchRequested  chan struct{} // holds a request for an early fetch
	reloadRequested chan struct{} // holds a request for a fetch that no cooldown delays
	fetchesStarted  atomic.Uint64 // how many have begun
	waiters         atomic.Int32

	discovery      atomic.Pointer[discoveryState]
	discoveryGroup singleflight.Group
}

// New returns an Issuer that makes no call until it is started or asked.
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

// Inherit takes what other has learnt, if it is the same issuer with other timings and
// its keys are newer. So raising MaxStale in an outage loses no keys. It is for a new Issuer.
func (i *Issuer) Inherit(other *Issuer) {
	theirs, state := other.settings, other.keys.Load()
	theirs.Refresh, theirs.Cooldown, theirs.MaxStale = i.settings.Refresh, i.settings.Cooldown, i.settings.MaxStale
	if theirs == i.settings && state.fetchedAt.After(i.keys.Load().fetchedAt) {
		i.keys.Store(&keyState{set: state.set, fetchedAt: state.fetchedAt, err: state.err, replaced: make(chan struct{})})
		i.discovery.Store(&discoveryState{metadata: other.discovery.Load().metadata})
	}
}

// Start loads the keys in the background. It is called for each config that uses
// the Issuer, since a logger does not outlive its config.
func (i *Issuer) Start(logger *zap.Logger) {
	i.logger.Store(logger.With(zap.String("issuer", i.settings.URL)))
	if !i.ensureRunning() && i.settings.JWKSFile != "" {
		// Whoever edits the file and reloads expects the new keys now.
		notify(i.reloadRequested)
	}
}

func (i *Issuer) ensureRunning() (started bool) {
	i.startOnce.Do(func() {
		started = true
		go i.runFetchLoop()
	})
	return started
}

// Destruct ends the Issuer's goroutine, as soon as no request waits for it.
func (i *Issuer) Destruct() error {
	i.destructed.Store(true)
	i.stopIfUnused()
	return nil
}

func (i *Issuer) stopIfUnused() {
	if i.destructed.Load() && i.waiters.Load() == 0 {
		i.cancel()
		i.client.CloseIdleConnections()
	}
}

// notify leaves a mark in a channel with room for one.
func notify(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// discoveryState is the outcome of discovery so far.
type discoveryState struct {
	metadata    *Metadata // the last that was found
	err         error     // of the last try
	attemptedAt time.Time
}

// HTTPClient returns the client for calls to the issuer.
func (i *Issuer) HTTPClient() *http.Client { return i.client }

// Metadata returns the issuer's metadata. Once there is some, it never waits:
// a due refresh runs in the background.
func (i *Issuer) Metadata() (*Metadata, error) {
	state := i.discovery.Load()
	if state.metadata == nil {
		state = (<-i.rediscover()).Val.(*discoveryState)
	} else if time.Since(state.attemptedAt) >= i.settings.Refresh {
		i.rediscover()
	}
	if state.metadata == nil {
		return nil, state.err
	}
	return state.metadata, nil
}

// rediscover runs discovery once for all who ask, unless it ran within the cooldown.
func (i *Issuer) rediscover() <-chan singleflight.Result {
	return i.discoveryGroup.DoChan("", func() (any, error) {
		last := i.discovery.Load()
		if time.Since(last.attemptedAt) < i.settings.Cooldown {
			return last, nil
		}
		next := &discoveryState{}
		next.metadata, next.err = Discover(i.ctx, i.client, i.settings.URL, i.settings.DiscoveryURL)
		next.attemptedAt = time.Now()
		i.observeCall("discovery", next.err)
		if next.err != nil {
			next.metadata = last.metadata
		}
		i.discovery.Store(next)
		return next, nil
	})
}

// observeCall passes a call's outcome on, unless our own end cut it short.
func (i *Issuer) observeCall(call string, err error) {
	if i.ctx.Err() == nil {
		i.observe(call, err)
	}
}

func (s *discoveryState) hasOnlyFailed() bool { return s.metadata == nil && s.err != nil }
