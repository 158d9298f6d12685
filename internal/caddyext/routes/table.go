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
	blockModuleID    = "http.handlers.mcp_auth"
	metadataModuleID = "http.handlers.mcp_auth_metadata"
)

// Block is one mcp_auth handler.
type Block struct {
	Handler  caddyhttp.MiddlewareHandler
	Resource string   // as the operator wrote it
	URL      *url.URL // Resource, parsed
}

// Servers has a Map for each server of one config. It is filled in while the config loads.
type Servers struct {
	tables   []*Table
	byServer map[*caddyhttp.Server]*Table
	patterns *configPatterns

	ignoresArguments bool
}

// NewServers must be called while the http app is being loaded, or before.
func NewServers(ctx caddy.Context) *Servers {
	config := rawHTTPApp(ctx)
	return &Servers{patterns: readConfigPatterns(config), ignoresArguments: ignoresArguments(config)}
}

// TableFor returns the Map of the server that is being loaded with ctx. Outside a server, it has no routes.
func (s *Servers) TableFor(ctx caddy.Context) *Table {
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if server == nil {
		server = noServer
	}
	return s.tableForServer(server)
}

var noServer = new(caddyhttp.Server)

func (s *Servers) tableForServer(server *caddyhttp.Server) *Table {
	if m := s.byServer[server]; m != nil {
		return m
	}
	m := &Table{server: server, patterns: s.patterns, blockByHandler: map[caddyhttp.MiddlewareHandler]*Block{}, knownPaths: map[string][]string{}, unescapedKnownPaths: map[string]bool{}}
	m.capitalizedSegments, m.ignoresArguments = slices.Clip(s.patterns.capitalizedSegments), s.ignoresArguments
	// Requests can come before the apps have started, but not before all routes are loaded.
	m.loadIndex = sync.OnceValue(m.newIndex)
	m.loadLocations = sync.OnceValue(m.findLocations)
	if s.byServer == nil {
		s.byServer = map[*caddyhttp.Server]*Table{}
	}
	s.byServer[server] = m
	s.tables = append(s.tables, m)
	return m
}

// Table is one server's routes, and the blocks among them.
type Table struct {
	server         *caddyhttp.Server
	allBlocks      []*Block
	blockByHandler map[caddyhttp.MiddlewareHandler]*Block

	loadIndex     func() *routeIndex
	loadLocations func() *handlerLocations

	knownPaths          map[string][]string // the resources' escaped paths, by placeKey
	maxKnownKeyLength   int                 // the length of the longest of those keys
	unescapedKnownPaths map[string]bool     // the paths that need no escape, which nearly all requests are for
	patterns            *configPatterns
	capitalizedSegments []string // text that the config spells with a capital, in lower case
	capitalizedBlocks   []*Block // those whose resource has a capital in its path

	ignoresArguments bool
}

// AddBlock makes a block known. It is for the time of loading.
func (t *Table) AddBlock(b *Block) {
	t.allBlocks, t.blockByHandler[b.Handler] = append(t.allBlocks, b), b
	if path := requestPath(b.URL); !slices.Contains(t.knownPaths[knownPathKey(path)], path) {
		t.knownPaths[knownPathKey(path)] = append(t.knownPaths[knownPathKey(path)], path)
	}
	t.maxKnownKeyLength = max(t.maxKnownKeyLength, len(knownPathKey(requestPath(b.URL))))
	if requestPath(b.URL) == b.URL.Path {
		t.unescapedKnownPaths[b.URL.Path] = true
	}
	if strings.ToLower(b.URL.Path) != b.URL.Path {
		t.capitalizedBlocks = append(t.capitalizedBlocks, b)
		t.capitalizedSegments = appendCapitalizedSegments(t.capitalizedSegments, b.URL.Path)
	}
}

// knownPathsLike returns the resources' paths that a lenient server takes for an escaped path.
func (t *Table) knownPathsLike(path string) []string {
	// One byte of a key may come from a character of any size, with each of its bytes escaped.
	if len(path) > (t.maxKnownKeyLength+1)*utf8.UTFMax*len("%00") {
		return nil
	}
	return t.knownPaths[knownPathKey(path)]
}

// requestPath returns the path that a client sends for u.
func requestPath(u *url.URL) string {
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
