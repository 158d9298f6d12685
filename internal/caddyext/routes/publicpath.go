package routes

import (
	"net/http"
	"strings"
)

// PublicPath returns the path by which r's client reaches what r's upstream calls path, through the
// same blocks. Both are escaped. It returns false if the routes have none that can be derived from r's own.
func (t *Table) PublicPath(r *http.Request, path string) (string, bool) {
	method, target := OriginalRequest(r)
	stream := t.newWalker(r, method, *target).run(nil)
	arrives := func(public string) (there, exactly bool) {
		result := t.walkPath(r, http.MethodPost, public)
		there = result.isProxied() && result.mayShareUpstream(stream) && len(stream.blocks) > 0 && result.passesBlockFor(stream.blocks[len(stream.blocks)-1].Resource)
		return there, there && result.finalPath == path
	}
	outer, inner := trimCommonSegments(target.EscapedPath(), stream.finalPath)
	// An upstream that was told its public prefix names the public path.
	if there, exactly := arrives(path); exactly || there && len(outer) > 0 && hasSegmentPrefix(path, outer) {
		return path, true
	}
	if !hasSegmentPrefix(path, inner) {
		return path, false
	}
	public := outer + path[len(inner):]
	if _, exactly := arrives(public); !exactly {
		return path, false
	}
	return public, true
}

// trimCommonSegments takes off the segments that two paths end with.
func trimCommonSegments(a, b string) (string, string) {
	if b == "/" {
		b = "" // all of a was stripped
		a = strings.TrimSuffix(a, "/")
	}
	for {
		i := strings.LastIndexByte(b, '/')
		if i < 0 || !strings.HasSuffix(a, b[i:]) {
			return a, b
		}
		a, b = a[:len(a)-len(b[i:])], b[:i]
	}
}

func hasSegmentPrefix(path, segments string) bool {
	rest, found := strings.CutPrefix(path, segments)
	return found && (rest == "" || rest[0] == '/')
}
