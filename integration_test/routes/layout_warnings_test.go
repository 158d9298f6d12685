package routes

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// layoutWarnings has a phrase from each kind of warning about a layout.
var layoutWarnings = []string{testbed.WarningUnguarded, testbed.WarningUnserved, testbed.WarningUnreached}

func TestAnUnguardedLayoutGetsAWarning(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		namedRoutes string
		directives  string

		// bypass reaches the upstream without a token. The zero value is a POST to /mcp.
		bypass testbed.Request

		warningHas []string
	}{
		"a rewrite before the matcher": {
			directives: testbed.BlockFor("/mcp", "/mcp", "") + "rewrite /mcp /mcp/ ; $PROXY",
			warningHas: []string{"the path is /mcp/ by the time"},
		},
		"a block in route": {
			directives: "route { ; $BLOCK } ; handle /mcp* { ; $PROXY ; }",
			warningHas: []string{"handle before route"},
		},
		"a proxy before the block": {
			directives: "route { ; $PROXY ; $BLOCK }",
			warningHas: []string{"written order"},
		},
		"a named route's group": {
			namedRoutes: "&(mcp) { ; route { ; handle /mcp/health { ; respond ok ; } ; handle { ; $BLOCK } ; $PROXY ; } ; } ; ",
			directives:  "handle /mcp* { ; invoke mcp ; } ; handle { ; respond 404 ; }",
			warningHas:  []string{"named route"},
		},
		"a matcher for another path": {
			directives: testbed.BlockFor("/mcp/*", "/mcp", "") + "$PROXY",
			warningHas: []string{"a matcher on the way"},
		},
		"only POST": {
			directives: "@post method POST ; " + testbed.BlockFor("@post", "/mcp", "") + "$PROXY",
			bypass:     testbed.Request{Method: "GET"},
			warningHas: []string{"GET /mcp"},
		},
		"a header": {
			directives: "@key header X-Key sesame ; handle @key { ; $PROXY ; } ; handle { ; $BLOCK $PROXY ; }",
			bypass:     testbed.Request{Header: http.Header{"X-Key": {"sesame"}}},
			warningHas: []string{"with the header X-Key"},
		},
		"an address": {
			directives: "@far not client_ip 127.0.0.1 ; " + testbed.BlockFor("@far", "/mcp", "") + "$PROXY",
			warningHas: []string{"from 127.0.0.1"},
		},
		"a bad Host": {
			directives: "$BLOCK reverse_proxy 127.0.0.1:1 ; handle_errors { ; $PROXY ; }",
			bypass:     testbed.Request{Host: "."},
			warningHas: []string{"handle_errors", "400"},
		},
		"a long method": {
			directives: "$BLOCK reverse_proxy 127.0.0.1:1 ; handle_errors 405 { ; $PROXY ; }",
			bypass:     testbed.Request{Method: strings.Repeat("A", 33)}, // The shortest that Caddy refuses.
			warningHas: []string{"405"},
		},
		"an error": {
			directives: "route { ; error /mcp 503 ; $BLOCK } ; handle_errors 503 { ; $PROXY ; }",
			warningHas: []string{"POST /mcp"},
		},
		"dot segments that no handler of the plugin sees": {
			directives: "@ours path /mcp* /.well-known/* ; handle @ours { ; $BLOCK $PROXY ; } ; handle { ; $PROXY ; }",
			bypass:     testbed.Request{Path: "/mcp/../x"},
			warningHas: []string{"/mcp/../", "mcp_auth_metadata"},
		},
		"a rewrite in a bare proxy": {
			directives: testbed.BlockFor("/mcp*", "/mcp", "") + "reverse_proxy $UPSTREAM { ; rewrite /mcp/ ; }",
			bypass:     testbed.Request{Path: "/anything"},
			warningHas: []string{"reaches it as /mcp/"},
		},
		"a stripped prefix": {
			directives: "mcp_auth_metadata ; handle_path /pub/* { ; $PROXY ; } ; handle { ; $BLOCK $PROXY ; }",
			bypass:     testbed.Request{Path: "/pub/mcp"},
			warningHas: []string{"/pub/mcp reaches it as /mcp"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := testbed.New(t)
			config := expandLayout(tc.namedRoutes) + site(tc.directives)
			configPath := b.WriteFile("Caddyfile", b.Config(config))

			// caddy validate warns, but does not reveal a header value that works as a key.
			validation := b.RunCommand("", "validate", "--config", configPath)
			assert.Equal(t, "exit code", validation.ExitCode, 0)
			assert.Contains(t, "caddy validate", validation.Stderr, testbed.WarningUnguarded, `"remedy"`)
			assert.Contains(t, "caddy validate", validation.Stderr, tc.warningHas...)
			assert.NotContains(t, "caddy validate", validation.Stderr, "sesame")

			explanation, _ := b.RunExplain(t, configPath, b.Token(nil))
			assert.Contains(t, "explain", testbed.ToJSON(explanation.Steps), testbed.WarningUnguarded)

			// A running Caddy warns too, and the warning is true.
			b.Start(config)
			b.WantLog(`"level":"warn"`, testbed.WarningUnguarded, b.Resource)
			b.Do(tc.bypass)
			assert.Equal(t, "requests that got around the block", b.Upstream.RequestCount(), 1)
		})
	}
}

