package auth

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// dpopClient is a client with a DPoP key, and a token that is bound to it.
type dpopClient struct {
	testbed.Signer
	token, htu string
}

func newDPoPClient(b *testbed.Bed, alg string) dpopClient {
	key := testbed.NewSigner(alg, "").WithJWKMembers(map[string]any{"kid": nil})
	// encoding/json sorts the members and adds no space, as RFC 7638 asks.
	return dpopClient{key, b.Token(jwt.MapClaims{"cnf": map[string]string{"jkt": testbed.Base64SHA256(testbed.ToJSON(key.JWK))}}), b.Resource}
}

func (p dpopClient) proof(header, claims map[string]any) string {
	return p.Sign(testbed.Merge(map[string]any{"typ": "dpop+jwt", "jwk": p.JWK}, header),
		testbed.Merge(map[string]any{"jti": rand.Text(), "htm": "POST", "htu": p.htu, "iat": time.Now().Unix(), "ath": testbed.Base64SHA256(p.token)}, claims))
}

func (p dpopClient) request(proofs ...string) testbed.Request {
	return testbed.Request{Header: http.Header{"Authorization": {"DPoP " + p.token}, "Dpop": proofs}}
}

func TestInvalidAndReplayedDPoPProofsAreRefused(t *testing.T) {
	t.Parallel()
	type m = map[string]any
	b := testbed.New(t).Start(testbed.ReasonSite("", "dpop optional"))
	p, thief := newDPoPClient(b, "ES256"), newDPoPClient(b, "ES256")
	thief.token = p.token
	b.Want(t, 200, p.request(p.proof(nil, nil))) // from here on, the token is in the cache
	good := p.proof(nil, nil)
	symmetric := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"jti": "1", "htm": "POST", "htu": p.htu, "iat": time.Now().Unix(), "ath": testbed.Base64SHA256(p.token)})
	symmetric.Header["typ"], symmetric.Header["jwk"] = "dpop+jwt", p.JWK

	// The numbers are those of RFC 9449 section 4.3. The log shows that no other check refused.
	b.GlobalOptions = "debug"
	b.Reload(testbed.ReasonSite("", "dpop optional"))
	for _, tc := range []struct {
		name   string
		proofs []string
		logged string
	}{
		{"no proof", nil, "0 DPoP headers"},
		{"1 two proofs", []string{good, p.proof(nil, nil)}, "2 DPoP headers"},
		{"2 no JWT", []string{good + ", " + good}, "not a JWT"},
		{"3 no jti", []string{p.proof(nil, m{"jti": nil})}, "lacks jti or iat"},
		{"3 no iat", []string{p.proof(nil, m{"iat": nil})}, "lacks jti or iat"},
		{"4 another typ", []string{p.proof(m{"typ": "JWT"}, nil)}, "not dpop+jwt"},
		{"5 a symmetric alg", []string{testbed.Must(symmetric.SignedString([]byte("secret")))}, `alg \"HS256\" is not accepted`},
		{"5 alg none", []string{p.proof(m{"alg": "none"}, nil)}, `alg \"none\" is not accepted`},
		{"6 signed by another key", []string{thief.proof(m{"jwk": p.JWK}, nil)}, "signature does not match"},
		{"6 no jwk", []string{p.proof(m{"jwk": nil}, nil)}, "jwk is not a JSON object"},
		{"7 a private key", []string{p.proof(m{"jwk": p.WithJWKMembers(m{"d": "AQ"}).JWK}, nil)}, "private"},
		{"8 another method", []string{p.proof(nil, m{"htm": "post"})}, "htm is"},
		{"9 another path", []string{p.proof(nil, m{"htu": p.htu + "/"})}, "htu is"},
		{"9 another origin", []string{p.proof(nil, m{"htu": "https://other.example/mcp"})}, "htu is"},
		{"11 old", []string{p.proof(nil, m{"iat": time.Now().Unix() - 62})}, "iat is -"},
		{"11 ahead", []string{p.proof(nil, m{"iat": time.Now().Unix() + 600})}, "m0s is allowed"},
		{"12 for another token", []string{p.proof(nil, m{"ath": testbed.Base64SHA256("other")})}, "ath is not"},
		{"12 no ath", []string{p.proof(nil, m{"ath": nil})}, "ath is not"},
		{"12 another key", []string{thief.proof(nil, nil)}, "cnf.jkt"},
		{"crit", []string{p.proof(m{"crit": []string{"x"}}, nil)}, "crit header"},
		{"too large", []string{p.proof(nil, m{"pad": strings.Repeat("x", 7000)})}, "larger than 8 KiB"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			before := len(b.LogLines(tc.logged))
			got := b.WantReason(t, 401, "invalid_dpop_proof", p.request(tc.proofs...))
			assert.Equal(t, "challenge", got.Challenge(), `Bearer resource_metadata="`+b.Origin+testbed.ResourceMetadataPath+`/mcp", `+
				`DPoP algs="RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA", error="invalid_dpop_proof", error_description="The DPoP proof is not valid"`)
			testbed.Eventually(t, tc.logged+" in the log", func() bool { return len(b.LogLines(tc.logged)) > before })
		})
	}

	b.Want(t, 200, p.request(good))
	assert.NotContains(t, "the upstream's headers", testbed.ToJSON(b.Upstream.LastRequest().Header), "Dpop", "Authorization")
	b.WantReason(t, 401, "replayed_dpop_proof", p.request(good))
	b.Reload(testbed.ReasonSite("", "dpop optional\nupstream_token forward"))
	b.WantReason(t, 401, "replayed_dpop_proof", p.request(good))

	for _, alg := range []string{"RS256", "PS256", "ES384", "EdDSA"} {
		p := newDPoPClient(b, alg)
		proof := p.proof(nil, m{"htu": strings.ToUpper(b.Origin) + "/%6dcp?query#fragment"})
		b.Want(t, 200, p.request(proof))
		assert.Equal(t, "the forwarded proof", b.Upstream.LastRequest().Header.Get("DPoP"), proof)
	}
}

