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
	countByUser       map[fingerprint]int // in current
	generationStart   time.Time           // of current
}

// MarkUsed records the proof with this ID, which user sent with the key that has this thumbprint.
func (c *ReplayCache) MarkUsed(user, thumbprint, id string) error {
	proof, sender := fingerprintOf(thumbprint, id), fingerprintOf(user, "")
	c.mu.Lock()
	defer c.mu.Unlock()
	// Proofs age by the wall clock, so generations do too.
	now := time.Now().Round(0)
	if age := now.Sub(c.generationStart); age > generationSpan {
		if c.previous = c.current; age > 2*generationSpan {
			c.previous = nil
		}
		c.current, c.countByUser, c.generationStart = map[fingerprint]struct{}{}, map[fingerprint]int{}, now
	}
	_, recent := c.current[proof]
	_, earlier := c.previous[proof]
	switch {
	case recent || earlier:
		return ErrReplayed
	case len(c.current) >= maxProofs || c.countByUser[sender] >= maxProofsPerUser:
		return ErrFull
	}
	c.current[proof] = struct{}{}
	c.countByUser[sender]++
	return nil
}
