package auth

import (
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestEachKindOfJWTAndKeyGetsTheRightReason(t *testing.T) {
	t.Parallel()
	type m = map[string]any
	b := testbed.New(t)
	b.Resource = "https://mcp.example.com/mcp"
	rsaKey, ec := testbed.NewSigner("RS256", "rsa"), testbed.NewSigner("ES256", "ec")
	fresh := func(kid string, members m) testbed.Signer {
		return testbed.NewSigner("ES256", kid).WithJWKMembers(members)
	}
	asAlg := func(s testbed.Signer, alg string) testbed.Signer { s.Alg = alg; return s }
	modulus := testbed.Must(base64.RawURLEncoding.DecodeString(rsaKey.JWK["n"].(string)))
	keys := map[string]testbed.Signer{
		"rsa": rsaKey, "ec": ec, "p384": testbed.NewSigner("ES384", "p384"), "p521": testbed.NewSigner("ES512", "p521"), "ed": testbed.NewSigner("EdDSA", "ed"),
		"ed9864":   testbed.NewSigner("EdDSA", "ed9864").WithJWKMembers(m{"alg": "Ed25519"}),
		"rs only":  rsaKey.WithJWKMembers(m{"kid": "rs only", "alg": "RS256", "use": "sig", "key_ops": []string{"verify"}}),
		"padded":   rsaKey.WithJWKMembers(m{"kid": "padded", "n": base64.StdEncoding.EncodeToString(append([]byte{0}, modulus...))}),
		"x5c":      fresh("x5c", m{"x5c": []string{"junk"}, "x5t": "junk", "x5u": "ftp://junk", "issuer": 7}),
		"twin 1":   fresh("twin", nil),
		"twin 2":   fresh("twin", nil),
		"twin rsa": rsaKey.WithJWKMembers(m{"kid": "twin"}),
		"enc":      fresh("enc", m{"use": "enc"}),
		"wrap":     fresh("wrap", m{"key_ops": []string{"wrapKey"}}),
		"oaep":     rsaKey.WithJWKMembers(m{"kid": "oaep", "alg": "RSA-OAEP"}),
		"private":  fresh("private", m{"d": "AQ"}),
		"short":    testbed.NewRSASigner("RS256", "short", 1024),
	}
	published := []m{
		{"kty": "AKP", "alg": "ML-DSA-65", "kid": "pq", "pub": "AA"},
		{"kty": "oct", "kid": "oct", "k": testbed.Base64URL([]byte("a shared secret of 32 bytes.....")), "alg": "HS256"},
		{"kty": "RSA", "kid": "broken", "n": "!", "e": 3},
		{"kty": "EC", "kid": "off curve", "crv": "P-256", "x": testbed.Base64URL(make([]byte, 32)), "y": testbed.Base64URL(make([]byte, 32))},
		{"kty": "OKP", "kid": "x25519", "crv": "X25519", "x": testbed.Base64URL(make([]byte, 32))},
		nil,
	}
	for _, key := range keys {
		published = append(published, key.JWK)
	}
	b.Issuer.Handle("/jwks", testbed.RespondJSON(testbed.KeySet(published...)))
	b.Start(testbed.ReasonSite("jwks_cooldown 10ms", ""))

	good := b.Claims(nil)
	claimed := func(changes m) string { return ec.Sign(nil, b.Claims(changes)) }
	headed := func(header m) string { return ec.Sign(header, good) }
	hmac := func(kid string, secret []byte) string {
		token := jwt.NewWithClaims(jwt.SigningMethodHS256, good)
		token.Header["kid"] = kid
		return testbed.Must(token.SignedString(secret))
	}
	in := func(d time.Duration) int64 { return time.Now().Add(d).Unix() }
	var groups []string
	for i := range 200 {
		groups = append(groups, fmt.Sprintf("%036d", i))
	}
	payload, token := testbed.ToJSON(good), claimed(nil)

	cases := []struct{ name, token, reason string }{
		{"a key that names its alg", keys["rs only"].Sign(nil, good), "ok"},
		{"another alg than the key names", asAlg(keys["rs only"], "PS256").Sign(nil, good), "bad_signature"},
		{"Ed25519 as RFC 9864 names it", keys["ed9864"].Sign(m{"alg": "Ed25519"}, good), "ok"},
		{"a padded modulus in plain base64", keys["padded"].Sign(nil, good), "ok"},
		{"a key with junk beside it", keys["x5c"].Sign(nil, good), "ok"},
		{"the first of three keys with one ID", keys["twin 1"].Sign(nil, good), "ok"},
		{"the second of them", keys["twin 2"].Sign(nil, good), "ok"},
		{"the third, of another type", keys["twin rsa"].Sign(nil, good), "ok"},
		{"no kid", headed(m{"kid": nil}), "ok"},
		{"no kid, and a stranger's key", fresh("", nil).Sign(m{"kid": nil}, good), "bad_signature"},
		{"a known kid, and a stranger's key", fresh("ec", nil).Sign(nil, good), "bad_signature"},
		{"another key's kid", headed(m{"kid": "rsa"}), "bad_signature"},
		{"an unknown kid", headed(m{"kid": "../../etc/passwd"}), "unknown_key"},
		{"a kid that is a number", headed(m{"kid": 1}), "malformed_token"},
		{"an encryption key", keys["enc"].Sign(nil, good), "unknown_key"},
		{"an encryption key, unnamed", keys["enc"].Sign(m{"kid": nil}, good), "bad_signature"},
		{"a key for wrapping", keys["wrap"].Sign(nil, good), "unknown_key"},
		{"a key for RSA-OAEP", keys["oaep"].Sign(nil, good), "unknown_key"},
		{"a key that was published whole", keys["private"].Sign(nil, good), "unknown_key"},
		{"RSA of 1024 bits", keys["short"].Sign(nil, good), "unknown_key"},
		{"HS256 with a published secret", hmac("oct", []byte("a shared secret of 32 bytes.....")), "wrong_algorithm"},
		{"HS256 with the public key", hmac("rsa", testbed.Must(x509.MarshalPKIXPublicKey(rsaKey.Key.Public()))), "wrong_algorithm"},
		{"alg none", testbed.Base64URL([]byte(`{"alg":"none"}`)) + "." + testbed.Base64URL([]byte(payload)) + ".", "wrong_algorithm"},
		{"no alg", headed(m{"alg": nil}), "wrong_algorithm"},
		{"no signature", token[:strings.LastIndex(token, ".")+1], "bad_signature"},
		{"a signature of zeros", token[:strings.LastIndex(token, ".")+1] + testbed.Base64URL(make([]byte, 64)), "bad_signature"},
		{"a fourth part", token + ".x", "malformed_token"},
		{"crit", headed(m{"crit": []string{"exp"}}), "critical_header"},
		{"a claim given twice", ec.SignText(`{"alg":"ES256"}`, payload[:len(payload)-1]+`,"sub":"admin"}`), "malformed_token"},
		{"a payload that is an array", ec.SignText(`{"alg":"ES256"}`, `[]`), "malformed_token"},
		{"escapes in names and values", ec.SignText(`{"alg":"ES256"}`, strings.NewReplacer("/", `\/`, `"aud"`, `"\u0061ud"`).Replace(payload)), "ok"},

		{"typ at+jwt", headed(m{"typ": "application/AT+JWT"}), "ok"},
		{"typ JWT, and Keycloak's Bearer", ec.Sign(m{"typ": "JWT"}, b.Claims(m{"typ": "Bearer"})), "ok"},
		{"nonce and at_hash", claimed(m{"nonce": "n", "at_hash": "h"}), "ok"},
		{"a DPoP proof", headed(m{"typ": "dpop+jwt"}), "not_access_token"},
		{"an ID-JAG", headed(m{"typ": "oauth-id-jag+jwt"}), "not_access_token"},
		{"a logout token by typ", headed(m{"typ": "logout+jwt"}), "not_access_token"},
		{"a logout token by event", claimed(m{"events": m{"http://schemas.openid.net/event/backchannel-logout": m{}}}), "not_access_token"},
		{"Keycloak's ID token", claimed(m{"typ": "ID"}), "not_access_token"},
		{"Keycloak's refresh token", claimed(m{"typ": "Refresh"}), "not_access_token"},
		{"Cognito's ID token", claimed(m{"token_use": "id"}), "not_access_token"},

		{"iss with a slash", claimed(m{"iss": b.Issuer.URL + "/"}), "unknown_issuer"},
		{"no iss", claimed(m{"iss": nil}), "unknown_issuer"},
		{"iss in an array", claimed(m{"iss": []string{b.Issuer.URL}}), "unknown_issuer"},
		{"no exp", claimed(m{"exp": nil}), "no_expiry"},
		{"Exp for exp", claimed(m{"exp": nil, "Exp": in(time.Hour)}), "no_expiry"},
		{"exp as text", claimed(m{"exp": fmt.Sprint(in(time.Hour))}), "malformed_token"},
		{"exp of 0", claimed(m{"exp": 0}), "expired"},
		{"exp far in the past", claimed(m{"exp": -1e300}), "expired"},
		{"exp with a fraction", claimed(m{"exp": float64(in(time.Hour)) + 0.5}), "ok"},
		{"exp within the leeway", claimed(m{"exp": in(-time.Second)}), "ok"},
		{"exp past the leeway", claimed(m{"exp": in(-31 * time.Second)}), "expired"},
		{"iat and nbf two seconds ahead", claimed(m{"iat": in(2 * time.Second), "nbf": in(2 * time.Second)}), "ok"},
		{"nbf ahead", claimed(m{"nbf": in(10 * time.Minute)}), "not_yet_valid"},
		{"nbf far ahead", claimed(m{"nbf": 1e300}), "not_yet_valid"},

		{"aud in an array", claimed(m{"aud": []any{1, "other", b.Resource}}), "ok"},
		{"aud in capitals, with a port and a slash", claimed(m{"aud": "HTTPS://MCP.example.com:443/mcp/"}), "ok"},
		{"aud with two slashes", claimed(m{"aud": b.Resource + "//"}), "wrong_audience"},
		{"aud with the path in capitals", claimed(m{"aud": "https://mcp.example.com/MCP"}), "wrong_audience"},
		{"aud of the host", claimed(m{"aud": "https://mcp.example.com"}), "wrong_audience"},
		{"aud below the resource", claimed(m{"aud": b.Resource + "/x"}), "wrong_audience"},
		{"aud with a query", claimed(m{"aud": b.Resource + "?x"}), "wrong_audience"},
		{"aud over http", claimed(m{"aud": "http://mcp.example.com/mcp"}), "wrong_audience"},
		{"aud on another port", claimed(m{"aud": "https://mcp.example.com:8443/mcp"}), "wrong_audience"},
		{"an empty aud", claimed(m{"aud": []string{}}), "wrong_audience"},
		{"no aud", claimed(m{"aud": nil}), "wrong_audience"},

		{"a client's own token", claimed(m{"sub": nil}), "ok"},
		{"no subject", claimed(m{"sub": nil, "client_id": nil}), "no_subject"},
		{"a subject that is no string", claimed(m{"sub": m{}}), "no_subject"},
		{"200 groups", claimed(m{"groups": groups}), "ok"},
		{"cnf.jkt", claimed(m{"cnf": m{"jkt": "x"}}), "bound_token_as_bearer"},
		{"cnf.x5t#S256", claimed(m{"cnf": m{"x5t#S256": "x"}}), "wrong_certificate"},
		{"cnf.jwk", claimed(m{"cnf": m{"jwk": ec.JWK}}), "unknown_binding"},
		{"cnf with an empty jkt", claimed(m{"cnf": m{"jkt": ""}}), "unknown_binding"},
		{"cnf that is no object", claimed(m{"cnf": "x"}), "unknown_binding"},
	}
	for alg, key := range map[string]string{
		"RS256": "rsa", "RS384": "rsa", "RS512": "rsa", "PS256": "rsa", "PS384": "rsa", "PS512": "rsa", "ES256": "ec", "ES384": "p384", "ES512": "p521", "EdDSA": "ed",
	} {
		cases = append(cases, struct{ name, token, reason string }{alg, asAlg(keys[key], alg).Sign(nil, good), "ok"})
	}
	for _, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			status := http.StatusUnauthorized
			if tc.reason == "ok" {
				status = http.StatusOK
			}
			b.WantReason(t, status, tc.reason, testbed.Request{Token: tc.token})
			b.WantReason(t, status, tc.reason, testbed.Request{Token: tc.token}) // from the cache, if it passed
		})
	}
	for _, kid := range []string{"pq", "oct", "broken", "off curve", "x25519", "enc", "short"} {
		b.WantLog("skipped an unusable key", `\"`+kid+`\"`)
	}
	b.WantLog(`"reason":"unknown_issuer"`, "final slash")
}

