package match

import (
	"net/http"
	"reflect"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// matchersByKey has a matcher for each key of a vars or vars_regexp.
type matchersByKey map[string]caddyhttp.RequestMatcherWithError

// splitVarsByKey returns none for any other matcher.
func splitVarsByKey(matcher caddy.Module) matchersByKey {
	each := matchersByKey{}
	switch m := matcher.(type) {
	case *caddyhttp.VarsMatcher:
		for key, values := range *m {
			each[key] = caddyhttp.VarsMatcher{key: values}
		}
	case *caddyhttp.MatchVarsRE:
		for key, pattern := range *m {
			each[key] = caddyhttp.MatchVarsRE{key: pattern}
		}
	}
	return each
}

// anyItemMatcher matches if some key's matcher does: for its value, an item of a list, or a number in plain digits.
// Caddy would compare a list as a whole, which equals none of its items.
type anyItemMatcher matchersByKey

// MatchWithError implements caddyhttp.RequestMatcherWithError.
func (a anyItemMatcher) MatchWithError(r *http.Request) (bool, error) {
	replacer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	for key, matcher := range a {
		matches, err := matcher.MatchWithError(r)
		if name := strings.Trim(key, "{}"); strings.HasPrefix(key, "{http.mcp_auth.") {
			value, _ := replacer.Get(name)
			for items := alternativeStrings(reflect.ValueOf(value)); len(items) > 0 && !matches && err == nil; items = items[1:] {
				replacer.Set(name, items[0])
				matches, err = matcher.MatchWithError(r)
				replacer.Delete(name)
			}
		}
		if matches || err != nil {
			return matches, err
		}
	}
	return false, nil
}

func alternativeStrings(value reflect.Value) (all []string) {
	switch value.Kind() {
	case reflect.Float64:
		return []string{strconv.FormatFloat(value.Float(), 'f', -1, 64)}
	case reflect.Slice:
		for _, item := range value.Seq2() {
			if item.Elem().Kind() != reflect.Slice { // or each level would write out all below it
				all = append(all, caddy.ToString(item.Interface()))
			}
			all = append(all, alternativeStrings(item.Elem())...)
		}
	}
	return all
}
