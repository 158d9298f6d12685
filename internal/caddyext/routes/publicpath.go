package routes

import (
	"net/http"
	"strings"
)

// PublicPath translates a path that r's upstream names, such as the message endpoint of an HTTP+SSE
// stream, into the path that the client must POST to. Inside handle_path /a/*, /message becomes
// /a/message. Both paths are escaped.
//
// It derives the public path from how the routes changed r's own path, and verifies that it leads
// to the same upstream through an mcp_auth block for the same resource. If not, it returns
// upstreamPath and false.
func (t *Table) PublicPath(r *http.Request, upstreamPath string) (string, bool) {
	method, target := OriginalRequest(r)
	stream := t.newWalker(r, method, *target).run()
	if len(stream.blocks) == 0 {
		return upstreamPath, false
	}
	resource := stream.blocks[len(stream.blocks)-1].Resource
	reachesUpstream := func(result routeResult) bool {
		return result.isProxied() && result.mayShareUpstream(stream) && result.passesBlockFor(resource)
	}
	publicPrefix, upstreamPrefix := trimCommonSegments(target.EscapedPath(), stream.finalPath)

	// The path needs no translation if the routes leave it unchanged, or if the upstream has been told
	// its public prefix and so names the public path itself.
	untranslated := t.walkPath(r, http.MethodPost, upstreamPath)
	hasPublicPrefix := publicPrefix != "" && hasSegmentPrefix(upstreamPath, publicPrefix)
	if reachesUpstream(untranslated) && (untranslated.finalPath == upstreamPath || hasPublicPrefix) {
		return upstreamPath, true
	}

	if !hasSegmentPrefix(upstreamPath, upstreamPrefix) {
		return upstreamPath, false
	}
	publicPath := publicPrefix + upstreamPath[len(upstreamPrefix):]
	translated := t.walkPath(r, http.MethodPost, publicPath)
	if !reachesUpstream(translated) || translated.finalPath != upstreamPath {
		return upstreamPath, false
	}
	return publicPath, true
}

// trimCommonSegments removes the segments with which both paths end, and so leaves the prefix that
// the routes removed and the prefix that they added. For /a/sse and /v1/sse it returns /a and /v1.
func trimCommonSegments(public, upstream string) (publicPrefix, upstreamPrefix string) {
	if upstream == "/" {
		// The routes stripped the whole public path.
		return strings.TrimSuffix(public, "/"), ""
	}
	for {
		i := strings.LastIndexByte(upstream, '/')
		if i < 0 || !strings.HasSuffix(public, upstream[i:]) {
			return public, upstream
		}
		public = strings.TrimSuffix(public, upstream[i:])
		upstream = upstream[:i]
	}
}

// hasSegmentPrefix reports whether path starts with the whole segments of prefix. /a is such a
// prefix of /a and /a/b, but not of /ab.
func hasSegmentPrefix(path, prefix string) bool {
	rest, found := strings.CutPrefix(path, prefix)
	return found && (rest == "" || rest[0] == '/')
}
