package metadata

import (
	"bytes"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/cors"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

const (
	allowedMethods = "GET, HEAD, OPTIONS"
	notFoundBody   = `{"error":"not_found","error_description":"No protected resource has its metadata at this path"}`
)

// Documents maps the URL of each resource in one config to its metadata document.
type Documents map[string][]byte

// Add builds and stores a resource's document. It returns an error if another mcp_auth block has
// given the same resource a different document. It may be called only while the config loads.
func (d Documents) Add(description Description) error {
	document, err := description.Document()
	if err != nil {
		return err
	}
	if earlier := d[description.Resource]; earlier != nil && !bytes.Equal(earlier, document) {
		return errors.New("another block declares this resource with different metadata, but a resource has only one metadata document; " +
			"give both blocks the same issuers, scopes_supported, metadata and dpop")
	}
	d[description.Resource] = document
	return nil
}

// ServeResult says what Serve did with a request.
type ServeResult int

const (
	// NotMetadata means that the request is not for the well-known path. Nothing was written.
	NotMetadata ServeResult = iota
	// Served means that Serve has written the response, which may be an error.
	Served
	// ForOtherRoute means that the request is for metadata that another route of the site serves.
	// Nothing was written, and the request should go on to that route.
	ForOtherRoute
)

// Serve responds to r if it is a request for protected resource metadata (RFC 9728 section 3). It
// serves only the resources of r's own site, and lets any web origin read them.
//
// path is the path that the client sent, before any rewrite. block is the mcp_auth block that is
// handling r, or nil if mcp_auth_metadata is.
func (d Documents) Serve(
	w http.ResponseWriter,
	r *http.Request,
	path string,
	table *routes.Table,
	block *routes.Block,
) ServeResult {
	resourcePath, hasPrefix := strings.CutPrefix(path, weburl.MetadataPrefix)
	if !hasPrefix || (resourcePath != "" && resourcePath[0] != '/') {
		return NotMetadata
	}

	blocks := table.SiteBlocks(r)
	if block != nil {
		// The block may be in a part of the config that SiteBlocks can't search.
		blocks = append(blocks, block)
	}
	found := pickResource(blocks, resourcePath, r.Host)

	method, _ := routes.OriginalRequest(r)
	isRead := method == http.MethodGet || method == http.MethodHead
	isPreflight := method == http.MethodOptions
	if found == nil && (isRead || isPreflight) && table.BelongsToOtherRoute(r, block) {
		return ForOtherRoute
	}

	header := w.Header()
	header.Set("Access-Control-Allow-Origin", "*")
	header.Set("Cache-Control", "no-store")
	switch {
	case isPreflight:
		// The preflight succeeds for an unknown path too. Otherwise a client in a browser would
		// never see the 404, and would not go on to try the next path.
		cors.AllowPreflight(header, r, allowedMethods)
		w.WriteHeader(http.StatusNoContent)
	case found == nil:
		refusal.WriteJSON(w, http.StatusNotFound, []byte(notFoundBody))
	case !isRead:
		header.Set("Allow", allowedMethods)
		w.WriteHeader(http.StatusMethodNotAllowed)
	default:
		header.Set("Cache-Control", "public, max-age=300")
		refusal.WriteJSON(w, http.StatusOK, d[found.Resource])
	}
	return Served
}

// pickResource returns the mcp_auth block whose resource has resourcePath, the part of the
// request's path after the well-known prefix, or nil if there is none. A final slash may differ.
// Among several, it prefers a resource on the request's host, and then one with exactly that path.
// If resourcePath is empty or /, a resource with any path is picked too, provided that it is the
// only one on the request's host, or the only one of all.
//
// The host is only a preference, because behind a TLS terminator no resource may be on the
// request's host.
func pickResource(blocks []*routes.Block, resourcePath, host string) *routes.Block {
	trimmedPath := strings.TrimSuffix(resourcePath, "/")
	isOnHost := func(b *routes.Block) bool { return strings.EqualFold(b.URL.Host, host) }
	hasPath := func(b *routes.Block) bool { return strings.TrimSuffix(b.URL.Path, "/") == trimmedPath }
	hasExactPath := func(b *routes.Block) bool { return b.URL.Path == resourcePath }

	// The bare well-known path also serves a resource that has a path, but only if it is the only
	// resource. Clients stop at the first 200, so a wrong guess would mislead them.
	if trimmedPath == "" {
		blocks = preferBlocks(blocks, isOnHost)
		if haveOneResource(blocks) {
			return blocks[0]
		}
	}

	blocks = filterBlocks(blocks, hasPath)
	blocks = preferBlocks(blocks, isOnHost)
	blocks = preferBlocks(blocks, hasExactPath)
	if len(blocks) == 0 {
		return nil
	}
	return blocks[0]
}

// haveOneResource reports whether there is at least one mcp_auth block, and all have the same
// resource.
func haveOneResource(blocks []*routes.Block) bool {
	differsFromFirst := func(b *routes.Block) bool { return b.Resource != blocks[0].Resource }
	return len(blocks) > 0 && !slices.ContainsFunc(blocks, differsFromFirst)
}

// filterBlocks returns a new slice of the mcp_auth blocks for which wanted returns true.
func filterBlocks(blocks []*routes.Block, wanted func(*routes.Block) bool) []*routes.Block {
	return slices.DeleteFunc(slices.Clone(blocks), func(b *routes.Block) bool { return !wanted(b) })
}

// preferBlocks is like filterBlocks, but returns all of the mcp_auth blocks if none is wanted.
func preferBlocks(blocks []*routes.Block, wanted func(*routes.Block) bool) []*routes.Block {
	if preferred := filterBlocks(blocks, wanted); len(preferred) > 0 {
		return preferred
	}
	return blocks
}
