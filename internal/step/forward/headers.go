package forward

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// These headers tell the upstream who the caller is. A client may not set any header that begins
// with identityPrefix.
const (
	identityPrefix = "X-Auth-"
	subjectHeader  = identityPrefix + "Subject"
	issuerHeader   = identityPrefix + "Issuer"
	clientIDHeader = identityPrefix + "Client-Id"
	scopesHeader   = identityPrefix + "Scopes"
)

// checkedHeaders are the headers that the mcp_auth block's checks depend on, and that the upstream
// must therefore see as the block leaves them. A client can neither smuggle one in under a similar
// name, nor have one dropped by naming it in Connection.
var checkedHeaders = []string{
	"Authorization", credential.ProofHeader, "Content-Type", "Content-Encoding", "Accept-Encoding",
	message.SessionHeader, message.VersionHeader, message.MethodHeader, message.NameHeader,
}

// standardIdentityHeaders are the headers that every mcp_auth block sets, replacing an earlier
// block's.
var standardIdentityHeaders = []string{subjectHeader, issuerHeader, clientIDHeader, scopesHeader}

// reservedHeaders can't be used in claim_header, because the plugin checks or sets them, or a proxy
// controls them.
var reservedHeaders = slices.Concat(checkedHeaders, standardIdentityHeaders, []string{
	"Origin", "Host", "Content-Length",
	"Connection", "Keep-Alive", "Proxy-Authorization", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
})

// isSameHeaderName reports whether a server could treat two header names as one. CGI, and the
// interfaces that are modelled on it, ignore case and do not distinguish "-", "_" and ".".
func isSameHeaderName(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if foldHeaderByte(a[i]) != foldHeaderByte(b[i]) {
			return false
		}
	}
	return true
}

// foldHeaderByte converts an ASCII letter to lower case, and "_" or "." to "-".
func foldHeaderByte(c byte) byte {
	switch {
	case c == '_' || c == '.':
		return '-'
	case 'A' <= c && c <= 'Z':
		return c + 'a' - 'A'
	}
	return c
}

// isAmongHeaders reports whether a server could treat name as one of headers.
func isAmongHeaders(name string, headers []string) bool {
	return slices.ContainsFunc(headers, func(other string) bool { return isSameHeaderName(name, other) })
}

// CheckClaimHeaders validates the claim_header options, given as a map from header name to claim.
// It returns an error for a name that is invalid, reserved or repeated, and for a claim that is
// empty or contains a placeholder.
func CheckClaimHeaders(claimHeaders map[string]string) error {
	names := slices.Sorted(maps.Keys(claimHeaders))
	for i, name := range names {
		switch {
		case !httpguts.ValidHeaderFieldName(name) || claimHeaders[name] == "":
			return fmt.Errorf("claim_header %q needs a valid header name and then a claim, such as: claim_header X-Auth-Email email", name)
		case isAmongHeaders(name, reservedHeaders):
			return fmt.Errorf("claim_header can't set %s, which the plugin or the proxy controls; pick another name", name)
		case isAmongHeaders(name, names[:i]):
			return fmt.Errorf("claim_header %s is given twice, under names that servers treat as the same header; remove one", name)
		}
	}
	return config.CheckLiteral("claim_header", slices.Collect(maps.Values(claimHeaders))...)
}

// HeadersFor returns the identity and claim headers that the upstream gets for a caller. A header
// without a value is left out, and a value that a header can't carry is in MCP's base64 form. The
// result is cached with the identity, so it is computed once for each token.
func (f *Forwarder) HeadersFor(caller *identity.Identity) []identity.Header {
	headers := make([]identity.Header, 0, len(standardIdentityHeaders)+len(f.ClaimHeaders))
	add := func(name, value string) {
		if value != "" {
			headers = append(headers, identity.Header{Name: name, Value: message.EncodeHeader(value)})
		}
	}

	add(subjectHeader, caller.Subject)
	add(issuerHeader, caller.Issuer)
	add(clientIDHeader, caller.ClientID)
	add(scopesHeader, strings.Join(caller.Scopes, " "))
	for name, claim := range f.ClaimHeaders {
		if value := caller.Claims.Find(claim); !value.Absent() {
			add(http.CanonicalHeaderKey(name), value.String())
		}
	}
	return headers
}

// isIdentityHeader reports whether a server could treat name as an X-Auth-* header.
func isIdentityHeader(name string) bool {
	return len(name) >= len(identityPrefix) && isSameHeaderName(name[:len(identityPrefix)], identityPrefix)
}

// isClaimHeader reports whether a server could treat name as one of the mcp_auth block's claim
// headers.
func (f *Forwarder) isClaimHeader(name string) bool { return isAmongHeaders(name, f.claimHeaderNames) }
