package routes

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

const (
	composedPerConfig  = 100
	composedLongMethod = "A-METHOD-OF-MORE-THAN-32-CHARACTERS"
)

// Real requests say what each layout does, so nothing here knows how Caddy routes.
// LAYOUT_SEED is the first seed, and LAYOUT_SEEDS how many to run. Each makes one config.
func TestWarningsAgreeWithRealRequestsInRandomLayouts(t *testing.T) {
	t.Parallel()
	first := testbed.Must(strconv.ParseUint(cmp.Or(os.Getenv("LAYOUT_SEED"), "0"), 10, 64))
	seeds := testbed.Must(strconv.ParseUint(cmp.Or(os.Getenv("LAYOUT_SEEDS"), "5"), 10, 64))
	outcomes, total := map[string]int{}, 0
	for seed := first; seed < first+seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			var layouts []siteLayout
			for n := range composedPerConfig {
				layouts = append(layouts, randomLayout(random, n))
			}
			b := startLayouts(t, layouts...)
			for _, layout := range layouts {
				total++
				for _, outcome := range layout.check(t, b) {
					outcomes[outcome]++
				}
			}
		})
	}
	t.Logf("%d layouts: %v", total, outcomes)
	for outcome, percent := range map[string]int{"open": 20, "guarded": 20, "served": 20, "unserved": 10, "unreached": 2, "open to some": 2, "open on error": 1} {
		if outcomes[outcome]*100 < percent*total {
			t.Errorf("under %d%% of the layouts are %s, so that is hardly tested", percent, outcome)
		}
	}
}

func TestWarningsAgreeWithRealRequestsInDifficultLayouts(t *testing.T) {
	t.Parallel()
	const guarded = "BLOCK ; PROXY ; "
	bypass := func(conditions string) string {
		return "mcp_auth_metadata ; @around { ; " + conditions + " ; } ; handle @around { ; PROXY ; } ; handle { ; " + guarded + "}"
	}
	onError := func(statuses, conditions string) string {
		return guarded + "handle_errors " + statuses + " { ; @around { ; " + conditions + " ; } ; PROXY @around ; }"
	}
	const some, onlyOnError = "open, open to some, served", "open on error, served"
	rows := []struct{ name, site, outcomes string }{
		{"one header without another", bypass("header X-Env test ; not header X-Key k"), some},
		{"a header's second value", bypass("header X-Env prod ; header X-Env test ; not header X-Env prod"), some},
		{"a header in an expression", bypass("expression `{header.X-Env} == \"test\"`"), some},
		{"a matcher in an expression", bypass("expression `header({\"X-Key\": \"k\"})`"), some},
		{"a header in vars", bypass("vars {header.X-Env} prod"), some},
		{"an error, for GET", onError("400", "method GET"), onlyOnError},
		{"an error, with a header", onError("", "header X-Key k"), onlyOnError},
		{"a long method is not POST", onError("405", "method POST"), "guarded, served"},
		{"an error, rewritten", "BLOCK ; respond ok ; handle_errors { ; rewrite * /other ; PROXY ; }", onlyOnError},
		{"a block for another host", "@other host other.test ; BLOCK @other ; PROXY", "open, unserved"},
		{"a block only for errors", "mcp_auth_metadata ; handle_errors { ; " + guarded + "}", "unreached, unserved"},
		{"a stripped prefix whose path is refused", "mcp_auth_metadata ; BLOCK /mcp ; handle_path /mcp* { ; PROXY ; }", "guarded, served"},
		{"metadata whose path is refused", "BLOCK /mcp/* ; rewrite * /mcp ; PROXY", "open, unserved"},
		{"a stripped prefix", "mcp_auth_metadata ; handle_path /pub/* { ; PROXY ; } ; handle { ; " + guarded + "}", "open around, served"},
	}
	var layouts []siteLayout
	for n, row := range rows {
		layouts = append(layouts, newSiteLayout(n, "/mcp", "", row.site))
	}
	b := startLayouts(t, layouts...)
	for n, row := range rows {
		t.Run(row.name, func(t *testing.T) {
			assert.Equal(t, "what real requests show", strings.Join(layouts[n].check(t, b), ", "), row.outcomes)
		})
	}
}

