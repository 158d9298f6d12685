package identity

import (
	"testing"
	"time"
)

// IsValidAt must check the times itself. The token cache expires entries by its own clock, which
// does not follow a step of the wall clock.
func TestIdentityIsValidOnlyWithinItsValidityPeriod(t *testing.T) {
	start := time.Now()
	caller := &Identity{ValidFrom: start, ValidUntil: start.Add(time.Minute)}
	validAfter := map[time.Duration]bool{-1: false, 0: true, time.Minute - 1: true, time.Minute: false}

	for after, want := range validAfter {
		if caller.IsValidAt(start.Add(after)) != want {
			t.Errorf("after %s: want %v", after, want)
		}
	}
}
