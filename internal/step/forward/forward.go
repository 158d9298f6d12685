// Package forward is the step that turns a client's request into the one that the upstream gets.
// It removes the client's credentials and any forged identity headers, and adds the real identity
// headers and the token that upstream_token selects.
//
// The mcp_auth handler calls it last, for an admitted request. Package step/authorize previews the
// result for matchers, and step/response reports back if the upstream rejects the token.
package forward

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// Settings say what one mcp_auth block sends to its upstream.
type Settings struct {
	// ClaimHeaders maps the name of each claim_header to the claim that it carries.
	ClaimHeaders map[string]string
	// ForwardToken is true under upstream_token forward, where the upstream gets the client's token.
	ForwardToken bool
	// Exchange is nil except under upstream_token exchange.
	Exchange *Exchange
}

// Forwarder prepares requests for the upstream of one mcp_auth block.
type Forwarder struct {
	Settings
	claimHeaderNames []string
}

// New returns a Forwarder with the given settings.
func New(settings Settings) *Forwarder {
	return &Forwarder{
		Settings:         settings,
		claimHeaderNames: slices.Collect(maps.Keys(settings.ClaimHeaders)),
	}
}

// HeaderBuffer is storage for the values of one request's standard identity headers. It is part of
// the request's state, so that setting those headers needs no allocation.
type HeaderBuffer [4]string

// Prepare changes r into the request for the upstream. It removes the client's credentials, and
// sets the caller's identity headers, the upstream's own session ID and upstreamToken. caller is
// nil for an anonymous request, and an empty sessionID leaves the session header unchanged.
func (f *Forwarder) Prepare(
	r *http.Request,
	original *credential.OriginalHeaders,
	caller *identity.Identity,
	sessionID string,
	upstreamToken Token,
	headerBuffer *HeaderBuffer,
) {
	f.scrub(r, original.Scrubbed)
	original.Scrubbed = true

	setIdentityHeaders(r.Header, caller, headerBuffer[:0])
	if sessionID != "" {
		r.Header.Set(message.SessionHeader, sessionID)
	}

	switch {
	case upstreamToken.exchangedToken != "":
		r.Header.Set("Authorization", "Bearer "+upstreamToken.exchangedToken)
	case upstreamToken.providerUser != nil:
		// ProviderToken is a whole header value, with its scheme.
		r.Header.Set("Authorization", upstreamToken.providerUser.ProviderToken)
	case upstreamToken.Forwarded:
		r.Header["Authorization"] = slices.Clone(original.Authorization)
		if upstreamToken.clientCredential.DPoP {
			r.Header[credential.ProofHeader] = slices.Clone(original.Proofs)
		}
	}
}

// Preview returns a copy of r for a rule's matchers, with the identity headers that the upstream
// will get and without the headers that it must not get. The session ID is not unsealed, and the
// upstream's token is not added.
//
// The copy does have the client's Authorization, DPoP and Origin, which Prepare removes. An API key
// is cut down to its prefix. Otherwise they are as the client sent them: a DPoP proof is verified
// only for a bound token, and an anonymous request's Authorization is not verified at all.
func (f *Forwarder) Preview(r *http.Request, original *credential.OriginalHeaders, caller *identity.Identity) *http.Request {
	preview := r.Clone(r.Context())
	f.scrub(preview, original.Scrubbed)
	setIdentityHeaders(preview.Header, caller, nil)

	restore := func(name string, values []string) {
		if values != nil {
			preview.Header[name] = values
		}
	}
	restore("Authorization", original.Authorization)
	restore(credential.ProofHeader, original.Proofs)
	restore("Origin", original.Origin)

	// A matcher can pass what it captures to later handlers, so it sees only an API key's prefix.
	// An anonymous request can contain a key too, for example one without the Bearer scheme.
	hasUnverifiedKey := caller == nil && slices.ContainsFunc(original.Authorization, token.ContainsAPIKey)
	if caller.HasAPIKey() || hasUnverifiedKey {
		preview.Header["Authorization"] = []string{"Bearer " + token.APIKeyPrefix}
	}
	return preview
}

