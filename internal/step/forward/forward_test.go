package forward

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

func TestASecondBlockKeepsClaimHeadersButReplacesTheIdentity(t *testing.T) {
	r := httptest.NewRequest("POST", "/mcp?access_token=t&a=1", nil)
	r.Header = http.Header{
		"Authorization": {"Bearer t"},
		"X-Auth-Team":   {"forged"},
		"X-Auth-Role":   {"forged"},
		"X_mail":        {"forged"},
		"Accept":        {"*/*"},
	}
	original := credential.NewOriginalHeaders(r)
	claims, err := token.ParseClaims([]byte(`{"team":"dev","email":"é"}`))
	if err != nil {
		t.Fatal(err)
	}

	passThroughBlock := func(claimHeaders map[string]string, caller identity.Identity) {
		forwarder := New(Settings{ClaimHeaders: claimHeaders})
		caller.Claims = claims
		caller.Headers = forwarder.HeadersFor(&caller)
		forwarder.Prepare(r, &original, &caller, "", Token{}, new(HeaderBuffer))
	}
	passThroughBlock(map[string]string{"X-Auth-Team": "team"}, identity.Identity{Subject: "first", ClientID: "first"})
	passThroughBlock(map[string]string{"X-Mail": "email"}, identity.Identity{Subject: "second"})

	want := http.Header{
		"Accept":         {"*/*"},
		"X-Auth-Subject": {"second"},
		"X-Auth-Team":    {"dev"},
		"X-Mail":         {"=?base64?w6k=?="},
	}
	if !maps.EqualFunc(r.Header, want, slices.Equal) || r.RequestURI != "/mcp?a=1" {
		t.Errorf("got %s with %v", r.RequestURI, r.Header)
	}
}
