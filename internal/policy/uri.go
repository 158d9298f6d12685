package policy

import (
	"encoding/hex"
	"path"
	"regexp"
	"slices"
	"strings"

	whatwg "github.com/nlnwa/whatwg-url/url"
)

// hasScheme allows for the characters that the WHATWG parser drops.
var hasScheme = regexp.MustCompile(`^[\x00- ]*[A-Za-z][A-Za-z0-9+.\t\r\n-]*:`)

// spellings returns each way in which a server may read a URI: as sent, as the
// WHATWG parser writes it, each of those without fragment and query, and each
// of those decoded and without dot segments. ok is false for a URI with a
// scheme that does not parse, since there is no telling what a server makes of it.
func spellings(uri string) (all []string, ok bool) {
	forms, ok := written(uri)
	for _, form := range forms {
		unfragmented, _, _ := strings.Cut(form, "#")
		bare, query, queried := strings.Cut(unfragmented, "?")
		all = appendNew(all, form, unfragmented, bare, resolved(bare))
		if queried {
			all = appendNew(all, resolved(bare)+"?"+decoded(query))
		}
	}
	return all, ok
}

// patternSpellings is spellings for a pattern, whose query is part of what it asks.
func patternSpellings(pattern string) []string {
	var all []string
	forms, _ := written(pattern)
	for _, form := range forms {
		if bare, query, queried := strings.Cut(form, "?"); queried {
			all = appendNew(all, form, resolved(bare)+"?"+decoded(query))
		} else {
			all = appendNew(all, form, resolved(form))
		}
	}
	return all
}

func written(uri string) (forms []string, ok bool) {
	parsed, err := whatwg.Parse(uri)
	if err != nil {
		return []string{uri}, !hasScheme.MatchString(uri)
	}
	return appendNew([]string{uri}, parsed.Href(false)), true
}

// resolved returns a URI as a file system sees it: decoded, with \ as /, and
// without dot segments or doubled slashes.
func resolved(uri string) string {
	start := len(hasScheme.FindString(uri))
	if strings.HasPrefix(uri[start:], "//") {
		authority, _, _ := strings.Cut(uri[start+2:], "/")
		start += 2 + len(authority)
	}
	head, rest := decoded(uri[:start]), strings.ReplaceAll(decoded(uri[start:]), `\`, "/")
	if rest == "" {
		return head
	}
	clean := path.Clean(rest)
	if last := rest[strings.LastIndexByte(rest, '/')+1:]; clean != "/" && (last == "" || last == "." || last == "..") {
		clean += "/"
	}
	return head + clean
}

// decoded undoes percent-encoding, and leaves a stray % alone as servers do.
func decoded(s string) string {
	if !strings.Contains(s, "%") {
		return s
	}
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		if s[i] == '%' && i+2 < len(s) {
			if longer, err := hex.AppendDecode(out, []byte(s[i+1:i+3])); err == nil {
				out, i = longer, i+2
				continue
			}
		}
		out = append(out, s[i])
	}
	return string(out)
}

func appendNew[T comparable](list []T, items ...T) []T {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}
