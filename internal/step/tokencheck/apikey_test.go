package tokencheck

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

func bearer(raw string) credential.Credential {
	return credential.Credential{Token: raw, Digest: token.Sum(raw)}
}

func TestAnAPIKeyExpiresWithoutLeeway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sent := bearer(token.NewAPIKey())
		c := New(Settings{Leeway: time.Hour, APIKeys: map[token.Digest]*APIKey{sent.Digest: {Name: "ci", Expiry: time.Now().Add(time.Minute)}}})
		time.Sleep(time.Minute - 1)
		caller, refused := c.Check(t.Context(), sent)
		if refused != nil || !caller.IsValidAt(time.Now()) {
			t.Fatalf("just before: %v", refused)
		}
		time.Sleep(time.Nanosecond)
		if _, refused := c.Check(t.Context(), sent); refused == nil || refused.Reason != apiKeyExpired || caller.IsValidAt(time.Now()) {
			t.Errorf("at its expiry: %v", refused)
		}
	})
}

// The issuer has no client, so a look-up would panic.
func TestAWrongAPIKeyIsExplainedButNotRepeated(t *testing.T) {
	key, echoed, ownMake := token.NewAPIKey(), token.NewAPIKey(), strings.Repeat("0f", 32)
	keys := map[token.Digest]*APIKey{}
	for _, raw := range []string{key, echoed + "\n", ownMake} {
		keys[token.Sum(raw)] = &APIKey{Expiry: NoExpiry}
	}
	issuers := []*Issuer{{IntrospectOpaque: true}}
	both, noKeys, noIssuer := New(Settings{Issuers: issuers, APIKeys: keys}), New(Settings{Issuers: issuers}), New(Settings{APIKeys: keys})
	for _, tc := range []struct {
		c         *Checker
		raw, want string
	}{
		{both, token.NewAPIKey(), "withdrawn"},
		{both, key[:40], "with 40 characters where new-key's have 57"},
		{both, strings.ToUpper(key), "altered"},
		{both, "ci:" + key, "other text before it"},
		{both, key[5:], "without its mcpk_"},
		{both, echoed, "line break"},
		{both, ownMake, "does not begin with mcpk_"},
		{noKeys, key, "this block has no api_key"},
		{noIssuer, "an-opaque-token-of-some-issuer", "this block has no issuer"},
	} {
		_, refused := tc.c.Check(t.Context(), bearer(tc.raw))
		if refused == nil || refused.Reason != unknownAPIKey {
			t.Fatalf("%s: got %v", tc.want, refused)
		}
		if told := refused.Expected + refused.Received + refused.Remedy; !strings.Contains(told, tc.want) || strings.Contains(told, tc.raw[10:22]) {
			t.Errorf("got %s, want %s", told, tc.want)
		}
		if stages := tc.c.Stages(t.Context(), bearer(tc.raw), refused.Reason); stages[0].Name != "api key" {
			t.Errorf("%s: explain begins with %s", tc.want, stages[0].Name)
		}
	}
}