func TestASiteWithMoreConditionsThanAreTriedGetsNoFalseWarning(t *testing.T) {
	t.Parallel()
	var site string
	for n := range 100 {
		site += fmt.Sprintf("@h%d header X-%[1]d 1 ; respond @h%[1]d 404 ; ", n)
	}
	layout := newSiteLayout(0, "/mcp", "", "mcp_auth_metadata ; route { ; "+site+"@ours header X-Key k ; handle @ours { ; BLOCK ; PROXY ; } ; }")
	assert.Equal(t, "what real requests show", strings.Join(layout.check(t, startLayouts(t, layout)), ", "), "guarded, served")
}

// siteLayout is a site with one resource and one upstream, and the named routes that only it invokes.
type siteLayout struct {
	host, path, caddyfile string
}

func (l siteLayout) resource() string { return "https://" + l.host + l.path }

// newSiteLayout takes text in which " ; " ends a line, and BLOCK and PROXY start one, with an optional matcher.
func newSiteLayout(n int, path, named, site string) siteLayout {
	l := siteLayout{host: fmt.Sprintf("mcp.site%d.test", n), path: path}
	text := strings.NewReplacer(" ; ", "\n", "HOST", "*"+strings.TrimPrefix(l.host, "mcp")).Replace(named + "http://HOST:$PORT { ; " + site + " ; } ; ")
	text = composedBlock.ReplaceAllString(text, "mcp_auth$1 {\nresource "+l.resource()+"\nissuer $$ISSUER\n}")
	l.caddyfile = composedProxy.ReplaceAllString(text, "reverse_proxy$1 $$UPSTREAM {\nheader_up Host {upstream_hostport}\n}")
	return l
}

var (
	composedBlock     = regexp.MustCompile(`BLOCK(.*)`)
	composedProxy     = regexp.MustCompile(`PROXY(.*)`)
	composedOtherPath = regexp.MustCompile(`server is unguarded: (\S+) reaches`)

	// Each finds a mention of its name, and the value if there is one.
	composedEnv   = regexp.MustCompile(`X-Env\W*(test|prod)`)
	composedKey   = regexp.MustCompile(`X-Key[ ":]*(k?)`)
	composedDebug = regexp.MustCompile(`query.debug[}!= "]*(1?)`)
)

func startLayouts(t *testing.T, layouts ...siteLayout) *testbed.Bed {
	t.Helper()
	var config strings.Builder
	for _, layout := range layouts {
		config.WriteString(layout.caddyfile)
	}
	return testbed.New(t).Start(config.String())
}

