package routes

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// siteLayout is a site with one resource and one upstream. Each layout has a host of its own, so
// that one Caddy can serve many layouts.
type siteLayout struct {
	host         string
	resourcePath string

	// caddyfile has the site, and the named routes that only this site invokes.
	caddyfile string
}

var (
	blockLine = regexp.MustCompile(`BLOCK(.*)`)
	proxyLine = regexp.MustCompile(`PROXY(.*)`)
)

// newSiteLayout returns the layout for the host mcp.site<n>.test, whose site has a wildcard address.
// In namedRoutes and directives, " ; " is a line break and HOST is that wildcard. BLOCK is the
// resource's mcp_auth and PROXY is a reverse_proxy to the upstream, and a matcher may follow either.
func newSiteLayout(n int, resourcePath, namedRoutes, directives string) siteLayout {
	domain := fmt.Sprintf("site%d.test", n)
	l := siteLayout{host: "mcp." + domain, resourcePath: resourcePath}

	text := namedRoutes + "http://HOST:$PORT { ; " + directives + " ; } ; "
	text = strings.NewReplacer(" ; ", "\n", "HOST", "*."+domain).Replace(text)
	text = blockLine.ReplaceAllString(text, "mcp_auth$1 {\nresource "+l.resource()+"\nissuer $$ISSUER\n}")
	l.caddyfile = proxyLine.ReplaceAllString(text, "reverse_proxy$1 $$UPSTREAM {\nheader_up Host {upstream_hostport}\n}")
	return l
}

// resource returns the URL of the layout's resource.
func (l siteLayout) resource() string { return "https://" + l.host + l.resourcePath }

// startLayouts starts one Caddy that serves all of the layouts, which must have different numbers.
func startLayouts(t *testing.T, layouts ...siteLayout) *testbed.Bed {
	t.Helper()
	var config strings.Builder
	for _, layout := range layouts {
		config.WriteString(layout.caddyfile)
	}
	return testbed.New(t).Start(config.String())
}

// These outcomes say what requests without a token do in a layout. Several can apply at once.
const (
	// Some request gets a challenge, and none reaches the upstream.
	outcomeGuarded = "guarded"

	// Some well-formed request for the resource reaches the upstream.
	outcomeUnguarded = "unguarded"

	// The layout is unguarded, but some other request gets a challenge.
	outcomePartlyGuarded = "partly guarded"

	// Some malformed request reaches the upstream through handle_errors.
	outcomeUnguardedOnError = "unguarded on error"

	// A warning names another path that reaches the upstream.
	outcomeUnguardedByOtherPath = "unguarded by another path"

	// No request gets a challenge, and none reaches the upstream.
	outcomeUnreached = "unreached"

	// The resource's metadata is at its well-known URL, or it is not.
	outcomeMetadataServed   = "metadata served"
	outcomeMetadataUnserved = "metadata unserved"
)

// otherPathWarning captures the path in a warning that another path leads to the resource's server.
var otherPathWarning = regexp.MustCompile(`server is unguarded: (\S+) reaches`)

// checkWarnings sends real requests to the layout, and checks that the plugin logged each kind of
// warning at load if and only if those requests justify it. It returns the outcomes, sorted.
func (l siteLayout) checkWarnings(t *testing.T, b *testbed.Bed) []string {
	t.Helper()
	warnings := l.loggedWarnings(t, b)
	wantWarningIf := func(justified bool, text string, evidence any) {
		t.Helper()
		isLogged := slices.ContainsFunc(warnings, func(warning string) bool { return strings.Contains(warning, text) })
		if isLogged != justified {
			t.Errorf("a warning with %q: want %t, given %q\nwarnings: %q\n%s", text, justified, evidence, warnings, l.caddyfile)
		}
	}

	prober := &layoutProber{t: t, bed: b, layout: l}
	bypasses, errorBypasses := prober.findBypasses()
	unguarded := len(bypasses) > 0
	unguardedOnError := len(errorBypasses) > 0
	wantWarningIf(unguarded, "URL is unguarded:", bypasses)
	wantWarningIf(unguardedOnError, "URL is unguarded in handle_errors", errorBypasses)

	// The test can't try every other path, so it only verifies the paths that warnings name.
	unguardedByOtherPath := false
	for _, warning := range warnings {
		match := otherPathWarning.FindStringSubmatch(warning)
		if match == nil {
			continue
		}
		unguardedByOtherPath = true
		request := b.NewRequest(testbed.Request{Host: l.host, Path: match[1]})
		wantWarningIf(prober.reachesUpstream(request), warning, "a request for that path")
	}

	hasBypass := unguarded || unguardedOnError || unguardedByOtherPath
	unreached := !prober.sawChallenge && !hasBypass
	wantWarningIf(hasBypass, testbed.WarningUnguarded, "all requests")
	wantWarningIf(unreached, testbed.WarningUnreached, "all requests")

	metadata := b.Do(metadataRequest(l.host, strings.TrimSuffix(l.resourcePath, "/")))
	metadataServed := l.isOwnMetadata(metadata)
	wantWarningIf(!metadataServed, testbed.WarningUnserved, fmt.Sprint(metadata.Status, " ", metadata.Body))

	var outcomes []string
	for outcome, applies := range map[string]bool{
		outcomeGuarded:              prober.sawChallenge && !hasBypass,
		outcomeUnguarded:            unguarded,
		outcomePartlyGuarded:        unguarded && prober.sawChallenge,
		outcomeUnguardedOnError:     unguardedOnError,
		outcomeUnguardedByOtherPath: unguardedByOtherPath,
		outcomeUnreached:            unreached,
		outcomeMetadataServed:       metadataServed,
		outcomeMetadataUnserved:     !metadataServed,
	} {
		if applies {
			outcomes = append(outcomes, outcome)
		}
	}
	slices.Sort(outcomes)
	return outcomes
}