// setIdentityHeaders sets the caller's identity headers, unless caller is nil. It stores their
// values by appending to storage, which must be empty and may be nil.
func setIdentityHeaders(header http.Header, caller *identity.Identity, storage []string) {
	if caller == nil {
		return
	}

	// Later handlers edit header values in place, so requests can't share the slices. Each slice's
	// capacity is limited, so that an append to one header can't overwrite the next.
	for i, identityHeader := range caller.Headers {
		storage = append(storage, identityHeader.Value)
		header[identityHeader.Name] = storage[i : i+1 : i+1]
	}
}

// Scrub removes credentials and forged identity headers from a request that passes through the
// mcp_auth block without being authenticated, which is a request for another route's metadata.
func (f *Forwarder) Scrub(r *http.Request) { f.scrub(r, false) }

// scrub removes from r what the upstream must not get from a client: credentials, Origin and
// identity headers. It also removes what could get around the mcp_auth block's checks: trailers,
// look-alike header names, upgrades other than to a WebSocket, and the names of checked headers in
// Connection. alreadyScrubbed is true if an earlier block on this request has done the same.
func (f *Forwarder) scrub(r *http.Request, alreadyScrubbed bool) {
	for name := range r.Header {
		if f.mustRemoveHeader(name, alreadyScrubbed) {
			delete(r.Header, name)
		}
	}

	// Trailers arrive after every check, and some servers merge them into the headers.
	r.Trailer = nil

	removeUpgradeUnlessWebSocket(r.Header)
	f.scrubConnectionHeader(r.Header)

	if query := credential.StripAccessToken(r.URL.RawQuery); query != r.URL.RawQuery {
		r.URL.RawQuery = query
		r.RequestURI = r.URL.RequestURI()
	}
}

// removeUpgradeUnlessWebSocket removes an offer to upgrade the connection, unless the offer is for
// a WebSocket alone. After an upgrade to h2c, the client could send the upstream requests that
// nothing checks.
func removeUpgradeUnlessWebSocket(header http.Header) {
	upgrade := header["Upgrade"]
	if upgrade == nil {
		return
	}
	if len(upgrade) > 1 || !strings.EqualFold(upgrade[0], "websocket") {
		header.Del("Upgrade")
		header.Del("Http2-Settings")
	}
}

// scrubConnectionHeader removes from Connection the names of the headers that the mcp_auth block
// sets or has checked. A proxy drops each header that Connection names (RFC 9110 section 7.6.1), so
// a client could otherwise keep those headers from the upstream.
func (f *Forwarder) scrubConnectionHeader(header http.Header) {
	values := header["Connection"]
	isOnlyKeepAlive := len(values) == 1 && values[0] == "keep-alive"
	if len(values) == 0 || isOnlyKeepAlive {
		return
	}

	names := slices.DeleteFunc(message.SplitHeaderList(values), func(name string) bool {
		return isIdentityHeader(name) || f.isClaimHeader(name) || isAmongHeaders(name, checkedHeaders)
	})
	header.Set("Connection", strings.Join(names, ", "))
}

// mustRemoveHeader reports whether a request header must be kept from the upstream. That applies to
// credentials, Origin, identity and claim headers, and any name that a server could mistake for one
// in checkedHeaders, such as Mcp_Session_Id. alreadyScrubbed is true if an earlier mcp_auth block
// has removed the client's headers. Nonstandard X-Auth-* headers from that block are then kept.
func (f *Forwarder) mustRemoveHeader(name string, alreadyScrubbed bool) bool {
	switch {
	case name == "Authorization", name == credential.ProofHeader, name == "Origin", f.isClaimHeader(name):
		return true
	case isIdentityHeader(name):
		// A later block replaces the standard identity headers, but keeps any other X-Auth-*
		// header that an earlier block has set.
		return !alreadyScrubbed || slices.Contains(standardIdentityHeaders, name)
	}
	// This catches a name such as Mcp_Session_Id.
	return strings.ContainsAny(name, "_.") && isAmongHeaders(name, checkedHeaders)
}