// check compares the load's warnings with what real requests do, and returns the latter.
func (l siteLayout) check(t *testing.T, b *testbed.Bed) (outcomes []string) {
	t.Helper()
	var warnings []string
	for _, line := range b.LogLines(`"resource":"`+l.resource()+`"`, `"logger":"mcp_auth"`, `"level":"warn"`) {
		var entry struct{ Msg string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil {
			t.Fatal(err)
		}
		warnings = append(warnings, entry.Msg)
	}
	agree := func(text string, want bool, evidence any) {
		t.Helper()
		if slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, text) }) != want {
			t.Errorf("a warning with %q: want %t, given %q\nwarnings: %q\n%s", text, want, evidence, warnings, l.caddyfile)
		}
	}
	var challenged bool
	arrives := func(req *http.Request) bool {
		before := b.Upstream.RequestCount()
		if got := testbed.Send(b.Client, req); got.Status == 0 {
			t.Fatalf("%s %s: %s\n%s", req.Method, req.URL, got.Body, l.caddyfile)
		} else if got.Status == http.StatusUnauthorized && req.URL.Opaque == "" && req.Method != composedLongMethod {
			challenged = true
		}
		return b.Upstream.RequestCount() != before
	}

	var open, openOnError []string
	for _, r := range l.callers() {
		for _, r.Method = range []string{http.MethodPost, http.MethodGet, http.MethodDelete} {
			what := fmt.Sprint(r.Method, " ", r.Path, " ", r.Header)
			if arrives(b.NewRequest(r)) {
				open = append(open, what)
			}
			if arrives(composedBadHost(b, r)) {
				openOnError = append(openOnError, what+" with a bad host")
			}
		}
		if r.Method = composedLongMethod; arrives(b.NewRequest(r)) {
			openOnError = append(openOnError, fmt.Sprint("a long method ", r.Path, " ", r.Header))
		}
	}
	agree("URL is unguarded:", open != nil, open)
	agree("URL is unguarded in handle_errors", openOnError != nil, openOnError)

	var around bool
	for _, warning := range warnings {
		if named := composedOtherPath.FindStringSubmatch(warning); named != nil {
			around = true
			agree(warning, arrives(b.NewRequest(testbed.Request{Host: l.host, Path: named[1]})), "a request for that path")
		}
	}
	agree("is unguarded", open != nil || openOnError != nil || around, "all requests")
	unreached := !challenged && open == nil && openOnError == nil && !around
	agree("reaches this block", unreached, "all requests")

	got := b.Do(testbed.Request{Method: http.MethodGet, Host: l.host, Path: testbed.ResourceMetadataPath + strings.TrimSuffix(l.path, "/")})
	var document struct{ Resource string }
	served := got.Status == http.StatusOK && json.Unmarshal([]byte(got.Body), &document) == nil && document.Resource == l.resource()
	agree("no route serves", !served, fmt.Sprint(got.Status, " ", got.Body))

	for outcome, holds := range map[string]bool{
		"open": open != nil, "open to some": open != nil && challenged, "open on error": openOnError != nil, "open around": around,
		"guarded": challenged && open == nil && openOnError == nil && !around, "unreached": unreached, "served": served, "unserved": !served,
	} {
		if holds {
			outcomes = append(outcomes, outcome)
		}
	}
	slices.Sort(outcomes)
	return outcomes
}

// callers returns a request for each combination of the headers and parameters that the layout names.
func (l siteLayout) callers() []testbed.Request {
	all := []testbed.Request{{Host: l.host, Path: l.path, Header: http.Header{}}}
	vary := func(named *regexp.Regexp, set func(r *testbed.Request, value string)) {
		var values []string
		for _, found := range named.FindAllStringSubmatch(l.caddyfile, -1) {
			values = append(values, cmp.Or(found[1], "any"))
		}
		slices.Sort(values)
		values = slices.Compact(values)
		for _, r := range all {
			for _, value := range values {
				with := r
				with.Header = r.Header.Clone()
				set(&with, value)
				all = append(all, with)
			}
		}
	}
	vary(composedEnv, func(r *testbed.Request, value string) { r.Header.Set("X-Env", value) })
	vary(composedKey, func(r *testbed.Request, value string) { r.Header.Set("X-Key", value) })
	vary(composedDebug, func(r *testbed.Request, value string) { r.Path += "?debug=" + value })
	return all
}

// composedBadHost returns r with a host that Caddy refuses, but that the site's wildcard takes.
// It is in the target, since Go's server would refuse it in a header before Caddy saw it.
func composedBadHost(b *testbed.Bed, r testbed.Request) *http.Request {
	req := b.NewRequest(r)
	req.URL.Opaque = "//<" + r.Host + req.URL.Path
	return req
}

// layoutGenerator makes one layout at random.
type layoutGenerator struct {
	*rand.Rand
	n, names int
	named    string
}

func randomLayout(random *rand.Rand, n int) siteLayout {
	for {
		c := &layoutGenerator{Rand: random, n: n}
		site := c.lines(0)
		if c.IntN(4) == 0 {
			site += " ; mcp_auth_metadata"
		}
		if c.IntN(4) == 0 {
			site += " ; handle_errors " + c.pick("", "", "400", "405", "4xx", "502 503", "5xx") + " { ; " + c.lines(1) + " ; }"
		}
		if all := c.named + site; strings.Contains(all, "BLOCK") && strings.Contains(all, "PROXY") {
			return newSiteLayout(n, c.pick("/mcp", "/mcp", "/api/mcp", "/api/mcp", "/"), c.named, site)
		}
	}
}

