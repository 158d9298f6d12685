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

// replaceResponse answers in the next handler's place, if a status would mislead the client.
func (w *Writer) replaceResponse(status int) bool {
	var refused *refusal.Refusal
	switch {
	case w.refusing:
		return false
	case w.expiry.hasEnded():
		refused = tokencheck.Expired.With("a token that outlasts the upstream's first answer", "it expired")
	case w.isMisleadingChallenge(status):
		if refused = w.token.HandleUpstream401(w.r.Context()); refused == nil {
			refused = upstreamUnauthorized.With("an answer to a request with a good token", strconv.Itoa(status))
		}
	default:
		return false
	}
	for _, name := range [...]string{"WWW-Authenticate", "Content-Encoding", "Etag", "Trailer", message.SessionHeader} {
		w.Header().Del(name)
	}
	w.Refuse(refused)
	w.discardUpstream = true
	return true
}

// isMisleadingChallenge reports whether an answer from further in would start a login about something other than the
// client's token. A challenge that names a block's own metadata is the upstream's way to ask for a new one.
func (w *Writer) isMisleadingChallenge(status int) bool {
	if status != http.StatusUnauthorized && status != http.StatusForbidden || w.record.Identity == nil || w.token.Forwarded || w.hasLaterBlock {
		return false
	}
	named := resourceMetadataParam.FindAllStringSubmatch(strings.Join(w.Header().Values("WWW-Authenticate"), ", "), -1)
	for block := w; block != nil; block = block.earlier {
		if slices.ContainsFunc(named, func(found []string) bool { return weburl.SameResource(block.settings.Metadata, found[1]) }) {
			return false
		}
	}
	// A 403 that names no other resource may be about X-Auth-Scopes.
	return status == http.StatusUnauthorized || named != nil
}

var resourceMetadataParam = regexp.MustCompile(`(?i)\bresource_metadata\s*=\s*"?([^", ]+)`)
