package refusal

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

func TestWriteChoosesChallengeAndBodyByReason(t *testing.T) {
	responder := Responder{MetadataURL: "https://a/m", LoginScopes: []string{"use"}, NamedScopes: map[string]bool{"use": true, "write": true}}
	const metadata, plain = `resource_metadata="https://a/m"`, `{"error":`
	for name, tc := range map[string]struct {
		answer          Response
		id              rawjson.Value
		challenge, body string
	}{
		"a login asks for what the request needs too": {Unauthorized, rawjson.Value("7"), `Bearer scope="use write", ` + metadata, plain},
		"a step-up repeats only the scopes that are named": {Response{Status: 403, Challenge: StepUp, ErrorCode: "insufficient_scope"}, rawjson.Value("7"),
			`Bearer error="insufficient_scope", scope="write use", ` + metadata + `, error_description="No"`, `{"jsonrpc":"2.0","id":7,"error":{"code":403,`},
		"no scope would help":      {Forbidden, nil, "Bearer " + metadata, plain},
		"one that is never an RPC": {Response{Status: 404, NeverJSONRPC: true}, rawjson.Value("7"), "", plain},
	} {
		refused := (&Reason{Response: tc.answer, Description: "No"}).With("hidden", "hidden")
		refused.RequiredScopes, refused.GrantedScopes = []string{"write"}, []string{"use", "hidden"}
		w := httptest.NewRecorder()
		responder.Write(w, httptest.NewRequest("POST", "/", nil), refused, tc.id)
		if got := w.Header().Get("WWW-Authenticate"); w.Code != tc.answer.Status || got != tc.challenge {
			t.Errorf("%s: got %d with %s", name, w.Code, got)
		}
		if body := w.Body.String(); !strings.HasPrefix(body, tc.body) || strings.Contains(body, "hidden") {
			t.Errorf("%s: got %s", name, body)
		}
	}
}
