package routes

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// These errors are noun phrases, because the log shows them as what a refused request sent.
var (
	errNotAPath        = errors.New("a target that is not a path")
	errDotSegment      = errors.New("a path with a dot segment")
	errTooManyVariants = fmt.Errorf("a path with over %d possible interpretations, or over %d KiB of them", maxVariants, maxVariantBytes>>10)
	errTooLong         = errors.New("a path over the length limit for paths with escapes, semicolons or doubled slashes")
	errTooCostly       = errors.New("a path that takes too much work to check against the routes")
)

// CheckPath returns the decoded path that r's client sent. It also returns an error if the request
// must be refused: the path is ambiguous, so that it could bypass an mcp_auth block, or it exceeds
// a limit. The package comment describes the check.
func (t *Table) CheckPath(r *http.Request) (string, error) {
	method, target := OriginalRequest(r)

	// A rewrite may have copied the client's text into the path, and so made a dot segment.
	if r.URL.Path != target.Path && hasDotSegment(r.URL.EscapedPath()) {
		return target.Path, errDotSegment
	}
	if t.canSkipWalk(target) {
		return target.Path, nil
	}

	current := passedCheck{table: t, target: target, host: r.Host}
	earlier, _ := caddyhttp.GetVar(r.Context(), passedCheckVar).(passedCheck)
	if earlier == current {
		return target.Path, nil
	}

	check := pathCheck{table: t, r: r, method: method, target: *target}
	if err := check.run(); err != nil {
		return target.Path, err
	}
	if !check.readsMoreThanURL {
		caddyhttp.SetVar(r.Context(), passedCheckVar, current)
	}
	return target.Path, nil
}

// IsUnambiguous reports whether the path that r's client sent is exactly a configured resource's
// path, or is one that all servers interpret alike apart from case. CheckPath can accept a path
// with several interpretations if all are routed through the same mcp_auth blocks. A policy rule
// that matches on the URL therefore needs this test in addition to CheckPath.
func (t *Table) IsUnambiguous(r *http.Request) bool {
	_, target := OriginalRequest(r)
	path := target.EscapedPath()
	plain, _ := isPlain(path)
	return plain || t.isKnownPath(path) || len(pathVariants(path)) == 1
}

// refusesPath reports whether a handler of the plugin would refuse r because of its path.
func (t *Table) refusesPath(r *http.Request) bool {
	_, err := t.CheckPath(r)
	return err != nil
}

// passedCheckVar names the request variable that holds a passedCheck.
const passedCheckVar = "mcp_auth.passed_path_check"

// passedCheck records that a request passed CheckPath, so that the plugin's later handlers on the
// request need not repeat the walks. It has the inputs of the check, because a handler in between
// may change them. The type is unexported, so a config can't forge the record by setting a variable.
type passedCheck struct {
	table  *Table
	target *url.URL
	host   string
}

// canSkipWalk reports whether a target is safe without a look at the routes. That is so for a
// resource's own path, and for a simple path that no pattern could match in modeLenient alone. This
// fast path serves nearly all requests.
func (t *Table) canSkipWalk(target *url.URL) bool {
	if target.RawPath != "" {
		return false
	}
	// Neither kind of path has anything to escape, so Path is exactly what the client sent.
	if t.unescapedKnownPaths[target.Path] {
		return true
	}
	return target.Opaque == "" && t.isSimple(target.Path) && !t.patterns.mayMatchLeniently(target.Path)
}

// isSimple reports whether an escaped path is plain (see isPlain) and in lower case, is not a
// resource's path even if case and a final slash are ignored, and does not contain the text of a
// segment that the config writes with a capital. No server takes such a path for another, except by
// ignoring a final slash or the case of a pattern, so it only needs to be checked in modeLenient.
func (t *Table) isSimple(path string) bool {
	plain, lowerCase := isPlain(path)
	return plain && lowerCase && t.knownPathsLike(path) == nil && !containsAnyOf(path, t.capitalizedSegments...)
}

// pathCheck is the state of one call of CheckPath that has to walk the routes.
type pathCheck struct {
	table *Table
	r     *http.Request
	// method and target are as the client sent them, before any rewrite.
	method string
	target url.URL
	// budget is shared by all the walks. It is nil if the work is unlimited.
	budget *budget

	// readsMoreThanURL is set if a walk may have read more of the request than its method, target and
	// host. A later handler on the request must then repeat the check.
	readsMoreThanURL bool
}

// run returns an error if the target is ambiguous or exceeds a limit.
func (c *pathCheck) run() error {
	path := c.target.EscapedPath()
	if c.target.Opaque != "" || (path != "" && path[0] != '/') {
		return errNotAPath
	}
	if isTooLong(path) {
		return errTooLong
	}
	if c.table.isKnownPath(path) {
		return nil
	}
	if c.table.isSimple(path) {
		probe := c.walkInMode(modeProbe, c.target)
		actual := c.resultInMode(modeCaddy, c.target, probe)
		lenient := c.resultInMode(modeLenient, c.target, probe)
		return c.table.compareLenient(actual, lenient)
	}
	if hasDotSegment(path) {
		return errDotSegment
	}

	variants := pathVariants(cmp.Or(path, "/"))
	if variants == nil {
		return errTooManyVariants
	}
	if !isOrdinary(variants) {
		c.budget = &budget{remaining: maxWork}
	}
	err := c.compareVariants(variants)

	// A walk that ran out of budget stopped early, so its result proves nothing.
	if c.budget.isExceeded() {
		return errTooCostly
	}
	return err
}

