//go:build interop

package interop

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

const targetsPerLayout = 500

// generateTargets returns targetsPerLayout distinct request targets (RFC 9112 section 3.2) that Caddy
// and an upstream might route differently. In a target, HOST stands for the site's name.
func generateTargets(layout siteLayout, random chooser) []string {
	generator := targetGenerator{chooser: random, basePaths: basePathsOf(layout)}

	// Too few random targets have just one change that matters, so these are always included.
	var targets []string
	for _, base := range generator.basePaths {
		withoutFinalSlash := cmp.Or(strings.TrimSuffix(base, "/"), "/")
		targets = append(targets, base+"/", withoutFinalSlash, strings.ToUpper(base), strings.ToLower(base))
		for _, resourcePath := range []string{layout.adminPath, layout.teamPath} {
			climbToRoot := strings.Repeat("/..", strings.Count(resourcePath, "/"))
			targets = append(targets, resourcePath+climbToRoot+base)
		}
	}
	slices.Sort(targets)
	targets = slices.Compact(targets)

	for len(targets) < targetsPerLayout {
		if target := generator.target(); !slices.Contains(targets, target) {
			targets = append(targets, target)
		}
	}
	return targets
}

// basePathsOf returns the plain paths from which a layout's targets are made: those of its resources
// and its routes, and two that belong to neither.
func basePathsOf(layout siteLayout) []string {
	paths := []string{layout.adminPath, layout.teamPath, "/files/a", "/other"}
	for _, route := range layout.routes {
		for _, routePath := range []string{route.Path, route.clientPath()} {
			paths = append(paths, routePath)
			if strings.HasSuffix(routePath, "/") {
				paths = append(paths, routePath+"sse")
			}
		}
	}
	return paths
}

// targetGenerator makes random request targets by combining and altering plain paths.
type targetGenerator struct {
	chooser
	basePaths []string
}

// target returns a base path with one or two mutations, or two combined base paths with up to two.
// At times the result is not in origin-form.
func (g targetGenerator) target() string {
	target := g.pick(g.basePaths...)
	mutations := g.IntN(3)
	if g.oneIn(3) {
		target = g.combine(target, g.pick(g.basePaths...))
	} else {
		mutations = max(mutations, 1)
	}
	for range mutations {
		target = g.mutate(target)
	}

	if g.oneIn(10) {
		prefix := g.pick(
			"http://HOST", "HTTP://user@HOST:1", "ws://HOST", "http://HOST/", "http://HOST?",
			"http:", "x:", "x:x", "//HOST", "*", "?", ".",
		)
		return prefix + target
	}
	if g.oneIn(50) {
		return g.pick(strings.TrimPrefix(target, "/")+"x", "*", "http://HOST", "HOST:80")
	}
	return target
}

// combine returns a path that begins like from, and that some parser resolves to the path to.
func (g targetGenerator) combine(from, to string) string {
	from = strings.TrimSuffix(from, "/")
	parent := g.pick("/..", "/..", "/..", "/%2e%2e", "/.%2E", "/%252e%252e", "/..;", `\..`, "%2F..", "%5c..", "/.%09.", "//..")
	climbToRoot := strings.Repeat(parent, strings.Count(from, "/"))

	switch g.IntN(6) {
	case 0: // After two slashes, a URL parser takes the first segment for a host.
		return "/" + from + to
	case 1: // Some parsers end the path at this delimiter.
		delimiter := g.pick("#", "?", ";", "%23", "%3F", "%00")
		return from + delimiter + g.pick("", climbToRoot) + to
	default:
		return from + climbToRoot + to
	}
}

// mutate makes one random change to a path, of a kind that some routers ignore and others do not.
func (g targetGenerator) mutate(path string) string {
	at := g.IntN(len(path))
	slashAt := max(0, strings.LastIndexByte(path[:at+1], '/'))

	switch g.IntN(10) {
	case 0: // Percent-encode a byte.
		return path[:at] + fmt.Sprintf(g.pick("%%%02x", "%%%02X"), path[at]) + path[at+1:]
	case 1: // Percent-encode a byte twice.
		return path[:at] + fmt.Sprintf("%%25%02X", path[at]) + path[at+1:]
	case 2: // Replace a slash.
		separator := g.pick("//", "///", `\`, `/\`, "%2F", "%2f", "%252F", "%5C", "/%2F")
		return path[:slashAt] + separator + path[slashAt+1:]
	case 3: // Before a slash, insert something that a router may drop.
		filler := g.pick("/.", "/%2e", "/x/..", "/x%2Fy/..", "/x//..", "/x/%2E%2E", "/;", ";v=1", "%3Bv", ".", "%20")
		return path[:slashAt] + filler + path[slashAt:]
	case 4: // Capitalize one letter.
		return path[:at] + strings.ToUpper(path[at:at+1]) + path[at+1:]
	case 5: // Change the case of every letter.
		return g.pick(strings.ToUpper(path), strings.ToLower(path))
	case 6:
		// Each option is an ASCII character followed by its replacement: the Kelvin sign, the long s,
		// a Turkish i, or a full-width form.
		pair := g.pick("k\u212a", "k%E2%84%AA", "s\u017f", "s%C5%BF", "i\u0130", "i%C4%B1", "a\uff41", ".\uff0e")
		return strings.Replace(path, pair[:1], pair[1:], 1)
	case 7: // Append something that a router may drop.
		return path + g.pick("//", "/.", "/..", ";v=1", ".", "%20", "%0A", "%00", "%2F", `\`, "#", "#x", "?", "?/..", "%", "%23")
	default: // Remove or add a final slash.
		if trimmed, found := strings.CutSuffix(path, "/"); found && trimmed != "" {
			return trimmed
		}
		return path + "/"
	}
}
