package dpop

import (
	"crypto/sha256"
	"errors"
	"sync"
	"time"
)

// These limits cap the proofs in one generation of a ReplayCache, which is a set of proofs that
// were recorded in the same period and are dropped together. The limit for each user keeps one user
// from filling the cache for everyone.
const (
	maxProofs        = 1 << 20
	maxProofsPerUser = maxProofs / 8
)

// generationSpan is how long one generation of a ReplayCache accepts new proofs. It is the longest
// that a proof can stay acceptable after it is first seen: from one Window before its iat until one
// Window after.
const generationSpan = 2 * Window

// ReplayCache.MarkUsed returns these errors.
var (
	ErrReplayed = errors.New("the proof has been used before")
	ErrFull     = errors.New("the cache of used proofs is full")
)

// fingerprint is a truncated SHA-256 hash. It gives every key of the cache the same small size,
// however long the strings are that a client sent.
type fingerprint [16]byte

// fingerprintOf returns the fingerprint of a pair of strings.
func fingerprintOf(first, second string) fingerprint {
	sum := sha256.Sum256([]byte(first + "\x00" + second))
	return fingerprint(sum[:16])
}

// ReplayCache records each proof for at least as long as the proof is acceptable, so that none can
// be used twice (RFC 9449 section 11.1). Evicting a proof early would allow a replay, so a full
// cache refuses new proofs instead. The zero value is ready for use, and is safe for concurrent use.
type ReplayCache struct {
	mu sync.Mutex

	// Proofs expire a generation at a time. New proofs go into current, which replaces previous
	// after generationSpan.
	current  map[fingerprint]struct{}
	previous map[fingerprint]struct{}

	// countByUser and generationStart describe the current generation.
	countByUser     map[fingerprint]int
	generationStart time.Time
}

// MarkUsed records a proof, which is identified by its key's thumbprint and its jti claim. It
// returns ErrReplayed if the proof is already recorded, and ErrFull if the cache or the user's
// share of it is full. The request must be refused in both cases.
func (c *ReplayCache) MarkUsed(user, thumbprint, proofID string) error {
	proofKey := fingerprintOf(thumbprint, proofID)
	userKey := fingerprintOf(user, "")

	c.mu.Lock()
	defer c.mu.Unlock()
	c.rotateIfDue()

	_, inCurrent := c.current[proofKey]
	_, inPrevious := c.previous[proofKey]
	switch {
	case inCurrent || inPrevious:
		return ErrReplayed
	case len(c.current) >= maxProofs || c.countByUser[userKey] >= maxProofsPerUser:
		return ErrFull
	}

	c.current[proofKey] = struct{}{}
	c.countByUser[userKey]++
	return nil
}

// rotateIfDue starts a new generation (a set of proofs that are dropped together) if the current
// one is older than generationSpan, and drops the generations whose proofs have all expired. The
// caller must have locked c.mu.
func (c *ReplayCache) rotateIfDue() {
	// Proofs expire by the wall clock, so generations must too. Round(0) removes the monotonic time.
	now := time.Now().Round(0)
	age := now.Sub(c.generationStart)
	if age <= generationSpan {
		return
	}

	c.previous = c.current
	if age > 2*generationSpan {
		c.previous = nil
	}
	c.current = map[fingerprint]struct{}{}
	c.countByUser = map[fingerprint]int{}
	c.generationStart = now
}
