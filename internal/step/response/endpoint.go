package response

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/endpointevent"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// prepareEndpointRewriter returns nil unless the request may open a stream of HTTP+SSE.
func (w *Writer) prepareEndpointRewriter() *endpointevent.Rewriter {
	if w.r.Method != http.MethodGet || w.r.Header[message.SessionHeader] != nil {
		return nil
	}
	if slices.ContainsFunc(w.r.Header["Accept"], func(accept string) bool { return strings.Contains(accept, "text/event-stream") }) {
		w.r.Header.Del("Accept-Encoding")
	}
	return &endpointevent.Rewriter{RewriteURL: w.publicEndpoint}
}

func isUncompressedEventStream(status int, header http.Header) bool {
	return status == http.StatusOK && header["Content-Encoding"] == nil && strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/event-stream")
}

// publicEndpoint turns the address that the upstream names into the one that its client must use.
func (w *Writer) publicEndpoint(address string) string {
	named, err := url.Parse(address)
	// A relative path is right wherever the stream is. Of several blocks, the last one speaks.
	if err != nil || !strings.HasPrefix(named.Path, "/") || w.hasLaterBlock {
		return address
	}
	isOwnOrigin := named.Host == "" || weburl.Origin(named) == weburl.Origin(w.settings.Metadata)
	path, ok := w.settings.Routes.PublicPath(w.r, named.EscapedPath())
	if !ok {
		w.settings.Audit.Sampled(refusal.LevelMisconfigured, "a stream of HTTP+SSE names an endpoint that no route takes through this block to its upstream",
			audit.TextField("endpoint", named.EscapedPath()), zap.String("remedy", "put the block and reverse_proxy in one handle or handle_path that covers both paths"))
		return address
	}
	if isOwnOrigin && path == named.EscapedPath() {
		return address
	}
	// Clients refuse another origin, such as the upstream's own.
	if named.RawQuery != "" {
		path += "?" + named.RawQuery
	}
	return path
}
