package credential

import (
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

func TestReadReturnsTheTokenOrARefusal(t *testing.T) {
	for _, tc := range []struct {
		authorization []string
		wantToken     string
		wantReason    string
	}{
		{[]string{"Bearer a"}, "a", ""},
		{[]string{"bearer   a"}, "a", ""},
		{[]string{"Bearer"}, "", ""},
		{[]string{"Basic a"}, "", ""},
		{[]string{"a"}, "", ""},
		{[]string{"DPoP a"}, "", "dpop_off"},
		{[]string{"Bearer a", "Bearer a"}, "", "multiple_authorization"},
		{[]string{"Bearer " + strings.Repeat("a", token.MaxSize+1)}, "", "token_too_large"},
	} {
		found, refused := Read(tc.authorization, false)
		var reason string
		if refused != nil {
			reason = refused.Code
		}
		if found.Token != tc.wantToken || reason != tc.wantReason {
			t.Errorf("%.20q: got %.20q and %q, want %q and %q",
				tc.authorization, found.Token, reason, tc.wantToken, tc.wantReason)
		}
	}
}

func TestOnlyAccessTokenIsStrippedFromAQuery(t *testing.T) {
	for _, tc := range []struct{ query, want string }{
		{"", ""},
		{"a=%zz&&b", "a=%zz&&b"},
		{"access_token=x", ""},
		{"a=1&access%5Ftoken=x&my_access_token=y", "a=1&my_access_token=y"},
	} {
		if got := StripAccessToken(tc.query); got != tc.want {
			t.Errorf("%q: got %q, want %q", tc.query, got, tc.want)
		}
	}
}
