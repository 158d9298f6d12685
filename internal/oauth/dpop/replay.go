package dpop

import (
	"crypto/sha256"
	"errors"
	"sync"
	"time"
)

// Bounds on the proofs that are remembered in one generation. The second keeps
// one user from filling the cache for all.
const (
	maxProofs        = 1 << 20
	maxProofsPerUser = maxProofs / 8
)

// generationSpan is the longest that a proof can stay acceptable after it is first seen.
const generationSpan = 2 * Window

// Errors of Spend.
var (
	ErrReplayed = errors.New("the proof has been used before")
	ErrFull     = errors.New("too many proofs are being remembered")
)

type fingerprint [16]byte

func fingerprintOf(a, b string) fingerprint {
	sum := sha256.Sum256([]byte(a + "\x00" + b))
	return fingerprint(sum[:16])
}

// ReplayCache remembers each proof for at least as long as it is acceptable. A cache
// that evicts would let a replay through, so this one refuses when it is full.
// The zero Ledger is ready for use.
type ReplayCache struct {
	mu                sync.Mutex
	current, previous map[fingerprint]struct{}
	perUser           map[fingerprint]int // in current
	began             time.Time           // of current
}

// MarkUsed records the proof with this ID, which user sent with the key that has this thumbprint.
func (l *ReplayCache) MarkUsed(user, thumbprint, id string) error {
	proof, sender := fingerprintOf(thumbprint, id), fingerprintOf(user, "")
	l.mu.Lock()
	defer l.mu.Unlock()
	// Proofs age by the wall clock, so generations do too.
	now := time.Now().Round(0)
	if age := now.Sub(l.began); age > generationSpan {
		if l.previous = l.current; age > 2*generationSpan {
			l.previous = nil
		}
		l.current, l.perUser, l.began = map[fingerprint]struct{}{}, map[fingerprint]int{}, now
	}
	_, recent := l.current[proof]
	_, earlier := l.previous[proof]
	switch {
	case recent || earlier:
		return ErrReplayed
	case len(l.current) >= maxProofs || l.perUser[sender] >= maxProofsPerUser:
		return ErrFull
	}
	l.current[proof] = struct{}{}
	l.perUser[sender]++
	return nil
}
