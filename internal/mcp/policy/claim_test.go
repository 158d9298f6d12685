package policy

import (
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

func TestClaimLikeMatchesWholeValues(t *testing.T) {
	for _, tc := range []struct {
		// option is the arguments of claim_like: a claim's name, and then its patterns.
		option  string
		claims  string
		wantMet bool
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
		caller := &Caller{Claims: claims}
		args := strings.Fields(tc.option)
		required := []Claim{ClaimLike(args[0], args[1:])}

		if met := caller.FirstUnmetClaim(required) == nil; met != tc.wantMet {
			t.Errorf("%s with %s: got %v", tc.option, tc.claims, met)
		}
	}
}
