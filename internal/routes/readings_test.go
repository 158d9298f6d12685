package routes

import (
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"
)

func FuzzPlainPathHasOneReading(f *testing.F) {
	for _, seed := range []string{
		"", "/", "/mcp", "/Team/v1.2/a..b/.c/~d_e-f/", "/a/.", "/a/../b", "/a./b", "//a", "/a//b", "a/b", `/a\b`, "/a;b", "/a b", "/é",
		"/%", "/%2", "/%61", "/a%2Fb", "/%252e%252e/", "//a%5C;b/%2F%61%2561.//%3F",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, escaped string) {
		all, dots := readings(escaped), hasDotSegment(escaped)
		if len(all) > maxReadings || all != nil && all[0] != escaped {
			t.Errorf("%q has the readings %q", escaped, all)
		}
		plain, lower := isPlain(escaped)
		if !plain {
			return
		}
		if !slices.Equal(all, []string{escaped}) || dots {
			t.Errorf("%q is plain, but has the readings %q; a dot segment: %t", escaped, all, dots)
		}
		if lower != (strings.ToLower(escaped) == escaped) {
			t.Errorf("%q is taken to be in lower case: %t", escaped, lower)
		}
		// The standard library must find nothing to decode or to clean either.
		u, err := url.Parse(escaped)
		if err != nil || u.Path != escaped || escaped != "/" && path.Clean(escaped) != strings.TrimSuffix(escaped, "/") {
			t.Errorf("%q is plain, but parses as %v, %v, and cleans to %q", escaped, u, err, path.Clean(escaped))
		}
	})
}
