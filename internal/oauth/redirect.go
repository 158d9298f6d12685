package oauth

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// MaxURILength is the limit, in bytes, on a redirect URI and on a client ID that is a URL.
const MaxURILength = 512

var (
	// uriSyntax and hostSyntax match only a conservative subset of URIs, because browsers and
	// url.Parse may disagree about anything else.
	uriSyntax  = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*:/[a-zA-Z0-9._~:/?@!$&'()*+,;=%\[\]-]*$`)
	hostSyntax = regexp.MustCompile(`^([a-zA-Z0-9_-]+(\.[a-zA-Z0-9_-]+)*|\[[0-9a-fA-F:]+\])(:[0-9]+)?$`)

	// endsInNumber matches a host that browsers treat as an IPv4 address, such as 2130706433 or
	// 0x7f.1.
	endsInNumber = regexp.MustCompile(`(?i)(^|\.)([0-9]+|0x[0-9a-f]*)$`)
)

// unsafeSchemes lists the URI schemes that run code, read local data, or open another URL. Schemes
// that begin with "ms-" are refused for the same reason.
var unsafeSchemes = []string{
	"about", "android-app", "blob", "chrome", "content", "data", "file", "filesystem", "ftp", "ftps", "gopher",
	"intent", "jar", "javascript", "ldap", "livescript", "mailto", "mhtml", "microsoft-edge", "res", "resource",
	"search", "search-ms", "sftp", "shell", "smb", "ssh", "telnet", "vbscript", "view-source", "ws", "wss",
}

// responseParams lists the parameters of an authorization response that a redirect URI's own query
// must not contain, since the client would then receive them twice.
var responseParams = []string{"code", "state", "iss", "error"}

// ParseRedirectURI parses a redirect URI, and accepts it only if an authorization code could safely
// be sent there. The scheme may be https, http on loopback, or any other that unsafeSchemes does
// not rule out, such as an app's own. Whether the operator allows the URI is for the caller to
// check. An error's text has no subject ("has a fragment"), so that the caller can name one, and
// quotes nothing from raw.
func ParseRedirectURI(raw string) (*url.URL, error) {
	if len(raw) > MaxURILength {
		return nil, fmt.Errorf("is longer than %d bytes", MaxURILength)
	}
	if strings.Contains(raw, "#") {
		return nil, errors.New("has a fragment")
	}
	u, err := url.Parse(raw)
	if err != nil || !uriSyntax.MatchString(raw) {
		return nil, errors.New("is not an absolute URI in plain ASCII")
	}

	query, queryErr := url.ParseQuery(u.RawQuery)
	switch {
	case slices.Contains(unsafeSchemes, u.Scheme), strings.HasPrefix(u.Scheme, "ms-"):
		return nil, errors.New("has a scheme that is never allowed")
	case u.User != nil:
		return nil, errors.New("has a user name")
	case !hasUnambiguousHost(u):
		return nil, errors.New("has an invalid or ambiguous host or port")
	case u.Scheme == "http" && !IsLoopback(u):
		return nil, errors.New("is plain http, and not on 127.0.0.1, [::1] or localhost")
	case hasDotSegment(u.Path):
		return nil, errors.New("has a dot segment")
	case queryErr != nil, slices.ContainsFunc(responseParams, query.Has):
		return nil, errors.New("has a query that is malformed, or has a code, state, iss or error parameter")
	}
	return u, nil
}

// hasUnambiguousHost reports whether u has a valid host and port that a browser reads as url.Parse
// does. A URI with an app's own scheme, such as com.example.app:/callback, needs no host.
func hasUnambiguousHost(u *url.URL) bool {
	isWeb := u.Scheme == "http" || u.Scheme == "https"
	if (isWeb || u.Host != "") && !hostSyntax.MatchString(u.Host) {
		return false
	}
	// The leading zero makes an absent port valid.
	if _, err := strconv.ParseUint("0"+u.Port(), 10, 16); err != nil {
		return false
	}

	_, addrErr := netip.ParseAddr(u.Hostname())
	isDisguisedIPv4 := isWeb && addrErr != nil && endsInNumber.MatchString(u.Hostname())
	return !isDisguisedIPv4
}

// hasDotSegment reports whether some server could find a "." or ".." segment in a decoded path,
// even by decoding the path a second time.
func hasDotSegment(path string) bool {
	segments := strings.FieldsFunc(weburl.Unescape(path), isSegmentSeparator)
	return slices.Contains(segments, ".") || slices.Contains(segments, "..")
}

// isSegmentSeparator reports whether some server treats r as the end of a path segment.
func isSegmentSeparator(r rune) bool { return r == '/' || r == '\\' || r == ';' }

// IsLoopback reports whether u is an http or https URI on 127.0.0.1, [::1] or localhost, as native
// apps use for their redirect URIs (RFC 8252 section 7.3).
func IsLoopback(u *url.URL) bool {
	isWeb := u.Scheme == "http" || u.Scheme == "https"
	return isWeb && slices.Contains([]string{"127.0.0.1", "::1", "localhost"}, u.Hostname())
}

// MatchesRedirectURI reports whether uri is one of a client's registered redirect URIs. The match is
// exact, except that the port of a loopback URI may differ, because a native app picks a port at
// each login (RFC 8252 section 7.3).
func MatchesRedirectURI(registered []string, uri string) bool {
	wanted := withoutLoopbackPort(uri)
	return slices.ContainsFunc(registered, func(known string) bool { return withoutLoopbackPort(known) == wanted })
}

// withoutLoopbackPort removes the port from a valid loopback redirect URI. It returns any other URI
// unchanged.
func withoutLoopbackPort(uri string) string {
	u, err := ParseRedirectURI(uri)
	if err != nil || !IsLoopback(u) || u.Port() == "" {
		return uri
	}
	hostWithoutPort := strings.TrimSuffix(u.Host, ":"+u.Port())
	return strings.Replace(uri, u.Host, hostWithoutPort, 1)
}

// AuthorizationResponseURL returns the URL to which the browser is sent at the end of an
// authorization request: the unchanged redirect URI, followed by params, iss (RFC 9207), and state
// unless it is empty. It adds iss and state to params in place.
func AuthorizationResponseURL(redirectURI, issuer, state string, params url.Values) string {
	params.Set("iss", issuer)
	if state != "" {
		params.Set("state", state)
	}

	separator := "?"
	if strings.Contains(redirectURI, "?") {
		separator = "&"
	}
	// Not every client decodes "+" as a space.
	return redirectURI + separator + strings.ReplaceAll(params.Encode(), "+", "%20")
}
