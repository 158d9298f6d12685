package routes

import (
	"net/http"
	"slices"
)

// unroutedPath is one that no route names.
const unroutedPath = "/-no-such-path"

// IsNeighbours reports whether a route of its own takes r, as opposed to one that takes
// whatever is left, and leads to no server that a block on the way guards.
func (m *Map) IsNeighbours(r *http.Request) bool {
	method, target := Original(r)
	own := m.newWalk(r, method, *target).run(nil)
	if own.end == nil || own.end == m.follow(r, method, unroutedPath).end {
		return false
	}
	return !slices.ContainsFunc(own.blocks, func(b *Block) bool {
		return own.proxied() && own.sameServer(m.follow(r, http.MethodPost, pathOf(b.URL)))
	})
}
