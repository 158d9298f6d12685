package mcpauth

import (
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
)

func (r *Rule) loadMatchers(ctx caddy.Context) (policy.Matcher, error) {
	if r.MatchRaw == nil {
		return nil, nil
	}
	modules, err := ctx.LoadModule(r, "MatchRaw")
	if err != nil {
		return nil, err
	}
	var sets caddyhttp.MatcherSets
	if err := sets.FromInterface([]map[string]any{modules.(map[string]any)}); err != nil {
		return nil, err
	}
	silence(sets)
	return sets[0], nil
}

// silence takes the logger from each expression matcher. It would log every failed
// evaluation, unthrottled and with the argument that caused it, and Caddy has no
// way to give a module another logger. The refusal is logged in its place.
func silence(sets []caddyhttp.MatcherSet) {
	for _, matcher := range slices.Concat(sets...) {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchNot:
			silence(matcher.MatcherSets)
		case *caddyhttp.MatchExpression:
			for _, field := range reflect.ValueOf(matcher).Elem().Fields() {
				if field.Type() == reflect.TypeFor[*zap.Logger]() {
					*(**zap.Logger)(field.Addr().UnsafePointer()) = zap.NewNop()
				}
			}
		}
	}
}

// Matches implements policy.Request. Caddy makes an absent placeholder null, for
// which `!= "prod"` holds, so the placeholders note what a matcher could not read.
func (v *visit) Matches(matcher policy.Matcher, m *message.Message, name string) bool {
	v.message, v.name = m, name
	v.matching, v.matchFailure = true, nil
	matches, err := matcher.MatchWithError(v.r)
	v.matching = false
	v.replaceBody(v.body) // a matcher may have read it
	switch {
	case v.matchFailure != nil:
	case err != nil:
		// CEL's errors can quote an argument.
		v.matchFailure = matchFailed.with("matchers that evaluate", "an error, such as a value of another type")
	case !matches:
		v.matchFailure = matchFailed.with("a match", "no match")
	}
	return v.matchFailure == nil
}
