package store

import (
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/secret"
)

// Process is the state that the Stores of all configs in one process share, so that a reload loses
// none of it. The zero Process is ready to use.
type Process struct {
	// mu guards the four maps. The keys of the first three are paths in storage, and the keys of
	// lastSweep are issuers' folders.
	mu           sync.Mutex
	queues       map[string]*lockQueue
	watchedLocks map[string]bool
	unsaved      map[string]unsavedUser
	lastSweep    map[string]time.Time

	// changeCounters has one counter for each shard of users. See Store.ChangeCounter.
	changeCounters [shardCount]atomic.Uint64

	// lastFailure is when a lock or a write last failed, in Unix nanoseconds.
	lastFailure atomic.Int64

	// seenKeys has the secrets and keyrings that have been read, and so must not be created again.
	seenKeys secret.SeenKeys

	// passedSelfTest has the issuers' folders whose storage has passed SelfTest.
	passedSelfTest secret.SeenKeys
}

// setInMap sets an entry of a map, and makes the map first if it is nil.
func setInMap[V any](m *map[string]V, key string, value V) {
	if *m == nil {
		*m = map[string]V{}
	}
	(*m)[key] = value
}

// ChangeCounter returns a counter that callers increment when this process ends one of a user's
// logins or replaces the user's token at the provider. RevokeAll does not increment it, and nor
// does the removal of a login because its user has too many. An mcp_auth block uses a cached check
// of a login only while the counter is unchanged. The users of one shard share a counter, which
// keeps the memory fixed and costs at most a needless check.
func (s *Store) ChangeCounter(key Key) *atomic.Uint64 {
	shard, _ := strconv.ParseUint(key.shard(), 16, 4*shardDigits) // A Key is always hex.
	return &s.Process.changeCounters[shard]
}