func TestDPoPCanBeOptionalRequiredOrRequireANonce(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", "dpop optional"))
	p := newDPoPClient(b, "ES256")
	unbound := p
	unbound.token = b.Token(nil)
	asBearer := testbed.Request{Token: p.token, Header: http.Header{"Dpop": {p.proof(nil, nil)}}}
	metadata := func() string { return b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath}).Body }

	b.Want(t, 200, testbed.Request{Token: unbound.token})
	b.WantReason(t, 401, "bound_token_as_bearer", asBearer)
	b.WantReason(t, 401, "unbound_token", unbound.request(unbound.proof(nil, nil)))
	assert.Contains(t, "challenge", b.Want(t, 401, testbed.Request{}).Challenge(), `Bearer resource_metadata=`, `", DPoP algs="RS256`)
	assert.Contains(t, "metadata", metadata(), `"dpop_signing_alg_values_supported":["RS256"`)
	assert.NotContains(t, "metadata", metadata(), "required")

	b.Reload(testbed.ReasonSite("", "dpop required"))
	b.WantReason(t, 401, "unbound_token", testbed.Request{Token: unbound.token})
	b.Want(t, 200, p.request(p.proof(nil, nil)))
	assert.Contains(t, "metadata", metadata(), `"dpop_bound_access_tokens_required":true`)

	config := testbed.ReasonSite("", "dpop required {\nnonce\n}")
	b.Reload(config)
	got := b.WantReason(t, 401, "dpop_nonce_needed", p.request(p.proof(nil, nil)))
	assert.Contains(t, "challenge", got.Challenge(), `DPoP algs=`, `error="use_dpop_nonce"`)
	nonce := map[string]any{"nonce": got.Header.Get("DPoP-Nonce")}
	b.Want(t, 200, p.request(p.proof(nil, nonce)))
	b.WantReason(t, 401, "dpop_nonce_needed", p.request(p.proof(nil, map[string]any{"nonce": "made up"})))
	b.NewInstance(b.Home).Start(config).Want(t, 200, p.request(p.proof(nil, nonce)))
	b.NewInstance(t.TempDir()).Start(config).Want(t, 401, p.request(p.proof(nil, nonce)))
}

func TestDPoPProofMustNameThePublicURL(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Resource = "https://mcp.example.com/svc/mcp"
	block := "mcp_auth {\nresource $RESOURCE\nissuer $ISSUER\ndpop required\n}\n"
	// The second block must not take the first one's proof for a replay.
	b.Start(":$PORT {\n" + block + "handle_path /svc/* {\n" + block + "$PROXY\n}\n}")
	p := newDPoPClient(b, "ES256")
	for htu, status := range map[string]int{
		b.Resource: 200, "https://mcp.example.com:443/svc/mcp": 200,
		"https://mcp.example.com/mcp": 401, "http://internal:8080/svc/mcp": 401, "http://mcp.example.com/svc/mcp": 401,
	} {
		r := p.request(p.proof(nil, map[string]any{"htu": htu}))
		r.Host, r.Path = "internal:8080", "/svc/mcp?x=1"
		b.Want(t, status, r)
	}
}

func TestACachedTokenStillNeedsItsCertificate(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Origin = "https://127.0.0.1:" + b.Port
	server, owner := testbed.NewCertificate(), testbed.NewCertificate()
	pair := b.WriteFile("server.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate[0]}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: testbed.Must(x509.MarshalPKCS8PrivateKey(server.PrivateKey))})))
	b.GlobalOptions = "servers {\nstrict_sni_host insecure_off\n}"
	b.Start(strings.Replace(testbed.ReasonSite("", ""), "{", "{\ntls "+pair+" "+pair+" {\nclient_auth {\nmode request\n}\n}", 1))
	roots := x509.NewCertPool()
	roots.AddCert(server.Leaf)
	presenting := func(certificates ...tls.Certificate) *testbed.Bed {
		b.Client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: certificates}}}
		return b
	}

	bound := testbed.Request{Token: b.Token(jwt.MapClaims{"cnf": map[string]string{"x5t#S256": testbed.Base64SHA256(string(owner.Certificate[0]))}})}
	presenting(owner).Want(t, 200, bound)
	presenting(testbed.NewCertificate()).WantReason(t, 401, "wrong_certificate", bound)
	presenting().WantReason(t, 401, "wrong_certificate", bound)
	presenting().Want(t, 200, testbed.Request{Token: b.Token(nil)})
	presenting(owner).Want(t, 200, bound)
}
