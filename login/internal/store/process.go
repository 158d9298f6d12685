package store

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/secret"
)

// Bounds on what a process holds beside storage.
const (
	maxQueueLength  = 64 // requests for one record
	maxWatchedLocks = 256
	maxUnsavedUsers = 10_000
	unsavedLifetime = 24 * time.Hour
)

var errQueueFull = errors.New("too many requests are waiting for one user's record")

// Process is what the configs of one process share, so that a reload loses none of it. The zero Process is ready.
type Process struct {
	mu           sync.Mutex
	queues       map[string]*lockQueue // by path, as are the next two
	watchedLocks map[string]bool       // locks that are being watched
	unsaved      map[string]unsavedUser
	lastSweep    map[string]time.Time // by folder

	changeCounters [4096]atomic.Uint64
	seenKeys       secret.SeenKeys // secrets and keyrings

	lastFailure atomic.Int64 // of a lock or a write, in Unix nanoseconds

	passedSelfTest secret.SeenKeys // by folder
}

type lockQueue struct {
	contextMutex
	length int
}

type unsavedUser struct {
	folder  string
	key     Key
	user    User
	addedAt time.Time
}

func setInMap[V any](m *map[string]V, key string, value V) {
	if *m == nil {
		*m = map[string]V{}
	}
	(*m)[key] = value
}

func (p *Process) waitInQueue(ctx context.Context, path string) (leave func(), err error) {
	p.mu.Lock()
	q := p.queues[path]
	if q == nil {
		q = &lockQueue{contextMutex: newContextMutex()}
		setInMap(&p.queues, path, q)
	}
	q.length++
	full := q.length > maxQueueLength
	p.mu.Unlock()

	depart := func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if q.length--; q.length == 0 {
			delete(p.queues, path)
		}
	}
	err = errQueueFull
	if !full {
		err = q.lock(ctx)
	}
	if err != nil {
		depart()
		return nil, err
	}
	return func() { q.unlock(); depart() }, nil
}

// startWatching reports whether the caller is to watch a lock. It must then call clear.
func (p *Process) startWatching(path string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.watchedLocks[path] || len(p.watchedLocks) >= maxWatchedLocks {
		return false
	}
	setInMap(&p.watchedLocks, path, true)
	return true
}

func (p *Process) stopWatching(path string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.watchedLocks, path)
}

func (p *Process) addUnsaved(path string, u unsavedUser) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if old, ok := p.unsaved[path]; ok && u.user.supersedes(&old.user) || !ok && len(p.unsaved) < maxUnsavedUsers {
		setInMap(&p.unsaved, path, u)
	}
}

func (p *Process) findUnsaved(path string) (User, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	u, ok := p.unsaved[path]
	return u.user, ok
}

// forgetUnsaved forgets what storage now has, or has no use for.
func (p *Process) forgetUnsaved(path string, stored *User, gone bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if u, ok := p.unsaved[path]; ok && (gone || !u.user.supersedes(stored)) {
		delete(p.unsaved, path)
	}
}

func (p *Process) unsavedKeys(folder string) (keys []Key) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for path, u := range p.unsaved {
		if time.Since(u.addedAt) > unsavedLifetime {
			delete(p.unsaved, path)
		} else if u.folder == folder {
			keys = append(keys, u.key)
		}
	}
	return keys
}

// claimSweep reports true once in each interval, and first a minute after it is first asked.
func (p *Process) claimSweep(folder string, interval time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	last, asked := p.lastSweep[folder]
	if !asked {
		setInMap(&p.lastSweep, folder, time.Now().Add(min(time.Minute, interval)-interval))
	} else if time.Since(last) >= interval {
		p.lastSweep[folder] = time.Now()
		return true
	}
	return false
}

// SweepSoon makes every sweep due.
func (p *Process) SweepSoon() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for folder := range p.lastSweep {
		p.lastSweep[folder] = time.Time{}
	}
}

// ChangeCounter returns a count that grows when this process ends a login of the user, or replaces the token at the provider. Users share them.
func (s *Store) ChangeCounter(key Key) *atomic.Uint64 {
	shard, _ := strconv.ParseUint(string(key[:3]), 16, 12) // a Key is hex
	return &s.Process.changeCounters[shard]
}
