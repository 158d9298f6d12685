package policy

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// The plugin refuses any request that it and the upstream could read differently.
func TestMalformedAndAmbiguousRequestsAreRefused(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", `max_body_size 2MiB
		policy {
			tool open public
			method vendor/* allow
		}`))
	token := b.Token(nil)
	call := testbed.ToolCall("safe")

	for _, tc := range slices.Concat(bodyCases(call), httpCases(call), mcpHeaderCases(call), methodCases()) {
		t.Run(tc.name, func(t *testing.T) {
			tc.request.Token = token

			got := b.WantReason(t, tc.status, tc.reason, tc.request)

			assert.Contains(t, "the body", got.Body, tc.responseHas)
			if tc.status == 200 {
				assert.Equal(t, "the upstream's body is the same", b.Upstream.LastRequest().Body == tc.request.Body, true)
			}
		})
	}

	// Before 2026-07-28, a 404 would end the client's session.
	t.Run("an unknown method under an earlier version", func(t *testing.T) {
		countBefore := b.Upstream.RequestCount()
		for _, method := range []string{"tasks/list", "x/y"} {
			got := b.WantReason(t, 200, "unknown_method", testbed.Request{Token: token, Body: testbed.RPC(method, "{}")})
			assert.Contains(t, method, got.Body, `"id":7,"error":{"code":-32601`)
		}
		assert.Equal(t, "requests at the upstream", b.Upstream.RequestCount(), countBefore)
	})

	t.Run("a byte-order mark is dropped and Mcp-Param headers pass", func(t *testing.T) {
		b.Want(t, 200, testbed.Request{Token: token, Body: byteOrderMark + call, Header: headers("Mcp-Param-Region", "eu")})

		forwarded := b.Upstream.LastRequest()
		assert.Equal(t, "the upstream's body", forwarded.Body, call)
		assert.Equal(t, "Mcp-Param-Region", forwarded.Header.Get("Mcp-Param-Region"), "eu")
	})

	// None of these bodies ever ends, so a refusal shows that the plugin did not wait for the end.
	t.Run("a body over a limit is refused before its end", func(t *testing.T) {
		const head = "POST /mcp HTTP/1.1\nHost: x\nContent-Type: application/json\n"
		authorization := "Authorization: Bearer " + token + "\n"
		firstChunk := func(text string) string {
			return fmt.Sprintf("Transfer-Encoding: chunked\n\n%x\n%s\n", len(text), text)
		}
		for _, tc := range []struct {
			name   string
			rest   string
			status int
		}{
			{"a declared size over 2 MiB", authorization + "Content-Length: 2097153\n\n", 413},
			{"a declared size over 1 MiB without a token", "Content-Length: 1048577\n\n", 413},
			{"chunks over the limit", authorization + firstChunk(strings.Repeat(" ", 2<<20+1)), 413},
			{"chunks that nest too deep", authorization + firstChunk(strings.Repeat("[", 513)), 400},
		} {
			assert.Equal(t, tc.name, b.RawStatus(t, head+tc.rest), tc.status)
		}
	})
}

// requestCase is a request, and the response that it must get when it is sent with a valid token.
type requestCase struct {
	name    string
	request testbed.Request
	status  int
	reason  string

	// responseHas is text that the response body must contain. It may be empty.
	responseHas string
}

// bodyCases returns the cases about the JSON of the body. call is a call that the policy allows.
func bodyCases(call string) []requestCase {
	nestedTo := func(depth int) string {
		// The message's own object is the first level.
		return testbed.RPC("ping", strings.Repeat("[", depth-1)+strings.Repeat("]", depth-1))
	}
	return []requestCase{
		{
			name:    "a key in another case",
			request: testbed.Request{Body: testbed.RPC("tools/call", `{"name":"safe","Name":"drop_db"}`)},
			status:  400, reason: "bad_message", responseHas: `"id":7,"error":{"code":400`,
		},
		{
			name:    "a duplicate key",
			request: testbed.Request{Body: testbed.RPC("tools/call", `{"name":"safe","name":"drop_db"}`)},
			status:  400, reason: "bad_message", responseHas: `"id":7`,
		},
		{name: "trailing data", request: testbed.Request{Body: call + call}, status: 400, reason: "bad_message"},
		{name: "invalid UTF-8", request: testbed.Request{Body: testbed.ToolCall("\xff")}, status: 400, reason: "bad_message"},
		{name: "no JSON", request: testbed.Request{Body: "hello"}, status: 400, reason: "bad_message", responseHas: `"id":null`},
		{name: "512 levels", request: testbed.Request{Body: nestedTo(512)}, status: 200, reason: "ok"},
		{name: "513 levels", request: testbed.Request{Body: nestedTo(513)}, status: 400, reason: "bad_message"},
	}
}

// httpCases returns the cases about the HTTP method, and the body's media type and size. call is a
// call that the policy allows.
func httpCases(call string) []requestCase {
	callWith := func(name, value string) testbed.Request {
		return testbed.Request{Body: call, Header: headers(name, value)}
	}
	return []requestCase{
		{name: "GET with a body", request: testbed.Request{Method: "GET", Body: call}, status: 400, reason: "bad_message"},
		{name: "DELETE with a body", request: testbed.Request{Method: "DELETE", Body: call}, status: 400, reason: "bad_message"},
		{
			name:    "an upgrade",
			request: testbed.Request{Method: "GET", Header: headers("Upgrade", "websocket", "Connection", "Upgrade")},
			status:  400, reason: "bad_message",
		},
		{name: "PUT", request: testbed.Request{Method: "PUT", Body: call}, status: 405, reason: "wrong_http_method"},
		{name: "gzip", request: callWith("Content-Encoding", "gzip"), status: 415, reason: "wrong_media_type"},
		{name: "text", request: callWith("Content-Type", "text/plain"), status: 415, reason: "wrong_media_type"},
		{name: "UTF-7", request: callWith("Content-Type", "application/json; charset=utf-7"), status: 415, reason: "wrong_media_type"},
		{name: "UTF-8", request: callWith("Content-Type", `Application/JSON; charset="UTF-8"`), status: 200, reason: "ok"},
		{name: "over 1 MiB", request: testbed.Request{Body: call + strings.Repeat(" ", 1<<20)}, status: 200, reason: "ok"},
	}
}

// mcpHeaderCases returns the cases about Mcp-Method and Mcp-Name, which must agree with the body.
// call is an allowed call of the tool "safe".
func mcpHeaderCases(call string) []requestCase {
	callWith := func(pairs ...string) testbed.Request {
		return testbed.Request{Body: call, Header: headers(pairs...)}
	}
	encodedName := "=?base64?" + base64.StdEncoding.EncodeToString([]byte("safe")) + "?="
	return []requestCase{
		{
			name:    "another Mcp-Method",
			request: callWith("Mcp-Method", "ping"),
			status:  400, reason: "header_mismatch", responseHas: `"code":-32020`,
		},
		{
			name:    "another Mcp-Name",
			request: callWith("Mcp-Name", "drop_db"),
			status:  400, reason: "header_mismatch", responseHas: `"code":-32020`,
		},
		{name: "two Mcp-Name", request: callWith("Mcp-Name", "safe", "Mcp-Name", "drop_db"), status: 400, reason: "header_mismatch"},
		{name: "Mcp-Name in base64", request: callWith("Mcp-Name", encodedName), status: 200, reason: "ok"},
		{name: "Mcp-Name in bad base64", request: callWith("Mcp-Name", "=?base64?c2FmZQ?="), status: 400, reason: "header_mismatch"},
		{
			name:    "no Mcp-Method",
			request: callWith("Mcp-Protocol-Version", "2026-07-28", "Mcp-Name", "safe"),
			status:  400, reason: "header_mismatch",
		},
		{
			name:    "no Mcp-Name",
			request: callWith("Mcp-Protocol-Version", "2026-07-28", "Mcp-Method", "tools/call"),
			status:  400, reason: "header_mismatch",
		},
		{
			name:    "a notification without either header",
			request: testbed.Request{Body: `{"method":"notifications/cancelled"}`, Header: headers("Mcp-Protocol-Version", "2026-07-28")},
			status:  200, reason: "ok",
		},
	}
}

// methodCases returns the cases about JSON-RPC methods that the plugin knows or does not know.
func methodCases() []requestCase {
	under2026 := func(method string) testbed.Request {
		return testbed.WithProtocolVersion("2026-07-28", method, "", testbed.Request{Body: testbed.RPC(method, "{}")})
	}
	return []requestCase{
		{name: "tasks/get", request: testbed.Request{Body: testbed.RPC("tasks/get", `{"taskId":"1"}`)}, status: 200, reason: "ok"},
		{name: "a method that a rule allows", request: testbed.Request{Body: testbed.RPC("vendor/x", "[]")}, status: 200, reason: "ok"},
		{
			name:    "a method that 2026-07-28 has dropped",
			request: under2026("resources/subscribe"),
			status:  404, reason: "unknown_method", responseHas: `"id":7,"error":{"code":-32601`,
		},
		{
			name:    "an unknown method under 2026-07-28",
			request: under2026("x/y"),
			status:  404, reason: "unknown_method", responseHas: `"code":-32601`,
		},
	}
}
