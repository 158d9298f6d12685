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

var (
	errNotAPath        = errors.New("a target that is not a path")
	errDotSegment      = errors.New("a path with a dot segment")
	errTooManyVariants = fmt.Errorf("a path with more than %d readings, or %d KiB of them", maxVariants, maxVariantBytes>>10)
	errTooLong         = errors.New("a path that is too long for its escapes, semicolons or doubled slashes")
	errTooCostly       = errors.New("a path whose readings take too much work to follow through the routes")
)

// CheckPath returns the path that r's client sent, decoded, and an error if Caddy and a server could take
// it for different places. Caddy routes by a cleaned path, but passes on the one that it got.
func (t *Table) CheckPath(r *http.Request) (string, error) {
	method, target := OriginalRequest(r)
	// A rewrite may have put a caller's text in the path.
	if r.URL.Path != target.Path && hasDotSegment(r.URL.EscapedPath()) {
		return target.Path, errDotSegment
	}
	if target.RawPath == "" && t.unescapedKnownPaths[target.Path] {
		return target.Path, nil
	}
	if t.canSkipWalk(target) {
		return target.Path, nil
	}
	this := passedCheck{t, target, r.Host}
	if earlier, _ := caddyhttp.GetVar(r.Context(), passedCheckVar).(passedCheck); earlier == this {
		return target.Path, nil
	}
	c := pathCheck{Table: t, r: r, method: method, target: *target}
	err := c.run()
	if err == nil && !c.readsMoreThanURL {
		caddyhttp.SetVar(r.Context(), passedCheckVar, this)
	}
	return target.Path, err
}

// passedCheckVar is the variable of a request that holds its passedCheck.
const passedCheckVar = "mcp_auth.passed_path_check"

// passedCheck spares a request's later handlers the check that an earlier one made. It has all that the check read,
// since a handler between the two may change the request. It ends with the request, and no config can make one.
type passedCheck struct {
	routes *Table
	target *url.URL
	host   string
}

func (t *Table) refusesPath(r *http.Request) bool {
	_, err := t.CheckPath(r)
	return err != nil
}

// canSkipWalk reports whether a path is so simple that no pattern of the config could take it for another.
func (t *Table) canSkipWalk(target *url.URL) bool {
	// A simple path has nothing to escape, so Path is what the client sent.
	return target.Opaque == "" && target.RawPath == "" && t.isSimple(target.Path) && !t.patterns.mayMatchLeniently(target.Path)
}

// isSimple reports whether an escaped path is plain, in lower case, and not another spelling of something that the config names.
func (t *Table) isSimple(path string) bool {
	plain, lower := isPlain(path)
	return plain && lower && t.knownPathsLike(path) == nil && !containsAnyOf(path, t.capitalizedSegments...)
}

// pathCheck is the comparison of the readings of one request's path.
type pathCheck struct {
	*Table
	r      *http.Request
	method string
	target url.URL
	budget *budget // nil for no limit

	readsMoreThanURL bool // some walk may have read more of the request than its method, target and host
}

func (c *pathCheck) run() error {
	path := c.target.EscapedPath()
	if c.target.Opaque != "" || path != "" && path[0] != '/' {
		return errNotAPath
	}
	if isTooLong(path) {
		return errTooLong
	}
	if slices.Contains(c.knownPathsLike(path), path) {
		return nil
	}
	if c.isSimple(path) {
		first := c.walkInMode(modeProbe, c.target)
		return c.compareLenient(c.resultInMode(modeCaddy, c.target, first), c.resultInMode(modeLenient, c.target, first))
	}
	if hasDotSegment(path) {
		return errDotSegment
	}
	all := pathVariants(cmp.Or(path, "/"))
	if all == nil {
		return errTooManyVariants
	}
	if !isOrdinary(all) {
		c.budget = &budget{remaining: maxWork}
	}
	err := c.compareVariants(all)
	// A walk that ran out of budget stopped short, so its trip proves nothing.
	if c.budget.isExceeded() {
		return errTooCostly
	}
	return err
}

func (c *pathCheck) walkInMode(rule matchMode, reading url.URL) routeResult {
	result := c.walkURL(c.r, c.method, reading, rule, c.budget)
	c.readsMoreThanURL = c.readsMoreThanURL || !result.dependsOnlyOnURL
	return result
}

