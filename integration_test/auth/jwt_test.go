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

// symmetricKey is the value of the "oct" key in unusableJWKs.
const symmetricKey = "a shared secret of 32 bytes....."

// newSigningKeys returns keys of every supported type, and keys with unusual or unacceptable JWKs.
// The map's keys are labels for the test, which are not always the key IDs.
func newSigningKeys() map[string]testbed.Signer {
	rsaKey := testbed.NewSigner("RS256", "rsa")
	modulus := testbed.Must(base64.RawURLEncoding.DecodeString(rsaKey.JWK["n"].(string)))
	paddedModulus := base64.StdEncoding.EncodeToString(append([]byte{0}, modulus...))
	newECKey := func(kid string, members object) testbed.Signer {
		return testbed.NewSigner("ES256", kid).WithJWKMembers(members)
	}
	return map[string]testbed.Signer{
		// These keys verify tokens.
		"rsa":      rsaKey,
		"ec":       testbed.NewSigner("ES256", "ec"),
		"p384":     testbed.NewSigner("ES384", "p384"),
		"p521":     testbed.NewSigner("ES512", "p521"),
		"ed":       testbed.NewSigner("EdDSA", "ed"),
		"ed9864":   testbed.NewSigner("EdDSA", "ed9864").WithJWKMembers(object{"alg": "Ed25519"}),
		"rs only":  rsaKey.WithJWKMembers(object{"kid": "rs only", "alg": "RS256", "use": "sig", "key_ops": []string{"verify"}}),
		"padded":   rsaKey.WithJWKMembers(object{"kid": "padded", "n": paddedModulus}),
		"x5c":      newECKey("x5c", object{"x5c": []string{"junk"}, "x5t": "junk", "x5u": "ftp://junk", "issuer": 7}),
		"twin 1":   newECKey("twin", nil),
		"twin 2":   newECKey("twin", nil),
		"twin rsa": rsaKey.WithJWKMembers(object{"kid": "twin"}),

		// The plugin must skip these keys.
		"enc":     newECKey("enc", object{"use": "enc"}),
		"wrap":    newECKey("wrap", object{"key_ops": []string{"wrapKey"}}),
		"oaep":    rsaKey.WithJWKMembers(object{"kid": "oaep", "alg": "RSA-OAEP"}),
		"private": newECKey("private", object{"d": "AQ"}),
		"short":   testbed.NewRSASigner("RS256", "short", 1024),
	}
}

// unusableJWKs returns entries of a key set that the plugin must skip without rejecting the set.
func unusableJWKs() []object {
	zeros := testbed.Base64URL(make([]byte, 32))
	return []object{
		{"kty": "AKP", "alg": "ML-DSA-65", "kid": "pq", "pub": "AA"},
		{"kty": "oct", "kid": "oct", "k": testbed.Base64URL([]byte(symmetricKey)), "alg": "HS256"},
		{"kty": "RSA", "kid": "broken", "n": "!", "e": 3},
		{"kty": "EC", "kid": "off curve", "crv": "P-256", "x": zeros, "y": zeros},
		{"kty": "OKP", "kid": "x25519", "crv": "X25519", "x": zeros},
		nil,
	}
}

