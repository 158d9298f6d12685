package routes

import (
	"net/http"
	"slices"
)

// unroutedPath is one that no route names.
const unroutedPath = "/-no-such-path"

// BelongsToOtherRoute reports whether a route of its own takes r, as opposed to one that takes whatever is left, and
// is known to lead to no server that a block on the way guards. asked is the block that has r, if any.
func (t *Table) BelongsToOtherRoute(r *http.Request, asked *Block) bool {
	method, target := OriginalRequest(r)
	own := t.walkURL(r, method, *target, modeCaddy, nil)
	if own.responder == nil || own.responder == t.walkPath(r, method, unroutedPath).responder || asked != nil && !slices.Contains(own.blocks, asked) {
		return false
	}
	return !own.isProxied() || !slices.ContainsFunc(own.blocks, func(b *Block) bool {
		guarded := t.walkPath(r, http.MethodPost, requestPath(b.URL))
		return !guarded.isProxied() || own.mayShareUpstream(guarded)
	})
}
