package diagnose

import (
	"fmt"
	"slices"
	"strings"
)

// commonMCPPaths returns the other paths at which MCP servers commonly answer: at most seven.
func commonMCPPaths(path string) []string {
	bare := strings.TrimSuffix(path, "/")
	paths := []string{bare, bare + "/"}
	for _, base := range [...]string{"", bare[:max(0, strings.LastIndex(bare, "/"))], bare} {
		paths = append(paths, base+"/sse", base+"/messages")
	}
	return distinctOtherPaths(paths, path)
}

// bypassPaths returns paths that a guard may take for another place, and a server for this one: at most twenty.
func bypassPaths(path string) []string {
	rest := strings.TrimLeft(path, "/")
	own, bare := "/"+rest, strings.TrimSuffix("/"+rest, "/")
	climb := func(step string) string {
		return bare + "/" + strings.Repeat(step, max(1, strings.Count(bare, "/"))) + "x"
	}
	first, _, _ := strings.Cut(rest, "/")
	return distinctOtherPaths([]string{
		// Out of the guard's reach, for a server that is mounted on a prefix, or takes every path.
		bare + "/../x", climb("../"), climb("%2e%2e/"), climb("..%2f"), climb("..;/"), climb(`..\`),
		// In from outside it, for a server that resolves what the guard did not. Servlet containers resolve "..;".
		"/." + own, "/" + own, "/x/.." + own, "/x/%2e%2e" + own, "/x/..%2f" + rest, "/x/..;" + own,
		// JavaScript's new URL() takes a backslash for a slash, two slashes for a host, and %2f for neither.
		`/x\..\` + rest, "//x.invalid" + own, `/\x.invalid` + own, "/x%2fx/.." + own,
		// The same segments in other words.
		own + ";x", "/" + first + ";x" + rest[len(first):], withOtherCase(own), withEncodedLetter(own),
	}, path)
}

// distinctOtherPaths sorts paths, and leaves out repeats, the root and own.
func distinctOtherPaths(paths []string, own string) []string {
	slices.Sort(paths)
	return slices.DeleteFunc(slices.Compact(paths), func(p string) bool { return p == own || p == "" || p == "/" })
}

func withOtherCase(path string) string {
	if upper := strings.ToUpper(path); upper != path {
		return upper
	}
	return strings.ToLower(path)
}

// withEncodedLetter percent-encodes the first character that is neither a slash nor encoded already.
func withEncodedLetter(path string) string {
	for i := 0; i < len(path); i++ {
		switch path[i] {
		case '/':
		case '%':
			i += 2
		default:
			return fmt.Sprintf("%s%%%02x%s", path[:i], path[i], path[i+1:])
		}
	}
	return path
}
