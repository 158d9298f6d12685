package policy

import (
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// newResourceChecker takes pairs of a pattern and "allow" or "deny".
func newResourceChecker(t testing.TB, defaultDeny bool, rules ...string) func(uri string) bool {
	p := New()
	p.DefaultDeny = defaultDeny
	for i := 0; i < len(rules); i += 2 {
		if err := p.Add(&Rule{Kind: message.Resource, Pattern: rules[i], Deny: rules[i+1] == "deny"}); err != nil {
			t.Fatal(err)
		}
	}
	return func(uri string) bool {
		read := message.Message{MethodInfo: message.MethodInfo{Known: true}, Method: "resources/read", Targets: []message.Target{{Kind: message.Resource, Name: uri}}}
		return p.Evaluate(&Caller{}, []message.Message{read}, nil).Outcome == Allowed
	}
}

func TestDenyRuleCoversEveryVariantOfAURI(t *testing.T) {
	allows := newResourceChecker(t, false, "file:///secret/*", "deny", "file:///key.pem", "deny", "https://example.com/private*", "deny",
		"file:///my%20docs/*", "deny", "file:///été/*", "deny", "db://t?id=1", "deny")
	for _, uri := range []string{
		"file:///secret/x", "file://localhost/secret/x", "file:secret/x", `file:///secret\x`, "FILE:///secret/x", " file:///sec\tret/x",
		"file:///pub/../secret/x", "file:///pub/%2e%2E/secret/x", "file:///pub%2F..%2Fsecret/x", "file:///pub%5C..%5Csecret/x", "file:///%73ecret/x",
		"file:////secret/x", "file:///pub//../secret/x", "file:///secret/%zz/../x", "file:///secret/../pub/x",
		"file:///key.pem?x", "file:///key.pem#x", "file:///./key.pem", "file:///key%2epem", "file:///key.pe%6d",
		"https://EXAMPLE.com:443/private", "https:example.com/private", "https://ex%61mple.com/private",
		"file:///my docs/x", "file:///my%20%64ocs/x", "file:///%C3%A9t%c3%a9/x", "db://t?id=1#x", "db://t?id=%31",
		"file:///key.pem/", "file:///key.pem/x/..", "file://host/secret/x", "file://host/key.pem/",
		"x://" + strings.Repeat("a", 513), " HT\ttp:\\" + strings.Repeat("^", 513) + "@h/",
		"x:" + strings.Repeat("/a", 301), "https://[broken/private", "file:///key.pem%00x", "file:///a%5Cb%2f..%2fsecret/x", "file:///%73ecret/%5C../x",
	} {
		if allows(uri) {
			t.Errorf("%q is allowed", uri)
		}
	}
	for _, uri := range []string{"file:///secrets/x", "file:///pub/secret/x", "file:///key.pem.pub", "db://t?id=12", "a plain name", "note:100%", "data:" + strings.Repeat("a", 600), "https://h/" + strings.Repeat("a", 600)} {
		if !allows(uri) {
			t.Errorf("%q is refused", uri)
		}
	}
}

func TestAllowedURIsStayWithinTheirRule(t *testing.T) {
	allows := newResourceChecker(t, true, "file:///pub/*", "allow", "file:///my docs/*", "allow", "*.md", "allow", "file:///star%2A", "allow", "cache://x/https://*", "allow", "*", "deny")
	for uri, want := range map[string]bool{
		"file:///pub/a b?q=1#f": true, "file:///pub/": true, "file:///my%20docs/é": true, "file:///a/b.md": true, "cache://x/https://example.com/a": true,
		"file:///pub/x%2f..%2f..%2fa%5C..%5Cpub%5Cb%2f..%2fsecret/x": false,
		"file://host/pub/x": false, "file:///pub/../etc": false, "file:///pub/..%2Fetc": false, "file:///etc?.md": false, "file:///etc#.md": false, "file:///stars": false,
	} {
		if allows(uri) != want {
			t.Errorf("%q: want %v", uri, want)
		}
	}
}

func TestARuleThatCanNeverApplyIsRefused(t *testing.T) {
	for _, tc := range []struct {
		earlier, later string
		hidden         bool
	}{
		{"a", "a", true}, {"*", "a*", true}, {"a*", "ab*c", true}, {"a*c", "a*b*c", true},
		{"ab*", "a*", false}, {"a", "a*", false}, {"a*a", "a", false}, {"*a", "a*", false},
	} {
		p := New()
		if err := p.Add(&Rule{Kind: message.Tool, Pattern: tc.earlier}); err != nil {
			t.Fatal(err)
		}
		if err := p.Add(&Rule{Kind: message.Tool, Pattern: tc.later}); (err != nil) != tc.hidden {
			t.Errorf("%s after %s: %v", tc.later, tc.earlier, err)
		}
	}
}

func TestARuleThatIsShadowedInAnotherVariantIsRefused(t *testing.T) {
	p := New()
	if p.Add(&Rule{Kind: message.Resource, Pattern: "file:///ok/*"}) != nil || p.Add(&Rule{Kind: message.Resource, Pattern: "file://localhost/ok/private/*"}) == nil {
		t.Error("want the second rule refused, and the first taken")
	}
}

func FuzzFirstMatchAgreesWithRegexp(f *testing.F) {
	f.Add("a*a,ab,*b*b,*", "ab")
	f.Add("*b,ab,a**", "a\nb")
	f.Fuzz(func(t *testing.T, patterns, name string) {
		if !utf8.ValidString(patterns) || !utf8.ValidString(name) || len(patterns) > 200 {
			return
		}
		rules := ruleTable{exact: map[string]int{}}
		want := "no rule"
		for pattern := range strings.SplitSeq(patterns, ",") {
			_ = rules.add(&Rule{Kind: message.Tool, Pattern: pattern}) // leaving out a hidden rule must change nothing
			if want == "no rule" && regexp.MustCompile("(?s)^"+strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*")+"$").MatchString(name) {
				want = "tool " + pattern
			}
		}
		got := "no rule"
		if position := rules.find(name); position < len(rules.rules) {
			got = rules.rules[position].String()
		}
		if got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

func FuzzAllowedURINeverResolvesToADeniedFile(f *testing.F) {
	for _, seed := range []string{"file:///pub/x", "file:///pub/%2e%2e//secret/x?a#b", `file:secret\x`, "file://h/%"} {
		f.Add(seed)
	}
	allows := newResourceChecker(f, false, "file:///secret/*", "deny")
	f.Fuzz(func(t *testing.T, uri string) {
		if all, _ := uriVariants(uri); !slices.Contains(all, uri) {
			t.Fatal("the URI as sent is not tried")
		}
		// This is how a Go server finds the file.
		u, err := url.Parse(uri)
		if err == nil && u.Scheme == "file" && strings.HasPrefix(path.Clean(u.Path), "/secret/") && allows(uri) {
			t.Fatal("it is allowed")
		}
	})
}
