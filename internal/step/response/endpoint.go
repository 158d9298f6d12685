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

const eventStreamType = "text/event-stream"

// prepareEndpointRewriter returns a rewriter for the endpoint event if the request may open a
// stream of HTTP+SSE, which is a GET without a session. Otherwise it returns nil. If the request
// accepts an event stream, its Accept-Encoding is removed so that the event can be read.
func (w *Writer) prepareEndpointRewriter() *endpointevent.Rewriter {
	if w.r.Method != http.MethodGet || w.r.Header[message.SessionHeader] != nil {
		return nil
	}

	acceptsEventStream := slices.ContainsFunc(w.r.Header["Accept"], func(accept string) bool {
		return strings.Contains(accept, eventStreamType)
	})
	if acceptsEventStream {
		w.r.Header.Del("Accept-Encoding")
	}
	return &endpointevent.Rewriter{RewriteURL: w.publicEndpoint}
}

// isUncompressedEventStream reports whether a response is a stream of server-sent events with
// status 200 and no Content-Encoding.
func isUncompressedEventStream(status int, header http.Header) bool {
	return status == http.StatusOK &&
		header["Content-Encoding"] == nil &&
		strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), eventStreamType)
}

// publicEndpoint converts the URL in the upstream's endpoint event, to which a client of HTTP+SSE
// posts its messages, to the URL by which the client reaches that endpoint through this mcp_auth
// block. It returns address unchanged if that is already right or can't be parsed, or if a later
// block has converted it. If no route leads to the endpoint, it logs a warning and returns address
// unchanged too.
func (w *Writer) publicEndpoint(address string) string {
	// The last block on the request has rewritten the event already.
	if w.hasLaterBlock {
		return address
	}
	// A relative path is right wherever the routes put the stream.
	endpoint, err := url.Parse(address)
	if err != nil || !strings.HasPrefix(endpoint.Path, "/") {
		return address
	}

	upstreamPath := endpoint.EscapedPath()
	publicPath, isRouted := w.settings.Routes.PublicPath(w.r, upstreamPath)
	if !isRouted {
		w.settings.Audit.Throttled(refusal.LevelMisconfigured,
			"a stream of HTTP+SSE names an endpoint that no route takes through this block to its upstream",
			audit.TextField("endpoint", upstreamPath),
			zap.String("remedy", "put the block and reverse_proxy in one handle or handle_path that covers both paths"),
		)
		return address
	}

	hasPublicOrigin := endpoint.Host == "" || weburl.Origin(endpoint) == weburl.Origin(w.settings.Metadata)
	if hasPublicOrigin && publicPath == upstreamPath {
		return address
	}
	// The result has no origin, because clients refuse an endpoint on another origin than the
	// stream's, such as the upstream's own.
	if endpoint.RawQuery != "" {
		return publicPath + "?" + endpoint.RawQuery
	}
	return publicPath
}
