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

// maxOriginLength limits the text that is matched against patterns. A host has at most 253 bytes.
const maxOriginLength = 300

// originSyntax captures the scheme, host and port of an origin or a pattern in lower case.
var originSyntax = regexp.MustCompile(`^([a-z][a-z0-9+.-]*)://([a-z0-9_.*-]+|\[[0-9a-f:.]+\])(?::(\*|[1-9][0-9]{0,4}))?$`)

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// originParts is an origin or a pattern, split up and in lower case.
type originParts struct {
	scheme string
	host   string
	// port is empty for the scheme's default port.
	port string
}

// splitOrigin splits an origin or a pattern into its parts. It returns false if the text is too
// long, or is not scheme://host[:port] in ASCII.
func splitOrigin(origin string) (originParts, bool) {
	if len(origin) > maxOriginLength {
		return originParts{}, false
	}
	match := originSyntax.FindStringSubmatch(glob.LowerASCII(origin))
	if match == nil {
		return originParts{}, false
	}

	parts := originParts{scheme: match[1], host: match[2], port: match[3]}
	if parts.port == defaultPorts[parts.scheme] {
		parts.port = ""
	}
	return parts, true
}

// originPattern is an origin with a * in its host, or as its port. Each part is matched separately,
// so that a * can never match across parts.
type originPattern struct {
	originParts
	hostGlob glob.Pattern
}

func (p originPattern) matches(origin originParts) bool {
	portMatches := p.port == "*" || origin.port == p.port
	return origin.scheme == p.scheme && portMatches && p.hostGlob.Matches(origin.host)
}

// parsePattern parses a value of allow_origins that contains a *. It returns an error if the value
// is malformed. For http and https, it also returns an error or a warning if anyone could get a
// host that matches. Under other schemes, any host pattern is accepted.
func parsePattern(text string) (pattern originPattern, warning string, err error) {
	parts, ok := splitOrigin(text)
	if !ok {
		return originPattern{}, "", errors.New(
			"write a pattern as scheme://host[:port] in ASCII, with no path, and with * only in the host or as the whole port")
	}
	pattern = originPattern{originParts: parts, hostGlob: glob.New(parts.host)}

	// Under other schemes than http and https, as in an editor or a browser extension, the host is
	// not a domain name.
	isWebScheme := defaultPorts[parts.scheme] != ""
	if !isWebScheme || !strings.Contains(parts.host, "*") {
		return pattern, "", nil
	}

	warning, err = checkWildcardHost(text, parts.host)
	if err != nil {
		return originPattern{}, "", err
	}
	return pattern, warning, nil
}

// checkWildcardHost returns an error if anyone could register a domain that matches host, which
// contains a *, or if host ends like an IP address or in an empty label. patternText is the whole
// pattern, for the warning.
//
// It only warns if the host is under a domain where a company hands out subdomains, such as
// github.io. That may be intended, and that part of the Public Suffix List changes with each release.
func checkWildcardHost(patternText, host string) (warning string, err error) {
	// The operator controls only the whole labels after the last *. For example, *example.com
	// also matches badexample.com.
	afterWildcard := host[strings.LastIndexByte(host, '*')+1:]
	_, domain, _ := strings.Cut(afterWildcard, ".")
	labels := strings.Split(domain, ".")

	hasEmptyLabel := slices.Contains(labels, "")
	looksLikeIPAddress := strings.Trim(labels[len(labels)-1], "0123456789") == ""
	suffix, isICANN := publicsuffix.PublicSuffix("x." + domain)
	isPublicSuffix := len(suffix) >= len(domain)

	if hasEmptyLabel || looksLikeIPAddress || (isPublicSuffix && isICANN) {
		return "", errors.New(
			"this pattern would match hosts that are not yours; end it with a dot and your own domain, as in https://*.example.com, or allow every page with a lone *")
	}
	// A single label that ICANN does not manage, such as localhost or internal, is private.
	if isPublicSuffix && len(labels) > 1 {
		warning = fmt.Sprintf("allow_origins has %s, and anybody can get a host under %s; list your own hosts instead",
			patternText, domain)
	}
	return warning, nil
}

// matchesPattern reports whether a request's Origin matches any pattern in allow_origins. An origin
// that itself contains a * never does.
func (o *Origins) matchesPattern(origin string) bool {
	if len(o.patterns) == 0 || strings.Contains(origin, "*") {
		return false
	}
	parts, ok := splitOrigin(origin)
	return ok && slices.ContainsFunc(o.patterns, func(p originPattern) bool { return p.matches(parts) })
}
