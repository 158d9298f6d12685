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

// Documents has the documents of one config, by resource.
type Documents map[string][]byte

// Add is for the time of loading.
func (d Documents) Add(r Description) error {
	document, err := r.Document()
	if err != nil {
		return err
	}
	if earlier := d[r.Resource]; earlier != nil && !bytes.Equal(earlier, document) {
		return errors.New("another block declares this resource with different metadata, and clients can be told only one; " +
			"give both the same issuers, scopes_supported, metadata and dpop")
	}
	d[r.Resource] = document
	return nil
}

// ServeResult is what a request has to do with the well-known path.
type ServeResult int

// The fates.
const (
	NotMetadata   ServeResult = iota
	Served                    // it has been answered
	ForOtherRoute             // it asks for metadata that another route has
)

// Serve answers r if path, the one that its client sent, is the well-known one. asked is the block that got it, if any.
func (d Documents) Serve(w http.ResponseWriter, r *http.Request, path string, site *routes.Table, asked *routes.Block) ServeResult {
	suffix, ok := strings.CutPrefix(path, weburl.MetadataPrefix)
	if !ok || suffix != "" && suffix[0] != '/' {
		return NotMetadata
	}
	resources := site.SiteBlocks(r)
	if asked != nil {
		// It may be in a place that the search of the routes does not know.
		resources = append(resources, asked)
	}
	method, _ := routes.OriginalRequest(r)
	found := pickResource(resources, suffix, r.Host)
	if reads := method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions; found == nil && reads && site.BelongsToOtherRoute(r, asked) {
		return ForOtherRoute
	}

	header := w.Header()
	header.Set("Access-Control-Allow-Origin", "*")
	header.Set("Cache-Control", "no-store")
	switch {
	case method == http.MethodOptions:
		// Also for an unknown path, or a browser's client would not get to see the 404 and try the next.
		cors.AllowPreflight(header, r, "GET, HEAD, OPTIONS")
		w.WriteHeader(http.StatusNoContent)
	case found == nil:
		refusal.WriteJSON(w, http.StatusNotFound, []byte(`{"error":"not_found","error_description":"No protected resource has its metadata at this path"}`))
	case method != http.MethodGet && method != http.MethodHead:
		header.Set("Allow", "GET, HEAD, OPTIONS")
		w.WriteHeader(http.StatusMethodNotAllowed)
	default:
		header.Set("Cache-Control", "public, max-age=300")
		refusal.WriteJSON(w, http.StatusOK, d[found.Resource])
	}
	return Served
}

// pickResource returns the resource whose metadata is at this suffix of the well-known path, or nil.
func pickResource(resources []*routes.Block, suffix, host string) *routes.Block {
	trimmed := strings.TrimSuffix(suffix, "/")
	onHost := func(b *routes.Block) bool { return strings.EqualFold(b.URL.Host, host) }
	atPath := func(b *routes.Block) bool { return strings.TrimSuffix(b.URL.Path, "/") == trimmed }
	if trimmed == "" {
		resources = preferBlocks(resources, onHost)
		// Clients stop at the first 200, so the bare path must not guess between resources.
		if len(resources) > 0 && !slices.ContainsFunc(resources, func(b *routes.Block) bool { return b.Resource != resources[0].Resource }) {
			return resources[0]
		}
	}
	resources = preferBlocks(preferBlocks(filterBlocks(resources, atPath), onHost), func(b *routes.Block) bool { return b.URL.Path == suffix })
	if len(resources) == 0 {
		return nil
	}
	return resources[0]
}

func filterBlocks(resources []*routes.Block, wanted func(*routes.Block) bool) []*routes.Block {
	return slices.DeleteFunc(slices.Clone(resources), func(b *routes.Block) bool { return !wanted(b) })
}

// preferBlocks is keep, unless that would leave nothing. Behind a TLS terminator, no resource is on the request's host.
func preferBlocks(resources []*routes.Block, wanted func(*routes.Block) bool) []*routes.Block {
	if kept := filterBlocks(resources, wanted); len(kept) > 0 {
		return kept
	}
	return resources
}
