package routes

import (
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// routeResult is the outcome of a walk: where a request would go if every mcp_auth block and every
// other authentication handler on its way admitted it.
type routeResult struct {
	// blocks has the mcp_auth blocks that the request passes, in order.
	blocks []*Block
	// reachedPlugin is set if the request passes mcp_auth or mcp_auth_metadata.
	reachedPlugin bool
	// firstPluginBlock is the first of those handlers, or nil if the first is not a block.
	firstPluginBlock *Block
	// behindOtherAuth is set if other authentication, such as basic_auth or forward_auth, comes
	// before any handler of the plugin.
	behindOtherAuth bool

	// responder is the handler that would write the response. It is nil if the request reaches no
	// handler that is known to respond.
	responder caddyhttp.MiddlewareHandler
	// finalPath is the escaped path after all rewrites, as the responder would forward it.
	finalPath string
	// inconclusive is set if the walk could not finish, because a matcher panicked or because a named
	// route is missing or invokes itself without end.
	inconclusive bool

	// dependsOnlyOnURL is set if the walk is known to have read nothing of the request but its
	// method, target and host.
	dependsOnlyOnURL bool
	// mayDifferIn says, after a walk in modeProbe, which modes could give another result.
	mayDifferIn [modeCount]bool
}

// isProxied reports whether the request ends at a reverse_proxy.
func (r routeResult) isProxied() bool {
	_, ok := r.responder.(*reverseproxy.Handler)
	return ok
}

// isUnguarded reports whether the request reaches an upstream without passing any mcp_auth block.
func (r routeResult) isUnguarded() bool { return r.isProxied() && len(r.blocks) == 0 }

// passesBlockFor reports whether the request passes an mcp_auth block that guards the resource.
func (r routeResult) passesBlockFor(resource string) bool {
	return slices.ContainsFunc(r.blocks, func(block *Block) bool { return block.Resource == resource })
}

// describeBlocks names, for a message, the resources of the mcp_auth blocks that the request
// passes.
func (r routeResult) describeBlocks() string {
	if len(r.blocks) == 0 {
		return "no block"
	}
	var resources []string
	for _, block := range r.blocks {
		resources = append(resources, block.Resource)
	}
	return strings.Join(resources, " and ")
}

// mayShareUpstream reports whether two requests could end at the same server: they have the same
// responder or both have none, or their proxies have an address in common. To be safe, a proxy
// whose addresses are unknown is assumed to share an upstream with every other proxy.
func (r routeResult) mayShareUpstream(other routeResult) bool {
	if r.responder == other.responder {
		return true
	}
	if !r.isProxied() || !other.isProxied() {
		return false
	}

	addresses, known := upstreamAddresses(r.responder.(*reverseproxy.Handler))
	otherAddresses, otherKnown := upstreamAddresses(other.responder.(*reverseproxy.Handler))
	if !known || !otherKnown {
		return true
	}
	return slices.ContainsFunc(addresses, func(address string) bool {
		return slices.Contains(otherAddresses, address)
	})
}

// globalReplacer knows only the placeholders that need no request, such as {env.*}. Concurrent
// requests share it, so nothing may be set in it.
var globalReplacer = caddy.NewReplacer()

// upstreamAddresses returns a proxy's dial addresses in a form that can be compared, in which every
// name for loopback becomes ":port". known is false if the addresses are chosen at request time, by
// a placeholder or by dynamic upstreams.
func upstreamAddresses(proxy *reverseproxy.Handler) (addresses []string, known bool) {
	for _, upstream := range proxy.Upstreams {
		address := strings.ToLower(globalReplacer.ReplaceKnown(upstream.Dial, ""))
		if !hasNoPlaceholder(address) {
			return nil, false
		}
		host, port, err := net.SplitHostPort(address)
		if err == nil && (host == "" || weburl.IsLoopback(&url.URL{Host: address})) {
			address = ":" + port
		}
		addresses = append(addresses, address)
	}
	return addresses, len(addresses) > 0 && proxy.DynamicUpstreams == nil
}
