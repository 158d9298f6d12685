package credential

import (
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

func TestReadReturnsTheTokenOrARefusal(t *testing.T) {
	for sent, want := range map[string]string{
		"Bearer a": "a", "bearer   a": "a", "Bearer": "", "Basic a": "", "a": "",
		"DPoP a": "dpop_off", "Bearer a\nBearer a": "multiple_authorization", "Bearer " + strings.Repeat("a", token.MaxSize+1): "token_too_large",
	} {
		c, refused := Read(strings.Split(sent, "\n"), false)
		got := c.Token
		if refused != nil {
			got += refused.Code
		}
		if got != want {
			t.Errorf("%.20q: got %.20q, want %q", sent, got, want)
		}
	}
}

func TestOnlyAccessTokenIsStrippedFromAQuery(t *testing.T) {
	for query, want := range map[string]string{"": "", "a=%zz&&b": "a=%zz&&b", "access_token=x": "", "a=1&access%5Ftoken=x&my_access_token=y": "a=1&my_access_token=y"} {
		if got := StripAccessToken(query); got != want {
			t.Errorf("%q: got %q, want %q", query, got, want)
		}
	}
}
