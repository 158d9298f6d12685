package policy

import (
	"path"
	"regexp"
	"slices"
	"strings"

	whatwg "github.com/nlnwa/whatwg-url/url"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// schemePattern allows for the characters that the WHATWG parser drops.
var schemePattern = regexp.MustCompile(`^[\x00- ]*[A-Za-z][A-Za-z0-9+.\t\r\n-]*:`)

// uriVariants returns each way in which a server may read a URI: as sent, as the
// WHATWG parser writes it, each of those without fragment and query, and each
// of those as a file system sees it. ok is false where there is no telling what
// a server makes of it: it has a scheme but can't be parsed, or it encodes a NUL.
func uriVariants(uri string) (all []string, ok bool) {
	forms, ok := sentAndNormalized(uri)
	for _, form := range forms {
		unfragmented, _, _ := strings.Cut(form, "#")
		bare, _, _ := strings.Cut(unfragmented, "?")
		all = appendDecoded(appendDecoded(appendUnique(all, form, unfragmented, bare), unfragmented), bare)
		ok = ok && !strings.Contains(form, "%00")
	}
	return all, ok
}

// patternVariants is spellings for a pattern, whose query is part of what it asks.
func patternVariants(pattern string) []string {
	var all []string
	forms, _ := sentAndNormalized(pattern)
	for _, form := range forms {
		all = appendDecoded(appendUnique(all, form), form)
	}
	return all
}

// looseURIVariants returns a URI as careless servers read it: without its final slash, and a file's without its host.
func looseURIVariants(uri string) []string {
	forms := []string{uri}
	if rest, isFile := strings.CutPrefix(uri, "file://"); isFile {
		if slash := strings.IndexByte(rest, '/'); slash > 0 {
			forms = append(forms, "file://"+rest[slash:])
		}
	}
	for _, form := range forms {
		if trimmed, had := strings.CutSuffix(form, "/"); had {
			forms = append(forms, trimmed)
		}
	}
	return forms[1:]
}

// The WHATWG parser's time is quadratic in the length of a URI's user and host, and in the number of its slashes.
const maxAuthorityLength, maxSlashes = 300, 300

// authorityPattern finds the user, host and port as that parser does: the special schemes need no slashes before them.
var authorityPattern = regexp.MustCompile(`^[\x00- ]*(?i:(?:https?|wss?|ftp):[/\\]*|file:[/\\]{2}|[a-z][a-z0-9+.-]*://)([^/?#]*)`)

var tabAndNewlineRemover = strings.NewReplacer("\t", "", "\r", "", "\n", "")

func sentAndNormalized(uri string) (forms []string, ok bool) {
	if len(uri) > maxAuthorityLength {
		found := authorityPattern.FindStringSubmatch(tabAndNewlineRemover.Replace(uri))
		if found != nil && len(found[1]) > maxAuthorityLength || strings.Count(uri, "/")+strings.Count(uri, `\`) > maxSlashes {
			return []string{uri}, false
		}
	}
	parsed, err := whatwg.Parse(uri)
	if err != nil {
		return []string{uri}, !schemePattern.MatchString(uri)
	}
	return appendUnique([]string{uri}, parsed.Href(false)), true
}

// appendDecoded adds a URI decoded, and without dot segments or doubled slashes.
// A backslash parts segments on Windows and not elsewhere, so it is read both ways.
func appendDecoded(all []string, uri string) []string {
	bare, _, _ := strings.Cut(uri, "?")
	start := len(schemePattern.FindString(bare))
	if strings.HasPrefix(bare[start:], "//") {
		host, _, _ := strings.Cut(bare[start+2:], "/")
		start += 2 + len(host)
	}
	head, name, query := weburl.Unescape(bare[:start]), weburl.Unescape(bare[start:]), weburl.Unescape(uri[len(bare):])
	return appendUnique(all, head+cleanPath(name)+query, head+cleanPath(strings.ReplaceAll(name, `\`, "/"))+query)
}

// cleanPath is path.Clean, but keeps the final slash of a folder.
func cleanPath(name string) string {
	if name == "" {
		return ""
	}
	clean := path.Clean(name)
	if last := name[strings.LastIndexByte(name, '/')+1:]; clean != "/" && (last == "" || last == "." || last == "..") {
		clean += "/"
	}
	return clean
}

func appendUnique[T comparable](list []T, items ...T) []T {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}
