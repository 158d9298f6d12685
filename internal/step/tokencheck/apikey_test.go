package tokencheck

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// bearer returns the credential for a token that is sent with the Bearer scheme.
func bearer(rawToken string) credential.Credential {
	return credential.Credential{Token: rawToken, Digest: token.Sum(rawToken)}
}

func TestAnAPIKeyExpiresWithoutLeeway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cred := bearer(token.NewAPIKey())
		key := &APIKey{Name: "ci", Expiry: time.Now().Add(time.Minute)}
		checker := New(Settings{Leeway: time.Hour, APIKeys: map[token.Digest]*APIKey{cred.Digest: key}})

		time.Sleep(time.Minute - time.Nanosecond)
		caller, refused := checker.Check(t.Context(), cred)
		if refused != nil || !caller.IsValidAt(time.Now()) {
			t.Fatalf("just before its expiry: %v", refused)
		}

		time.Sleep(time.Nanosecond)
		_, refused = checker.Check(t.Context(), cred)
		if refused == nil || refused.Reason != apiKeyExpired || caller.IsValidAt(time.Now()) {
			t.Errorf("at its expiry: %v", refused)
		}
	})
}

func TestAWrongAPIKeyIsExplainedButNotRepeated(t *testing.T) {
	key := token.NewAPIKey()
	hashedWithNewline := token.NewAPIKey()
	homeMade := strings.Repeat("0f", 32)
	keys := map[token.Digest]*APIKey{}
	for _, rawKey := range []string{key, hashedWithNewline + "\n", homeMade} {
		keys[token.Sum(rawKey)] = &APIKey{Expiry: NoExpiry}
	}

	// The issuer has no Client, so the test panics if a key is ever sent to introspection.
	issuers := []*Issuer{{IntrospectOpaque: true}}
	withBoth := New(Settings{Issuers: issuers, APIKeys: keys})
	withoutKeys := New(Settings{Issuers: issuers})
	withoutIssuer := New(Settings{APIKeys: keys})

	for _, tc := range []struct {
		checker  *Checker
		sent     string
		wantText string
	}{
		{withBoth, token.NewAPIKey(), "withdrawn"},
		{withBoth, key[:40], "with 40 characters where a key from new-key has 57"},
		{withBoth, strings.ToUpper(key), "altered"},
		{withBoth, "ci:" + key, "other text before it"},
		{withBoth, key[len(token.APIKeyPrefix):], "without its prefix mcpk_"},
		{withBoth, hashedWithNewline, "line break"},
		{withBoth, homeMade, "does not begin with mcpk_"},
		{withoutKeys, key, "this block has no api_key"},
		{withoutIssuer, "an-opaque-token-of-some-issuer", "this block has no issuer"},
	} {
		_, refused := tc.checker.Check(t.Context(), bearer(tc.sent))
		if refused == nil || refused.Reason != unknownAPIKey {
			t.Fatalf("%s: got %v", tc.wantText, refused)
		}

		logged := refused.Expected + refused.Received + refused.Remedy
		partOfKey := tc.sent[10:22]
		if !strings.Contains(logged, tc.wantText) || strings.Contains(logged, partOfKey) {
			t.Errorf("got %s, want %s", logged, tc.wantText)
		}
		if stages := tc.checker.Stages(t.Context(), bearer(tc.sent), refused.Reason); stages[0].Name != "api key" {
			t.Errorf("%s: explain begins with %s", tc.wantText, stages[0].Name)
		}
	}
}
