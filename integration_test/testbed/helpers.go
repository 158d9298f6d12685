package testbed

import (
	"maps"
	"strings"
	"testing"
	"time"
)

// Eventually polls condition until it is true, and stops the test if that takes longer than
// Timeout. description completes the failure message "gave up waiting for ...".
func Eventually(t *testing.T, description string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(Timeout)
	for !condition() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", description)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// Must returns value, and panics if err is not nil. It is for calls that fail only if the test
// itself is broken.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Merge returns a copy of base, which must not be nil, with changes applied. Entries whose value is
// nil are left out, which lets a test remove a claim or a header parameter.
func Merge(base, changes map[string]any) map[string]any {
	merged := WithChanges(base, changes)
	maps.DeleteFunc(merged, func(_ string, value any) bool { return value == nil })
	return merged
}

// WithChanges returns a copy of base with changes applied. Unlike Merge, it keeps nil values, so
// that a later Merge removes the testbed's own default for those claims.
func WithChanges(base, changes map[string]any) map[string]any {
	changed := maps.Clone(base)
	maps.Copy(changed, changes)
	return changed
}

// containsAll reports whether text contains every one of parts.
func containsAll(text string, parts []string) bool {
	for _, part := range parts {
		if !strings.Contains(text, part) {
			return false
		}
	}
	return true
}
