// Package credential finds the token in a request.
package credential

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// ProofHeader carries a DPoP proof. It is in net/http's spelling.
const ProofHeader = "Dpop"

// OriginalHeaders is what the client itself sent. The first block on a request takes
// these headers off it or changes them, and a second must still judge them.
type OriginalHeaders struct {
	Authorization, Proofs, Origin, Session []string

	Scrubbed  bool // a block has taken off the headers that only the plugin may set
	ProofUsed bool
}

// NewOriginalHeaders returns what r has, before any block has changed it.
func NewOriginalHeaders(r *http.Request) OriginalHeaders {
	return OriginalHeaders{Authorization: r.Header["Authorization"], Proofs: r.Header[ProofHeader], Origin: r.Header["Origin"], Session: r.Header[message.SessionHeader]}
}

// Credential is the token in a request's Authorization header.
type Credential struct {
	Token  string // empty if there is none
	Digest token.Digest
	DPoP   bool // its scheme is DPoP, not Bearer
}

// Read takes the lines of the Authorization header.
func Read(authorization []string, takesDPoP bool) (Credential, *refusal.Refusal) {
	if len(authorization) == 0 {
		return Credential{}, nil
	}
	if len(authorization) > 1 {
		return Credential{}, multipleAuthorization.With("1 header", strconv.Itoa(len(authorization))+" headers")
	}
	scheme, raw, _ := strings.Cut(authorization[0], " ")
	raw = strings.TrimLeft(raw, " ")
	isDPoP := strings.EqualFold(scheme, "DPoP")
	switch {
	case raw == "", !isDPoP && !strings.EqualFold(scheme, "Bearer"):
		return Credential{}, nil
	case isDPoP && token.IsAPIKey(raw):
		return Credential{}, dpopOff.With("Bearer", "an API key after DPoP").WithRemedy("have the client send the key with the Bearer scheme")
	case isDPoP && !takesDPoP:
		return Credential{}, dpopOff.With("Bearer", "DPoP")
	case len(raw) > token.MaxSize:
		return Credential{}, TooLarge.With("at most 65536 bytes", strconv.Itoa(len(raw))+" bytes")
	}
	return Credential{Token: raw, Digest: token.Sum(raw), DPoP: isDPoP}, nil
}

// Missing returns the refusal that starts a login, for a request with these Authorization lines and this query.
func Missing(authorization []string, query string) *refusal.Refusal {
	// What stands in the place of a scheme may be a token, so it is not logged.
	received := "no Authorization header"
	switch {
	case len(authorization) > 0 && token.DescribeMistake(authorization[0]) == token.JoinedHeaders:
		received = token.JoinedHeaders + ", of which the first has no Bearer"
	case len(authorization) > 0 && strings.HasPrefix(authorization[0], "eyJ"):
		received = "a token with no Bearer before it"
	case len(authorization) > 0 && token.ContainsAPIKey(authorization[0]):
		received = "an API key with no Bearer before it"
	case len(authorization) > 0:
		received = "an empty token, or another scheme"
	case StripAccessToken(query) != query:
		received = "a token in the query, which MCP forbids"
	}
	return noToken.With("Authorization: Bearer <token>", received)
}

// StripAccessToken returns a query without its access_token.
func StripAccessToken(query string) string {
	if query == "" {
		return ""
	}
	return strings.Join(slices.DeleteFunc(strings.Split(query, "&"), isAccessTokenParameter), "&")
}

func isAccessTokenParameter(pair string) bool {
	name, _, _ := strings.Cut(pair, "=")
	name, err := url.QueryUnescape(name)
	return err == nil && name == "access_token"
}
