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

func allowResource(pattern string) *Rule {
	return &Rule{Kind: message.Resource, Pattern: pattern}
}

func denyResource(pattern string) *Rule {
	return &Rule{Kind: message.Resource, Pattern: pattern, Deny: true}
}

// newResourceChecker builds a policy from rules, and returns a function that reports whether a
// caller with a token may read a URI under that policy.
func newResourceChecker(t testing.TB, defaultDeny bool, rules ...*Rule) func(uri string) bool {
	p := New()
	p.DefaultDeny = defaultDeny
	for _, rule := range rules {
		if err := p.Add(rule); err != nil {
			t.Fatal(err)
		}
	}

	return func(uri string) bool {
		read := message.Message{
			MethodInfo: message.MethodInfo{Known: true},
			Method:     "resources/read",
			Targets:    []message.Target{{Kind: message.Resource, Name: uri}},
		}
		return p.Evaluate(&Caller{}, []message.Message{read}, nil).Outcome == Allowed
	}
}

func TestDenyRuleCoversEveryVariantOfAURI(t *testing.T) {
	allows := newResourceChecker(t, false,
		denyResource("file:///secret/*"),
		denyResource("file:///key.pem"),
		denyResource("https://example.com/private*"),
		denyResource("file:///my%20docs/*"),
		denyResource("file:///été/*"),
		denyResource("db://t?id=1"),
	)

	for _, uri := range []string{
		// These are variants of a path under file:///secret/.
		"file:///secret/x", "file://localhost/secret/x", "file:secret/x", `file:///secret\x`,
		"FILE:///secret/x", " file:///sec\tret/x", "file:///%73ecret/x", "file:////secret/x",
		"file:///pub/../secret/x", "file:///pub/%2e%2E/secret/x", "file:///pub//../secret/x",
		"file:///pub%2F..%2Fsecret/x", "file:///pub%5C..%5Csecret/x",
		"file:///secret/%zz/../x", "file:///secret/../pub/x",
		"file:///a%5Cb%2f..%2fsecret/x", "file:///%73ecret/%5C../x",

		// These are variants of what the other rules deny.
		"file:///key.pem?x", "file:///key.pem#x", "file:///./key.pem", "file:///key%2epem", "file:///key.pe%6d",
		"https://EXAMPLE.com:443/private", "https:example.com/private", "https://ex%61mple.com/private",
		"file:///my docs/x", "file:///my%20%64ocs/x", "file:///%C3%A9t%c3%a9/x",
		"db://t?id=1#x", "db://t?id=%31",

		// These match a rule only without their final slash or their host.
		"file:///key.pem/", "file:///key.pem/x/..", "file://host/secret/x", "file://host/key.pem/",

		// These can't be normalized safely.
		"x://" + strings.Repeat("a", 513),
		" HT\ttp:\\" + strings.Repeat("^", 513) + "@h/",
		"x:" + strings.Repeat("/a", 301),
		"https://[broken/private",
		"file:///key.pem%00x",
	} {
		if allows(uri) {
			t.Errorf("%q is allowed", uri)
		}
	}

	for _, uri := range []string{
		"file:///secrets/x", "file:///pub/secret/x", "file:///key.pem.pub", "db://t?id=12",
		"a plain name", "note:100%",
		"data:" + strings.Repeat("a", 600),
		"https://h/" + strings.Repeat("a", 600),
	} {
		if !allows(uri) {
			t.Errorf("%q is refused", uri)
		}
	}
}

func TestAllowedURIsStayWithinTheirRule(t *testing.T) {
	allows := newResourceChecker(t, true,
		allowResource("file:///pub/*"),
		allowResource("file:///my docs/*"),
		allowResource("*.md"),
		allowResource("file:///star%2A"),
		allowResource("cache://x/https://*"),
		denyResource("*"),
	)

	for _, tc := range []struct {
		uri         string
		wantAllowed bool
	}{
		{"file:///pub/a b?q=1#f", true},
		{"file:///pub/", true},
		{"file:///my%20docs/é", true},
		{"file:///a/b.md", true},
		{"cache://x/https://example.com/a", true},
		{"file:///pub/x%2f..%2f..%2fa%5C..%5Cpub%5Cb%2f..%2fsecret/x", false},
		{"file://host/pub/x", false},
		{"file:///pub/../etc", false},
		{"file:///pub/..%2Fetc", false},
		{"file:///etc?.md", false},
		{"file:///etc#.md", false},
		{"file:///stars", false},
	} {
		if allows(tc.uri) != tc.wantAllowed {
			t.Errorf("%q: want %v", tc.uri, tc.wantAllowed)
		}
	}
}

func TestARuleThatCanNeverApplyIsRefused(t *testing.T) {
	for _, tc := range []struct {
		earlier     string
		later       string
		wantRefused bool
	}{
		{"a", "a", true},
		{"*", "a*", true},
		{"a*", "ab*c", true},
		{"a*c", "a*b*c", true},
		{"ab*", "a*", false},
		{"a", "a*", false},
		{"a*a", "a", false},
		{"*a", "a*", false},
	} {
		p := New()
		if err := p.Add(&Rule{Kind: message.Tool, Pattern: tc.earlier}); err != nil {
			t.Fatal(err)
		}
		if err := p.Add(&Rule{Kind: message.Tool, Pattern: tc.later}); (err != nil) != tc.wantRefused {
			t.Errorf("%s after %s: %v", tc.later, tc.earlier, err)
		}
	}
}

func TestARuleThatIsShadowedInAnotherVariantIsRefused(t *testing.T) {
	p := New()
	if err := p.Add(allowResource("file:///ok/*")); err != nil {
		t.Fatal(err)
	}
	if err := p.Add(allowResource("file://localhost/ok/private/*")); err == nil {
		t.Error("the second rule was accepted")
	}
}

func FuzzFirstMatchAgreesWithRegexp(f *testing.F) {
	f.Add("a*a,ab,*b*b,*", "ab")
	f.Add("*b,ab,a**", "a\nb")
	f.Fuzz(func(t *testing.T, patterns, name string) {
		if !utf8.ValidString(patterns) || !utf8.ValidString(name) || len(patterns) > 200 {
			return
		}

		const noRule = "no rule"
		table := ruleTable{exact: map[string]int{}}
		want := noRule
		for pattern := range strings.SplitSeq(patterns, ",") {
			// add refuses a shadowed rule, and leaving that rule out must not change the result.
			_ = table.add(&Rule{Kind: message.Tool, Pattern: pattern})

			expression := "(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$"
			if want == noRule && regexp.MustCompile(expression).MatchString(name) {
				want = "tool " + pattern
			}
		}

		got := noRule
		if position := table.find(name); position < len(table.rules) {
			got = table.rules[position].String()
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
	allows := newResourceChecker(f, false, denyResource("file:///secret/*"))
	f.Fuzz(func(t *testing.T, uri string) {
		if variants, _ := uriVariants(uri); !slices.Contains(variants, uri) {
			t.Fatal("the URI as sent is not among its variants")
		}

		// This is how a server written in Go finds the file.
		parsed, err := url.Parse(uri)
		isSecretFile := err == nil && parsed.Scheme == "file" && strings.HasPrefix(path.Clean(parsed.Path), "/secret/")
		if isSecretFile && allows(uri) {
			t.Fatal("a URI of a secret file is allowed")
		}
	})
}
