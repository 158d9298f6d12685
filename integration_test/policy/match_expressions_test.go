package policy

import (
	"fmt"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// expressionPolicy has the rules of TestMatchChecksArgumentsClaimsAndNames.
const expressionPolicy = `policy {
	tool deploy match {
		expression {http.mcp_auth.arguments.env} != "prod"
	}
	tool pay {
		scopes pay
		match {
			expression ` + payExpression + `
		}
	}
	tool nested match {
		expression {http.mcp_auth.arguments.options}.dry == true
	}
	tool indexed match {
		not expression {http.mcp_auth.claims.envs}[{http.mcp_auth.arguments.env}] == false
	}
	resource file:///home/* match {
		expression {http.mcp_auth.name}.startsWith("file:///home/" + {http.mcp_auth.subject} + "/")
	}
	method subscriptions/listen match {
		expression {http.mcp_auth.name}.startsWith("x://mine/")
	}
	tool negated match {
		not vars {http.mcp_auth.claims.team} red
	}
	tool inside match {
		client_ip 127.0.0.0/8
		expression {http.request.body} != ""
	}
	tool outside {
		public
		match client_ip 192.0.2.0/24
	}
}`

// payExpression is a separate constant because a raw string can't contain backticks.
const payExpression = "`{http.mcp_auth.arguments.amount} <= {http.mcp_auth.claims.limit} && \"finance\" in {http.mcp_auth.claims.groups}`"

func TestMatchChecksArgumentsClaimsAndNames(t *testing.T) {
	t.Parallel()
	const showPlaceholders = "request_header X-Call {http.mcp_auth.method}|{http.mcp_auth.name}|{http.mcp_auth.arguments.env}"
	b := testbed.New(t).Start(beforeProxy(testbed.ReasonSite("", expressionPolicy), showPlaceholders))
	token := b.Token(jwt.MapClaims{
		"scope":  "pay",
		"limit":  100,
		"envs":   map[string]bool{"dev": true},
		"groups": []string{"finance"},
	})
	withToken := func(body string) testbed.Request { return testbed.Request{Token: token, Body: body} }

	for _, tc := range []struct {
		tool      string
		arguments string
		status    int
	}{
		{"deploy", `{"env":"dev"}`, 200},
		{"deploy", `{"env":"prod"}`, 403},

		// An argument that is absent or null refuses the call.
		{"deploy", `{}`, 403},
		{"deploy", `null`, 403},
		{"deploy", `["prod"]`, 403},
		{"deploy", `{"env":null}`, 403},

		// A lookalike key is ambiguous only if the rule reads that key.
		{"deploy", `{"env":"dev","ENV":"prod"}`, 400},
		{"deploy", `{"env":"dev","env\u0000":"prod"}`, 400},
		{"deploy", `{"env":"dev","x":1,"X":2}`, 200},

		{"pay", `{"amount":100}`, 200},
		{"pay", `{"amount":99.5}`, 200},
		{"pay", `{"amount":100.5}`, 403},
		{"pay", `{"amount":1e3}`, 403},
		{"pay", `{"amount":"5-hidden-argument"}`, 403},
		{"pay", `{"amount":-1e999}`, 403},

		{"nested", `{"options":{"dry":true}}`, 200},
		{"nested", `{"options":{"dry":"true"}}`, 403},
		{"nested", `{"options":{}}`, 403},
		{"nested", `{"options":{"dry":true,"Dry":false}}`, 400},

		{"indexed", `{"env":"dev"}`, 200},
		{"indexed", `{"env":"a-hidden-argument"}`, 403},

		{"deploy", `{"env":[` + strings.Repeat("0,", 10_000) + `0]}`, 403},
		{"negated", `{}`, 403},
		{"inside", `{}`, 200},
		{"outside", `{}`, 403},
	} {
		t.Run(fmt.Sprintf("%s %.40s", tc.tool, tc.arguments), func(t *testing.T) {
			call := toolCallWithArguments(tc.tool, tc.arguments)

			b.Want(t, tc.status, withToken(call))

			if tc.status == 200 {
				assert.Equal(t, "the upstream's body", b.Upstream.LastRequest().Body, call)
			}
		})
	}

	t.Run("every form of a URI must match", func(t *testing.T) {
		for path, status := range map[string]int{
			"user-1/a":             200,
			"user-2/a":             403,
			"user-1/../user-2/a":   403,
			"user-1/..%2Fuser-2/a": 403,
		} {
			b.Want(t, status, withToken(readResource("file:///home/"+path)))
		}
	})

	t.Run("later handlers see the URI as it was sent", func(t *testing.T) {
		b.Want(t, 200, withToken(readResource("file:///home/user-1/%61?x")))
		assert.Equal(t, "the placeholders", b.Upstream.LastRequest().Header.Get("X-Call"), "resources/read|file:///home/user-1/%61?x|")
	})

	t.Run("every URI of a subscription must match", func(t *testing.T) {
		for secondURI, status := range map[string]int{"x://mine/2": 200, "x://other/2": 403} {
			b.Want(t, status, withToken(listen(`{"resourceSubscriptions":["x://mine/1","`+secondURI+`"]}`)))
		}
	})

	t.Run("an anonymous caller who fails a public rule's match gets a challenge", func(t *testing.T) {
		b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("outside")})
	})

	t.Run("every call of a batch must match", func(t *testing.T) {
		toDev := toolCallWithArguments("deploy", `{"env":"dev"}`)
		toProd := toolCallWithArguments("deploy", `{"env":"prod"}`)
		b.Want(t, 403, withToken(batch(toDev, toProd)))
	})

	t.Run("a placeholder inside an argument is not expanded", func(t *testing.T) {
		b.Want(t, 200, withToken(toolCallWithArguments("deploy", `{"env":"{http.request.method}"}`)))
		assert.Equal(t, "the placeholders", b.Upstream.LastRequest().Header.Get("X-Call"), "tools/call|deploy|{http.request.method}")
	})

	// The log names a missing argument, but never shows an argument's value.
	b.WantLog(`"reason":"match_failed"`, `"rule":"tool deploy"`, `"expected":"{http.mcp_auth.arguments.env}"`)
	assert.NotContains(t, "the log", b.Caddy.Log(), "hidden-argument", `"level":"error"`)
}
