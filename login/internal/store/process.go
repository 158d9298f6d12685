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
	maxQueue    = 64 // requests for one record
	maxSuspects = 256
	maxUnsaved  = 10_000
	keepUnsaved = 24 * time.Hour
)

var errQueueFull = errors.New("too many requests are waiting for one user's record")

// Process is what the configs of one process share, so that a reload loses none of it. The zero Process is ready.
type Process struct {
	mu       sync.Mutex
	queues   map[string]*queue // by path, as are the next two
	suspects map[string]bool   // locks that are being watched
	unsaved  map[string]unsaved
	swept    map[string]time.Time // by folder

	changes [4096]atomic.Uint64
	seen    secret.SeenKeys // secrets and keyrings

	lastFailure atomic.Int64 // of a lock or a write, in Unix nanoseconds

	passedSelfTest secret.SeenKeys // by folder
}

type queue struct {
	turn
	length int
}

type unsaved struct {
	folder string
	key    Key
	user   User
	since  time.Time
}

func set[V any](m *map[string]V, key string, value V) {
	if *m == nil {
		*m = map[string]V{}
	}
	(*m)[key] = value
}

func (p *Process) queue(ctx context.Context, path string) (leave func(), err error) {
	p.mu.Lock()
	q := p.queues[path]
	if q == nil {
		q = &queue{turn: newTurn()}
		set(&p.queues, path, q)
	}
	q.length++
	full := q.length > maxQueue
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
		err = q.take(ctx)
	}
	if err != nil {
		depart()
		return nil, err
	}
	return func() { q.give(); depart() }, nil
}

// suspect reports whether the caller is to watch a lock. It must then call clear.
func (p *Process) suspect(path string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.suspects[path] || len(p.suspects) >= maxSuspects {
		return false
	}
	set(&p.suspects, path, true)
	return true
}

func (p *Process) clear(path string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.suspects, path)
}

func (p *Process) keep(path string, u unsaved) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if old, ok := p.unsaved[path]; ok && u.user.supersedes(&old.user) || !ok && len(p.unsaved) < maxUnsaved {
		set(&p.unsaved, path, u)
	}
}

func (p *Process) unsavedUser(path string) (User, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	u, ok := p.unsaved[path]
	return u.user, ok
}

// saved forgets what storage now has, or has no use for.
func (p *Process) saved(path string, stored *User, gone bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if u, ok := p.unsaved[path]; ok && (gone || !u.user.supersedes(stored)) {
		delete(p.unsaved, path)
	}
}

func (p *Process) unsavedIn(folder string) (keys []Key) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for path, u := range p.unsaved {
		if time.Since(u.since) > keepUnsaved {
			delete(p.unsaved, path)
		} else if u.folder == folder {
			keys = append(keys, u.key)
		}
	}
	return keys
}

// sweepIsDue reports true once in each interval, and first a minute after it is first asked.
func (p *Process) sweepIsDue(folder string, interval time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	last, asked := p.swept[folder]
	if !asked {
		set(&p.swept, folder, time.Now().Add(min(time.Minute, interval)-interval))
	} else if time.Since(last) >= interval {
		p.swept[folder] = time.Now()
		return true
	}
	return false
}

// SweepSoon makes every sweep due.
func (p *Process) SweepSoon() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for folder := range p.swept {
		p.swept[folder] = time.Time{}
	}
}

// ChangeCounter returns a count that grows when this process ends a login of the user, or replaces the token at the provider. Users share them.
func (s *Store) ChangeCounter(key Key) *atomic.Uint64 {
	shard, _ := strconv.ParseUint(string(key[:3]), 16, 12) // a Key is hex
	return &s.Process.changes[shard]
}
