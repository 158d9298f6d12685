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
// of those as a file system sees it. ok is false where there is no telling what
// a server makes of it: it has a scheme but does not parse, or it encodes a NUL.
func spellings(uri string) (all []string, ok bool) {
	forms, ok := written(uri)
	for _, form := range forms {
		unfragmented, _, _ := strings.Cut(form, "#")
		bare, _, _ := strings.Cut(unfragmented, "?")
		all = appendResolved(appendResolved(appendNew(all, form, unfragmented, bare), unfragmented), bare)
		ok = ok && !strings.Contains(form, "%00")
	}
	return all, ok
}

// patternSpellings is spellings for a pattern, whose query is part of what it asks.
func patternSpellings(pattern string) []string {
	var all []string
	forms, _ := written(pattern)
	for _, form := range forms {
		all = appendResolved(appendNew(all, form), form)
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

// appendResolved adds a URI decoded, and without dot segments or doubled slashes.
// A backslash parts segments on Windows and not elsewhere, so it is read both ways.
func appendResolved(all []string, uri string) []string {
	bare, _, _ := strings.Cut(uri, "?")
	start := len(hasScheme.FindString(bare))
	if strings.HasPrefix(bare[start:], "//") {
		authority, _, _ := strings.Cut(bare[start+2:], "/")
		start += 2 + len(authority)
	}
	head, name, query := decoded(bare[:start]), decoded(bare[start:]), decoded(uri[len(bare):])
	return appendNew(all, head+cleaned(name)+query, head+cleaned(strings.ReplaceAll(name, `\`, "/"))+query)
}

// cleaned is path.Clean, but keeps the final slash of a folder.
func cleaned(name string) string {
	if name == "" {
		return ""
	}
	clean := path.Clean(name)
	if last := name[strings.LastIndexByte(name, '/')+1:]; clean != "/" && (last == "" || last == "." || last == "..") {
		clean += "/"
	}
	return clean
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
