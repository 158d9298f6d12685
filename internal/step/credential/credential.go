// Package credential is the step that finds the access token or API key in a request's
// Authorization header. It also preserves the headers that the client sent, for a request that
// passes through several mcp_auth blocks.
//
// The mcp_auth handler calls it for each request, and passes the Credential to step/tokencheck,
// step/possession and step/forward.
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

// ProofHeader is the header that carries a DPoP proof (RFC 9449 section 4.1), in net/http's
// canonical form.
const ProofHeader = "Dpop"

// jwtPrefix is how nearly every JWT starts. It is the base64url of the start of a JSON object.
const jwtPrefix = "eyJ"

// OriginalHeaders contains the values of the security-related headers as the client sent them. The
// first mcp_auth block on a request removes or changes those headers, and a later block must still
// check them. All blocks on one request share one OriginalHeaders.
type OriginalHeaders struct {
	Authorization []string
	// Proofs has the values of the DPoP header.
	Proofs []string
	Origin []string
	// Session has the values of the Mcp-Session-Id header.
	Session []string

	// Scrubbed is true once a block has removed the headers that only the plugin may set. Any such
	// header that is on the request after that did not come from the client.
	Scrubbed bool
	// ProofUsed is true once a block has recorded the DPoP proof in the replay cache, so that a
	// later block does not mistake the same proof for a replay.
	ProofUsed bool
}

// NewOriginalHeaders saves r's Authorization, DPoP, Origin and Mcp-Session-Id headers, so that
// every mcp_auth block on the request can check what the client sent. It must be called before the
// first of those blocks changes them.
func NewOriginalHeaders(r *http.Request) OriginalHeaders {
	return OriginalHeaders{
		Authorization: r.Header["Authorization"],
		Proofs:        r.Header[ProofHeader],
		Origin:        r.Header["Origin"],
		Session:       r.Header[message.SessionHeader],
	}
}

// Credential is the access token or API key in a request's Authorization header, not yet verified.
type Credential struct {
	// Token is empty if the request has none.
	Token string
	// Digest is the hash of Token, under which caches and API keys are looked up.
	Digest token.Digest
	// DPoP is true if the scheme is DPoP, and false if it is Bearer.
	DPoP bool
}

// Read returns the credential in the values of the Authorization header (RFC 6750 section 2.1, and
// RFC 9449 section 7.1). A missing header, an empty token and an unknown scheme all give the zero
// Credential and no refusal. Read refuses a repeated header, an oversized token, and the DPoP
// scheme if it comes with an API key or acceptsDPoP is false.
func Read(authorization []string, acceptsDPoP bool) (Credential, *refusal.Refusal) {
	if len(authorization) == 0 {
		return Credential{}, nil
	}
	if len(authorization) > 1 {
		return Credential{}, multipleAuthorization.With("1 header", strconv.Itoa(len(authorization))+" headers")
	}

	scheme, rawToken, _ := strings.Cut(authorization[0], " ")
	rawToken = strings.TrimLeft(rawToken, " ")
	isDPoP := strings.EqualFold(scheme, "DPoP")
	isKnownScheme := isDPoP || strings.EqualFold(scheme, "Bearer")

	switch {
	case rawToken == "" || !isKnownScheme:
		return Credential{}, nil
	case isDPoP && token.IsAPIKey(rawToken):
		refused := dpopOff.With("Bearer", "an API key after DPoP")
		return Credential{}, refused.WithRemedy("have the client send the key with the Bearer scheme")
	case isDPoP && !acceptsDPoP:
		return Credential{}, dpopOff.With("Bearer", "DPoP")
	case len(rawToken) > token.MaxSize:
		return Credential{}, TooLarge.With("at most 65536 bytes", strconv.Itoa(len(rawToken))+" bytes")
	}
	return Credential{Token: rawToken, Digest: token.Sum(rawToken), DPoP: isDPoP}, nil
}

// Missing returns the 401 that starts a login, for a request in which Read found no token. It uses
// the request's Authorization values and raw query to tell the operator what was sent instead.
func Missing(authorization []string, query string) *refusal.Refusal {
	return noToken.With("Authorization: Bearer <token>", describeMissing(authorization, query))
}

// describeMissing says, for the log, what a request has instead of a token. It never quotes the
// header, because the text in the position of the scheme may itself be a token.
func describeMissing(authorization []string, query string) string {
	if len(authorization) == 0 {
		if StripAccessToken(query) != query {
			return "a token in the query, which MCP forbids"
		}
		return "no Authorization header"
	}

	value := authorization[0]
	switch {
	case token.DescribeMistake(value) == token.JoinedHeaders:
		return token.JoinedHeaders + ", of which the first has no Bearer"
	case strings.HasPrefix(value, jwtPrefix):
		return "a token with no Bearer before it"
	case token.ContainsAPIKey(value):
		return "an API key with no Bearer before it"
	}
	return "an empty token, or another scheme"
}

// StripAccessToken returns a raw query without any access_token parameter (RFC 6750 section 2.3).
// The other parameters keep their order and their encoding.
func StripAccessToken(query string) string {
	if query == "" {
		return ""
	}
	pairs := slices.DeleteFunc(strings.Split(query, "&"), isAccessTokenParameter)
	return strings.Join(pairs, "&")
}

// isAccessTokenParameter reports whether a query's "name=value" pair has the name access_token, in
// any percent-encoding.
func isAccessTokenParameter(pair string) bool {
	encodedName, _, _ := strings.Cut(pair, "=")
	name, err := url.QueryUnescape(encodedName)
	return err == nil && name == "access_token"
}