// walkInMode works out which routes the request would take with target as its URL. mode says how
// matchers treat case and a final slash. The work counts against c.budget. It sets
// c.readsMoreThanURL if the result may depend on more than the method, host and URL.
func (c *pathCheck) walkInMode(mode matchMode, target url.URL) routeResult {
	result := c.table.walkURL(c.r, c.method, target, mode, c.budget)
	if !result.dependsOnlyOnURL {
		c.readsMoreThanURL = true
	}
	return result
}

// resultInMode returns target's route result in a mode. probe is target's result in modeProbe,
// which is reused unless it shows that the mode needs a walk of its own.
func (c *pathCheck) resultInMode(mode matchMode, target url.URL, probe routeResult) routeResult {
	if !probe.mayDifferIn[mode] {
		return probe
	}
	return c.walkInMode(mode, target)
}

// compareVariants returns an error if some variant of the path, in some mode, would pass other
// mcp_auth blocks than the request actually does, with the exceptions that compareModes makes.
// variants is the result of pathVariants: the path that the client sent, and then the paths that
// some server could take it for. The resources' paths that resemble a variant are compared too.
func (c *pathCheck) compareVariants(variants []string) error {
	probe := c.walkInMode(modeProbe, c.target)
	actual := c.resultInMode(modeCaddy, c.target, probe)
	if err := c.compareModes(actual, c.target, probe); err != nil {
		return err
	}

	for _, path := range c.pathsToCompare(variants) {
		variant := withPath(c.target, path)
		variantProbe := c.walkInMode(modeProbe, variant)
		if err := c.compareModes(actual, variant, variantProbe); err != nil {
			return err
		}
	}
	return nil
}

// pathsToCompare returns the path's variants, and the resources' paths that equal one of them apart
// from escaping, case and a final slash. It leaves out duplicates and the path that the client
// sent.
func (c *pathCheck) pathsToCompare(variants []string) []string {
	sentPath := variants[0]
	if c.target.Path == "" {
		// The only variant of an empty path is "/", which has yet to be compared.
		sentPath = ""
	}

	var paths []string
	add := func(path string) {
		if path != sentPath && !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	for _, variant := range variants {
		add(variant)
		for _, knownPath := range c.table.knownPathsLike(variant) {
			add(knownPath)
		}
	}
	return paths
}

// compareModes returns an error if, in some mode, a variant of the request's URL would pass other
// mcp_auth blocks than those of actual, the route that Caddy takes for the request. It allows the
// difference if actual has no block and the two routes can't end at the same upstream. In
// modeLenient, it applies compareLenient instead. probe is the variant's result in modeProbe.
func (c *pathCheck) compareModes(actual routeResult, variant url.URL, probe routeResult) error {
	for _, mode := range [...]matchMode{modeCaddy, modeCaseSensitive, modeCaseInsensitive} {
		other := c.resultInMode(mode, variant, probe)
		if slices.Equal(actual.blocks, other.blocks) {
			continue
		}
		// A request that passes no block and goes to an unrelated upstream bypasses nothing, however
		// that upstream interprets the path.
		if len(actual.blocks) > 0 || actual.mayShareUpstream(other) {
			return differentBlocksError(actual, other)
		}
	}
	return c.table.compareLenient(actual, c.resultInMode(modeLenient, variant, probe))
}

// compareLenient returns an error if the result in modeLenient may reach the same upstream through
// an mcp_auth block that the actual route misses. For example, Express takes /admin for /admin/,
// which a block on /admin/* is meant to guard. It makes an exception if a path matcher on the
// actual route names exactly the path that is forwarded. An extra block on the actual route is no
// fault here, or an unguarded /health would make a guarded /health/ ambiguous.
func (t *Table) compareLenient(actual, lenient routeResult) error {
	missesBlock := slices.ContainsFunc(lenient.blocks, func(block *Block) bool {
		return !slices.Contains(actual.blocks, block)
	})
	if missesBlock && actual.mayShareUpstream(lenient) && !t.hasRouteForExactPath(actual) {
		return differentBlocksError(actual, lenient)
	}
	return nil
}

// hasRouteForExactPath reports whether a route around the result's responder has a path matcher for
// exactly the result's final path. If so, the operator has sent that path there on purpose.
func (t *Table) hasRouteForExactPath(result routeResult) bool {
	path := strings.ToLower(result.finalPath)
	namesPath := func(route *caddyhttp.Route) bool {
		for _, matcher := range slices.Concat(route.MatcherSets...) {
			if patterns, ok := matcher.(*caddyhttp.MatchPath); ok && slices.Contains(*patterns, path) {
				return true
			}
		}
		return false
	}
	return slices.ContainsFunc(t.locationsOf(result.responder), func(location handlerLocation) bool {
		return slices.ContainsFunc(location.enclosingRoutes, namesPath)
	})
}

// differentBlocksError describes an ambiguous path by the mcp_auth blocks on its two conflicting
// routes.
func differentBlocksError(actual, other routeResult) error {
	return fmt.Errorf("a path that Caddy routes through %s, but that an upstream could take for a path behind %s",
		actual.describeBlocks(), other.describeBlocks())
}
