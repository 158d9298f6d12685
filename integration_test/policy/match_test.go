package policy

import (
	"net/http"
	"slices"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// probe is a call of the tool "x", and the status that it must get. The caller's token has the
// claims team "dev", groups ["admins"] and custom:role "admin".
type probe struct {
	// arguments is the members of the call's arguments object, without the braces.
	arguments string

	path   string
	header http.Header
	status int
}

// These are values for probe.arguments.
const (
	envDev  = `"env":"dev"`
	envProd = `"env":"prod"`
)

// These are the probes for a rule that admits or refuses a call without arguments or extra headers.
var (
	plainCallAdmitted = []probe{{status: 200}}
	plainCallRefused  = []probe{{status: 403}}
)

// wantProbes sends the probes, and stops the test if one gets the wrong status. It sends each of
// them several times, because Caddy goes through a matcher's keys in a random order.
func wantProbes(t *testing.T, b *testbed.Bed, probes []probe) {
	t.Helper()
	const repetitions = 8
	token := b.Token(jwt.MapClaims{"team": "dev", "groups": []string{"admins"}, "custom:role": "admin"})
	for _, p := range probes {
		request := testbed.Request{
			Token:  token,
			Path:   p.path,
			Header: p.header,
			Body:   toolCallWithArguments("x", "{"+p.arguments+"}"),
		}
		for range repetitions {
			if got := b.Do(request); got.Status != p.status {
				t.Fatalf("%+v: got %d: %s", p, got.Status, got.Body)
			}
		}
	}
}

// matcherCase is the content of a rule's match block, and the probes that test it.
type matcherCase struct {
	// matchers uses the abbreviations of testbed.ShortPlaceholders.
	matchers string

	probes []probe
}

// severalLinesCases show that every line of a match must be satisfied, even where Caddy would treat
// two lines of one matcher as alternatives.
var severalLinesCases = []matcherCase{
	{"vars {arg.env} dev ; vars {claim.team} dev", []probe{
		{arguments: envDev, status: 200},
		{arguments: envProd, status: 403},
		{status: 403},
	}},
	{"vars {arg.env} dev ; vars {claim.team} ops", []probe{
		{arguments: envDev, status: 403},
	}},
	{"vars {arg.env} dev test ; vars {arg.env} dev prod", []probe{
		{arguments: envDev, status: 200},
		{arguments: envProd, status: 403},
	}},
	{"vars_regexp {arg.env} ^dev ; vars_regexp {claim.team} ^dev", []probe{
		{arguments: envDev, status: 200},
		{arguments: envProd, status: 403},
	}},
	{"vars_regexp {arg.env} ^d ; vars_regexp {arg.env} v$", []probe{
		{arguments: envDev, status: 200},
		{arguments: `"env":"v"`, status: 403},
	}},
	{"client_ip 127.0.0.0/8 ; client_ip 10.0.0.0/8", plainCallRefused},
	{"remote_ip 10.0.0.0/8 ; remote_ip private_ranges", plainCallRefused},
	{"client_ip 127.0.0.0/8 10.0.0.0/8", plainCallAdmitted},
	{"protocol https ; protocol http/1.1", plainCallRefused},
	{"protocol http ; protocol http/1.1", plainCallAdmitted},
	{"method GET ; method POST", plainCallRefused},
	{"host 127.0.0.1 ; host example.com", plainCallRefused},
	{"path /m* ; path *p", []probe{
		{status: 200},
		{path: "/mx", status: 403},
	}},
	{"url_pattern /other ; url_pattern /mcp", plainCallRefused},
	{"query a=1 ; query a=2", []probe{
		{path: "/mcp?a=1", status: 403},
		{path: "/mcp?a=1&a=2", status: 200},
	}},
	{"header X-A a* ; header X-A *z", []probe{
		{header: headers("X-A", "az"), status: 200},
		{header: headers("X-A", "a"), status: 403},
	}},
	{"header X-A a ; header !X-A", plainCallRefused},
	{"`{arg.env} != 'prod'` ; expression {arg.env} != 'test'", []probe{
		{arguments: envDev, status: 200},
		{arguments: envProd, status: 403},
	}},
	{"not { ; not { ; vars {arg.env} dev ; vars {claim.team} x ; } ; }", []probe{
		{arguments: envDev, status: 403},
	}},

	// Inside a not, the lines stay alternatives, so any one of them refuses the call.
	{"not { ; client_ip 10.0.0.0/8 ; client_ip 127.0.0.1 ; }", plainCallRefused},
	{"not { ; vars {arg.env} prod ; vars {claim.team} ops ; }", []probe{
		{arguments: envDev, status: 200},
		{arguments: envProd, status: 403},
		{status: 403},
	}},
}

// forwardedRequestCases show that a matcher sees the request that the upstream will get, and
// refuses one that the upstream could read in another way.
var forwardedRequestCases = []matcherCase{
	{"header X-Auth-Team ops", []probe{
		{header: headers("X-Auth-Team", "ops"), status: 403},
	}},
	{"header X-Auth-Team dev ; header X-Auth-Subject user-1", plainCallAdmitted},
	{"header_regexp X-Auth-Role admin", []probe{
		{header: headers("X-Auth-Role", "admin"), status: 403},
	}},
	{"expression {header.X-Auth-Team} == 'dev'", []probe{
		{header: headers("X-Auth-Team", "ops"), status: 200},
	}},
	{"header X-Forwarded-Proto https", []probe{
		{header: headers("X-Forwarded-Proto", "https"), status: 403},
	}},
	{"header X-Env dev", []probe{
		{header: headers("X-Env", "dev"), status: 200},
		{header: headers("X-Env", "dev", "Connection", "X-Env"), status: 403},
		{header: headers("X-Env", "dev", "X-Env", "prod"), status: 403},
	}},
	{"not header Origin *", []probe{
		{status: 200},
		{header: headers("Origin", "https://app.example.com"), status: 403},
	}},
	{"query env=dev", []probe{
		{path: "/mcp?env=dev", status: 200},
		{path: "/mcp?env=dev&env=prod", status: 403},
	}},
	{"not query env=prod", []probe{
		{status: 200},
		{path: "/mcp?env=prod&x=%zz", status: 403},
	}},
	{"not path /admin/*", []probe{
		{status: 200},
		{path: "/admin;x/mcp", status: 400},
	}},
	{"vars {arg.env} dev", []probe{
		{arguments: envDev, path: "/mcp;x?y=%zz", status: 200},
	}},
	{"header_regexp X-Env ^(dev|test)$", []probe{
		{header: headers("X-Env", "dev"), status: 200},
		{header: headers("X-Env", "prod", "X-Env", "dev"), status: 403},
	}},
	{"expression {query.env} != 'prod'", []probe{
		{path: "/mcp?env=x", status: 200},
		{path: "/mcp?env=prod&env=x", status: 403},
	}},
}

// negationCases show that a caller can't get past a "not" with a header that is dropped before the
// upstream, or with a value inside a list.
var negationCases = []matcherCase{
	{"not header X-Env prod", []probe{
		{status: 200},
		{header: headers("X-Env", "prod", "Connection", "X-Env"), status: 403},
	}},
	{"not header X-Auth-Request-Groups *guests*", []probe{
		{status: 200},
		{header: headers("X-Auth-Request-Groups", "guests"), status: 403},
	}},
	{"not header X-Forwarded-For 203.0.113.*", []probe{
		{status: 200},
		{header: headers("X-Forwarded-For", "203.0.113.7"), status: 403},
	}},
	{"header !X-Forwarded-For", plainCallAdmitted},
	{"not vars {claim.groups} admins", plainCallRefused},
	{"not vars_regexp {claim.groups} ^admins$", plainCallRefused},
	{"not vars {claim.groups} guests", plainCallAdmitted},
	{"not vars {arg.id} 1000000", []probe{
		{arguments: `"id":1`, status: 200},
		{arguments: `"id":1000000.0`, status: 403},
		{arguments: `"id":[null,[1e6]]`, status: 403},
	}},
}

// validSyntaxCases show that valid rules load and work, even where they resemble a mistake that
// stops the load.
var validSyntaxCases = []matcherCase{
	{"`vars({'{claim.custom:role}': 'admin'})`", plainCallAdmitted},
	{`expression ph(req, "http.mcp_auth.claims.custom:role") == "admin"`, plainCallAdmitted},
	{"`vars_regexp('\\{arg.sql}', '^SELECT ')`", []probe{
		{arguments: `"sql":"SELECT * FROM t"`, status: 200},
	}},
	{"`{claim.team} == 'dev' || vars({'\\{arg.env}': 'dev'})`", plainCallAdmitted},
	{"`!vars({'\\{arg.env}': 'prod', '\\{claim.team}': 'ops'})`", []probe{
		{arguments: envDev, status: 200},
		{arguments: envProd, status: 403},
	}},
	{"not host 127.0.0.1 127.0.0.1:443", plainCallRefused},
	{"vars {arg.kind} file path query host", []probe{
		{arguments: `"kind":"query"`, status: 200},
	}},
}

// placeholderCases show that a caller's text is never used as a pattern, and that a misspelled
// placeholder refuses the call where Caddy would treat it as null.
var placeholderCases = []matcherCase{
	{"header X-Auth-Team {arg.team}", []probe{
		{arguments: `"team":"dev"`, status: 200},
		{arguments: `"team":"*"`, status: 403},
	}},
	{"`header({'X-Auth-Team': '\\{arg.team}'})`", []probe{
		{arguments: `"team":"dev"`, status: 200},
		{arguments: `"team":"*"`, status: 403},
	}},
	{"expression {claims.team} != 'dev'", plainCallRefused},
	{"query team={arg.team}", []probe{
		{arguments: `"team":"*"`, path: "/mcp?team=ops", status: 403},
	}},
	{"path /{arg.team}", []probe{
		{arguments: `"team":"mcp"`, status: 200},
		{arguments: `"team":"m?p"`, status: 403},
	}},
	{"expression {http.mcp.arguments.env} != 'prod'", []probe{
		{arguments: envProd, status: 403},
	}},
	{"expression {http.request.headers.X-Env} != 'bad'", plainCallRefused},
	{`expression {arg.env}.matches('^d[a-z]{2}$') && '\{name}' != ''`, []probe{
		{arguments: envDev, status: 200},
	}},
}

func TestMatchersInARuleAdmitOnlyWhatTheyDescribe(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	for _, tc := range slices.Concat(severalLinesCases, forwardedRequestCases, negationCases, validSyntaxCases, placeholderCases) {
		t.Run(tc.matchers, func(t *testing.T) {
			b.Reload(testbed.RuleSite("tool x match { ; " + tc.matchers + " ; }"))
			wantProbes(t, b, tc.probes)
		})
	}
	b.WantLog(`"level":"warn"`, "several lines of client_ip", `"rule":"tool x"`)
}

func TestEveryKeyOfVarsMustMatchInAJSONConfig(t *testing.T) {
	t.Parallel()
	configWith := func(match string) string {
		return `{"admin":{"config":{"persist":false}},"apps":{"http":{"servers":{"s":{
			"listen":["127.0.0.1:$PORT"],
			"routes":[{"handle":[
				{
					"handler":"mcp_auth",
					"resource":"$RESOURCE",
					"issuers":[{"url":"$ISSUER"}],
					"policy":{"tools":[{"pattern":"x","match":` + testbed.ShortPlaceholders.Replace(match) + `}]}
				},
				{"handler":"reverse_proxy","upstreams":[{"dial":"$UPSTREAM"}]}
			]}]
		}}}}}`
	}
	b := testbed.New(t).Start(configWith(`{"vars":{"{arg.env}":["dev"],"{claim.team}":["dev"]}}`))

	wantProbes(t, b, []probe{
		{arguments: envDev, status: 200},
		{arguments: envProd, status: 403},
	})

	for _, emptyMatcher := range []string{`{"vars":{}}`, `{"header":{}}`, `{"not":[]}`} {
		wantLoadError(t, b, configWith(emptyMatcher), "would match everything")
	}
}

func TestMatchSeesTheBodyAndIdentityAfterForwardAuth(t *testing.T) {
	t.Parallel()
	authServer := testbed.NewUpstream(t)
	const expression = "`!{http.request.body}.contains(\"DROP\") && {header.X-Auth-Subject} == 'user-1'`"
	block := testbed.BlockFor("", "/mcp", `policy {
		tool x match {
			expression `+expression+`
		}
	}`)
	b := testbed.New(t).Start(`:$PORT {
		mcp_auth_metadata
		forward_auth ` + authServer.Address + ` {
			uri /ask
		}
		handle {
			` + block + `
			$PROXY
		}
	}`)

	wantProbes(t, b, []probe{
		{arguments: `"q":"DROP TABLE"`, status: 403},
		{arguments: `"q":"SELECT"`, status: 200},
	})

	assert.Contains(t, "the upstream's body", b.Upstream.LastRequest().Body, "SELECT")
}

func TestMatchCapturesReachLaterHandlers(t *testing.T) {
	t.Parallel()
	site := testbed.RuleSite("tool x match vars_regexp env {arg.env} ^(dev|test)$")
	b := testbed.New(t).Start(beforeProxy(site, "request_header X-Env {re.env.1}{re.none.1}"))

	wantProbes(t, b, []probe{{arguments: envDev, status: 200}})

	assert.Contains(t, "the capture", b.Upstream.LastRequest().Header.Get("X-Env"), "dev")
}

func TestClientIPIsTheProxysAddressUntilTheProxyIsTrusted(t *testing.T) {
	t.Parallel()
	config := testbed.RuleSite("tool x match client_ip private_ranges")
	// The test plays a proxy on loopback. Its client has a public address, and claims a private one.
	fromPublicClient := headers("X-Forwarded-For", "10.0.0.1, 203.0.113.7")

	b := testbed.New(t).Start(config)
	wantProbes(t, b, []probe{{header: fromPublicClient, status: 200}})

	b.GlobalOptions = `servers {
		trusted_proxies static 127.0.0.1
		trusted_proxies_strict
	}`
	b.Reload(config)
	wantProbes(t, b, []probe{{header: fromPublicClient, status: 403}})
}
