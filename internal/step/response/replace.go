package response

import (
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/tokencheck"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// noStatus is the status to pass to replaceResponse if the next handler has not given one.
const noStatus = 0

// resourceMetadataParam captures the URL in a challenge's resource_metadata parameter (RFC 9728
// section 5.1).
var resourceMetadataParam = regexp.MustCompile(`(?i)\bresource_metadata\s*=\s*"?([^", ]+)`)

// replaceResponse writes a refusal instead of the next handler's response if that response would
// mislead the client, and reports whether it did. That is the case if the stream's token or login
// ended before the response began, or if the response is a 401 or 403 that would start a login that
// can't help.
func (w *Writer) replaceResponse(status int) (replaced bool) {
	var refused *refusal.Refusal
	switch {
	case w.refusing:
		return false
	case w.expiry.hasEnded():
		refused = tokencheck.Expired.With("a token that stays valid until the upstream responds", "a token that expired first")
	case w.isMisleadingChallenge(status):
		refused = w.token.HandleUpstream401(w.r.Context())
		if refused == nil {
			refused = upstreamUnauthorized.With("a response that accepts the authenticated request", strconv.Itoa(status))
		}
	default:
		return false
	}

	// These headers belong to the response that is being replaced.
	for _, name := range [...]string{"WWW-Authenticate", "Content-Encoding", "Etag", "Trailer", message.SessionHeader} {
		w.Header().Del(name)
	}
	w.Refuse(refused)
	w.discardUpstream = true
	return true
}

// isMisleadingChallenge reports whether the next handler's 401 or 403 would start a login that
// can't help. The mcp_auth block has accepted the client's token, so an upstream that never saw
// that token is rejecting something else, such as a stale key of its own.
//
// A challenge that names the metadata of a block on this request is not misleading, because that is
// how an upstream deliberately asks for a new login. Nor is a 403 that names no metadata. The
// result is also false if the caller is anonymous, if the upstream got the client's own token, or
// if a later block has handled the response.
func (w *Writer) isMisleadingChallenge(status int) bool {
	if status != http.StatusUnauthorized && status != http.StatusForbidden {
		return false
	}
	if w.record.Identity == nil || w.token.Forwarded || w.hasLaterBlock {
		return false
	}

	challenges := strings.Join(w.Header().Values("WWW-Authenticate"), ", ")
	metadataMatches := resourceMetadataParam.FindAllStringSubmatch(challenges, -1)
	for writer := w; writer != nil; writer = writer.earlier {
		namesThisBlock := func(match []string) bool { return weburl.SameResource(writer.settings.Metadata, match[1]) }
		if slices.ContainsFunc(metadataMatches, namesThisBlock) {
			return false
		}
	}

	// A 403 that names no other resource may be the upstream's own decision about X-Auth-Scopes.
	namesOtherResource := metadataMatches != nil
	return status == http.StatusUnauthorized || namesOtherResource
}