func TestEachKindOfJWTAndKeyGetsTheRightReason(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Resource = "https://mcp.example.com/mcp"
	keys := newSigningKeys()
	published := unusableJWKs()
	for _, key := range keys {
		published = append(published, key.JWK)
	}
	b.Issuer.Handle("/jwks", testbed.RespondJSON(testbed.KeySet(published...)))
	b.Start(testbed.ReasonSite("jwks_cooldown 10ms", ""))

	ecKey := keys["ec"]
	validClaims := b.Claims(nil)
	withClaims := func(changes object) string { return ecKey.Sign(nil, b.Claims(changes)) }
	withHeader := func(changes object) string { return ecKey.Sign(changes, validClaims) }
	signedWithAlg := func(key testbed.Signer, alg string) string {
		key.Alg = alg
		return key.Sign(nil, validClaims)
	}
	signedWithHMAC := func(kid string, secret []byte) string {
		token := jwt.NewWithClaims(jwt.SigningMethodHS256, validClaims)
		token.Header["kid"] = kid
		return testbed.Must(token.SignedString(secret))
	}
	fromNow := func(d time.Duration) int64 { return time.Now().Add(d).Unix() }

	var manyGroups []string
	for i := range 200 {
		manyGroups = append(manyGroups, fmt.Sprintf("%036d", i))
	}
	validToken := withClaims(nil)
	withoutSignature := validToken[:strings.LastIndex(validToken, ".")+1]
	payload := testbed.ToJSON(validClaims)
	escapedPayload := strings.NewReplacer("/", `\/`, `"aud"`, `"\u0061ud"`).Replace(payload)
	rsaPublicKey := testbed.Must(x509.MarshalPKIXPublicKey(keys["rsa"].Key.Public()))
	logoutEvent := object{"http://schemas.openid.net/event/backchannel-logout": object{}}

	type testCase struct{ name, token, reason string }
	cases := []testCase{
		// Keys, signatures and the JWT's format.
		{"a key that names its alg", keys["rs only"].Sign(nil, validClaims), "ok"},
		{"another alg than the key names", signedWithAlg(keys["rs only"], "PS256"), "bad_signature"},
		{"Ed25519 as RFC 9864 names it", keys["ed9864"].Sign(object{"alg": "Ed25519"}, validClaims), "ok"},
		{"a padded modulus in plain base64", keys["padded"].Sign(nil, validClaims), "ok"},
		{"a key with invalid unused members", keys["x5c"].Sign(nil, validClaims), "ok"},
		{"the first of three keys with one ID", keys["twin 1"].Sign(nil, validClaims), "ok"},
		{"the second of them", keys["twin 2"].Sign(nil, validClaims), "ok"},
		{"the third, of another type", keys["twin rsa"].Sign(nil, validClaims), "ok"},
		{"no kid", withHeader(object{"kid": nil}), "ok"},
		{"no kid, and an unpublished key", testbed.NewSigner("ES256", "").Sign(object{"kid": nil}, validClaims), "bad_signature"},
		{"a known kid, and an unpublished key", testbed.NewSigner("ES256", "ec").Sign(nil, validClaims), "bad_signature"},
		{"another key's kid", withHeader(object{"kid": "rsa"}), "bad_signature"},
		{"an unknown kid", withHeader(object{"kid": "../../etc/passwd"}), "unknown_key"},
		{"a kid that is a number", withHeader(object{"kid": 1}), "malformed_token"},
		{"an encryption key", keys["enc"].Sign(nil, validClaims), "unknown_key"},
		{"an encryption key, and no kid", keys["enc"].Sign(object{"kid": nil}, validClaims), "bad_signature"},
		{"a key for wrapping", keys["wrap"].Sign(nil, validClaims), "unknown_key"},
		{"a key for RSA-OAEP", keys["oaep"].Sign(nil, validClaims), "unknown_key"},
		{"a key whose private part is published", keys["private"].Sign(nil, validClaims), "unknown_key"},
		{"RSA of 1024 bits", keys["short"].Sign(nil, validClaims), "unknown_key"},
		{"HS256 with a published secret", signedWithHMAC("oct", []byte(symmetricKey)), "wrong_algorithm"},
		{"HS256 with the public key", signedWithHMAC("rsa", rsaPublicKey), "wrong_algorithm"},
		{"alg none", testbed.Base64URL([]byte(`{"alg":"none"}`)) + "." + testbed.Base64URL([]byte(payload)) + ".", "wrong_algorithm"},
		{"no alg", withHeader(object{"alg": nil}), "wrong_algorithm"},
		{"no signature", withoutSignature, "bad_signature"},
		{"a signature of zeros", withoutSignature + testbed.Base64URL(make([]byte, 64)), "bad_signature"},
		{"a fourth part", validToken + ".x", "malformed_token"},
		{"crit", withHeader(object{"crit": []string{"exp"}}), "critical_header"},
		{"a claim given twice", ecKey.SignText(`{"alg":"ES256"}`, payload[:len(payload)-1]+`,"sub":"admin"}`), "malformed_token"},
		{"a payload that is an array", ecKey.SignText(`{"alg":"ES256"}`, `[]`), "malformed_token"},
		{"escapes in names and values", ecKey.SignText(`{"alg":"ES256"}`, escapedPayload), "ok"},

		// Access tokens, and JWTs that have another purpose.
		{"typ at+jwt", withHeader(object{"typ": "application/AT+JWT"}), "ok"},
		{"typ JWT, and Keycloak's Bearer", ecKey.Sign(object{"typ": "JWT"}, b.Claims(object{"typ": "Bearer"})), "ok"},
		{"nonce and at_hash", withClaims(object{"nonce": "n", "at_hash": "h"}), "ok"},
		{"a DPoP proof", withHeader(object{"typ": "dpop+jwt"}), "not_access_token"},
		{"an ID-JAG", withHeader(object{"typ": "oauth-id-jag+jwt"}), "not_access_token"},
		{"a logout token by typ", withHeader(object{"typ": "logout+jwt"}), "not_access_token"},
		{"a logout token by event", withClaims(object{"events": logoutEvent}), "not_access_token"},
		{"Keycloak's ID token", withClaims(object{"typ": "ID"}), "not_access_token"},
		{"Keycloak's refresh token", withClaims(object{"typ": "Refresh"}), "not_access_token"},
		{"Cognito's ID token", withClaims(object{"token_use": "id"}), "not_access_token"},

		// The issuer and the period of validity.
		{"iss with a slash", withClaims(object{"iss": b.Issuer.URL + "/"}), "unknown_issuer"},
		{"no iss", withClaims(object{"iss": nil}), "unknown_issuer"},
		{"iss in an array", withClaims(object{"iss": []string{b.Issuer.URL}}), "unknown_issuer"},
		{"no exp", withClaims(object{"exp": nil}), "no_expiry"},
		{"Exp for exp", withClaims(object{"exp": nil, "Exp": fromNow(time.Hour)}), "no_expiry"},
		{"exp as text", withClaims(object{"exp": fmt.Sprint(fromNow(time.Hour))}), "malformed_token"},
		{"exp of 0", withClaims(object{"exp": 0}), "expired"},
		{"exp far in the past", withClaims(object{"exp": -1e300}), "expired"},
		{"exp with a fraction", withClaims(object{"exp": float64(fromNow(time.Hour)) + 0.5}), "ok"},
		{"exp within the leeway", withClaims(object{"exp": fromNow(-time.Second)}), "ok"},
		{"exp past the leeway", withClaims(object{"exp": fromNow(-31 * time.Second)}), "expired"},
		{"iat and nbf two seconds ahead", withClaims(object{"iat": fromNow(2 * time.Second), "nbf": fromNow(2 * time.Second)}), "ok"},
		{"nbf ahead", withClaims(object{"nbf": fromNow(10 * time.Minute)}), "not_yet_valid"},
		{"nbf far ahead", withClaims(object{"nbf": 1e300}), "not_yet_valid"},

		// The audience.
		{"aud in an array", withClaims(object{"aud": []any{1, "other", b.Resource}}), "ok"},
		{"aud in capitals, with a port and a slash", withClaims(object{"aud": "HTTPS://MCP.example.com:443/mcp/"}), "ok"},
		{"aud with two slashes", withClaims(object{"aud": b.Resource + "//"}), "wrong_audience"},
		{"aud with the path in capitals", withClaims(object{"aud": "https://mcp.example.com/MCP"}), "wrong_audience"},
		{"aud of the host", withClaims(object{"aud": "https://mcp.example.com"}), "wrong_audience"},
		{"aud below the resource", withClaims(object{"aud": b.Resource + "/x"}), "wrong_audience"},
		{"aud with a query", withClaims(object{"aud": b.Resource + "?x"}), "wrong_audience"},
		{"aud over http", withClaims(object{"aud": "http://mcp.example.com/mcp"}), "wrong_audience"},
		{"aud on another port", withClaims(object{"aud": "https://mcp.example.com:8443/mcp"}), "wrong_audience"},
		{"an empty aud", withClaims(object{"aud": []string{}}), "wrong_audience"},
		{"no aud", withClaims(object{"aud": nil}), "wrong_audience"},

		// The subject, and tokens that are bound to a key or a certificate.
		{"a client's own token", withClaims(object{"sub": nil}), "ok"},
		{"no subject", withClaims(object{"sub": nil, "client_id": nil}), "no_subject"},
		{"a subject that is no string", withClaims(object{"sub": object{}}), "no_subject"},
		{"200 groups", withClaims(object{"groups": manyGroups}), "ok"},
		{"cnf.jkt", withClaims(object{"cnf": object{"jkt": "x"}}), "bound_token_as_bearer"},
		{"cnf.x5t#S256", withClaims(object{"cnf": object{"x5t#S256": "x"}}), "wrong_certificate"},
		{"cnf.jwk", withClaims(object{"cnf": object{"jwk": ecKey.JWK}}), "unknown_binding"},
		{"cnf with an empty jkt", withClaims(object{"cnf": object{"jkt": ""}}), "unknown_binding"},
		{"cnf that is no object", withClaims(object{"cnf": "x"}), "unknown_binding"},
	}
	for alg, keyLabel := range map[string]string{
		"RS256": "rsa", "RS384": "rsa", "RS512": "rsa",
		"PS256": "rsa", "PS384": "rsa", "PS512": "rsa",
		"ES256": "ec", "ES384": "p384", "ES512": "p521",
		"EdDSA": "ed",
	} {
		cases = append(cases, testCase{name: alg, token: signedWithAlg(keys[keyLabel], alg), reason: "ok"})
	}

	for _, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			status := http.StatusUnauthorized
			if tc.reason == "ok" {
				status = http.StatusOK
			}
			b.WantReason(t, status, tc.reason, testbed.Request{Token: tc.token})
			// A token that was accepted is in the cache for this second request.
			b.WantReason(t, status, tc.reason, testbed.Request{Token: tc.token})
		})
	}

	for _, kid := range []string{"pq", "oct", "broken", "off curve", "x25519", "enc", "short"} {
		b.WantLog("skipped an unusable key", `\"`+kid+`\"`)
	}
	b.WantLog(`"reason":"unknown_issuer"`, "final slash")
}

func TestURLsInATokenAreNeverFetched(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.Site("jwks_cooldown 50ms", ""))
	untrusted := testbed.NewIssuer(t)
	key := testbed.NewSigner("ES256", "theirs")
	untrusted.Handle("*", testbed.RespondJSON(testbed.KeySet(key.JWK)))
	header := object{"jku": untrusted.URL + "/jwks", "x5u": untrusted.URL + "/cert", "jwk": key.JWK}

	for _, iss := range []string{b.Issuer.URL, untrusted.URL} {
		token := key.Sign(header, b.Claims(object{"iss": iss}))
		b.Want(t, 401, testbed.Request{Token: token})
	}

	assert.Equal(t, "requests to the server that the token named", untrusted.RequestCount("*"), 0)
}
