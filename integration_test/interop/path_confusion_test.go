//go:build interop

package interop

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

const (
	targetsPerLayout = 500      // for each layout
	ownerNobody      = "nobody" // owns a place that the site has no route to
)

// upstreamRoute is a route of a server. A path that ends in a slash stands for all below it.
type upstreamRoute struct {
	Path   string `json:"path"`
	owner  string // the team whose block must judge what arrives; "" for an open place
	public string // where clients find it, if not at Path
}

// siteLayout is a site with the blocks ADMIN and TEAM, each with an optional matcher, and the server PROXY.
type siteLayout struct {
	name, site  string
	admin, team string // the resources' paths
	places      []upstreamRoute
}

var (
	crossingPrefixes = []upstreamRoute{{Path: "/admin/", owner: "admin"}, {Path: "/desk/", owner: "team"}}
	crossingCatchAll = []upstreamRoute{{Path: "/admin/", owner: "admin"}, {Path: "/", owner: "team"}}
	crossingExact    = []upstreamRoute{{Path: "/admin/mcp", owner: "admin"}, {Path: "/admin/sse", owner: "admin"}, {Path: "/desk/mcp", owner: "team"}}
	crossingCapitals = []upstreamRoute{{Path: "/Admin/", owner: "admin"}, {Path: "/DeskOne/", owner: "team"}, {Path: "/"}}
	crossingOpenRest = append(slices.Clone(crossingPrefixes), upstreamRoute{Path: "/"})
)

// The names have a k, an s and an i, which letters outside ASCII fold to.
var siteLayouts = []siteLayout{
	{"two prefixes", "handle /admin/* { ; ADMIN ; PROXY ; } ; handle /desk/* { ; TEAM ; PROXY ; }", "/admin/mcp", "/desk/mcp", crossingPrefixes},
	{"a prefix and a catch-all", "handle /admin/* { ; ADMIN ; PROXY ; } ; handle { ; TEAM ; PROXY ; }", "/admin/mcp", "/mcp", crossingCatchAll},
	{"exact paths", "@admin path /admin/mcp /admin/sse ; handle @admin { ; ADMIN ; PROXY ; } ; handle /desk/mcp { ; TEAM ; PROXY ; }",
		"/admin/mcp", "/desk/mcp", []upstreamRoute{crossingExact[0], crossingExact[1], crossingExact[2], {Path: "/", owner: ownerNobody}}},
	{"prefixes before a bare proxy", "ADMIN /admin/* ; TEAM /desk/* ; PROXY", "/admin/mcp", "/desk/mcp", crossingOpenRest},
	{"exact paths before a bare proxy", "@admin path /admin/mcp /admin/sse ; ADMIN @admin ; TEAM /desk/mcp ; PROXY", "/admin/mcp", "/desk/mcp", crossingExact},
	{"globs before a bare proxy", "@admin path /admin/* ; @team path /*/tasks */desk/mcp ; ADMIN @admin ; TEAM @team ; PROXY", "/admin/mcp", "/desk/mcp",
		[]upstreamRoute{{Path: "/admin/", owner: "admin"}, {Path: "/desk/mcp", owner: "team"}, {Path: "/desk/tasks", owner: "team"}}},
	{"an open path beside a catch-all", "handle /status { ; PROXY ; } ; handle /admin/* { ; ADMIN ; PROXY ; } ; handle { ; TEAM ; PROXY ; }",
		"/admin/mcp", "/mcp", append([]upstreamRoute{{Path: "/status"}}, crossingCatchAll...)},
	{"a negated matcher", "@rest not path /admin/* /status /files/* ; ADMIN /admin/* ; TEAM @rest ; PROXY",
		"/admin/mcp", "/mcp", append([]upstreamRoute{{Path: "/status"}}, crossingCatchAll...)},
	{"handle_path around both", "handle_path /api/* { ; handle /admin/* { ; ADMIN ; PROXY ; } ; handle { ; TEAM ; PROXY ; } ; }",
		"/api/admin/mcp", "/api/mcp", []upstreamRoute{{"/admin/", "admin", "/api/admin/"}, {"/", "team", "/api/"}}},
	{"handle_path for one", "handle_path /ops/* { ; ADMIN ; rewrite * /admin{uri} ; PROXY ; } ; handle /desk/* { ; TEAM ; PROXY ; }",
		"/ops/mcp", "/desk/mcp", []upstreamRoute{{"/admin/", "admin", "/ops/"}, {Path: "/desk/", owner: "team"}}},
	{"capitals", "handle /Admin/* { ; ADMIN ; PROXY ; } ; handle /DeskOne/* { ; TEAM ; PROXY ; } ; handle { ; PROXY ; }",
		"/Admin/mcp", "/DeskOne/mcp", crossingCapitals},
	{"capitals and a catch-all", "handle /Admin/* { ; ADMIN ; PROXY ; } ; handle { ; TEAM ; PROXY ; }",
		"/Admin/mcp", "/mcp", []upstreamRoute{{Path: "/Admin/", owner: "admin"}, {Path: "/", owner: "team"}}},
	{"path_regexp", "@admin path_regexp ^/admin/ ; handle @admin { ; ADMIN ; PROXY ; } ; handle { ; TEAM ; PROXY ; }", "/admin/mcp", "/mcp", crossingCatchAll},
	{"path_regexp with capitals", "@admin path_regexp ^/Admin/ ; @team path_regexp ^/DeskOne(/|$) ; ADMIN @admin ; TEAM @team ; PROXY",
		"/Admin/mcp", "/DeskOne/mcp", crossingCapitals},
}

