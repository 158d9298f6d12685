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

// diagnoseResponse returns a failed step with the likeliest cause of a response, and its remedy. It is
// for a response that is neither an MCP result nor a refusal of the token.
func diagnoseResponse(resp response) report.Step {
	switch {
	case resp.status == 0:
		return responseFailure(resp, "no answer came to "+resp.method, connectionRemedy(resp.err))

	case resp.fromStream && resp.body == "":
		return responseFailure(resp,
			"the event stream gave no answer to "+resp.method,
			"look in the upstream's log, and for a proxy that buffers streams")

	case resp.isRedirect():
		return responseFailure(resp,
			"the server redirects to "+resp.header.Get("Location")+", which many clients don't follow, or follow without their token",
			redirectRemedy(resp))

	case resp.hasDescription(http.StatusBadRequest, ambiguousPathDescription):
		return responseFailure(resp,
			"Caddy and the upstream could take this path for different places",
			"use the URL exactly as in resource, with no dot segment; if it is so, make the block's matcher or handle cover that path")

	case resp.hasDescription(http.StatusBadGateway, upstreamUnauthorizedDescription):
		return responseFailure(resp,
			"mcp_auth let "+resp.method+" through, but the upstream has auth of its own, and answered 401",
			upstreamAuthRemedy)

	case resp.status == http.StatusMisdirectedRequest, resp.status == http.StatusForbidden && containsLower(resp.body, "host"):
		return responseFailure(resp, "the upstream refuses the Host header", rewriteHostRemedy)

	case resp.status == http.StatusForbidden:
		return responseFailure(resp,
			resp.method+" is forbidden, and clients log in only after a 401",
			"if the upstream refuses the Host header: "+rewriteHostRemedy+
				"; otherwise look for a firewall or other auth on the way")

	case resp.status == http.StatusNotFound, resp.status == http.StatusMethodNotAllowed:
		return responseFailure(resp,
			"no MCP server takes "+resp.method+" at this path",
			"check the URL, and the path that the upstream gets: handle_path strips its prefix, and handle does not")

	case resp.status == http.StatusBadGateway, resp.status == http.StatusGatewayTimeout:
		return responseFailure(resp,
			"the proxy got no usable answer from the upstream",
			"start the upstream, and check its address in reverse_proxy; Caddy's log has the error")

	case resp.isServerError():
		return responseFailure(resp, "the server failed on "+resp.method, "look in its log")
	}

	return responseFailure(resp,
		"the answer to "+resp.method+" is not an MCP result",
		"check the URL's path, that a route takes it (Caddy answers an empty 200 if none does), and the upstream's log")
}

// connectionRemedy returns the remedy for a request that failed before a whole response arrived.
func connectionRemedy(err error) string {
	switch {
	case isCertificateError(err):
		return "give it a certificate for this name from a public CA; if its CA is private, give that CA's certificate to clients, and to this command as --ca-file"
	case os.IsTimeout(err):
		return "look for a firewall that drops the connection, or a server that hangs"
	}
	return "check the scheme, host and port, that the server is running, and its log"
}

// isCertificateError reports whether err is a failure to verify a TLS certificate. It matches the error's
// text, because issuer.Discover does not wrap the errors that it reports.
func isCertificateError(err error) bool {
	return containsLower(err.Error(), "failed to verify certificate")
}
