package tokencheck

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

func TestCheckClaimsFillsTheIdentityOrRefuses(t *testing.T) {
	iss := &Issuer{Audience: []string{"api"}, AudienceClaim: "aud"}
	checker := New(Settings{
		Resource:     "https://mcp.example.com/mcp",
		URL:          &url.URL{Scheme: "https", Host: "mcp.example.com", Path: "/mcp"},
		ScopeImplies: map[string][]string{"a": {"b"}, "b": {"c", "a"}},
	})

	for _, tc := range []struct {
		claims string
		// want is the subject and the scopes, or else the refusal's reason code.
		want string
	}{
		{`"aud":"api","sub":"u","scope":"a"`, "u [a b c]"},
		{`"aud":["x","HTTPS://MCP.example.com/mcp/"],"azp":"c"`, "c []"},
		{`"aud":"https://mcp.example.com/MCP","sub":"u"`, "wrong_audience"},
		{`"aud":"api","sub":1`, "no_subject"},
		{`"aud":"api","sub":"u","token_use":"id"`, "not_access_token"},
		{`"aud":"api","sub":"u","cnf":{"jkt":"k","jwk":"other"}`, "unknown_binding"},
	} {
		claims, err := token.ParseClaims([]byte("{" + tc.claims + "}"))
		if err != nil {
			t.Fatal(err)
		}
		caller := new(identity.Identity)
		caller.Claims = claims

		refused := checker.checkClaims(caller, iss, "")
		got := fmt.Sprint(caller.Subject, " ", caller.Scopes)
		if refused != nil {
			got = refused.Code
		}
		if got != tc.want {
			t.Errorf("%s: got %s, want %s", tc.claims, got, tc.want)
		}
	}
}

func TestSubjectComesOnlyFromTheConfiguredClaims(t *testing.T) {
	for _, tc := range []struct{ subjectClaims, claims, want string }{
		{"", `"sub":"","azp":"c"`, "c"},
		{"sub", `"sub":"","azp":"c"`, ""},
		{"name", `"name":"n","sub":"u"`, "n"},
		{"name", `"sub":"u","azp":"c"`, ""},
		{"user.id", `"user":{"id":"n"}`, "n"},
		{"name sub", `"name":"","sub":"u"`, "u"},
		{"name sub", `"name":null,"sub":"u"`, "u"},
		{"name sub", `"name":["n"],"sub":"u"`, ""},
		{"name sub", `"name":1,"sub":"u"`, ""},
	} {
		claims, err := token.ParseClaims([]byte("{" + tc.claims + "}"))
		if err != nil {
			t.Fatal(err)
		}
		iss := &Issuer{SubjectClaims: strings.Fields(tc.subjectClaims)}
		if got := iss.subjectOf(claims); got != tc.want {
			t.Errorf("%s of %s: got %q, want %q", tc.subjectClaims, tc.claims, got, tc.want)
		}
	}
}
