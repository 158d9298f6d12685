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

const (
	identityPrefix = "X-Auth-"
	subjectHeader  = identityPrefix + "Subject"
	issuerHeader   = identityPrefix + "Issuer"
	clientIDHeader = identityPrefix + "Client-Id"
	scopesHeader   = identityPrefix + "Scopes"
)

// checkedHeaders reach the upstream only as they were checked: in this spelling, whatever Connection says.
var checkedHeaders = []string{
	"Authorization", credential.ProofHeader, "Content-Type", "Content-Encoding", "Accept-Encoding",
	message.SessionHeader, message.VersionHeader, message.MethodHeader, message.NameHeader,
}

// standardIdentityHeaders are those that each block sets anew.
var standardIdentityHeaders = []string{subjectHeader, issuerHeader, clientIDHeader, scopesHeader}

// reservedHeaders can't carry a claim, because the plugin sets them or a proxy drops them.
var reservedHeaders = slices.Concat(checkedHeaders, standardIdentityHeaders, []string{
	"Origin", "Host", "Content-Length",
	"Connection", "Keep-Alive", "Proxy-Authorization", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
})

// isSameHeaderName compares as CGI and its heirs do, for which -, _ and . are one.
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

func foldHeaderByte(c byte) byte {
	switch {
	case c == '_' || c == '.':
		return '-'
	case 'A' <= c && c <= 'Z':
		return c + 'a' - 'A'
	}
	return c
}

func isAmongHeaders(name string, headers []string) bool {
	return slices.ContainsFunc(headers, func(other string) bool { return isSameHeaderName(name, other) })
}

// CheckClaimHeaders checks claim_header.
func CheckClaimHeaders(claimHeaders map[string]string) error {
	names := slices.Sorted(maps.Keys(claimHeaders))
	for i, name := range names {
		switch {
		case !httpguts.ValidHeaderFieldName(name) || claimHeaders[name] == "":
			return fmt.Errorf("claim_header %q needs a valid header name and then a claim, such as: claim_header X-Auth-Email email", name)
		case isAmongHeaders(name, reservedHeaders):
			return fmt.Errorf("claim_header can't set %s, which the plugin or the proxy controls; pick another name", name)
		case isAmongHeaders(name, names[:i]):
			return fmt.Errorf("claim_header %s is given twice, in spellings that servers take for one; keep one", name)
		}
	}
	return config.CheckLiteral("claim_header", slices.Collect(maps.Values(claimHeaders))...)
}

// HeadersFor returns what the upstream is told of a caller.
func (f *Forwarder) HeadersFor(caller *identity.Identity) []identity.Header {
	headers := make([]identity.Header, 0, 4+len(f.ClaimHeaders))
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

func isIdentityHeader(name string) bool {
	return len(name) >= len(identityPrefix) && isSameHeaderName(name[:len(identityPrefix)], identityPrefix)
}

func (f *Forwarder) isClaimHeader(name string) bool { return isAmongHeaders(name, f.claimHeaderNames) }
