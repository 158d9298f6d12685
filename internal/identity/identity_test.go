package identity

import (
	"testing"
	"time"
)

// The cache drops an entry at its end by a clock of its own, which a step of the wall clock does not move.
func TestIdentityIsValidOnlyWithinItsValidityPeriod(t *testing.T) {
	start := time.Now()
	caller := &Identity{ValidFrom: start, ValidUntil: start.Add(time.Minute)}
	for after, want := range map[time.Duration]bool{-1: false, 0: true, time.Minute - 1: true, time.Minute: false} {
		if caller.IsValidAt(start.Add(after)) != want {
			t.Errorf("after %s: want %v", after, want)
		}
	}
}