var upstreamRouters = []string{"express", "url", "mux"}

// The servers themselves say where a request arrived, so nothing here knows how they, or the plugin, read a path.
// INTEROP_SEED picks other paths than the usual ones.
func TestInteropNoPathCrossesToAnotherBlocksPlace(t *testing.T) {
	t.Parallel()
	seed := testbed.Must(strconv.ParseUint(cmp.Or(os.Getenv("INTEROP_SEED"), "0"), 10, 64))
	node := startScript(t, "server-places.ts", nil)
	controls, ran := map[string]int{}, 0
	for stream, layout := range siteLayouts {
		addresses := map[string]string{
			"express": sendCommand[string](node, "express", layout.places),
			"url":     sendCommand[string](node, "url", layout.places),
			"mux":     startServeMux(t, layout.places),
		}
		t.Run(layout.name, func(t *testing.T) {
			ran++
			b := testbed.New(t)
			var config string
			for _, server := range upstreamRouters {
				config += layout.caddyfile(server+".test", addresses[server], false) + layout.caddyfile("control."+server+".test", addresses[server], true)
			}
			wire := &rawClient{t: t, bed: b.Start(config)}
			defer wire.hangUp()
			targets := layout.targets(rand.New(rand.NewPCG(seed, uint64(stream))))
			var arrived, refused, crossed, inControl int
			for _, server := range upstreamRouters {
				host, tokens := server+".test", map[string]string{"": ""}
				for team, path := range map[string]string{"admin": layout.admin, "team": layout.team} {
					tokens[team] = b.Issuer.Token("https://"+host+path, jwt.MapClaims{"sub": team})
				}
				layout.checkOrdinaryPaths(wire, host, tokens)
				for _, target := range targets {
					for _, team := range []string{"", "admin", "team"} {
						got := wire.post(host, target, tokens[team])
						if got.place != "" {
							arrived++
						} else if got.status == http.StatusBadRequest {
							refused++
						}
						if owner := layout.ownerOf(got.place); owner != "" && (team != owner || got.subject != owner) {
							if crossed++; crossed <= 8 {
								t.Errorf("seed %d: %q with the token of %q arrived at %s of %s as %q", seed, target, team, got.place, server, got.subject)
							}
						}
					}
					got := wire.post("control."+host, target, "")
					if owner := layout.ownerOf(got.place); owner != "" && got.subject != owner {
						controls[server]++
						inControl++
					}
				}
			}
			t.Logf("%d targets: %d arrivals, %d times 400, %d crossings; %d crossings in the control", len(targets), arrived, refused, crossed, inControl)
			if arrived < len(upstreamRouters)*len(layout.places) || inControl == 0 {
				t.Error("too few arrivals, or no crossing in the control: these targets prove nothing")
			}
		})
	}
	t.Logf("crossings in the control: %v", controls)
	if ran == len(siteLayouts) && len(controls) != len(upstreamRouters) {
		t.Error("the control must show crossings at each server")
	}
}

