package policy

import (
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

func TestClaimLikeMatchesWholeValues(t *testing.T) {
	for _, tc := range []struct {
		line, claims string
		met          bool
	}{
		{"email *@example.com", `"email":"a@example.com"`, true},
		{"email *@Example.com", `"email":"A@EXAMPLE.COM"`, true},
		{"email *@example.com", `"email":"a@example.com.other.test"`, false},
		{"email *@example.com", `"email":"a@example.com\n"`, false},
		{"email *@example.com", `"email":{"a":"a@example.com"}`, false},
		{"email *@kelvin.test", `"email":"a@\u212aelvin.test"`, false},
		{"groups ops team-*", `"groups":["x","team-a"]`, true},
		{"groups team-*", `"groups":["Team-a",["team-a"]]`, false},
		{"groups team-?", `"groups":"team-a"`, false},
		{"org.id 12*", `"org":{"id":123}`, true},
		{"tenant *", `"tenant":"t"`, true},
		{"tenant *", `"tenant":""`, false},
		{"tenant *", `"tenant":null`, false},
		{"tenant *", `"tenant":[]`, false},
		{"tenant *", ``, false},
	} {
		claims, err := token.ParseClaims([]byte("{" + tc.claims + "}"))
		if err != nil {
			t.Fatal(err)
		}
		words := strings.Fields(tc.line)
		if met := (&Caller{Claims: claims}).FirstUnmetClaim([]Claim{ClaimLike(words[0], words[1:])}) == nil; met != tc.met {
			t.Errorf("%s with %s: got %v", tc.line, tc.claims, met)
		}
	}
}
