package match

import (
	"bytes"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// Failure is why a request does not meet a condition. It quotes no value.
type Failure struct{ Expected, Received string }

// Evaluate judges r with this body, and returns nil if it matches. r must be a copy of a request with the
// headers that its upstream will get, and Evaluate changes it. arrived has those that the block got.
func (c *Condition) Evaluate(r *http.Request, arrived http.Header, body []byte) (failure *Failure) {
	if failure := c.checkWithheldHeaders(r, arrived); failure != nil {
		return failure
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	replacer, handOn := bindReplacer(r, func(key string) { failure = &Failure{"{" + key + "}", "no such placeholder"} })
	if c.words["vars_regexp"] || c.words["header_regexp"] || c.words["path_regexp"] || c.words["url_pattern"] || c.words["file"] {
		defer handOn()
	}
	for _, key := range c.patternPlaceholders {
		if value, _ := replacer.GetString(key); strings.ContainsAny(value, `*?[\`) {
			return &Failure{"plain text in {" + key + "}", "a wildcard"}
		}
	}
	var query url.Values
	if c.ReadsURL {
		var err error
		if query, err = url.ParseQuery(r.URL.RawQuery); err != nil {
			// Caddy would take such a query to have no parameter, or fewer than a server finds.
			return &Failure{"a query that all servers read alike", "one with a ; or a bad escape"}
		}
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
	return c.checkRepeatedValues(r, query)
}

// bindReplacer gives r placeholders of its own. Caddy's read the request as the server
// got it, which is another than this one after forward_auth, and whose body is spent.
// handOn gives what the matchers have captured to the handlers that follow.
func bindReplacer(r *http.Request, misspelt func(key string)) (replacer *caddy.Replacer, handOn func()) {
	outer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	start := caddyhttp.GetVar(r.Context(), "start_time")
	// It is the one constructor that keeps the request's variables, but for that one.
	replacer = caddyhttp.NewTestReplacer(r)
	caddyhttp.SetVar(r.Context(), "start_time", start)
	bound := true
	replacer.Map(func(key string) (any, bool) {
		if !bound {
			return nil, false
		}
		value, known := outer.Get(key)
		if !known && looksMisspelled(key) {
			misspelt(key)
		}
		return value, known
	})
	return replacer, func() {
		bound = false
		outer.Map(func(key string) (any, bool) {
			if !strings.HasPrefix(key, "http.regexp.") && !strings.HasPrefix(key, "http.url_pattern.") && !strings.HasPrefix(key, "http.matchers.") {
				return nil, false
			}
			return replacer.Get(key)
		})
	}
}

// looksMisspelled is for an unknown placeholder, which is null, so that `!= "prod"` holds. Others, such as a map's, may be unset by design.
func looksMisspelled(key string) bool {
	return strings.HasPrefix(key, "http.request.") && !strings.HasPrefix(key, "http.request.tls.") ||
		strings.HasPrefix(key, "http.") && strings.Contains(key, "mcp") || strings.HasPrefix(key, "mcp_auth.") ||
		strings.Contains(key, "arguments.") || strings.Contains(key, "claims.") || strings.HasPrefix(key, "http.auth.user.") && key != "http.auth.user.id"
}

// checkWithheldHeaders refuses a request that has a header which the matchers name, but the upstream won't get as it is.
// To see it would let a forged one pass, and not to see it would let a not pass.
func (c *Condition) checkWithheldHeaders(r *http.Request, arrived http.Header) *Failure {
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	hopByHop := message.SplitHeaderList(r.Header["Connection"])
	for name := range arrived {
		switch lower := strings.ToLower(name); {
		case !c.words[lower]:
		case r.Header[name] == nil:
			return &Failure{"no " + name + " but the block's own", "one that the block takes off; for a claim, use claim_header"}
		case slices.ContainsFunc(hopByHop, func(item string) bool { return strings.EqualFold(item, name) }):
			return &Failure{"a " + name + " that the upstream gets", "one that Connection names"}
		case !trusted && (lower == "x-forwarded-for" || lower == "x-forwarded-proto" || lower == "x-forwarded-host"):
			return &Failure{name + " from one of trusted_proxies", "one from another sender"}
		}
	}
	return nil
}

// checkRepeatedValues refuses a header or parameter that has an allowed value and another. Caddy is
// content with the one, and the server may go by the other.
func (c *Condition) checkRepeatedValues(r *http.Request, query url.Values) *Failure {
	for _, fields := range [...]map[string][]string{r.Header, query} {
		for name, values := range fields {
			if len(values) > 1 && c.wordsOutsideHeaderAndQuery[strings.ToLower(name)] && len(slices.Compact(slices.Clone(values))) > 1 {
				return &Failure{"one value of " + strings.ToLower(name), "several"}
			}
		}
	}
	for name, allowed := range c.allowedHeaders {
		if values := r.Header[name]; len(values) > 1 && len(allowed) > 0 && slices.ContainsFunc(values, func(value string) bool {
			one := *r
			one.Header = http.Header{name: {value}}
			return !caddyhttp.MatchHeader{name: allowed}.Match(&one)
		}) {
			return &Failure{"only allowed values of the header " + name, "another as well"}
		}
	}
	for name, allowed := range c.allowedParams {
		if values := query[name]; len(values) > 1 && slices.ContainsFunc(values, func(value string) bool {
			one := *r
			one.URL = &url.URL{RawQuery: url.Values{name: {value}}.Encode()}
			return !caddyhttp.MatchQuery{name: allowed}.Match(&one)
		}) {
			return &Failure{"only allowed values of the parameter " + name, "another as well"}
		}
	}
	return nil
}
