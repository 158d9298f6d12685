// Package weburl checks and compares the http and https URLs that OAuth uses as names.
package weburl

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"net/url"
	"strings"
)

// MetadataPrefix is where a host keeps its resources' metadata (RFC 9728 section 3).
const MetadataPrefix = "/.well-known/oauth-protected-resource"

// Parse takes an absolute http or https URL with no credentials or fragment.
// Its errors don't repeat the URL, which may hold a secret.
func Parse(raw string) (*url.URL, error) {
	if strings.ContainsFunc(raw, func(r rune) bool { return r <= ' ' || r == 0x7f || strings.ContainsRune("\"\\<>", r) }) {
		return nil, errors.New("has a space, a quote or a like character; percent-encode it")
	}
	u, err := url.Parse(raw)
	switch {
	case err != nil, u.Scheme != "http" && u.Scheme != "https", u.Hostname() == "":
		return nil, errors.New("is not an absolute URL; write it as https://host/path")
	case u.User != nil:
		return nil, errors.New("holds a user name or password; remove it")
	case strings.Contains(raw, "#"):
		return nil, errors.New("has a fragment; remove the # and what follows")
	}
	return u, nil
}

// ParseIdentifier is Parse for the name of a resource or issuer, which has no query either.
func ParseIdentifier(raw string) (*url.URL, error) {
	u, err := Parse(raw)
	if err == nil && strings.Contains(raw, "?") {
		return nil, errors.New("has a query; remove the ? and what follows")
	}
	return u, err
}

// Origin returns u's origin as browsers write it: in lower case, with no default port.
func Origin(u *url.URL) string {
	host := strings.ToLower(u.Host)
	switch u.Scheme {
	case "http":
		host = strings.TrimSuffix(host, ":80")
	case "https":
		host = strings.TrimSuffix(host, ":443")
	}
	return u.Scheme + "://" + host
}

// SameResource reports whether other names the resource, ignoring the case of
// scheme and host, a default port and one final slash.
func SameResource(resource *url.URL, other string) bool {
	u, err := ParseIdentifier(other)
	return err == nil && Origin(u) == Origin(resource) &&
		strings.TrimSuffix(u.EscapedPath(), "/") == strings.TrimSuffix(resource.EscapedPath(), "/")
}

// MetadataURL returns the standard address of a resource's metadata.
func MetadataURL(resource *url.URL) string {
	return resource.Scheme + "://" + resource.Host + MetadataPath(resource)
}

// MetadataPath returns the path of that address, escaped.
func MetadataPath(resource *url.URL) string {
	if path := resource.EscapedPath(); path != "/" {
		return MetadataPrefix + path
	}
	return MetadataPrefix
}

// WithoutQuery returns a URL as it may be shown: its query may hold a secret.
func WithoutQuery(raw string) string {
	shown, _, _ := strings.Cut(raw, "?")
	return shown
}

// IsLoopback reports whether u names this machine.
func IsLoopback(u *url.URL) bool {
	host := strings.ToLower(u.Hostname())
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.IsLoopback()
	}
	return host == "localhost" || strings.HasSuffix(host, ".localhost")
}

// Unescape undoes percent-encoding. It leaves a stray % alone as servers do, where url.PathUnescape would give up.
func Unescape(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	decoded := make([]byte, 0, len(path))
	for i := 0; i < len(path); i++ {
		if path[i] == '%' && i+2 < len(path) {
			if longer, err := hex.AppendDecode(decoded, []byte(path[i+1:i+3])); err == nil {
				decoded, i = longer, i+2
				continue
			}
		}
		decoded = append(decoded, path[i])
	}
	return string(decoded)
}