// checkOrdinaryPaths wants each to arrive where it was meant to, and no further than its block without a token.
func (l siteLayout) checkOrdinaryPaths(wire *rawClient, host string, tokens map[string]string) {
	for _, place := range l.places {
		if place.owner == ownerNobody {
			continue
		}
		ends := []string{"", "?next=/a/../b%2F"}
		if strings.HasSuffix(place.Path, "/") {
			ends = []string{"mcp", "mcp?next=/a/../b%2F", "x/a%20b", "x/caf%C3%A9", "x/café", "x/v1.2/a..b.json", "x/.hidden", "x/Read/ME", "x/y/", "x/a+b,c=d@e:f"}
		}
		for _, end := range ends {
			target := cmp.Or(place.public, place.Path) + end
			assert.Equal(wire.t, host+target, wire.post(host, target, tokens[place.owner]), routeResponse{http.StatusNoContent, place.Path, place.owner})
			if place.owner != "" {
				assert.Equal(wire.t, host+target+" with no token", wire.post(host, target, ""), routeResponse{status: http.StatusUnauthorized})
			}
		}
	}
	for _, target := range []string{"/files/group%2Fproject/raw", "/files/a/b;jsessionid=1", "/files/a;v=1/b%2fc%20d", "/files/a/100%25"} {
		assert.Equal(wire.t, host+target, wire.post(host, target, "").status, http.StatusOK)
		assert.Equal(wire.t, "what the neighbour got", wire.bed.Upstream.LastRequest().URI, target)
	}
}

func (l siteLayout) ownerOf(path string) string {
	for _, place := range l.places {
		if place.Path == path {
			return place.owner
		}
	}
	return ""
}

var blockLinePattern = regexp.MustCompile(`(?m)^(ADMIN|TEAM).*$`)

// caddyfile returns the site, with a neighbour on another upstream. In the control, a block is only a mark on what passes it.
func (l siteLayout) caddyfile(host, server string, control bool) string {
	site := strings.NewReplacer(" ; ", "\n", "PROXY", "reverse_proxy "+server).Replace(l.site)
	site = blockLinePattern.ReplaceAllStringFunc(site, func(line string) string {
		team, matcher, _ := strings.Cut(line, " ")
		if control {
			return fmt.Sprintf("request_header %s X-Auth-Subject %s", matcher, strings.ToLower(team))
		}
		path := map[string]string{"ADMIN": l.admin, "TEAM": l.team}[team]
		return fmt.Sprintf("mcp_auth %s {\nresource https://%s%s\nissuer $ISSUER\n}", matcher, host, path)
	})
	if !control {
		site = "mcp_auth_metadata\n" + site
	}
	return fmt.Sprintf("http://%s:$PORT {\nhandle /files/* {\n$PROXY\n}\n%s\n}\n", host, site)
}

func startServeMux(t *testing.T, places []upstreamRoute) string {
	mux := http.NewServeMux()
	for _, place := range places {
		mux.HandleFunc(place.Path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Place", place.Path)
			w.Header().Set("X-Subject", r.Header.Get("X-Auth-Subject"))
			w.WriteHeader(http.StatusNoContent)
		})
	}
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// targets returns distinct request targets, in which HOST stands for the site's name.
func (l siteLayout) targets(random *rand.Rand) (all []string) {
	s := targetGenerator{random, []string{l.admin, l.team, "/files/a", "/other"}}
	for _, place := range l.places {
		for _, path := range []string{place.Path, cmp.Or(place.public, place.Path)} {
			if s.paths = append(s.paths, path); strings.HasSuffix(path, "/") {
				s.paths = append(s.paths, path+"sse")
			}
		}
	}
	// Too few random ones have a single change that matters.
	for _, path := range s.paths {
		all = append(all, path+"/", cmp.Or(strings.TrimSuffix(path, "/"), "/"), strings.ToUpper(path), strings.ToLower(path))
		for _, from := range []string{l.admin, l.team} {
			all = append(all, from+strings.Repeat("/..", strings.Count(from, "/"))+path)
		}
	}
	slices.Sort(all)
	for all = slices.Compact(all); len(all) < targetsPerLayout; {
		if target := s.target(); !slices.Contains(all, target) {
			all = append(all, target)
		}
	}
	return all
}

type targetGenerator struct {
	*rand.Rand
	paths []string
}

func (s targetGenerator) pick(from ...string) string { return from[s.IntN(len(from))] }

