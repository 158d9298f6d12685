package refusal

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

func TestWriteChoosesChallengeAndBodyByReason(t *testing.T) {
	responder := Responder{
		MetadataURL: "https://a/m",
		LoginScopes: []string{"use"},
		NamedScopes: map[string]bool{"use": true, "write": true},
	}
	const (
		metadataParam  = `resource_metadata="https://a/m"`
		oauthErrorBody = `{"error":`
	)

	for name, tc := range map[string]struct {
		response       Response
		id             rawjson.Value
		wantChallenge  string
		wantBodyPrefix string
	}{
		"a 401 names the login scopes and the request's scopes": {
			response:       Unauthorized,
			id:             rawjson.Value("7"),
			wantChallenge:  `Bearer scope="use write", ` + metadataParam,
			wantBodyPrefix: oauthErrorBody,
		},
		"a step-up repeats only the granted scopes that the config names": {
			response:       Response{Status: 403, Challenge: StepUp, ErrorCode: "insufficient_scope"},
			id:             rawjson.Value("7"),
			wantChallenge:  `Bearer error="insufficient_scope", scope="write use", ` + metadataParam + `, error_description="No"`,
			wantBodyPrefix: `{"jsonrpc":"2.0","id":7,"error":{"code":403,`,
		},
		"a plain 403 names no scopes": {
			response:       Forbidden,
			wantChallenge:  "Bearer " + metadataParam,
			wantBodyPrefix: oauthErrorBody,
		},
		"NeverJSONRPC gives an OAuth error despite the ID": {
			response:       Response{Status: 404, NeverJSONRPC: true},
			id:             rawjson.Value("7"),
			wantBodyPrefix: oauthErrorBody,
		},
	} {
		// The client must never see the text "hidden".
		reason := &Reason{Response: tc.response, Description: "No"}
		refused := reason.With("hidden", "hidden")
		refused.RequiredScopes = []string{"write"}
		refused.GrantedScopes = []string{"use", "hidden"}

		w := httptest.NewRecorder()
		responder.Write(w, httptest.NewRequest("POST", "/", nil), refused, tc.id)

		if got := w.Header().Get("WWW-Authenticate"); w.Code != tc.response.Status || got != tc.wantChallenge {
			t.Errorf("%s: got %d with %s", name, w.Code, got)
		}
		if body := w.Body.String(); !strings.HasPrefix(body, tc.wantBodyPrefix) || strings.Contains(body, "hidden") {
			t.Errorf("%s: got %s", name, body)
		}
	}
}
