package cors

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
)

// maxOriginLength bounds what is matched against patterns. A host has at most 253 bytes.
const maxOriginLength = 300

var (
	originSyntax = regexp.MustCompile(`^([a-z][a-z0-9+.-]*)://([a-z0-9_.*-]+|\[[0-9a-f:.]+\])(?::(\*|[1-9][0-9]{0,4}))?$`)
	defaultPorts = map[string]string{"http": "80", "https": "443"}
)

// originParts are those of an origin, or of a pattern. The scheme's default port is empty.
type originParts struct{ scheme, host, port string }

func splitOrigin(origin string) (p originParts, ok bool) {
	if len(origin) > maxOriginLength {
		return p, false
	}
	found := originSyntax.FindStringSubmatch(glob.LowerASCII(origin))
	if found == nil {
		return p, false
	}
	if p = (originParts{found[1], found[2], found[3]}); p.port == defaultPorts[p.scheme] {
		p.port = ""
	}
	return p, true
}

// originPattern is an origin with a * in its host or for its port. Each part is matched alone, so no * reaches into another.
type originPattern struct {
	originParts
	hostGlob glob.Pattern
}

func (p originPattern) matches(origin originParts) bool {
	return origin.scheme == p.scheme && (p.port == "*" || origin.port == p.port) && p.hostGlob.Matches(origin.host)
}

// parsePattern refuses one that anybody could get a matching host for. It only warns where a company gives out
// such hosts, since that may be meant, and since that part of the public suffix list changes with each release.
func parsePattern(text string) (_ originPattern, warning string, err error) {
	written, ok := splitOrigin(text)
	if !ok {
		return originPattern{}, "", errors.New("write a pattern as scheme://host[:port] in ASCII, with no path, and with * only in the host or as the whole port")
	}
	p := originPattern{written, glob.New(written.host)}
	if len(p.hostGlob) == 1 || defaultPorts[p.scheme] == "" { // an extension's or an editor's host is no domain
		return p, "", nil
	}
	// Only whole labels after the last * are the operator's: *example.com also matches badexample.com.
	_, domain, _ := strings.Cut(p.hostGlob[len(p.hostGlob)-1], ".")
	labels := strings.Split(domain, ".")
	suffix, icann := publicsuffix.PublicSuffix("x." + domain)
	switch public := len(suffix) >= len(domain); {
	case slices.Contains(labels, ""), strings.Trim(labels[len(labels)-1], "0123456789") == "", public && icann:
		return originPattern{}, "", errors.New("it would match hosts that are not yours; end it with a dot and your own domain, as in https://*.example.com, or admit every page with a lone *")
	case public && len(labels) > 1: // one label that is in no registry, such as localhost or internal, is private
		warning = fmt.Sprintf("allow_origins has %s, and anybody can get a host under %s; name your own hosts", text, domain)
	}
	return p, warning, nil
}

func (o *Origins) matchesPattern(sent string) bool {
	if len(o.patterns) == 0 || strings.Contains(sent, "*") {
		return false
	}
	origin, ok := splitOrigin(sent)
	return ok && slices.ContainsFunc(o.patterns, func(p originPattern) bool { return p.matches(origin) })
}
