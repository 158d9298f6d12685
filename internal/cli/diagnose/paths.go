package diagnose

import (
	"fmt"
	"slices"
	"strings"
)

// commonMCPPaths returns up to seven other paths at which the MCP server at path may also respond:
// path with or without a final slash, and /sse and /messages at the root, beside path and below it.
func commonMCPPaths(path string) []string {
	trimmed := strings.TrimSuffix(path, "/")
	parent := trimmed[:max(0, strings.LastIndex(trimmed, "/"))]

	paths := []string{trimmed, trimmed + "/"}
	for _, base := range [...]string{"", parent, trimmed} {
		paths = append(paths, base+"/sse", base+"/messages")
	}
	return distinctOtherPaths(paths, path)
}

// bypassPaths returns up to twenty variants of an escaped path that could bypass authentication: a
// proxy's matcher may treat them as another path, while the MCP server treats them as this one.
func bypassPaths(path string) []string {
	relative := strings.TrimLeft(path, "/")
	absolute := "/" + relative
	trimmed := strings.TrimSuffix(absolute, "/")
	firstSegment, _, _ := strings.Cut(relative, "/")

	// climbToRoot appends one way of writing "../" often enough to reach the root, and then "x".
	climbToRoot := func(parentSegment string) string {
		depth := max(1, strings.Count(trimmed, "/"))
		return trimmed + "/" + strings.Repeat(parentSegment, depth) + "x"
	}

	return distinctOtherPaths([]string{
		// These leave the protected path once they are cleaned. They reach a server that is mounted
		// on a prefix, or that accepts every path.
		trimmed + "/../x",
		climbToRoot("../"),
		climbToRoot("%2e%2e/"),
		climbToRoot("..%2f"),
		climbToRoot("..;/"),
		climbToRoot(`..\`),

		// These become the protected path once they are cleaned. They reach a server that cleans
		// what the proxy did not. Servlet containers resolve "..;".
		"/." + absolute,
		"/" + absolute,
		"/x/.." + absolute,
		"/x/%2e%2e" + absolute,
		"/x/..%2f" + relative,
		"/x/..;" + absolute,

		// JavaScript's new URL() treats a backslash as a slash, two leading slashes as the start of
		// a host, and %2f as an ordinary character.
		`/x\..\` + relative,
		"//x.invalid" + absolute,
		`/\x.invalid` + absolute,
		"/x%2fx/.." + absolute,

		// These have the same segments, with a path parameter, in another case, or percent-encoded.
		absolute + ";x",
		"/" + firstSegment + ";x" + relative[len(firstSegment):],
		withOtherCase(absolute),
		withEncodedLetter(absolute),
	}, path)
}

// distinctOtherPaths sorts paths in place, and removes duplicates, the root, and targetPath.
func distinctOtherPaths(paths []string, targetPath string) []string {
	slices.Sort(paths)
	return slices.DeleteFunc(slices.Compact(paths), func(path string) bool {
		return path == targetPath || path == "" || path == "/"
	})
}

// withOtherCase returns path in upper case, or in lower case if it is in upper case already.
func withOtherCase(path string) string {
	if upper := strings.ToUpper(path); upper != path {
		return upper
	}
	return strings.ToLower(path)
}

// withEncodedLetter percent-encodes the first character of path that is neither a slash nor already
// encoded. It returns path unchanged if there is no such character.
func withEncodedLetter(path string) string {
	for i := 0; i < len(path); i++ {
		switch path[i] {
		case '/':
			continue
		case '%':
			i += 2 // Skip the two hexadecimal digits.
		default:
			return fmt.Sprintf("%s%%%02x%s", path[:i], path[i], path[i+1:])
		}
	}
	return path
}
