package mcpauth

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/golang-jwt/jwt/v5"
)

const (
	testResource = "https://mcp.example.com/mcp"
	testIssuer   = "https://auth.example.com"

	// toolCall is the body of a request that calls the tool x.
	toolCall = `{"id":1,"method":"tools/call","params":{"name":"x"}}`
)

// respondOK stands in for the upstream. It responds 200 to every request.
var respondOK = caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
	w.WriteHeader(http.StatusOK)
	return nil
})

// newContext returns the context of an empty Caddy config that has not been started, and whose log
// is discarded.
func newContext(t testing.TB) caddy.Context {
	t.Helper()
	quiet := &caddy.CustomLog{BaseLog: caddy.BaseLog{WriterRaw: json.RawMessage(`{"output":"discard"}`)}}
	logging := &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": quiet}}
	ctx, err := caddy.ProvisionContext(&caddy.Config{Logging: logging})
	if err != nil {
		t.Fatal(err)
	}
	return ctx
}

// loadHandler provisions an mcp_auth handler from its JSON config. The caller must call its
// Cleanup.
func loadHandler(t testing.TB, ctx caddy.Context, configJSON []byte) *Handler {
	t.Helper()
	module, err := ctx.LoadModuleByID("http.handlers.mcp_auth", configJSON)
	if err != nil {
		t.Fatal(err)
	}
	return module.(*Handler)
}

// signingKey returns a different key for each n, and always the same key for the same n.
func signingKey(n int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%032d", n))
}

// keyID returns the kid of signingKey(n). Keys whose numbers are 3 apart share an ID, so that a
// test can publish a new key under an old ID.
func keyID(n int) string { return fmt.Sprint(n % 3) }

// writeJWKS writes a JSON Web Key Set to path, with the public half of signingKey(n) for each n in
// keyNumbers.
func writeJWKS(t testing.TB, path string, keyNumbers ...int) {
	t.Helper()
	var keys []string
	for _, n := range keyNumbers {
		publicKey := base64.RawURLEncoding.EncodeToString(signingKey(n).Public().(ed25519.PublicKey))
		keys = append(keys, fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":%q,"x":%q}`, keyID(n), publicKey))
	}
	if err := os.WriteFile(path, []byte(`{"keys":[`+strings.Join(keys, ",")+`]}`), 0o600); err != nil {
		t.Fatal(err)
	}
}

// signToken returns a JWT with these claims, signed by signingKey(keyNumber).
func signToken(t testing.TB, keyNumber int, claims jwt.MapClaims) string {
	t.Helper()
	unsigned := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims)
	unsigned.Header["kid"] = keyID(keyNumber)
	signed, err := unsigned.SignedString(signingKey(keyNumber))
	if err != nil {
		t.Fatal(err)
	}
	return signed
}
