package mcpauth

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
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
	"Authorization", dpopHeader, "Content-Type", "Content-Encoding", "Accept-Encoding",
	message.SessionHeader, message.VersionHeader, message.MethodHeader, message.NameHeader,
}

// reservedHeaders can't carry a claim, because the plugin sets them or a proxy drops them.
var reservedHeaders = slices.Concat(checkedHeaders, []string{
	subjectHeader, issuerHeader, clientIDHeader, scopesHeader, "Origin", "Host", "Content-Length",
	"Connection", "Keep-Alive", "Proxy-Authorization", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
})

type headerValue struct{ name, value string }

// sameHeader compares as CGI and its heirs do, for which -, _ and . are one.
func sameHeader(a, b string) bool {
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

func isOneOf(name string, headers []string) bool {
	return slices.ContainsFunc(headers, func(other string) bool { return sameHeader(name, other) })
}

func checkClaimHeaders(claimHeaders map[string]string) error {
	names := slices.Sorted(maps.Keys(claimHeaders))
	for i, name := range names {
		switch {
		case !httpguts.ValidHeaderFieldName(name) || claimHeaders[name] == "":
			return fmt.Errorf("claim_header %q needs a valid header name and then a claim, such as: claim_header X-Auth-Email email", name)
		case isOneOf(name, reservedHeaders):
			return fmt.Errorf("claim_header can't set %s, which the plugin or the proxy controls; pick another name", name)
		case isOneOf(name, names[:i]):
			return fmt.Errorf("claim_header %s is given twice, in spellings that servers take for one; keep one", name)
		}
	}
	return checkLiteral("claim_header", slices.Collect(maps.Values(claimHeaders))...)
}

func (h *Handler) headersFor(who *identity) []headerValue {
	headers := make([]headerValue, 0, 4+len(h.ClaimHeaders))
	add := func(name, value string) {
		if value != "" {
			headers = append(headers, headerValue{name, message.EncodeHeader(value)})
		}
	}
	add(subjectHeader, who.subject)
	add(issuerHeader, who.issuer.URL)
	add(clientIDHeader, who.clientID)
	add(scopesHeader, strings.Join(who.Scopes, " "))
	for name, claim := range h.ClaimHeaders {
		if value := who.Claims.Find(claim); !value.Absent() {
			add(http.CanonicalHeaderKey(name), value.String())
		}
	}
	return headers
}

func isIdentityHeader(name string) bool {
	return len(name) >= len(identityPrefix) && sameHeader(name[:len(identityPrefix)], identityPrefix)
}

func (h *Handler) isClaimHeader(name string) bool { return isOneOf(name, h.claimHeaderNames) }
