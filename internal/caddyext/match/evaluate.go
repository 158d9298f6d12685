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

// wildcardChars are the characters that are special in the patterns of Caddy's matchers.
const wildcardChars = `*?[\`

// Failure says why a request does not meet a Condition, for the log. It never quotes a value from
// the request.
type Failure struct {
	Expected string
	Received string
}

// Evaluate returns nil if the request meets the condition, and otherwise why not. A request also
// fails if the matchers and the upstream could interpret it differently, because of a header that
// is not forwarded, a malformed query or a repeated header or parameter. It fails too if it puts a
// wildcard in a pattern through a placeholder, or if a matcher reads a placeholder that looks
// misspelled.
//
// r must be a copy of the request with the headers that the upstream will get, and Evaluate
// modifies it. incoming is the headers as they reached the block, and body is the request body.
func (c *Condition) Evaluate(r *http.Request, incoming http.Header, body []byte) *Failure {
	if failure := c.checkWithheldHeaders(r, incoming); failure != nil {
		return failure
	}

	r.Body = io.NopCloser(bytes.NewReader(body))
	var misspelled *Failure
	replacer, publishCaptures := bindReplacer(r, func(key string) {
		misspelled = &Failure{Expected: "{" + key + "}", Received: "no such placeholder"}
	})
	if c.mayCapture() {
		defer publishCaptures()
	}

	for _, key := range c.patternPlaceholders {
		if value, _ := replacer.GetString(key); strings.ContainsAny(value, wildcardChars) {
			return &Failure{Expected: "plain text in {" + key + "}", Received: "a wildcard"}
		}
	}

	var query url.Values
	if c.ReadsURL {
		var err error
		query, err = url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			// Caddy would find no parameters in such a query, or fewer than the upstream finds.
			return &Failure{Expected: "a query that all servers parse the same way", Received: "one with a ; or a bad escape"}
		}
	}

	matches, err := c.MatchWithError(r)
	switch {
	case misspelled != nil:
		return misspelled
	case err != nil:
		// Leave out the error's text, because CEL's errors can quote a tool's argument.
		return &Failure{Expected: "matchers that evaluate", Received: "an error, such as a value of another type"}
	case !matches:
		return &Failure{Expected: "a match", Received: "no match"}
	}
	return c.checkRepeatedValues(r, query)
}

// mayCapture reports whether the condition may have a matcher that sets placeholders for later
// handlers, such as the capture groups of a regular expression.
func (c *Condition) mayCapture() bool {
	hasRegexp := c.words["vars_regexp"] || c.words["header_regexp"] || c.words["path_regexp"]
	return hasRegexp || c.words["url_pattern"] || c.words["file"]
}

// bindReplacer gives r a replacer of its own, whose request placeholders read r. Those of Caddy's
// replacer read the request as the server received it, whose body has been consumed, and which is
// not this request after forward_auth. Keys that the new replacer does not know are looked up in
// Caddy's.
//
// onMisspelled is called with each unknown key that looks like a mistake. Calling publishCaptures
// after the matchers have run makes what they captured available to later handlers.
func bindReplacer(r *http.Request, onMisspelled func(key string)) (replacer *caddy.Replacer, publishCaptures func()) {
	outer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)

	// NewTestReplacer is Caddy's only constructor that keeps the request's variables. It does
	// overwrite start_time, so restore that.
	startTime := caddyhttp.GetVar(r.Context(), "start_time")
	replacer = caddyhttp.NewTestReplacer(r)
	caddyhttp.SetVar(r.Context(), "start_time", startTime)

	fallBackToOuter := true
	replacer.Map(func(key string) (any, bool) {
		if !fallBackToOuter {
			return nil, false
		}
		value, known := outer.Get(key)
		if !known && looksMisspelled(key) {
			onMisspelled(key)
		}
		return value, known
	})

	publishCaptures = func() {
		// Stop the fallback first, or the two replacers would call each other without end.
		fallBackToOuter = false
		outer.Map(func(key string) (any, bool) {
			if !isCaptureKey(key) {
				return nil, false
			}
			return replacer.Get(key)
		})
	}
	return replacer, publishCaptures
}

// isCaptureKey reports whether key names a placeholder that matchers set.
func isCaptureKey(key string) bool {
	return strings.HasPrefix(key, "http.regexp.") ||
		strings.HasPrefix(key, "http.url_pattern.") ||
		strings.HasPrefix(key, "http.matchers.")
}

// looksMisspelled reports whether an unknown placeholder was probably meant to be one of Caddy's
// request placeholders or one of this plugin's. Caddy evaluates an unknown placeholder as null, for
// which a condition such as `!= "prod"` is true, so a typo would admit every request. Other unknown
// placeholders, such as the output of a map directive, may be unset by design.
func looksMisspelled(key string) bool {
	switch {
	case strings.HasPrefix(key, "http.request.") && !strings.HasPrefix(key, "http.request.tls."):
		return true
	case strings.HasPrefix(key, "http.") && strings.Contains(key, "mcp"), strings.HasPrefix(key, "mcp_auth."):
		return true
	case strings.Contains(key, "arguments."), strings.Contains(key, "claims."):
		return true
	}
	return strings.HasPrefix(key, "http.auth.user.") && key != "http.auth.user.id"
}

// checkWithheldHeaders fails a request that has a header which the matchers name, but which the
// upstream will not get as it was sent. No evaluation of such a header is safe: if the matchers saw
// it, a forged value could satisfy them, and if they did not, its absence could satisfy a `not`. A
// header that mcp_auth replaces with a value of its own passes, since r has that value.
func (c *Condition) checkWithheldHeaders(r *http.Request, incoming http.Header) *Failure {
	fromTrustedProxy, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)

	// A proxy removes each header that Connection names (RFC 9110, section 7.6.1).
	hopByHop := message.SplitHeaderList(r.Header["Connection"])

	for name := range incoming {
		lowerName := strings.ToLower(name)
		if !c.words[lowerName] {
			continue
		}

		switch {
		case r.Header[name] == nil:
			return &Failure{
				Expected: "no " + name + " other than one that mcp_auth sets",
				Received: "one that mcp_auth removes; for a claim, use claim_header",
			}
		case slices.ContainsFunc(hopByHop, func(item string) bool { return strings.EqualFold(item, name) }):
			return &Failure{Expected: "a " + name + " that the upstream gets", Received: "one that Connection names"}
		case !fromTrustedProxy && isForwardedHeader(lowerName):
			return &Failure{Expected: name + " from one of trusted_proxies", Received: "one from another sender"}
		}
	}
	return nil
}

// isForwardedHeader reports whether lowerName is a header that reverse_proxy overwrites unless the
// request comes from a trusted proxy.
func isForwardedHeader(lowerName string) bool {
	return lowerName == "x-forwarded-for" || lowerName == "x-forwarded-proto" || lowerName == "x-forwarded-host"
}

// checkRepeatedValues fails a request that repeats a header or query parameter with a value that
// the matchers don't allow. Caddy's matchers pass if any one value matches, but the upstream may
// use another. Under a header or query matcher, every value must be allowed, unless the matcher is
// negated or only tests whether a header is present. If any other matcher has the name in its
// config, all values must be equal.
func (c *Condition) checkRepeatedValues(r *http.Request, query url.Values) *Failure {
	for _, fields := range [...]map[string][]string{r.Header, query} {
		for name, values := range fields {
			if len(values) > 1 && c.wordsOutsideHeaderAndQuery[strings.ToLower(name)] && !allEqual(values) {
				return &Failure{Expected: "one value of " + strings.ToLower(name), Received: "several"}
			}
		}
	}

	for name, allowed := range c.allowedHeaders {
		values := r.Header[name]
		if len(values) > 1 && len(allowed) > 0 && !allHeaderValuesMatch(r, name, values, allowed) {
			return &Failure{Expected: "only allowed values of the header " + name, Received: "another as well"}
		}
	}

	for name, allowed := range c.allowedParams {
		values := query[name]
		if len(values) > 1 && !allParamValuesMatch(r, name, values, allowed) {
			return &Failure{Expected: "only allowed values of the parameter " + name, Received: "another as well"}
		}
	}
	return nil
}

// allEqual reports whether values has at most one distinct value.
func allEqual(values []string) bool {
	return len(slices.Compact(slices.Clone(values))) <= 1
}

// allHeaderValuesMatch reports whether each of a header's values, taken alone, satisfies Caddy's
// header matcher for the allowed patterns.
func allHeaderValuesMatch(r *http.Request, name string, values, allowed []string) bool {
	for _, value := range values {
		single := *r
		single.Header = http.Header{name: {value}}
		if !(caddyhttp.MatchHeader{name: allowed}).Match(&single) {
			return false
		}
	}
	return true
}

// allParamValuesMatch reports whether each of a query parameter's values, taken alone, satisfies
// Caddy's query matcher for the allowed values.
func allParamValuesMatch(r *http.Request, name string, values, allowed []string) bool {
	for _, value := range values {
		single := *r
		single.URL = &url.URL{RawQuery: url.Values{name: {value}}.Encode()}
		if !(caddyhttp.MatchQuery{name: allowed}).Match(&single) {
			return false
		}
	}
	return true
}
