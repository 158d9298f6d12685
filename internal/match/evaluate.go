package match

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Failure is why a request does not meet a condition. It quotes no value.
type Failure struct{ Expected, Received string }

// Evaluate judges r with this body, and returns nil if it matches. r must be a copy
// of a request with the headers that its upstream will get, and Evaluate changes it.
func (c *Condition) Evaluate(r *http.Request, body []byte) (failure *Failure) {
	r.Body = io.NopCloser(bytes.NewReader(body))
	applyProxyHeaders(r)
	replacer := bindReplacer(r, func(key string) { failure = &Failure{"{" + key + "}", "no such placeholder"} })
	for _, key := range c.inPatterns {
		if value, _ := replacer.GetString(key); strings.ContainsAny(value, `*?[\`) {
			return &Failure{"plain text in {" + key + "}", "a wildcard"}
		}
	}
	if _, err := url.ParseQuery(r.URL.RawQuery); err != nil && c.ReadsURL {
		// Caddy would take such a query to have no parameter, or fewer than a server finds.
		return &Failure{"a query that all servers read alike", "one with a ; or a bad escape"}
	}
	switch matches, err := c.MatchWithError(r); {
	case failure != nil:
		return failure
	case err != nil:
		// CEL's errors can quote an argument.
		return &Failure{"matchers that evaluate", "an error, such as a value of another type"}
	case !matches:
		return &Failure{"a match", "no match"}
	}
	return c.checkRepeats(r)
}

// bindReplacer gives r placeholders of its own. Caddy's read the request as the server
// got it, which is another than this one after forward_auth, and whose body is spent.
func bindReplacer(r *http.Request, misspelt func(key string)) *caddy.Replacer {
	outer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	start := caddyhttp.GetVar(r.Context(), "start_time")
	// It is the one constructor that keeps the request's variables, but for that one.
	replacer := caddyhttp.NewTestReplacer(r)
	caddyhttp.SetVar(r.Context(), "start_time", start)
	replacer.Map(func(key string) (any, bool) {
		value, known := outer.Get(key)
		if !known && looksMisspelt(key) {
			misspelt(key)
		}
		return value, known
	})
	return replacer
}

// looksMisspelt is for an unknown placeholder, which is null, so that `!= "prod"` holds. Others, such as a map's, may be unset by design.
func looksMisspelt(key string) bool {
	return strings.HasPrefix(key, "http.request.") && !strings.HasPrefix(key, "http.request.tls.") ||
		strings.HasPrefix(key, "http.") && strings.Contains(key, "mcp") || strings.HasPrefix(key, "mcp_auth.") || strings.Contains(key, "arguments.")
}

// applyProxyHeaders does to r's headers what reverse_proxy will.
func applyProxyHeaders(r *http.Request) {
	for name := range strings.SplitSeq(strings.Join(r.Header["Connection"], ","), ",") {
		r.Header.Del(strings.TrimSpace(name))
	}
	if trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool); trusted {
		return
	}
	address, _, _ := net.SplitHostPort(r.RemoteAddr) // a Unix socket has none
	scheme := "http"
	if r.TLS != nil {
		scheme = "https"
	}
	r.Header["X-Forwarded-For"], r.Header["X-Forwarded-Proto"], r.Header["X-Forwarded-Host"] = []string{address}, []string{scheme}, []string{r.Host}
}

// checkRepeats refuses a header or parameter that has an allowed value and another. Caddy is
// content with the one, and the server may go by the other.
func (c *Condition) checkRepeats(r *http.Request) *Failure {
	for name, allowed := range c.headers {
		if values := r.Header[name]; len(values) > 1 && len(allowed) > 0 && slices.ContainsFunc(values, func(value string) bool {
			one := *r
			one.Header = http.Header{name: {value}}
			return !caddyhttp.MatchHeader{name: allowed}.Match(&one)
		}) {
			return &Failure{"only allowed values of the header " + name, "another as well"}
		}
	}
	for name, allowed := range c.parameters {
		if values := r.URL.Query()[name]; len(values) > 1 && slices.ContainsFunc(values, func(value string) bool {
			one := *r
			one.URL = &url.URL{RawQuery: url.Values{name: {value}}.Encode()}
			return !caddyhttp.MatchQuery{name: allowed}.Match(&one)
		}) {
			return &Failure{"only allowed values of the parameter " + name, "another as well"}
		}
	}
	return nil
}
