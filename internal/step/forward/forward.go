// Package forward turns a client's request into the one that the upstream gets.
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

// Settings say what one block's upstream is told.
type Settings struct {
	ClaimHeaders map[string]string // for each header, its claim
	ForwardToken bool
	Exchange     *Exchange // nil unless the upstream gets a token of its own
}

// Forwarder is one block's.
type Forwarder struct {
	Settings
	claimHeaderNames []string
}

// New returns a Forwarder.
func New(s Settings) *Forwarder { return &Forwarder{s, slices.Collect(maps.Keys(s.ClaimHeaders))} }

// HeaderBuffer is for the values of a request's identity headers, which so need no allocation of their own.
type HeaderBuffer [4]string

// Prepare takes the client's credentials off r, and puts on its identity, if it has one, and the upstream's session ID and token.
func (f *Forwarder) Prepare(r *http.Request, sent *credential.OriginalHeaders, caller *identity.Identity, sessionID string, token Token, room *HeaderBuffer) {
	f.scrub(r, sent.Scrubbed)
	sent.Scrubbed = true
	setIdentityHeaders(r.Header, caller, room[:0])
	if sessionID != "" {
		r.Header.Set(message.SessionHeader, sessionID)
	}
	switch {
	case token.exchangedToken != "":
		r.Header.Set("Authorization", "Bearer "+token.exchangedToken)
	case token.providerUser != nil:
		r.Header.Set("Authorization", token.providerUser.ProviderToken)
	case token.Forwarded:
		r.Header["Authorization"] = slices.Clone(sent.Authorization)
		if token.clientCredential.DPoP {
			r.Header[credential.ProofHeader] = slices.Clone(sent.Proofs)
		}
	}
}

// Preview returns a copy of r as the upstream will get it. It keeps the headers
// that the block has checked and withholds, since none of those is forged.
func (f *Forwarder) Preview(r *http.Request, sent *credential.OriginalHeaders, caller *identity.Identity) *http.Request {
	view := r.Clone(r.Context())
	f.scrub(view, sent.Scrubbed)
	setIdentityHeaders(view.Header, caller, nil)
	for name, values := range map[string][]string{"Authorization": sent.Authorization, credential.ProofHeader: sent.Proofs, "Origin": sent.Origin} {
		if values != nil {
			view.Header[name] = values
		}
	}
	// A matcher can hand what it captures to later handlers, so it sees only that there is a key.
	if caller.HasAPIKey() || caller == nil && slices.ContainsFunc(sent.Authorization, token.ContainsAPIKey) {
		view.Header["Authorization"] = []string{"Bearer " + token.APIKeyPrefix}
	}
	return view
}

func setIdentityHeaders(header http.Header, caller *identity.Identity, values []string) {
	if caller == nil {
		return
	}
	// Later handlers edit header values in place, so each request needs its own slices.
	for i, h := range caller.Headers {
		values = append(values, h.Value)
		header[h.Name] = values[i : i+1 : i+1]
	}
}

// Scrub is for a request that passes the block without being judged.
func (f *Forwarder) Scrub(r *http.Request) { f.scrub(r, false) }

// scrub removes what the upstream must not get from a client. again is true if another block has done so.
func (f *Forwarder) scrub(r *http.Request, again bool) {
	for name := range r.Header {
		if f.mustRemoveHeader(name, again) {
			delete(r.Header, name)
		}
	}
	// Trailers arrive after every check, and some servers merge them into the headers.
	r.Trailer = nil

	// After an upgrade to h2c, the client would send the upstream requests that nothing checks.
	if upgrade := r.Header["Upgrade"]; upgrade != nil && (len(upgrade) > 1 || !strings.EqualFold(upgrade[0], "websocket")) {
		r.Header.Del("Upgrade")
		r.Header.Del("Http2-Settings")
	}
	// A proxy drops each header that Connection names.
	if lines := r.Header["Connection"]; len(lines) > 1 || len(lines) == 1 && lines[0] != "keep-alive" {
		r.Header.Set("Connection", strings.Join(slices.DeleteFunc(message.SplitHeaderList(lines), func(name string) bool {
			return isIdentityHeader(name) || f.isClaimHeader(name) || isAmongHeaders(name, checkedHeaders)
		}), ", "))
	}
	if query := credential.StripAccessToken(r.URL.RawQuery); query != r.URL.RawQuery {
		r.URL.RawQuery = query
		r.RequestURI = r.URL.RequestURI()
	}
}

func (f *Forwarder) mustRemoveHeader(name string, again bool) bool {
	switch {
	case name == "Authorization", name == credential.ProofHeader, name == "Origin", f.isClaimHeader(name):
		return true
	case isIdentityHeader(name):
		// A second block leaves the other X-Auth-* that the first one set.
		return !again || slices.Contains(standardIdentityHeaders, name)
	}
	return strings.ContainsAny(name, "_.") && isAmongHeaders(name, checkedHeaders)
}
