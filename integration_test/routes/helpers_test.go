package routes

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// longMethod is an HTTP method of more than 32 characters. Caddy refuses it with 405 before any
// route runs, so only handle_errors sees the request.
const longMethod = "A-METHOD-OF-MORE-THAN-32-CHARACTERS"

// expandLayout expands the abbreviations that let a layout fit in a table row: " ; " is a line
// break, and $BLOCK is an mcp_auth block without a matcher, for the resource at /mcp.
func expandLayout(text string) string {
	return strings.NewReplacer("$BLOCK", testbed.BlockFor("", "/mcp", ""), " ; ", "\n").Replace(text)
}

// site returns a Caddyfile with these directives in one site on the bed's port. The directives may
// use the abbreviations of expandLayout.
func site(directives string) string {
	return expandLayout(":$PORT {\n" + directives + "\n}")
}

// guardedRoute returns a directive such as "handle /a/*", in which a block for the resource at
// resourcePath guards the bed's upstream.
func guardedRoute(directive, resourcePath string) string {
	return directive + " {\n" + testbed.BlockFor("", resourcePath, "") + "$PROXY\n}\n"
}

// validate runs `caddy validate` on a Caddyfile, as completed by the bed.
func validate(b *testbed.Bed, config string) testbed.CommandResult {
	path := b.WriteFile("Caddyfile", b.Config(config))
	return b.RunCommand("", "validate", "--config", path)
}

// metadataRequest returns a GET for the metadata of the resource at resourcePath. host may be empty.
func metadataRequest(host, resourcePath string) testbed.Request {
	return testbed.Request{Method: "GET", Host: host, Path: testbed.ResourceMetadataPath + resourcePath}
}