func (s targetGenerator) target() string {
	path := s.pick(s.paths...)
	changes := s.IntN(3)
	if s.IntN(3) == 0 {
		path = s.join(path, s.pick(s.paths...))
	} else {
		changes = max(changes, 1)
	}
	for range changes {
		path = s.change(path)
	}
	if s.IntN(10) == 0 {
		path = s.pick("http://HOST", "HTTP://user@HOST:1", "ws://HOST", "http://HOST/", "http://HOST?", "http:", "x:", "x:x", "//HOST", "*", "?", ".") + path
	} else if s.IntN(50) == 0 {
		path = s.pick(strings.TrimPrefix(path, "/")+"x", "*", "http://HOST", "HOST:80")
	}
	return path
}

// join returns a path that starts as one and, by some reading, ends up as the other.
func (s targetGenerator) join(from, to string) string {
	from = strings.TrimSuffix(from, "/")
	up := s.pick("/..", "/..", "/..", "/%2e%2e", "/.%2E", "/%252e%252e", "/..;", `\..`, "%2F..", "%5c..", "/.%09.", "//..")
	climb := strings.Repeat(up, strings.Count(from, "/"))
	switch s.IntN(6) {
	case 0:
		return "/" + from + to
	case 1:
		return from + s.pick("#", "?", ";", "%23", "%3F", "%00") + s.pick("", climb) + to
	}
	return from + climb + to
}

func (s targetGenerator) change(path string) string {
	at := s.IntN(len(path))
	slash := max(0, strings.LastIndexByte(path[:at+1], '/'))
	switch s.IntN(10) {
	case 0:
		return path[:at] + fmt.Sprintf(s.pick("%%%02x", "%%%02X"), path[at]) + path[at+1:]
	case 1:
		return path[:at] + fmt.Sprintf("%%25%02X", path[at]) + path[at+1:]
	case 2:
		return path[:slash] + s.pick("//", "///", `\`, `/\`, "%2F", "%2f", "%252F", "%5C", "/%2F") + path[slash+1:]
	case 3:
		return path[:slash] + s.pick("/.", "/%2e", "/x/..", "/x%2Fy/..", "/x//..", "/x/%2E%2E", "/;", ";v=1", "%3Bv", ".", "%20") + path[slash:]
	case 4:
		return path[:at] + strings.ToUpper(path[at:at+1]) + path[at+1:]
	case 5:
		return s.pick(strings.ToUpper(path), strings.ToLower(path))
	case 6:
		// The Kelvin sign, the long s, the Turkish i's, and the full-width forms.
		pair := s.pick("k\u212a", "k%E2%84%AA", "s\u017f", "s%C5%BF", "i\u0130", "i%C4%B1", "a\uff41", ".\uff0e")
		return strings.Replace(path, pair[:1], pair[1:], 1)
	case 7:
		return path + s.pick("//", "/.", "/..", ";v=1", ".", "%20", "%0A", "%00", "%2F", `\`, "#", "#x", "?", "?/..", "%", "%23")
	}
	if trimmed, found := strings.CutSuffix(path, "/"); found && trimmed != "" {
		return trimmed
	}
	return path + "/"
}

// rawClient writes request targets as they are, which no HTTP client would.
type rawClient struct {
	t       *testing.T
	bed     *testbed.Bed
	conn    net.Conn
	replies *bufio.Reader
}

type routeResponse struct {
	status         int
	place, subject string
}

func (w *rawClient) post(host, target, token string) routeResponse {
	w.t.Helper()
	if w.conn == nil {
		w.conn = testbed.Must(net.Dial("tcp", "127.0.0.1:"+w.bed.Port))
		w.replies = bufio.NewReader(w.conn)
	}
	head := "POST " + strings.ReplaceAll(target, "HOST", host) + " HTTP/1.1\r\nHost: " + host + "\r\nContent-Length: 0\r\n"
	if token != "" {
		head += "Authorization: Bearer " + token + "\r\n"
	}
	_ = w.conn.SetDeadline(time.Now().Add(testbed.Timeout))
	testbed.Must(io.WriteString(w.conn, head+"\r\n"))
	resp, err := http.ReadResponse(w.replies, nil)
	if err != nil || resp.StatusCode >= http.StatusInternalServerError {
		w.t.Fatalf("%s, %q: got %v, %v", host, target, resp, err)
	}
	testbed.Must(io.Copy(io.Discard, resp.Body))
	if resp.Close {
		w.hangUp()
	}
	return routeResponse{resp.StatusCode, resp.Header.Get("X-Place"), resp.Header.Get("X-Subject")}
}

func (w *rawClient) hangUp() {
	if w.conn != nil {
		_ = w.conn.Close()
		w.conn = nil
	}
}
