package mcpauth

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

var exposedHeaders = []string{"WWW-Authenticate", "Mcp-Session-Id", "DPoP-Nonce", "Retry-After"}

// plainOrigin is one that can stand in a Caddyfile as it is.
var plainOrigin = regexp.MustCompile(`^[\w.+:/\[\]-]{1,300}$`)

// canonicalOrigin takes any scheme, since editors and browser extensions have their own.
func canonicalOrigin(origin string) (string, bool) {
	u, err := url.Parse(origin)
	if err != nil || u.Scheme == "" || u.Host == "" || !strings.EqualFold(origin, u.Scheme+"://"+u.Host) {
		return "", false
	}
	return weburl.Origin(u), true
}

func parseOrigins(origins []string) (map[string]bool, error) {
	allowed := map[string]bool{}
	for _, origin := range origins {
		canonical, ok := canonicalOrigin(strings.TrimSuffix(origin, "/"))
		switch {
		case origin == "*":
			allowed[origin] = true
		case ok && !strings.Contains(origin, "*"):
			allowed[canonical] = true
		case !unresolved(origin):
			return nil, fmt.Errorf("allow_origins has %q; write each as scheme://host[:port] with no path or wildcard, or use a lone *", origin)
		}
	}
	return allowed, nil
}

// checkOrigin refuses a foreign web page, as MCP requires against DNS rebinding.
func (v *visit) checkOrigin() *refusal {
	sent := v.client.origin
	if len(sent) == 0 {
		return nil
	}
	origin, _ := canonicalOrigin(sent[0])
	switch {
	case len(sent) == 1 && (v.h.origins["*"] || v.h.origins[origin]):
		v.corsOrigin = sent[0]
		// Caddy writes an error, such as a 502, without going through our writer.
		v.setCORSHeaders()
		return nil
	case len(sent) == 1 && origin == v.h.origin:
		return nil
	}
	no := foreignOrigin.with(strings.Join(append([]string{v.h.origin}, v.h.AllowOrigins...), " "), strings.Join(sent, ", "))
	switch _, unusable := parseOrigins([]string{origin}); {
	case len(sent) > 1:
		no.remedy = "remove the Origin header that the client or a proxy adds"
	case unusable != nil || !plainOrigin.MatchString(origin):
		no.remedy = "this origin can't be named, as that of a file or a sandboxed frame can't; serve the page from a host, or admit every page with `allow_origins *`"
	default:
		// The option does not repeat, so the line has the others too.
		no.remedy = "if you trust this page, write in mcp_auth: allow_origins " + strings.Join(append(slices.Clone(v.h.AllowOrigins), origin), " ")
	}
	return no
}

func (v *visit) answerPreflight() (answered bool) {
	if v.corsOrigin == "" || v.r.Method != http.MethodOptions {
		return false
	}
	allowPreflight(v.w.Header(), v.r, "GET, POST, DELETE")
	v.w.WriteHeader(http.StatusNoContent)
	return true
}

func allowPreflight(header http.Header, r *http.Request, methods string) {
	header.Set("Access-Control-Allow-Methods", methods)
	header.Set("Access-Control-Max-Age", "600")
	header.Add("Vary", "Access-Control-Request-Headers")
	if asked := r.Header["Access-Control-Request-Headers"]; len(asked) > 0 {
		header.Set("Access-Control-Allow-Headers", strings.Join(asked, ", "))
	}
}

// setCORSHeaders replaces the upstream's, since a browser refuses a doubled one.
func (v *visit) setCORSHeaders() {
	if v.corsOrigin == "" {
		return
	}
	header := v.w.Header()
	header.Set("Access-Control-Allow-Origin", v.corsOrigin)
	// An upstream's consent to cookies was for the origins that it knew of, and it no longer sees Origin.
	header.Del("Access-Control-Allow-Credentials")
	addToList(header, "Access-Control-Expose-Headers", exposedHeaders...)
	addToList(header, "Vary", "Origin")
}

// addToList leaves one header line, which names each item once.
func addToList(header http.Header, name string, more ...string) {
	var items []string
	for _, item := range append(listItems(header[name]), more...) {
		if !slices.ContainsFunc(items, func(have string) bool { return strings.EqualFold(have, item) }) {
			items = append(items, item)
		}
	}
	header.Set(name, strings.Join(items, ", "))
}

func listItems(lines []string) []string {
	return strings.FieldsFunc(strings.Join(lines, ","), func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })
}