// resultInMode returns a reading's trip by one rule, given its first trip, by everyRule.
func (c *pathCheck) resultInMode(rule matchMode, reading url.URL, first routeResult) routeResult {
	if !first.mayDifferIn[rule] {
		return first
	}
	return c.walkInMode(rule, reading)
}

// compareVariants returns an error if some reading would pass other blocks than Caddy's does, which is the first.
func (c *pathCheck) compareVariants(all []string) error {
	first := c.walkInMode(modeProbe, c.target)
	own := c.resultInMode(modeCaddy, c.target, first)
	if err := c.compareModes(own, c.target, first); err != nil {
		return err
	}
	for _, path := range c.pathsToCompare(all) {
		reading := withPath(c.target, path)
		if err := c.compareModes(own, reading, c.walkInMode(modeProbe, reading)); err != nil {
			return err
		}
	}
	return nil
}

// pathsToCompare returns the readings, and the resources' paths that a server may take them for, without the target's own path.
func (c *pathCheck) pathsToCompare(all []string) (others []string) {
	own := all[0]
	if c.target.Path == "" {
		own = "" // its one reading is "/"
	}
	add := func(path string) {
		if path != own && !slices.Contains(others, path) {
			others = append(others, path)
		}
	}
	for _, reading := range all {
		add(reading)
		for _, place := range c.knownPathsLike(reading) {
			add(place)
		}
	}
	return others
}

// compareModes returns an error if a reading would pass other blocks than own does, by some caseRule.
func (c *pathCheck) compareModes(own routeResult, reading url.URL, first routeResult) error {
	for _, rule := range [...]matchMode{modeCaddy, modeCaseSensitive, modeCaseInsensitive} {
		other := c.resultInMode(rule, reading, first)
		// A neighbour's server is not behind any block, however it reads its paths.
		if !slices.Equal(own.blocks, other.blocks) && (len(own.blocks) > 0 || own.mayShareUpstream(other)) {
			return differentBlocksError(own, other)
		}
	}
	return c.compareLenient(own, c.resultInMode(modeLenient, reading, first))
}

// compareLenient returns an error if own's server may take a reading for a place behind a block that own does not pass,
// as Express takes /admin for /admin/. A block too many is no fault here, or an open /health would make /health/ one.
func (t *Table) compareLenient(own, loose routeResult) error {
	missesBlock := slices.ContainsFunc(loose.blocks, func(b *Block) bool { return !slices.Contains(own.blocks, b) })
	if missesBlock && own.mayShareUpstream(loose) && !t.hasRouteForExactPath(own) {
		return differentBlocksError(own, loose)
	}
	return nil
}

// hasRouteForExactPath reports whether a route to t's end is for that very path, so that the operator has said where it belongs.
func (t *Table) hasRouteForExactPath(result routeResult) bool {
	path := strings.ToLower(result.finalPath)
	names := func(route *caddyhttp.Route) bool {
		for _, matcher := range slices.Concat(route.MatcherSets...) {
			if patterns, ok := matcher.(*caddyhttp.MatchPath); ok && slices.Contains(*patterns, path) {
				return true
			}
		}
		return false
	}
	return slices.ContainsFunc(t.locationsOf(result.responder), func(p handlerLocation) bool { return slices.ContainsFunc(p.enclosingRoutes, names) })
}

func differentBlocksError(own, other routeResult) error {
	return fmt.Errorf("a path that is behind %s as Caddy reads it, and behind %s as a server may", own.describeBlocks(), other.describeBlocks())
}

func (result routeResult) describeBlocks() string {
	var resources []string
	for _, b := range result.blocks {
		resources = append(resources, b.Resource)
	}
	return cmp.Or(strings.Join(resources, " and "), "no block")
}

// IsUnambiguous reports whether r's path is a resource's own, or all servers read it alike but for case.
func (t *Table) IsUnambiguous(r *http.Request) bool {
	_, target := OriginalRequest(r)
	path := target.EscapedPath()
	if plain, _ := isPlain(path); plain || slices.Contains(t.knownPathsLike(path), path) {
		return true
	}
	return len(pathVariants(path)) == 1
}
