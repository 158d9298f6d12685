package grant

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// Bounds on one user's logins, and on the talks with the provider that are under way.
const (
	maxLogins             = 64
	maxPendingLogins      = 16 // whose code is not redeemed yet
	maxConcurrentSignIns  = 64 // anyone can begin these, so they have a bound of their own
	maxConcurrentRechecks = 64

	providerTimeout     = 25 * time.Second // for one talk, with all of its calls
	providerWaitTimeout = 5 * time.Second  // for its turn
)

// Settings are one issuer's.
type Settings struct {
	Issuer    string
	Store     *store.Store
	Provider  provider.Provider
	Rules     *access.Rules
	Redirects *client.RedirectPolicy
	Log       *event.Log

	TrustEmail        bool
	Claims            []string // to copy into access tokens
	AccessClaims      []string // those of Claims that a block or a server may decide by
	MaxTokenSize      int
	ForwardingConsent string // stands for the provider's scopes that a user lets a server act with

	RefreshGrace, RecheckInterval time.Duration

	// IsRunning reports whether Caddy has accepted this config. Its blocks get requests a moment before that.
	IsRunning func() bool
}

// Authority decides on logins.
type Authority struct {
	Settings
	signInSlots, recheckSlots *semaphore.Weighted
	activeSignIns             signInSet
	lookups                   singleflight.Group

	// lastConfirmation is when the provider last confirmed any user, in Unix nanoseconds.
	lastConfirmation atomic.Int64

	// lastUpstreamRecheck has, for each user, when an upstream's 401 last caused a check.
	lastUpstreamRecheck *otter.Cache[store.Key, time.Time]
}

// New returns an Authority.
func New(s Settings) *Authority {
	return &Authority{
		Settings:     s,
		signInSlots:  semaphore.NewWeighted(maxConcurrentSignIns),
		recheckSlots: semaphore.NewWeighted(maxConcurrentRechecks),
		lastUpstreamRecheck: otter.Must(&otter.Options[store.Key, time.Time]{
			MaximumSize: upstreamRecheckCacheSize,
			Executor:    func(upkeep func()) { upkeep() },
		}),
	}
}

// HasConfirmedUsers reports whether any sign-in or check has succeeded under this config.
func (a *Authority) HasConfirmedUsers() bool { return a.lastConfirmation.Load() != 0 }

// Sealer returns what seals, or else the 503.
func (a *Authority) Sealer(ctx context.Context) (*seal.Sealer, *refusal.Refusal) {
	sealer, err := a.Store.Sealer(ctx)
	return sealer, storageFailure(err)
}

func storageFailure(err error) *refusal.Refusal {
	if err == nil {
		return nil
	}
	return event.StorageFailed.WithError(err)
}

func (a *Authority) setLogDetails(details *event.Details, account *provider.Account, login *store.Login) {
	details.Subject, details.Email = account.Subject, a.trustedClaims(account).FirstString("email")
	if login != nil {
		details.ClientName, details.Resource = login.Client.Name, login.Resource
	}
}

// saveAndReturn stores what has become of a record, and returns no. If that fails, the logins go on as they were, and so no is not the answer.
func saveAndReturn(locked *store.LockedRecord, refused *refusal.Refusal) *refusal.Refusal {
	if err := locked.Save(); err != nil {
		return storageFailure(err)
	}
	locked.NotifyChange()
	return refused
}

// evictIfOverLimit ends the least recently used of the logins that count, if there are more than limit.
func evictIfOverLimit(locked *store.LockedRecord, limit int, counts func(*store.Login) bool) (ended bool) {
	counted := slices.DeleteFunc(slices.Clone(locked.Logins), func(l *store.Login) bool { return !counts(l) })
	if len(counted) > limit {
		locked.RemoveLogin(slices.MinFunc(counted, func(a, b *store.Login) int { return a.UsedAt.Compare(b.UsedAt) }))
	}
	return len(counted) > limit
}

func acquireSlot(ctx context.Context, turns *semaphore.Weighted) error {
	ctx, cancel := context.WithTimeout(ctx, providerWaitTimeout)
	defer cancel()
	if turns.Acquire(ctx, 1) != nil {
		return errors.New("too many requests are waiting for the provider")
	}
	return nil
}
