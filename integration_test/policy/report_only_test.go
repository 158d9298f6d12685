package policy

import (
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestReportOnlyAdmitsWhatRulesRefuseButStillRequiresAToken(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", "scopes base\n"+listPolicy("report_only")))
	token := b.Token(jwt.MapClaims{"scope": "base"})

	for body, reason := range map[string]string{
		testbed.ToolCall("denied"):  "denied",
		testbed.ToolCall("scoped"):  "insufficient_scope",
		testbed.ToolCall("claimed"): "wrong_claim",
		testbed.ToolCall("matched"): "match_failed",
		testbed.RPC("x/y", "{}"):    "unknown_method",
	} {
		b.WantReason(t, 200, reason, testbed.Request{Token: token, Body: body})
		assert.Equal(t, "the upstream's body", b.Upstream.LastRequest().Body, body)
		b.WantLog("would refuse", `"outcome":"reported"`, `"reason":"`+reason+`"`)

		// A token and the block's own scope are still required.
		b.Want(t, 401, testbed.Request{Body: body})
		b.Want(t, 403, testbed.Request{Body: body, Token: b.Token(nil)})
	}

	// A malformed body is refused before any rule applies.
	b.Want(t, 400, testbed.Request{Token: token, Body: "{"})
}

func TestReportOnlyLogsAListOnAStreamThatNeverEnds(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, listPolicy("report_only"))
	source := b.ServeEvents()
	stream := b.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Token: b.Token(nil)})
	list := testbed.ListResponse("private", "denied", "", "")

	source.WantRelayed(t, stream, "data: "+list+"\n\n")

	b.WantLog("would hide list entries", `"entries":["denied"]`)
}