func TestUnservedMetadataOrAnUnreachedBlockGetsAWarning(t *testing.T) {
	t.Parallel()
	for directives, warning := range map[string]string{
		"handle /.well-known/* { ; respond 404 ; } ; handle { ; $BLOCK $PROXY ; }": testbed.WarningUnserved,
		"redir /.well-known/* /elsewhere ; $BLOCK $PROXY":                          testbed.WarningUnserved,
		"route { ; forward_auth $UPSTREAM { ; uri /ask ; } ; $BLOCK $PROXY ; }":    testbed.WarningUnserved,
		"mcp_auth_metadata ; handle /api/* { ; $BLOCK $PROXY ; }":                  testbed.WarningUnreached,
		"mcp_auth_metadata ; route { ; respond /mcp 404 ; $BLOCK $PROXY ; }":       testbed.WarningUnreached,
	} {
		result := validate(testbed.New(t), site(directives))

		assert.Contains(t, directives, result.Stderr, warning)
		assert.NotContains(t, directives, result.Stderr, testbed.WarningUnguarded)
	}
}

func TestAMissingMetadataHandlerGetsAWarning(t *testing.T) {
	t.Parallel()
	const config = `http://mcp.example.com:$PORT {
		handle_path /svc/* {
			mcp_auth {
				resource https://mcp.example.com/svc/mcp
				issuer $ISSUER
			}
			$PROXY
		}
	}`
	const warning = "add the line mcp_auth_metadata"
	b := testbed.New(t)

	validation := validate(b, config)
	assert.Equal(t, "exit code", validation.ExitCode, 0)
	assert.Contains(t, "caddy validate", validation.Stderr, warning)
	assert.Equal(t, "calls to the issuer while validating", b.Issuer.RequestCount("*"), 0)

	b.Start(config)
	b.WantLog(warning, testbed.ResourceMetadataPath+"/svc/mcp")
}

func TestACorrectLayoutGetsNoWarning(t *testing.T) {
	t.Parallel()
	const otherServer = "reverse_proxy 127.0.0.1:1"
	for _, config := range []string{
		site("$BLOCK $PROXY"),
		site("$BLOCK rewrite /mcp /mcp/ ; encode ; $PROXY"),
		site(testbed.BlockFor("/mcp*", "/mcp", "") + "rewrite /mcp /mcp/ ; $PROXY"),
		site("mcp_auth_metadata ; handle /health { ; $PROXY ; } ; handle { ; $BLOCK $PROXY ; }"),
		site("mcp_auth_metadata ; route { ; forward_auth 127.0.0.1:1 { ; uri /ask ; } ; $BLOCK $PROXY ; }"),
		site("mcp_auth_metadata ; @options method OPTIONS ; handle @options { ; $PROXY ; } ; handle { ; $BLOCK $PROXY ; }"),
		site("mcp_auth_metadata ; @page header Accept text/html* ; handle @page { ; " + otherServer + " ; } ; " +
			"handle { ; $BLOCK $PROXY ; }"),
		site("@near client_ip 10.0.0.0/8 ; handle @near { ; $BLOCK $PROXY ; } ; handle { ; abort ; }"),
		site("$BLOCK $PROXY ; handle_errors 502 503 { ; $BLOCK " + otherServer + " ; }"),
		site("$BLOCK $PROXY ; handle_errors { ; rewrite * /{err.status_code} ; " + otherServer + " ; }"),
		site("mcp_auth_metadata ; " + guardedRoute("handle_path /a/*", "/a/mcp") + guardedRoute("handle_path /b/*", "/b/mcp")),
		site("map {path} {kind} { ; /mcp tools ; } ; @tools vars {kind} tools ; " + testbed.BlockFor("@tools", "/mcp", "") + "$PROXY"),
		expandLayout("&(mcp) { ; route { ; $BLOCK $PROXY ; } ; } ; ") + site("invoke mcp"),
		expandLayout("http://inner.example.com:$PORT { ; $BLOCK $PROXY ; } ; ") + site(otherServer),
		expandLayout(`http://a.example.com:$PORT, https://a.example.com {
			tls internal
			@plain protocol http
			redir @plain https://{host}{uri}
			$BLOCK
			$PROXY
		}`),
	} {
		result := validate(testbed.New(t), config)

		assert.Contains(t, config, result.Stdout+result.Stderr, "Valid configuration")
		assert.NotContains(t, config, result.Stderr, layoutWarnings...)
	}
}

func TestAConfigThatFailsToLoadGetsNoLayoutWarning(t *testing.T) {
	t.Parallel()
	config := site(`route {
		$BLOCK
		@bad path_regexp (
		respond @bad no
		$PROXY
	}`)

	result := validate(testbed.New(t), config)

	assert.Equal(t, "exit code", result.ExitCode, 1)
	assert.NotContains(t, "caddy validate", result.Stderr, layoutWarnings...)
}
