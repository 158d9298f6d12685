package reply

import (
	"net/http"
	"regexp"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/tokencheck"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// overrule answers in the next handler's place, if a status would mislead the client.
func (w *Writer) overrule(status int) bool {
	var no *refusal.Refusal
	switch {
	case w.own:
		return false
	case w.expiry.hasEnded():
		no = tokencheck.Expired.With("a token that outlasts the upstream's first answer", "it expired")
	case status == http.StatusUnauthorized && w.loginCannotHelp():
		no = upstreamUnauthorized.With("an answer to a request with a good token", "401")
		w.token.Refused()
	default:
		return false
	}
	for _, name := range [...]string{"WWW-Authenticate", "Content-Encoding", "Etag", "Trailer", message.SessionHeader} {
		w.Header().Del(name)
	}
	w.Refuse(no)
	w.dropped = true
	return true
}

// loginCannotHelp reports whether a 401 from further in is about something other than the client's token.
// One that names a block's own metadata is the upstream's way to ask for a new login.
func (w *Writer) loginCannotHelp() bool {
	if w.record.Who == nil || w.token.Forwarded || w.overtaken {
		return false
	}
	challenge := strings.Join(w.Header().Values("WWW-Authenticate"), ", ")
	for block := w; block != nil; block = block.earlier {
		for _, named := range namedMetadata.FindAllStringSubmatch(challenge, -1) {
			if weburl.SameResource(block.settings.Metadata, named[1]) {
				return false
			}
		}
	}
	return true
}

var namedMetadata = regexp.MustCompile(`(?i)\bresource_metadata\s*=\s*"?([^", ]+)`)
