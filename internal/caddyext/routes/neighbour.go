package routes

import (
	"net/http"
	"slices"
)

// unroutedPath is one that no route names.
const unroutedPath = "/-no-such-path"

// BelongsToOtherRoute reports whether a route of its own takes r, as opposed to one that takes whatever is left, and
// is known to lead to no server that a block on the way guards. asked is the block that has r, if any.
func (m *Table) BelongsToOtherRoute(r *http.Request, asked *Block) bool {
	method, target := OriginalRequest(r)
	own := m.trace(r, method, *target, asCaddy, nil)
	if own.end == nil || own.end == m.follow(r, method, unroutedPath).end || asked != nil && !slices.Contains(own.blocks, asked) {
		return false
	}
	return !own.proxied() || !slices.ContainsFunc(own.blocks, func(b *Block) bool {
		guarded := m.follow(r, http.MethodPost, pathOf(b.URL))
		return !guarded.proxied() || own.sameServer(guarded)
	})
}
