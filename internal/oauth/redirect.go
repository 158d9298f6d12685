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

// MaxURILength bounds a redirect URI, and a client ID that is a URL.
const MaxURILength = 512

var (
	// What is not here, browsers and url.Parse may read differently.
	uriSyntax  = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*:/[a-zA-Z0-9._~:/?@!$&'()*+,;=%\[\]-]*$`)
	hostSyntax = regexp.MustCompile(`^([a-zA-Z0-9_-]+(\.[a-zA-Z0-9_-]+)*|\[[0-9a-fA-F:]+\])(:[0-9]+)?$`)

	// A browser takes such a host for an IPv4 address, as it does 2130706433 and 0x7f.1.
	endsInNumber = regexp.MustCompile(`(?i)(^|\.)([0-9]+|0x[0-9a-f]*)$`)
)

// unsafeSchemes run code, read local data, or open another URL. So do those that begin with ms-.
var unsafeSchemes = []string{
	"about", "android-app", "blob", "chrome", "content", "data", "file", "filesystem", "ftp", "ftps", "gopher", "intent", "jar", "javascript",
	"ldap", "livescript", "mailto", "mhtml", "microsoft-edge", "res", "resource", "search", "search-ms", "sftp", "shell", "smb", "ssh", "telnet", "vbscript",
	"view-source", "ws", "wss",
}

// ParseRedirectURI takes only a URI that a code could safely go to, if the operator allows it. Its errors quote nothing.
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
	_, portErr := strconv.ParseUint("0"+u.Port(), 10, 16)
	_, addrErr := netip.ParseAddr(u.Hostname())
	switch web := u.Scheme == "http" || u.Scheme == "https"; {
	case slices.Contains(unsafeSchemes, u.Scheme), strings.HasPrefix(u.Scheme, "ms-"):
		return nil, errors.New("has a scheme that is never allowed")
	case u.User != nil:
		return nil, errors.New("has a user name")
	case (web || u.Host != "") && !hostSyntax.MatchString(u.Host), portErr != nil, web && addrErr != nil && endsInNumber.MatchString(u.Hostname()):
		return nil, errors.New("has no plain host and port")
	case u.Scheme == "http" && !IsLoopback(u):
		return nil, errors.New("is plain http, and not on 127.0.0.1, [::1] or localhost")
	case slices.ContainsFunc(strings.FieldsFunc(weburl.Unescape(u.Path), isSegmentSeparator), func(s string) bool { return s == "." || s == ".." }):
		return nil, errors.New("has a dot segment")
	case queryErr != nil, slices.ContainsFunc([]string{"code", "state", "iss", "error"}, query.Has):
		return nil, errors.New("has a query that is malformed, or has a parameter of the answer")
	}
	return u, nil
}

// isSegmentSeparator has all that some server ends a path's segment at.
func isSegmentSeparator(r rune) bool { return r == '/' || r == '\\' || r == ';' }

// IsLoopback reports whether a redirect URI is a native app's (RFC 8252 section 7.3).
func IsLoopback(u *url.URL) bool {
	return (u.Scheme == "http" || u.Scheme == "https") && slices.Contains([]string{"127.0.0.1", "::1", "localhost"}, u.Hostname())
}

// MatchesRedirectURI reports whether uri is one of a client's: exactly, but for the port on loopback, which an app picks at each login.
func MatchesRedirectURI(registered []string, uri string) bool {
	wanted := withoutLoopbackPort(uri)
	return slices.ContainsFunc(registered, func(known string) bool { return withoutLoopbackPort(known) == wanted })
}

func withoutLoopbackPort(uri string) string {
	u, err := ParseRedirectURI(uri)
	if err != nil || !IsLoopback(u) || u.Port() == "" {
		return uri
	}
	return strings.Replace(uri, u.Host, strings.TrimSuffix(u.Host, ":"+u.Port()), 1)
}

// AuthorizationResponseURL returns where to send the browser: the redirect URI as it is, with the answer, iss (RFC 9207) and any state.
func AuthorizationResponseURL(uri, issuer, state string, params url.Values) string {
	if params.Set("iss", issuer); state != "" {
		params.Set("state", state)
	}
	separator := "?"
	if strings.Contains(uri, "?") {
		separator = "&"
	}
	// Not every client takes + for a space.
	return uri + separator + strings.ReplaceAll(params.Encode(), "+", "%20")
}
