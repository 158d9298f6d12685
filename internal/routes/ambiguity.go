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
)

// CheckPath returns the path that r's client sent, decoded, and an error if Caddy and a server could take
// it for different places. Caddy routes by a cleaned path, but passes on the one that it got.
func (m *Map) CheckPath(r *http.Request) (string, error) {
	method, target := Original(r)
	// A rewrite may have put a caller's text in the path.
	if r.URL.Path != target.Path && hasDotSegment(r.URL.EscapedPath()) {
		return target.Path, errDotSegment
	}
	if target.RawPath == "" && m.usualPaths[target.Path] {
		return target.Path, nil
	}
	return target.Path, m.checkTarget(r, method, target)
}

func (m *Map) refusesPath(r *http.Request) bool {
	_, err := m.CheckPath(r)
	return err != nil
}

func (m *Map) checkTarget(r *http.Request, method string, target *url.URL) error {
	path := target.EscapedPath()
	if target.Opaque != "" || path != "" && path[0] != '/' {
		return errNoPath
	}
	places := m.places[placeKey(path)]
	if slices.Contains(places, path) {
		return nil
	}
	plain, lower := isPlain(path)
	if plain && lower && places == nil && !slices.ContainsFunc(m.capitals, func(part string) bool { return strings.Contains(path, part) }) {
		if !m.patterns.mayMatchLoosely(path) {
			return nil
		}
		return m.compareLoosely(r, method, *target, m.newWalk(r, method, *target).run(nil))
	}
	if hasDotSegment(path) {
		return errDotSegment
	}
	return m.compareReadings(r, method, *target)
}

// compareReadings returns an error if some reading of the path would pass other blocks than Caddy's does.
func (m *Map) compareReadings(r *http.Request, method string, target url.URL) error {
	own := m.newWalk(r, method, target).run(nil)
	all := readings(cmp.Or(target.EscapedPath(), "/"))
	if all == nil {
		return errTooOdd
	}
	for _, reading := range all {
		all = append(all, m.places[placeKey(reading)]...)
	}
	slices.Sort(all)
	for _, reading := range slices.Compact(all) {
		for _, rule := range [...]caseRule{asCaddy, exactCase, anyCase} {
			w := m.newWalk(r, method, withPath(target, reading))
			w.cases = rule
			// A neighbour's server is not behind any block, however it reads its paths.
			if other := w.run(nil); !slices.Equal(own.blocks, other.blocks) && (len(own.blocks) > 0 || own.sameServer(other)) {
				return errOtherBlocks(own, other)
			}
		}
		if err := m.compareLoosely(r, method, withPath(target, reading), own); err != nil {
			return err
		}
	}
	return nil
}

// compareLoosely returns an error if own's server may take a reading for a place behind a block that own does not pass,
// as Express takes /admin for /admin/. A block too many is no fault here, or an open /health would make /health/ one.
func (m *Map) compareLoosely(r *http.Request, method string, reading url.URL, own trip) error {
	w := m.newWalk(r, method, reading)
	w.cases = loosely
	other := w.run(nil)
	if slices.ContainsFunc(other.blocks, func(b *Block) bool { return !slices.Contains(own.blocks, b) }) && own.sameServer(other) && !m.isNamed(own) {
		return errOtherBlocks(own, other)
	}
	return nil
}

// isNamed reports whether a route to t's end is for that very path, so that the operator has said where it belongs.
func (m *Map) isNamed(t trip) bool {
	names := func(route *caddyhttp.Route) bool {
		for _, matcher := range slices.Concat(route.MatcherSets...) {
			if patterns, ok := matcher.(*caddyhttp.MatchPath); ok && slices.Contains(*patterns, strings.ToLower(t.path)) {
				return true
			}
		}
		return false
	}
	return slices.ContainsFunc(m.placements(), func(p placement) bool { return p.handler == t.end && slices.ContainsFunc(p.within, names) })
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

// HasOneReading reports whether r's path is a resource's own, or all servers read it alike but for case.
func (m *Map) HasOneReading(r *http.Request) bool {
	_, target := Original(r)
	path := target.EscapedPath()
	if plain, _ := isPlain(path); plain || slices.Contains(m.places[placeKey(path)], path) {
		return true
	}
	return len(readings(path)) == 1
}
