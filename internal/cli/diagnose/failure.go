package diagnose

import (
	"net/http"
	"os"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

const (
	rewriteHostRemedy  = "in reverse_proxy, add `header_up Host {upstream_hostport}`, and name the upstream as it expects, such as localhost:<port>"
	upstreamAuthRemedy = "turn the upstream's auth off, renew its own key, or set upstream_token"
)

// diagnoseResponse names the cause of a reply that is neither an MCP result nor a verdict on a token.
func diagnoseResponse(r response) report.Step {
	detail, remedy := "the answer to "+r.method+" is not an MCP result",
		"check the URL's path, that a route takes it (Caddy answers an empty 200 if none does), and the upstream's log"
	switch {
	case r.status == 0:
		detail, remedy = "no answer came to "+r.method, connectionRemedy(r.err)
	case r.fromStream && r.body == "":
		detail, remedy = "the event stream gave no answer to "+r.method, "look in the upstream's log, and for a proxy that buffers streams"
	case r.status/100 == 3:
		detail = "the server redirects to " + r.header.Get("Location") + ", which many clients don't follow, or follow without their token"
		remedy = redirectRemedy(r)
	case r.hasDescription(http.StatusBadRequest, ambiguousPathDescription):
		detail, remedy = "Caddy and the upstream could take this path for different places", "use the URL exactly as in resource, with no dot segment; if it is so, make the block's matcher or handle cover that path"
	case r.hasDescription(http.StatusBadGateway, upstreamUnauthorizedDescription):
		detail, remedy = "mcp_auth let "+r.method+" through, but the upstream has auth of its own, and answered 401", upstreamAuthRemedy
	case r.status == http.StatusMisdirectedRequest, r.status == http.StatusForbidden && containsLower(r.body, "host"):
		detail, remedy = "the upstream refuses the Host header", rewriteHostRemedy
	case r.status == http.StatusForbidden:
		detail = r.method + " is forbidden, and clients log in only after a 401"
		remedy = "if the upstream refuses the Host header: " + rewriteHostRemedy + "; otherwise look for a firewall or other auth on the way"
	case r.status == http.StatusNotFound, r.status == http.StatusMethodNotAllowed:
		detail, remedy = "no MCP server takes "+r.method+" at this path", "check the URL, and the path that the upstream gets: handle_path strips its prefix, and handle does not"
	case r.status == http.StatusBadGateway, r.status == http.StatusGatewayTimeout:
		detail, remedy = "the proxy got no usable answer from the upstream", "start the upstream, and check its address in reverse_proxy; Caddy's log has the error"
	case r.status/100 == 5:
		detail, remedy = "the server failed on "+r.method, "look in its log"
	}
	return mismatch(detail, "", r.String(), remedy)
}

func connectionRemedy(err error) string {
	switch {
	case isCertificateError(err):
		return "give it a certificate for this name from a public CA; if its CA is private, give that CA's certificate to clients, and to this command as --ca-file"
	case os.IsTimeout(err):
		return "look for a firewall that drops the connection, or a server that hangs"
	}
	return "check the scheme, host and port, that the server is running, and its log"
}

// isCertificateError goes by the text, since issuer.Discover keeps no more of its errors.
func isCertificateError(err error) bool {
	return containsLower(err.Error(), "failed to verify certificate")
}
