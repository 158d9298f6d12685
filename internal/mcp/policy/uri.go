package policy

import (
	"path"
	"regexp"
	"slices"
	"strings"

	whatwg "github.com/nlnwa/whatwg-url/url"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// These limits cap the time that the WHATWG URL parser takes, which is quadratic in the length of
// a URI's user and host, and in the number of its slashes.
const (
	maxAuthorityLength = 300
	maxSlashes         = 300
)

var (
	// schemePattern matches a URI up to the colon after its scheme. It allows the characters that
	// the WHATWG parser drops: leading spaces and control characters, tabs and line breaks.
	schemePattern = regexp.MustCompile(`^[\x00- ]*[A-Za-z][A-Za-z0-9+.\t\r\n-]*:`)

	// authorityPattern captures a URI's user, host and port as the WHATWG parser finds them. After
	// a special scheme such as https, that parser needs no slashes before them.
	authorityPattern = regexp.MustCompile(`^[\x00- ]*(?i:(?:https?|wss?|ftp):[/\\]*|file:[/\\]{2}|[a-z][a-z0-9+.-]*://)([^/?#]*)`)

	tabAndNewlineRemover = strings.NewReplacer("\t", "", "\r", "", "\n", "")
)

// uriVariants returns each form in which a server may interpret a URI, so that no form can bypass
// a rule:
//
//   - the URI as it was sent, and as the WHATWG URL parser normalizes it;
//   - each of those without its fragment, and without its query;
//   - each of those decoded and cleaned, as a file system would see it.
//
// isSafe is false if a server's interpretation can't be predicted, because the URI has a scheme
// but can't be parsed, is too expensive to parse, or contains an encoded NUL.
func uriVariants(uri string) (variants []string, isSafe bool) {
	forms, isSafe := sentAndNormalized(uri)
	for _, form := range forms {
		withoutFragment, _, _ := strings.Cut(form, "#")
		withoutQuery, _, _ := strings.Cut(withoutFragment, "?")

		variants = appendUnique(variants, form, withoutFragment, withoutQuery)
		variants = appendDecoded(variants, withoutFragment)
		variants = appendDecoded(variants, withoutQuery)
		if strings.Contains(form, "%00") {
			isSafe = false
		}
	}
	return variants, isSafe
}

// patternVariants is like uriVariants, but for a rule's pattern. It never removes the query or the
// fragment, because they are part of what the pattern requires.
func patternVariants(pattern string) []string {
	var variants []string
	forms, _ := sentAndNormalized(pattern)
	for _, form := range forms {
		variants = appendUnique(variants, form)
		variants = appendDecoded(variants, form)
	}
	return variants
}

// looseURIVariants returns the other forms in which a lax server may interpret a URI: without its
// final slash and, for a file URI, without its host. The result does not include uri itself.
func looseURIVariants(uri string) []string {
	forms := []string{uri}
	if hostAndPath, isFile := strings.CutPrefix(uri, "file://"); isFile {
		if pathStart := strings.IndexByte(hostAndPath, '/'); pathStart > 0 {
			forms = append(forms, "file://"+hostAndPath[pathStart:])
		}
	}
	for _, form := range forms {
		if trimmed, hadSlash := strings.CutSuffix(form, "/"); hadSlash {
			forms = append(forms, trimmed)
		}
	}
	return forms[1:]
}

// sentAndNormalized returns uri, followed by the WHATWG URL parser's form of it if that differs.
// isSafe is false if uri is too expensive to parse, or has a scheme but does not parse. Text
// without a scheme is a plain name, and is safe.
func sentAndNormalized(uri string) (forms []string, isSafe bool) {
	if isTooExpensiveToParse(uri) {
		return []string{uri}, false
	}

	parsed, err := whatwg.Parse(uri)
	if err != nil {
		return []string{uri}, !schemePattern.MatchString(uri)
	}
	return appendUnique([]string{uri}, parsed.Href(false)), true
}

// isTooExpensiveToParse reports whether uri exceeds maxAuthorityLength or maxSlashes.
func isTooExpensiveToParse(uri string) bool {
	if len(uri) <= min(maxAuthorityLength, maxSlashes) {
		return false
	}

	match := authorityPattern.FindStringSubmatch(tabAndNewlineRemover.Replace(uri))
	if match != nil && len(match[1]) > maxAuthorityLength {
		return true
	}
	return strings.Count(uri, "/")+strings.Count(uri, `\`) > maxSlashes
}

// appendDecoded appends uri to variants with its percent-escapes decoded, and its path cleaned of
// dot segments and doubled slashes. A backslash separates path segments on Windows but not
// elsewhere, so both interpretations are appended.
func appendDecoded(variants []string, uri string) []string {
	withoutQuery, _, _ := strings.Cut(uri, "?")
	pathStart := len(schemePattern.FindString(withoutQuery))
	if afterSlashes, hasAuthority := strings.CutPrefix(withoutQuery[pathStart:], "//"); hasAuthority {
		authority, _, _ := strings.Cut(afterSlashes, "/")
		pathStart += len("//") + len(authority)
	}

	schemeAndAuthority := weburl.Unescape(withoutQuery[:pathStart])
	unixPath := weburl.Unescape(withoutQuery[pathStart:])
	windowsPath := strings.ReplaceAll(unixPath, `\`, "/")
	query := weburl.Unescape(uri[len(withoutQuery):])
	return appendUnique(variants,
		schemeAndAuthority+cleanPath(unixPath)+query,
		schemeAndAuthority+cleanPath(windowsPath)+query,
	)
}

// cleanPath is like path.Clean, but an empty path stays empty, and the path of a directory keeps
// or gains a final slash.
func cleanPath(uriPath string) string {
	if uriPath == "" {
		return ""
	}

	cleaned := path.Clean(uriPath)
	lastSegment := uriPath[strings.LastIndexByte(uriPath, '/')+1:]
	isDirectory := lastSegment == "" || lastSegment == "." || lastSegment == ".."
	if isDirectory && cleaned != "/" {
		cleaned += "/"
	}
	return cleaned
}

// appendUnique appends each item that list does not contain yet.
func appendUnique[T comparable](list []T, items ...T) []T {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}
