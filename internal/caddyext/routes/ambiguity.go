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
	errNoPath     = errors.New("a target that is not a path")
	errDotSegment = errors.New("a path with a dot segment")
	errTooOdd     = fmt.Errorf("a path with more than %d readings, or %d KiB of them", maxReadings, maxReadingBytes>>10)
	errTooLong    = errors.New("a path that is too long for its escapes, semicolons or doubled slashes")
	errTooCostly  = errors.New("a path whose readings take too much work to follow through the routes")
)

// CheckPath returns the path that r's client sent, decoded, and an error if Caddy and a server could take
// it for different places. Caddy routes by a cleaned path, but passes on the one that it got.
func (m *Table) CheckPath(r *http.Request) (string, error) {
	method, target := OriginalRequest(r)
	// A rewrite may have put a caller's text in the path.
	if r.URL.Path != target.Path && hasDotSegment(r.URL.EscapedPath()) {
		return target.Path, errDotSegment
	}
	if target.RawPath == "" && m.usualPaths[target.Path] {
		return target.Path, nil
	}
	if m.needsNoWalk(target) {
		return target.Path, nil
	}
	this := passedCheck{m, target, r.Host}
	if earlier, _ := caddyhttp.GetVar(r.Context(), passedCheckVar).(passedCheck); earlier == this {
		return target.Path, nil
	}
	c := pathCheck{Table: m, r: r, method: method, target: *target}
	err := c.run()
	if err == nil && !c.readsMore {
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

func (m *Table) refusesPath(r *http.Request) bool {
	_, err := m.CheckPath(r)
	return err != nil
}

// needsNoWalk reports whether a path is so simple that no pattern of the config could take it for another.
func (m *Table) needsNoWalk(target *url.URL) bool {
	// A simple path has nothing to escape, so Path is what the client sent.
	return target.Opaque == "" && target.RawPath == "" && m.isSimple(target.Path) && !m.patterns.mayMatchLoosely(target.Path)
}

// isSimple reports whether an escaped path is plain, in lower case, and not another spelling of something that the config names.
func (m *Table) isSimple(path string) bool {
	plain, lower := isPlain(path)
	return plain && lower && m.placesLike(path) == nil && !containsAnyOf(path, m.capitals...)
}

// pathCheck is the comparison of the readings of one request's path.
type pathCheck struct {
	*Table
	r      *http.Request
	method string
	target url.URL
	budget *budget // nil for no limit

	readsMore bool // some walk may have read more of the request than its method, target and host
}

func (c *pathCheck) run() error {
	path := c.target.EscapedPath()
	if c.target.Opaque != "" || path != "" && path[0] != '/' {
		return errNoPath
	}
	if isTooLong(path) {
		return errTooLong
	}
	if slices.Contains(c.placesLike(path), path) {
		return nil
	}
	if c.isSimple(path) {
		first := c.traceBy(everyRule, c.target)
		return c.compareLoosely(c.tripBy(asCaddy, c.target, first), c.tripBy(loosely, c.target, first))
	}
	if hasDotSegment(path) {
		return errDotSegment
	}
	all := readings(cmp.Or(path, "/"))
	if all == nil {
		return errTooOdd
	}
	if !isOrdinary(all) {
		c.budget = &budget{left: maxWork}
	}
	err := c.compareReadings(all)
	// A walk that ran out of budget stopped short, so its trip proves nothing.
	if c.budget.exceeded() {
		return errTooCostly
	}
	return err
}

func (c *pathCheck) traceBy(rule caseRule, reading url.URL) trip {
	t := c.trace(c.r, c.method, reading, rule, c.budget)
	c.readsMore = c.readsMore || !t.byURLAlone
	return t
}

// tripBy returns a reading's trip by one rule, given its first trip, by everyRule.
func (c *pathCheck) tripBy(rule caseRule, reading url.URL, first trip) trip {
	if !first.differs[rule] {
		return first
	}
	return c.traceBy(rule, reading)
}

// compareReadings returns an error if some reading would pass other blocks than Caddy's does, which is the first.
func (c *pathCheck) compareReadings(all []string) error {
	first := c.traceBy(everyRule, c.target)
	own := c.tripBy(asCaddy, c.target, first)
	if err := c.compareRules(own, c.target, first); err != nil {
		return err
	}
	for _, path := range c.otherReadings(all) {
		reading := withPath(c.target, path)
		if err := c.compareRules(own, reading, c.traceBy(everyRule, reading)); err != nil {
			return err
		}
	}
	return nil
}

// otherReadings returns the readings, and the resources' paths that a server may take them for, without the target's own path.
func (c *pathCheck) otherReadings(all []string) (others []string) {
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
		for _, place := range c.placesLike(reading) {
			add(place)
		}
	}
	return others
}

// compareRules returns an error if a reading would pass other blocks than own does, by some caseRule.
func (c *pathCheck) compareRules(own trip, reading url.URL, first trip) error {
	for _, rule := range [...]caseRule{asCaddy, exactCase, anyCase} {
		other := c.tripBy(rule, reading, first)
		// A neighbour's server is not behind any block, however it reads its paths.
		if !slices.Equal(own.blocks, other.blocks) && (len(own.blocks) > 0 || own.sameServer(other)) {
			return errOtherBlocks(own, other)
		}
	}
	return c.compareLoosely(own, c.tripBy(loosely, reading, first))
}

// compareLoosely returns an error if own's server may take a reading for a place behind a block that own does not pass,
// as Express takes /admin for /admin/. A block too many is no fault here, or an open /health would make /health/ one.
func (m *Table) compareLoosely(own, loose trip) error {
	missesBlock := slices.ContainsFunc(loose.blocks, func(b *Block) bool { return !slices.Contains(own.blocks, b) })
	if missesBlock && own.sameServer(loose) && !m.isNamed(own) {
		return errOtherBlocks(own, loose)
	}
	return nil
}

// isNamed reports whether a route to t's end is for that very path, so that the operator has said where it belongs.
func (m *Table) isNamed(t trip) bool {
	path := strings.ToLower(t.path)
	names := func(route *caddyhttp.Route) bool {
		for _, matcher := range slices.Concat(route.MatcherSets...) {
			if patterns, ok := matcher.(*caddyhttp.MatchPath); ok && slices.Contains(*patterns, path) {
				return true
			}
		}
		return false
	}
	return slices.ContainsFunc(m.placementsOf(t.end), func(p placement) bool { return slices.ContainsFunc(p.within, names) })
}

func errOtherBlocks(own, other trip) error {
	return fmt.Errorf("a path that is behind %s as Caddy reads it, and behind %s as a server may", own.guards(), other.guards())
}

func (t trip) guards() string {
	var resources []string
	for _, b := range t.blocks {
		resources = append(resources, b.Resource)
	}
	return cmp.Or(strings.Join(resources, " and "), "no block")
}

// IsUnambiguous reports whether r's path is a resource's own, or all servers read it alike but for case.
func (m *Table) IsUnambiguous(r *http.Request) bool {
	_, target := OriginalRequest(r)
	path := target.EscapedPath()
	if plain, _ := isPlain(path); plain || slices.Contains(m.placesLike(path), path) {
		return true
	}
	return len(readings(path)) == 1
}