func TestIssuerOptionsAcceptAndRefuse(t *testing.T) {
	t.Parallel()
	type m = map[string]any
	key := testbed.NewSigner("ES256", "k")
	b := testbed.New(t)
	b.Issuer.Handle("/jwks", testbed.RespondJSON(testbed.KeySet(key.JWK)))
	b.Start(testbed.Site("", ""))
	for _, tc := range []struct {
		issuer, block  string
		header, claims m
		status         int
		reason, scopes string
	}{
		{"", "scopes a b", nil, m{"scp": "a  b"}, 200, "ok", "a b"},
		{"", "scopes a b", nil, m{"scp": []string{"a", "b", "a"}}, 200, "ok", "a b"},
		{"", "scopes a", nil, m{"scopes": []any{"a", "b c", 1, "\n"}}, 200, "ok", "a"},
		{"", "scopes b", nil, m{"scope": "a", "scp": "b"}, 403, "insufficient_scope", ""},
		{"", "scopes a", nil, m{"scope": "A aa"}, 403, "insufficient_scope", ""},
		{"scope_claims scope realm.roles", "scopes a b", nil, m{"scope": "a", "realm": m{"roles": []string{"b"}}}, 200, "ok", "a b"},
		{"scope_claims permissions", "scopes a", nil, m{"scope": "a"}, 403, "insufficient_scope", ""},
		{"scope_prefix api://x/", "scopes api://x/a", nil, m{"scp": "a api://x/b"}, 200, "ok", "api://x/a api://x/b"},
		{"scope_prefix api://x/", "scopes a", nil, m{"scp": "a"}, 403, "insufficient_scope", ""},
		{"audience api://default", "", nil, m{"aud": "api://default"}, 200, "ok", ""},
		{"audience api://default", "", nil, nil, 200, "ok", ""},
		{"audience https://api.example.com", "", nil, m{"aud": "https://api.example.com/"}, 401, "wrong_audience", ""},
		{"audience_claim client_id\naudience client-1", "", nil, m{"aud": nil}, 200, "ok", ""},
		{"audience_claim client_id\naudience client-2", "", nil, nil, 401, "wrong_audience", ""},
		{"algorithms RS256 ES256", "", nil, nil, 200, "ok", ""},
		{"algorithms RS256", "", nil, nil, 401, "wrong_algorithm", ""},
		{"require_at_jwt", "", m{"typ": "at+jwt"}, nil, 200, "ok", ""},
		{"require_at_jwt", "", m{"typ": "JWT"}, nil, 401, "not_at_jwt", ""},
		{"require_at_jwt", "", nil, nil, 401, "not_at_jwt", ""},
		{"", "leeway 0s", nil, m{"exp": time.Now().Unix() - 1}, 401, "expired", ""},
		{"", "leeway 1h", nil, m{"exp": time.Now().Unix() - 600}, 200, "ok", ""},
		{"", "claim email_verified true\nclaim level 2 3", nil, m{"email_verified": true, "level": 3}, 200, "ok", ""},
		{"", "claim groups a\nclaim groups b", nil, m{"groups": []string{"a"}}, 403, "wrong_claim", ""},
		{"", "claim https://example.com/roles admin", nil, m{"https://example.com/roles": []string{"admin"}}, 200, "ok", ""},
		{"", "claim access.my.app.roles admin", nil, m{"access": m{"my.app": m{"roles": []string{"admin"}}}}, 200, "ok", ""},
		{"", "claim a.b yes", nil, m{"a.b": "no", "a": m{"b": "yes"}}, 403, "wrong_claim", ""},
		{"", "claim groups admins", nil, m{"groups": "admins staff"}, 403, "wrong_claim", ""},
	} {
		t.Run(tc.issuer+" "+tc.block+" "+testbed.ToJSON(tc.claims), func(t *testing.T) {
			b.Reload(testbed.ReasonSite(tc.issuer, tc.block))
			b.WantReason(t, tc.status, tc.reason, testbed.Request{Token: key.Sign(tc.header, b.Claims(tc.claims))})
			if tc.status == 200 {
				assert.Equal(t, "scopes", b.Upstream.LastRequest().Header.Get("X-Auth-Scopes"), tc.scopes)
			}
		})
	}
}
