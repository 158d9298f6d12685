package login

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// loginDirective returns an mcp_login directive with this issuer and the bed's provider, which
// admits anyone.
func loginDirective(b *testbed.LoginBed, issuer string) string {
	return "mcp_login {\nissuer " + issuer + "\n" + b.Provider.ProviderBlock("") + "\nallow anyone\n}\n"
}

// protectedProxy returns an mcp_auth block that trusts these issuers, followed by the reverse proxy
// to the bed's upstream.
func protectedProxy(issuers ...string) string {
	return "mcp_auth {\nresource $RESOURCE\nissuer " + strings.Join(issuers, "\nissuer ") + "\n}\n$PROXY\n"
}
