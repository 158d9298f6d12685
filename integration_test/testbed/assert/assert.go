// Package assert has the comparisons that the integration tests and their testbed share. Each one
// marks the test as failed and lets it continue. The parameter called label names the value in the
// failure message.
package assert

import (
	"strings"
	"testing"
)

// Equal checks that got equals want.
func Equal[T comparable](t *testing.T, label string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", label, got, want)
	}
}

// Contains checks that text contains every one of parts.
func Contains(t *testing.T, label, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%s lacks %q:\n%s", label, part, text)
		}
	}
}

// NotContains checks that text contains none of parts.
func NotContains(t *testing.T, label, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%s has %q:\n%.2000s", label, part, text)
		}
	}
}
