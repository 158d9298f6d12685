package match

import (
	"net/http"
	"reflect"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// splitVarsByKey splits a vars or vars_regexp matcher into one matcher for each of its keys. The
// result is empty for any other matcher.
func splitVarsByKey(matcher caddy.Module) map[string]caddyhttp.RequestMatcherWithError {
	matcherByKey := map[string]caddyhttp.RequestMatcherWithError{}
	switch m := matcher.(type) {
	case *caddyhttp.VarsMatcher:
		for key, values := range *m {
			matcherByKey[key] = caddyhttp.VarsMatcher{key: values}
		}
	case *caddyhttp.MatchVarsRE:
		for key, pattern := range *m {
			matcherByKey[key] = caddyhttp.MatchVarsRE{key: pattern}
		}
	}
	return matcherByKey
}

// anyItemMatcher replaces a negated vars or vars_regexp matcher, and is made from the result of
// splitVarsByKey. Unlike Caddy's matcher, it also matches any item of a claim or argument that is a
// list. Caddy compares the list as a whole, so `not vars {http.mcp_auth.claims.groups} guests`
// would otherwise admit every caller whose groups are a list.
type anyItemMatcher map[string]caddyhttp.RequestMatcherWithError

// MatchWithError implements caddyhttp.RequestMatcherWithError. It reports whether any key matches.
func (m anyItemMatcher) MatchWithError(r *http.Request) (bool, error) {
	replacer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	for key, matcher := range m {
		matches, err := matchValueOrItem(r, replacer, key, matcher)
		if matches || err != nil {
			return matches, err
		}
	}
	return false, nil
}

// matchValueOrItem runs the matcher of one vars key. If that does not match and the key is one of
// the plugin's placeholders, it runs the matcher again with the placeholder temporarily set to each
// of the value's alternativeStrings.
func matchValueOrItem(r *http.Request, replacer *caddy.Replacer, key string, matcher caddyhttp.RequestMatcherWithError) (bool, error) {
	matches, err := matcher.MatchWithError(r)
	if !strings.HasPrefix(key, "{http.mcp_auth.") {
		return matches, err
	}

	name := strings.Trim(key, "{}")
	value, _ := replacer.Get(name)
	for _, alternative := range alternativeStrings(reflect.ValueOf(value)) {
		if matches || err != nil {
			break
		}
		replacer.Set(name, alternative)
		matches, err = matcher.MatchWithError(r)
		replacer.Delete(name)
	}
	return matches, err
}

// alternativeStrings returns the strings to compare for a decoded JSON value, besides Caddy's own
// string form of it. A float gives its plain digits, without an exponent. A list gives its items,
// at any depth. Any other value gives none.
func alternativeStrings(value reflect.Value) []string {
	var alternatives []string
	switch value.Kind() {
	case reflect.Float64:
		return []string{strconv.FormatFloat(value.Float(), 'f', -1, 64)}
	case reflect.Slice:
		for _, item := range value.Seq2() {
			// Don't format a nested list as a whole, or each level would repeat everything below it.
			if item.Elem().Kind() != reflect.Slice {
				alternatives = append(alternatives, caddy.ToString(item.Interface()))
			}
			alternatives = append(alternatives, alternativeStrings(item.Elem())...)
		}
	}
	return alternatives
}
