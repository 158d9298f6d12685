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

// maxOrigin bounds what is matched against patterns. A host has at most 253 bytes.
const maxOrigin = 300

var (
	originParts  = regexp.MustCompile(`^([a-z][a-z0-9+.-]*)://([a-z0-9_.*-]+|\[[0-9a-f:.]+\])(?::(\*|[1-9][0-9]{0,4}))?$`)
	defaultPorts = map[string]string{"http": "80", "https": "443"}
)

// parts are those of an origin, or of a pattern. The scheme's default port is empty.
type parts struct{ scheme, host, port string }

func split(origin string) (p parts, ok bool) {
	if len(origin) > maxOrigin {
		return p, false
	}
	found := originParts.FindStringSubmatch(glob.LowerASCII(origin))
	if found == nil {
		return p, false
	}
	if p = (parts{found[1], found[2], found[3]}); p.port == defaultPorts[p.scheme] {
		p.port = ""
	}
	return p, true
}

// pattern is an origin with a * in its host or for its port. Each part is matched alone, so no * reaches into another.
type pattern struct {
	parts
	hosts glob.Pattern
}

func (p pattern) matches(origin parts) bool {
	return origin.scheme == p.scheme && (p.port == "*" || origin.port == p.port) && p.hosts.Matches(origin.host)
}

// newPattern refuses one that anybody could get a matching host for. It only warns where a company gives out
// such hosts, since that may be meant, and since that part of the public suffix list changes with each release.
func newPattern(text string) (_ pattern, warning string, err error) {
	written, ok := split(text)
	if !ok {
		return pattern{}, "", errors.New("write a pattern as scheme://host[:port] in ASCII, with no path, and with * only in the host or as the whole port")
	}
	p := pattern{written, glob.New(written.host)}
	if len(p.hosts) == 1 || defaultPorts[p.scheme] == "" { // an extension's or an editor's host is no domain
		return p, "", nil
	}
	// Only whole labels after the last * are the operator's: *example.com also matches badexample.com.
	_, domain, _ := strings.Cut(p.hosts[len(p.hosts)-1], ".")
	labels := strings.Split(domain, ".")
	suffix, icann := publicsuffix.PublicSuffix("x." + domain)
	switch public := len(suffix) >= len(domain); {
	case slices.Contains(labels, ""), strings.Trim(labels[len(labels)-1], "0123456789") == "", public && icann:
		return pattern{}, "", errors.New("it would match hosts that are not yours; end it with a dot and your own domain, as in https://*.example.com, or admit every page with a lone *")
	case public && len(labels) > 1: // one label that is in no registry, such as localhost or internal, is private
		warning = fmt.Sprintf("allow_origins has %s, and anybody can get a host under %s; name your own hosts", text, domain)
	}
	return p, warning, nil
}

func (o *Origins) matchesPattern(sent string) bool {
	if len(o.patterns) == 0 || strings.Contains(sent, "*") {
		return false
	}
	origin, ok := split(sent)
	return ok && slices.ContainsFunc(o.patterns, func(p pattern) bool { return p.matches(origin) })
}
