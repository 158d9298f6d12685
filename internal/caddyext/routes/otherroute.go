package routes

import (
	"net/http"
	"slices"
)

// BelongsToOtherRoute reports whether r, a request for a well-known path that is no block's, is meant
// for another server on the host and may be passed on without a token. That is so if a specific
// route accepts r, as opposed to a catch-all, and the route is known not to lead to the upstream of a
// block on its way. currentBlock is the block that is handling r, or nil for mcp_auth_metadata.
func (t *Table) BelongsToOtherRoute(r *http.Request, currentBlock *Block) bool {
	method, target := OriginalRequest(r)
	result := t.walkURL(r, method, *target, modeCaddy, nil)
	if result.responder == nil {
		return false
	}
	catchAll := t.walkPath(r, method, unroutedPath).responder
	if result.responder == catchAll {
		return false
	}
	// If the walk misses the block that really has the request, its result can't be trusted.
	if currentBlock != nil && !slices.Contains(result.blocks, currentBlock) {
		return false
	}
	if !result.isProxied() {
		return true
	}

	return every(result.blocks, func(block *Block) bool {
		guarded := t.walkPath(r, http.MethodPost, requestPath(block.URL))
		return guarded.isProxied() && !result.mayShareUpstream(guarded)
	})
}