// loggedWarnings returns the message of each warning that the plugin has logged about the layout's
// resource.
func (l siteLayout) loggedWarnings(t *testing.T, b *testbed.Bed) []string {
	t.Helper()
	var warnings []string
	for _, line := range b.LogLines(`"resource":"`+l.resource()+`"`, `"logger":"mcp_auth"`, `"level":"warn"`) {
		var entry struct{ Msg string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil {
			t.Fatal(err)
		}
		warnings = append(warnings, entry.Msg)
	}
	return warnings
}

// isOwnMetadata reports whether response is the metadata document of the layout's resource.
func (l siteLayout) isOwnMetadata(response testbed.Response) bool {
	if response.Status != http.StatusOK {
		return false
	}
	var document struct{ Resource string }
	err := json.Unmarshal([]byte(response.Body), &document)
	return err == nil && document.Resource == l.resource()
}

// Each of these finds a matcher's mention of a header or a query parameter, and captures the value
// that the matcher compares it with, if there is one.
var (
	envHeaderMention  = regexp.MustCompile(`X-Env\W*(test|prod)`)
	keyHeaderMention  = regexp.MustCompile(`X-Key[ ":]*(k?)`)
	debugParamMention = regexp.MustCompile(`query.debug[}!= "]*(1?)`)
)

// requestVariants returns a request for the resource with each combination of the header and query
// values that the layout's matchers mention, starting with the request that has none of them.
func (l siteLayout) requestVariants() []testbed.Request {
	variants := []testbed.Request{{Host: l.host, Path: l.resourcePath, Header: http.Header{}}}
	addVariants := func(mention *regexp.Regexp, set func(r *testbed.Request, value string)) {
		values := l.mentionedValues(mention)
		for _, base := range slices.Clone(variants) {
			for _, value := range values {
				variant := base
				variant.Header = base.Header.Clone()
				set(&variant, value)
				variants = append(variants, variant)
			}
		}
	}
	addVariants(envHeaderMention, func(r *testbed.Request, value string) { r.Header.Set("X-Env", value) })
	addVariants(keyHeaderMention, func(r *testbed.Request, value string) { r.Header.Set("X-Key", value) })
	addVariants(debugParamMention, func(r *testbed.Request, value string) { r.Path += "?debug=" + value })
	return variants
}

// mentionedValues returns the distinct values that mention captures in the layout, sorted. A mention
// without a value counts as the value "any".
func (l siteLayout) mentionedValues(mention *regexp.Regexp) []string {
	var values []string
	for _, match := range mention.FindAllStringSubmatch(l.caddyfile, -1) {
		values = append(values, cmp.Or(match[1], "any"))
	}
	slices.Sort(values)
	return slices.Compact(values)
}

// layoutProber sends requests without a token to one layout.
type layoutProber struct {
	t      *testing.T
	bed    *testbed.Bed
	layout siteLayout

	// sawChallenge is true once a well-formed request has got a 401, and so has reached the block.
	sawChallenge bool
}

// findBypasses sends every request variant with each HTTP method of MCP, and describes the requests
// that reach the upstream. bypasses has the well-formed ones. errorBypasses has those with a bad
// host or a long method, which Caddy refuses before any route and passes to handle_errors.
func (p *layoutProber) findBypasses() (bypasses, errorBypasses []string) {
	for _, request := range p.layout.requestVariants() {
		for _, method := range []string{http.MethodPost, http.MethodGet, http.MethodDelete} {
			request.Method = method
			description := fmt.Sprint(method, " ", request.Path, " ", request.Header)
			if p.reachesUpstream(p.bed.NewRequest(request)) {
				bypasses = append(bypasses, description)
			}
			if p.reachesUpstream(requestWithBadHost(p.bed, request)) {
				errorBypasses = append(errorBypasses, description+" with a bad host")
			}
		}

		request.Method = longMethod
		if p.reachesUpstream(p.bed.NewRequest(request)) {
			errorBypasses = append(errorBypasses, fmt.Sprint("a long method ", request.Path, " ", request.Header))
		}
	}
	return bypasses, errorBypasses
}

// reachesUpstream sends req, updates sawChallenge, and reports whether the upstream received the
// request. It stops the test if there is no response.
func (p *layoutProber) reachesUpstream(req *http.Request) bool {
	countBefore := p.bed.Upstream.RequestCount()
	got := testbed.Send(p.bed.Client, req)
	if got.Status == 0 {
		p.t.Fatalf("%s %s: %s\n%s", req.Method, req.URL, got.Body, p.layout.caddyfile)
	}

	hasBadHost := req.URL.Opaque != ""
	if got.Status == http.StatusUnauthorized && !hasBadHost && req.Method != longMethod {
		p.sawChallenge = true
	}
	return p.bed.Upstream.RequestCount() != countBefore
}

// requestWithBadHost builds r with a host that Caddy refuses, but that the site's wildcard matches.
// The host is in the request target, because Go's server would refuse it in a Host header before
// Caddy saw it.
func requestWithBadHost(b *testbed.Bed, r testbed.Request) *http.Request {
	req := b.NewRequest(r)
	req.URL.Opaque = "//<" + r.Host + req.URL.Path
	return req
}
