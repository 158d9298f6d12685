// Package routes follows a request through a server's routes as Caddy will, without sending it anywhere.
// From that it tells which paths could get around a block, and which layouts leave a resource open.
package routes

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// The modules that answer the well-known path and refuse ambiguous ones.
const (
	blockID    = "http.handlers.mcp_auth"
	metadataID = "http.handlers.mcp_auth_metadata"
)

// Block is one mcp_auth handler.
type Block struct {
	Handler  caddyhttp.MiddlewareHandler
	Resource string   // as the operator wrote it
	URL      *url.URL // Resource, parsed
}

// Servers has a Map for each server of one config. It is filled in while the config loads.
type Servers struct {
	maps     []*Table
	byServer map[*caddyhttp.Server]*Table
	patterns *spellings

	ignoresArguments bool
}

// NewServers must be called while the http app is being loaded, or before.
func NewServers(ctx caddy.Context) *Servers {
	config := rawHTTPApp(ctx)
	return &Servers{patterns: readSpellings(config), ignoresArguments: ignoresArguments(config)}
}

// TableFor returns the Map of the server that is being loaded with ctx. Outside a server, it has no routes.
func (a *Servers) TableFor(ctx caddy.Context) *Table {
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if server == nil {
		server = noServer
	}
	return a.mapOf(server)
}

var noServer = new(caddyhttp.Server)

func (a *Servers) mapOf(server *caddyhttp.Server) *Table {
	if m := a.byServer[server]; m != nil {
		return m
	}
	m := &Table{server: server, patterns: a.patterns, blockOf: map[caddyhttp.MiddlewareHandler]*Block{}, places: map[string][]string{}, usualPaths: map[string]bool{}}
	m.capitals, m.ignoresArguments = slices.Clip(a.patterns.capitals), a.ignoresArguments
	// Requests can come before the apps have started, but not before all routes are loaded.
	m.loadIndex = sync.OnceValue(m.newIndex)
	m.loadPlacements = sync.OnceValue(m.newPlacements)
	if a.byServer == nil {
		a.byServer = map[*caddyhttp.Server]*Table{}
	}
	a.byServer[server] = m
	a.maps = append(a.maps, m)
	return m
}

// Table is one server's routes, and the blocks among them.
type Table struct {
	server  *caddyhttp.Server
	added   []*Block
	blockOf map[caddyhttp.MiddlewareHandler]*Block

	loadIndex      func() *index
	loadPlacements func() *placements

	places       map[string][]string // the resources' escaped paths, by placeKey
	longestPlace int                 // the length of the longest of those keys
	usualPaths   map[string]bool     // the paths that need no escape, which nearly all requests are for
	patterns     *spellings
	capitals     []string // text that the config spells with a capital, in lower case
	withCapitals []*Block // those whose resource has a capital in its path

	ignoresArguments bool
}

// AddBlock makes a block known. It is for the time of loading.
func (m *Table) AddBlock(b *Block) {
	m.added, m.blockOf[b.Handler] = append(m.added, b), b
	if path := pathOf(b.URL); !slices.Contains(m.places[placeKey(path)], path) {
		m.places[placeKey(path)] = append(m.places[placeKey(path)], path)
	}
	m.longestPlace = max(m.longestPlace, len(placeKey(pathOf(b.URL))))
	if pathOf(b.URL) == b.URL.Path {
		m.usualPaths[b.URL.Path] = true
	}
	if strings.ToLower(b.URL.Path) != b.URL.Path {
		m.withCapitals = append(m.withCapitals, b)
		m.capitals = appendCapitals(m.capitals, b.URL.Path)
	}
}

// placesLike returns the resources' paths that a lenient server takes for an escaped path.
func (m *Table) placesLike(path string) []string {
	// One byte of a key may come from a character of any size, with each of its bytes escaped.
	if len(path) > (m.longestPlace+1)*utf8.UTFMax*len("%00") {
		return nil
	}
	return m.places[placeKey(path)]
}

// pathOf returns the path that a client sends for u.
func pathOf(u *url.URL) string {
	if u.Path == "" {
		return "/"
	}
	return u.EscapedPath()
}

// OriginalRequest returns the method and the URL as the client sent them, before any rewrite.
func OriginalRequest(r *http.Request) (method string, target *url.URL) {
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		return original.Method, original.URL
	}
	return r.Method, r.URL
}