func (c *layoutGenerator) pick(from ...string) string { return from[c.IntN(len(from))] }

func (c *layoutGenerator) name() string {
	c.names++
	return fmt.Sprintf("n%d-%d", c.n, c.names)
}

func (c *layoutGenerator) lines(depth int) string {
	var lines []string
	for range 1 + c.IntN(4-min(depth, 2)) {
		lines = append(lines, c.line(depth))
	}
	return strings.Join(lines, " ; ")
}

func (c *layoutGenerator) line(depth int) string {
	kinds := 20
	if depth == 3 {
		kinds = 13 // those that hold no others
	}
	switch kind := c.IntN(kinds); {
	case kind < 2:
		return c.matched("BLOCK", "")
	case kind < 4:
		return c.matched("PROXY", "")
	case kind < 7:
		return c.matched("BLOCK", "") + " ; PROXY"
	case kind < 9:
		return c.matched("rewrite", c.pick("/mcp", "/mcp/", "/api/mcp", "/other", "/api{uri}", "{path}/", "?debug=1", "/mcp?"))
	case kind < 10:
		return c.matched("uri", c.pick("strip_prefix /api", "strip_prefix /mcp", "strip_suffix /mcp", "replace mcp other", "path_regexp ^/api /v2", "query -debug"))
	case kind < 11:
		return c.matched("respond", c.pick("ok", "404"))
	case kind < 12:
		return c.matched("vars", "zone inner")
	case kind < 13:
		return c.matched("error", c.pick("403", "503"))
	case kind < 16:
		return c.matched("handle", "{ ; "+c.lines(depth+1)+" ; }")
	case kind < 17:
		return "handle_path " + c.pick("/api/*", "/api*", "/mcp*", "/v2/*") + " { ; " + c.lines(depth+1) + " ; }"
	case kind < 18:
		return c.matched("route", "{ ; "+c.lines(depth+1)+" ; }")
	}
	name, body := c.name(), c.lines(depth+1)
	// Of several bare directives in a named route, Caddy's adapter may keep only one, and the plugin never sees the rest.
	c.named += "&(" + name + ") { ; " + c.pick("route", "handle") + " { ; " + body + " ; } ; } ; "
	return c.matched("invoke", name)
}

// matched returns a directive with no matcher, with a path, or with a named matcher of one or two conditions.
func (c *layoutGenerator) matched(directive, rest string) string {
	switch c.IntN(5) {
	case 0, 1:
		return directive + " * " + rest
	case 2:
		return directive + " " + c.path() + " " + rest
	}
	name, conditions := "@"+c.name(), c.condition()
	if c.IntN(4) == 0 {
		conditions += " ; not " + c.condition()
	}
	return name + " { ; " + conditions + " ; } ; " + directive + " " + name + " " + rest
}

func (c *layoutGenerator) path() string {
	return c.pick("/mcp", "/mcp*", "/mcp/*", "/MCP", "/api/*", "/api/mcp", "/*/mcp", "/other", "/", "/*", "/.well-known/*")
}

func (c *layoutGenerator) condition() string {
	switch c.IntN(9) {
	case 0:
		return "path " + c.path() + " " + c.path()
	case 1:
		return "path_regexp " + c.pick("^/mcp", "mcp$", "^/api/", "^/(api/)?mcp/?$")
	case 2:
		return "method " + c.pick("POST", "GET", "DELETE", "GET POST", "POST GET DELETE")
	case 3:
		return "host " + c.pick("HOST", "*.*.test", "other.test")
	case 4:
		return "header " + c.pick("X-Env test", "X-Env prod", "X-Key *", "X-Key k", "!X-Key")
	case 5:
		return "query " + c.pick("debug=1", "debug=*")
	case 6:
		return "expression `" + c.pick(`{method} == "POST"`, `{path}.startsWith("/api")`, `path("/mcp*") || method("GET")`,
			`{header.X-Env} == "test"`, `{query.debug} != "1"`, `header({"X-Key": "k"})`) + "`"
	case 7:
		return "vars " + c.pick("zone inner", "{method} GET", "{header.X-Env} prod")
	}
	return "not " + c.condition()
}
