package mcpauth

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/golang-jwt/jwt/v5"
)

const testResource, testIssuer = "https://mcp.example.com/mcp", "https://auth.example.com"

// newContext is a config's context, with nothing started and its log discarded.
func newContext(t testing.TB) caddy.Context {
	t.Helper()
	quiet := &caddy.CustomLog{BaseLog: caddy.BaseLog{WriterRaw: json.RawMessage(`{"output":"discard"}`)}}
	ctx, err := caddy.ProvisionContext(&caddy.Config{Logging: &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": quiet}}})
	if err != nil {
		t.Fatal(err)
	}
	return ctx
}

func signingKey(n int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%032d", n))
}

// writeJWKS publishes testKey(n) for each n. Keys 3 apart have the same ID.
func writeJWKS(t testing.TB, path string, numbers ...int) {
	t.Helper()
	var keys []string
	for _, n := range numbers {
		keys = append(keys, fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":"%d","x":%q}`, n%3, base64.RawURLEncoding.EncodeToString(signingKey(n)[32:])))
	}
	if err := os.WriteFile(path, []byte(`{"keys":[`+strings.Join(keys, ",")+`]}`), 0o600); err != nil {
		t.Fatal(err)
	}
}

func signToken(t testing.TB, n int, claims jwt.MapClaims) string {
	t.Helper()
	unsigned := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims)
	unsigned.Header["kid"] = fmt.Sprint(n % 3)
	raw, err := unsigned.SignedString(signingKey(n))
	if err != nil {
		t.Fatal(err)
	}
	return raw
}
