package routes

import (
	"fmt"
	"math/rand/v2"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

func FuzzPlainPathHasOneVariant(f *testing.F) {
	for _, seed := range []string{
		"", "/", "/mcp", "/Team/v1.2/a..b/.c/~d_e-f/", "/a/.", "/a/../b", "/a./b", "//a", "/a//b", "a/b", `/a\b`, "/a;b", "/a b", "/é",
		"/%", "/%2", "/%61", "/a%2Fb", "/%252e%252e/", "//a%5C;b/%2F%61%2561.//%3F",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, escaped string) {
		variants := pathVariants(escaped)
		hasDots := hasDotSegment(escaped)
		if len(variants) > maxVariants || (variants != nil && variants[0] != escaped) {
			t.Errorf("%q has the variants %q", escaped, variants)
		}

		plain, lowerCase := isPlain(escaped)
		if !plain {
			return
		}
		if !slices.Equal(variants, []string{escaped}) || hasDots {
			t.Errorf("%q is plain, but has the variants %q; a dot segment: %t", escaped, variants, hasDots)
		}
		if lowerCase != (strings.ToLower(escaped) == escaped) {
			t.Errorf("%q is taken to be in lower case: %t", escaped, lowerCase)
		}

		// The standard library must find nothing to decode or to clean either.
		u, err := url.Parse(escaped)
		isClean := escaped == "/" || path.Clean(escaped) == strings.TrimSuffix(escaped, "/")
		if err != nil || u.Path != escaped || !isClean {
			t.Errorf("%q is plain, but parses as %v, %v, and cleans to %q", escaped, u, err, path.Clean(escaped))
		}
	})
}

// quirkRegexps has the definition of each of the serverQuirks, in the same order.
var quirkRegexps = []struct{ pattern, replacement string }{
	{`%25([0-9A-Fa-f]{2})`, "%$1"},
	{`(?i)%5C`, "/"},
	{`(?i)(;|%3B)[^/]*`, ""},
	{`(?i)(;|%3B|%3F|%23|%00).*`, ""},
	{`(\.|%20|%[01].)+(/|$)`, "$2"},
	{`^//+[^/]*/?`, "/"},
	{`//`, "/%00/"},
	{`(?i)%2F`, "%252F"},
	{`(?i)%(2[146-9A-E]|3[0-9ABD]|[46][1-9A-F]|[57][0-9A]|40|5F|7E)`, "%25$1"},
}

// randomEscapedPath returns a path whose escapes are all valid, as those of url.URL.EscapedPath are.
func randomEscapedPath(random *rand.Rand) string {
	pieces := []string{
		"/", "/", "/", ".", ".", ";", "a", "2", "5", "F",
		"%25", "%25", "%2e", "%2F", "%2f", "%5c", "%3B", "%3f", "%23", "%00", "%0a", "%20",
	}
	path := "/"
	for range random.IntN(10) {
		if random.IntN(8) == 0 {
			path += fmt.Sprintf(pick(random, "%%%02x", "%%%02X"), random.IntN(256))
		} else {
			path += pick(random, pieces...)
		}
	}
	return path
}

func TestEachServerQuirkAgreesWithItsRegexp(t *testing.T) {
	if len(serverQuirks) != len(quirkRegexps) {
		t.Fatalf("%d quirks have %d regular expressions", len(serverQuirks), len(quirkRegexps))
	}
	for i, definition := range quirkRegexps {
		compiled := regexp.MustCompile(definition.pattern)
		random := rand.New(rand.NewPCG(1, 0))
		for range 20_000 {
			path := randomEscapedPath(random)
			got := serverQuirks[i](path)
			want := compiled.ReplaceAllString(path, definition.replacement)
			if got != want {
				t.Fatalf("%s makes %q of %q, but its quirk makes %q", definition.pattern, want, path, got)
			}
		}
	}
}

func TestHasDotSegmentAgreesWithItsRegexp(t *testing.T) {
	dotSegment := regexp.MustCompile(`[/\\][\x01- ]*(\.[\x01- ]*){1,2}([/\\;?#\x00]|$)`)
	random := rand.New(rand.NewPCG(1, 0))
	for range 50_000 {
		path := randomEscapedPath(random)
		decoded := weburl.Unescape(weburl.Unescape(weburl.Unescape(path)))
		if want := dotSegment.MatchString(decoded); hasDotSegment(path) != want {
			t.Fatalf("%q: want %t", path, want)
		}
	}
}
