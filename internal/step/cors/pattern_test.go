package cors

import (
	"net/url"
	"strings"
	"testing"
)

func TestAPatternMatchesPartByPart(t *testing.T) {
	for text, tc := range map[string]struct{ granted, refused string }{
		"https://*.example.com": {
			"https://a.example.com https://a.b.example.com HTTPS://A.Example.com:443",
			"https://example.com https://badexample.com http://a.example.com https://a.example.com:8443 https://a.example.com.other.test https://other.test/.example.com " +
				"https://other.test#.example.com https://other.test?.example.com https://other.test:1.example.com https://u@a.example.com https://a.example.com/ " +
				"https://*.example.com https://other.test,https://a.example.com null https://" + strings.Repeat("a", maxOriginLength) + ".example.com",
		},
		"HTTPS://PR-*.Example.com:443/": {"https://pr-1.example.com", "https://www.example.com"},
		"https://*.example.com:8443":    {"https://a.example.com:8443", "https://a.example.com https://a.example.com:84430"},
		"http://localhost:*":            {"http://localhost http://localhost:6274", "https://localhost:1 http://localhost.other.test http://localhost:1.other.test http://localhost:1@other.test http://localhost:*"},
		"http://[::1]:*":                {"http://[::1]:6274", "http://[::2]:6274"},
		"http://*.localhost:*":          {"http://app.localhost:3000", "http://localhost:3000"},
		"moz-extension://*":             {"moz-extension://0b5e7c1a-93f2-4d6e-8a41-7c2f5d9e3b60", "chrome-extension://a https://a.example.com moz-extension:// moz-extension://a:1"},
	} {
		o, err := New("https://own.test", []string{text})
		if err != nil || o.Warnings != nil {
			t.Fatal(text, err, o)
		}
		for origin := range strings.FieldsSeq(tc.granted) {
			if grant, refused := o.Check([]string{origin}); refused != nil || string(grant) != origin {
				t.Errorf("%s does not grant %s", text, origin)
			}
			if _, refused := o.Check([]string{origin, "https://other.test"}); refused == nil {
				t.Errorf("%s grants %s beside another", text, origin)
			}
		}
		for origin := range strings.FieldsSeq(tc.refused) {
			if _, refused := o.Check([]string{origin}); refused == nil {
				t.Errorf("%s grants %s", text, origin)
			}
		}
	}
}

func TestAPatternThatMatchesTooMuchIsRefusedOrWarnedOf(t *testing.T) {
	for want, patterns := range map[string]string{
		"hosts that are not yours": "https://* http://*:* https://*.* https://*.com https://*.com. https://*.co.uk https://*.ck https://*example.com https://example.* " +
			"https://*.example.c* https://app.*.com http://localhost* http://192.168.1.* http://*.0.0.1 https://*..com",
		"only in the host":       "*://example.com http*://example.com *.example.com https://example.com/* http://localhost:80* https://*@example.com https://*.bücher.example **",
		"anybody can get a host": "https://*.github.io https://*-team.vercel.app",
	} {
		for text := range strings.FieldsSeq(patterns) {
			o, err := New("", []string{text})
			var got string
			if err != nil {
				got = err.Error()
			} else {
				got = strings.Join(o.Warnings, "")
			}
			if !strings.Contains(got, want) || (err == nil) != strings.HasPrefix(want, "anybody") {
				t.Errorf("%s gave %q, want %s", text, got, want)
			}
		}
	}
}

// net/url is the second reader.
func FuzzAPatternAllowsOnlyItsOwnDomain(f *testing.F) {
	f.Add("https://*.example.com:*", "https://a.example.com:1")
	f.Add("http://[::1]:*", "http://[::1]")
	f.Fuzz(func(t *testing.T, text, sent string) {
		p, _, err := parsePattern(text)
		if err != nil || !(&Origins{patterns: []originPattern{p}}).matchesPattern(sent) {
			return
		}
		u, err := url.Parse(sent)
		if err != nil && strings.Contains(sent, "[") {
			return // brackets around what is no address, which no browser sends
		}
		if err != nil || u.Scheme != p.scheme || !strings.EqualFold(sent, u.Scheme+"://"+u.Host) ||
			!strings.HasSuffix(strings.ToLower(u.Hostname()), strings.Trim(p.hostGlob[len(p.hostGlob)-1], "[]")) {
			t.Errorf("%q grants %q: %v", text, sent, err)
		}
	})
}
