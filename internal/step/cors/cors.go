// Package cors decides which web pages may call, and tells their browsers so.
package cors

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

var exposedHeaders = []string{"WWW-Authenticate", "Mcp-Session-Id", "DPoP-Nonce", "Retry-After"}

// caddyfileSafeOrigin is one that can stand in a Caddyfile as it is.
var caddyfileSafeOrigin = regexp.MustCompile(`^[\w.+:/\[\]-]{1,300}$`)

// canonicalOrigin takes any scheme, since editors and browser extensions have their own.
func canonicalOrigin(origin string) (string, bool) {
	u, err := url.Parse(origin)
	if err != nil || u.Scheme == "" || u.Host == "" || !strings.EqualFold(origin, u.Scheme+"://"+u.Host) {
		return "", false
	}
	return weburl.Origin(u), true
}

// Origins are those that may call one resource.
type Origins struct {
	// Warnings are about patterns that admit more than they seem to.
	Warnings []string

	own        string
	configured []string
	allowed    map[string]bool
	patterns   []originPattern
}

// New takes the resource's own origin and allow_origins. It passes over a placeholder, which waits for the load.
func New(own string, others []string) (*Origins, error) {
	o := &Origins{own: own, configured: others, allowed: map[string]bool{}}
	for _, origin := range others {
		canonical, ok := canonicalOrigin(strings.TrimSuffix(origin, "/"))
		switch {
		case origin == "*":
			o.allowed[origin] = true
		case ok && !strings.Contains(origin, "*"):
			o.allowed[canonical] = true
		case config.HasPlaceholder(origin):
		case strings.Contains(origin, "*"):
			p, warning, err := parsePattern(strings.TrimSuffix(origin, "/"))
			if err != nil {
				return nil, fmt.Errorf("allow_origins has %q; %w", origin, err)
			}
			if o.patterns = append(o.patterns, p); warning != "" {
				o.Warnings = append(o.Warnings, warning)
			}
		default:
			return nil, fmt.Errorf("allow_origins has %q; write each as scheme://host[:port] with no path, or use a lone *", origin)
		}
	}
	return o, nil
}

// AllowedOrigin is the origin that a response's CORS headers name. It is empty if none are needed.
type AllowedOrigin string

// Check takes the lines of Origin. It refuses a foreign web page, as MCP requires against DNS rebinding.
func (o *Origins) Check(sent []string) (AllowedOrigin, *refusal.Refusal) {
	if len(sent) == 0 {
		return "", nil
	}
	origin, _ := canonicalOrigin(sent[0])
	switch {
	case len(sent) == 1 && (o.allowed["*"] || o.allowed[origin]):
		return AllowedOrigin(sent[0]), nil
	case len(sent) == 1 && origin == o.own:
		return "", nil
	case len(sent) == 1 && o.matchesPattern(sent[0]):
		return AllowedOrigin(sent[0]), nil
	}
	refused := foreignOrigin.With(strings.Join(append([]string{o.own}, o.configured...), " "), strings.Join(sent, ", "))
	switch _, unusable := New(o.own, []string{origin}); {
	case len(sent) > 1:
		refused.Remedy = "remove the Origin header that the client or a proxy adds"
	case unusable != nil || !caddyfileSafeOrigin.MatchString(origin):
		refused.Remedy = "this origin can't be named, as that of a file or a sandboxed frame can't; serve the page from a host, or admit every page with `allow_origins *`"
	default:
		// The option does not repeat, so the line has the others too.
		refused.Remedy = "if you trust this page, write in mcp_auth: allow_origins " + strings.Join(append(slices.Clone(o.configured), origin), " ")
	}
	return "", refused
}

// ServePreflight answers r if it is a granted origin's preflight.
func (allowed AllowedOrigin) ServePreflight(w http.ResponseWriter, r *http.Request) (answered bool) {
	if allowed == "" || r.Method != http.MethodOptions {
		return false
	}
	AllowPreflight(w.Header(), r, "GET, POST, DELETE")
	w.WriteHeader(http.StatusNoContent)
	return true
}

// AllowPreflight allows these methods, and whatever headers r asks for.
func AllowPreflight(header http.Header, r *http.Request, methods string) {
	header.Set("Access-Control-Allow-Methods", methods)
	header.Set("Access-Control-Max-Age", "600")
	header.Add("Vary", "Access-Control-Request-Headers")
	if asked := r.Header["Access-Control-Request-Headers"]; len(asked) > 0 {
		header.Set("Access-Control-Allow-Headers", strings.Join(asked, ", "))
	}
}

// SetHeaders replaces the upstream's, since a browser refuses a doubled one.
func (allowed AllowedOrigin) SetHeaders(header http.Header) {
	if allowed == "" {
		return
	}
	header.Set("Access-Control-Allow-Origin", string(allowed))
	// An upstream's consent to cookies was for the origins that it knew of, and it no longer sees Origin.
	header.Del("Access-Control-Allow-Credentials")
	addToHeaderList(header, "Access-Control-Expose-Headers", exposedHeaders...)
	addToHeaderList(header, "Vary", "Origin")
}

// addToHeaderList leaves one header line, which names each item once.
func addToHeaderList(header http.Header, name string, more ...string) {
	var items []string
	for _, item := range append(message.SplitHeaderList(header[name]), more...) {
		if !slices.ContainsFunc(items, func(have string) bool { return strings.EqualFold(have, item) }) {
			items = append(items, item)
		}
	}
	header.Set(name, strings.Join(items, ", "))
}
