package integration

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

func hashOf(text string) string {
	sum := sha256.Sum256([]byte(text))
	return b64(sum[:])
}

// prover is a client with a DPoP key, and a token that is bound to it.
type prover struct {
	signer
	token, htu string
}

func newProver(b *bed, alg string) prover {
	key := newSigner(alg, "").with(map[string]any{"kid": nil})
	// encoding/json sorts the members and adds no space, as RFC 7638 asks.
	return prover{key, b.token(jwt.MapClaims{"cnf": map[string]string{"jkt": hashOf(toJSON(key.jwk))}}), b.resource}
}

func (p prover) proof(header, claims map[string]any) string {
	return p.sign(merged(map[string]any{"typ": "dpop+jwt", "jwk": p.jwk}, header),
		merged(map[string]any{"jti": rand.Text(), "htm": "POST", "htu": p.htu, "iat": time.Now().Unix(), "ath": hashOf(p.token)}, claims))
}

func (p prover) request(proofs ...string) request {
	return request{header: http.Header{"Authorization": {"DPoP " + p.token}, "Dpop": proofs}}
}

func TestEachCheckOfADPoPProof(t *testing.T) {
	t.Parallel()
	type m = map[string]any
	b := newBed(t).start(reasonSite("", "dpop optional"))
	p, thief := newProver(b, "ES256"), newProver(b, "ES256")
	thief.token = p.token
	b.want(t, 200, p.request(p.proof(nil, nil))) // from here on, the token is in the cache
	good := p.proof(nil, nil)
	symmetric := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"jti": "1", "htm": "POST", "htu": p.htu, "iat": time.Now().Unix(), "ath": hashOf(p.token)})
	symmetric.Header["typ"], symmetric.Header["jwk"] = "dpop+jwt", p.jwk

	// The numbers are those of RFC 9449 section 4.3. The log shows that no other check refused.
	b.globals = "debug"
	b.reload(reasonSite("", "dpop optional"))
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
		{"5 a symmetric alg", []string{must(symmetric.SignedString([]byte("secret")))}, `alg \"HS256\" is not accepted`},
		{"5 alg none", []string{p.proof(m{"alg": "none"}, nil)}, `alg \"none\" is not accepted`},
		{"6 signed by another key", []string{thief.proof(m{"jwk": p.jwk}, nil)}, "signature does not match"},
		{"6 no jwk", []string{p.proof(m{"jwk": nil}, nil)}, "jwk is not a JSON object"},
		{"7 a private key", []string{p.proof(m{"jwk": p.with(m{"d": "AQ"}).jwk}, nil)}, "private"},
		{"8 another method", []string{p.proof(nil, m{"htm": "post"})}, "htm is"},
		{"9 another path", []string{p.proof(nil, m{"htu": p.htu + "/"})}, "htu is"},
		{"9 another origin", []string{p.proof(nil, m{"htu": "https://other.example/mcp"})}, "htu is"},
		{"11 old", []string{p.proof(nil, m{"iat": time.Now().Unix() - 62})}, "iat is -"},
		{"11 ahead", []string{p.proof(nil, m{"iat": time.Now().Unix() + 600})}, "m0s is allowed"},
		{"12 for another token", []string{p.proof(nil, m{"ath": hashOf("other")})}, "ath is not"},
		{"12 no ath", []string{p.proof(nil, m{"ath": nil})}, "ath is not"},
		{"12 another key", []string{thief.proof(nil, nil)}, "cnf.jkt"},
		{"crit", []string{p.proof(m{"crit": []string{"x"}}, nil)}, "crit header"},
		{"too large", []string{p.proof(nil, m{"pad": strings.Repeat("x", 7000)})}, "larger than 8 KiB"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			before := len(b.logLines(tc.logged))
			got := b.wantReason(t, 401, "invalid_dpop_proof", p.request(tc.proofs...))
			equal(t, "challenge", got.challenge(), `Bearer resource_metadata="`+b.origin+wellKnown+`/mcp", `+
				`DPoP algs="RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA", error="invalid_dpop_proof", error_description="The DPoP proof is not valid"`)
			eventually(t, tc.logged+" in the log", func() bool { return len(b.logLines(tc.logged)) > before })
		})
	}

	b.want(t, 200, p.request(good))
	lacks(t, "the upstream's headers", toJSON(b.upstream.last().header), "Dpop", "Authorization")
	b.wantReason(t, 401, "replayed_dpop_proof", p.request(good))
	b.reload(reasonSite("", "dpop optional\nupstream_token forward"))
	b.wantReason(t, 401, "replayed_dpop_proof", p.request(good))

	for _, alg := range []string{"RS256", "PS256", "ES384", "EdDSA"} {
		p := newProver(b, alg)
		proof := p.proof(nil, m{"htu": strings.ToUpper(b.origin) + "/%6dcp?query#fragment"})
		b.want(t, 200, p.request(proof))
		equal(t, "the forwarded proof", b.upstream.last().header.Get("DPoP"), proof)
	}
}

func TestDPoPModes(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(reasonSite("", "dpop optional"))
	p := newProver(b, "ES256")
	unbound := p
	unbound.token = b.token(nil)
	asBearer := request{token: p.token, header: http.Header{"Dpop": {p.proof(nil, nil)}}}
	metadata := func() string { return b.do(request{method: "GET", path: wellKnown}).body }

	b.want(t, 200, request{token: unbound.token})
	b.wantReason(t, 401, "bound_token_as_bearer", asBearer)
	b.wantReason(t, 401, "unbound_token", unbound.request(unbound.proof(nil, nil)))
	contains(t, "challenge", b.want(t, 401, request{}).challenge(), `Bearer resource_metadata=`, `", DPoP algs="RS256`)
	contains(t, "metadata", metadata(), `"dpop_signing_alg_values_supported":["RS256"`)
	lacks(t, "metadata", metadata(), "required")

	b.reload(reasonSite("", "dpop required"))
	b.wantReason(t, 401, "unbound_token", request{token: unbound.token})
	b.want(t, 200, p.request(p.proof(nil, nil)))
	contains(t, "metadata", metadata(), `"dpop_bound_access_tokens_required":true`)

	config := reasonSite("", "dpop required {\nnonce\n}")
	b.reload(config)
	got := b.wantReason(t, 401, "dpop_nonce_needed", p.request(p.proof(nil, nil)))
	contains(t, "challenge", got.challenge(), `DPoP algs=`, `error="use_dpop_nonce"`)
	nonce := map[string]any{"nonce": got.header.Get("DPoP-Nonce")}
	b.want(t, 200, p.request(p.proof(nil, nonce)))
	b.wantReason(t, 401, "dpop_nonce_needed", p.request(p.proof(nil, map[string]any{"nonce": "made up"})))
	b.sibling(b.home).start(config).want(t, 200, p.request(p.proof(nil, nonce)))
	b.sibling(t.TempDir()).start(config).want(t, 401, p.request(p.proof(nil, nonce)))
}

func TestProofIsForThePublicURL(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.resource = "https://mcp.example.com/svc/mcp"
	block := "mcp_auth {\nresource $RESOURCE\nissuer $ISSUER\ndpop required\n}\n"
	// The second block must not take the first one's proof for a replay.
	b.start(":$PORT {\n" + block + "handle_path /svc/* {\n" + block + "$PROXY\n}\n}")
	p := newProver(b, "ES256")
	for htu, status := range map[string]int{
		b.resource: 200, "https://mcp.example.com:443/svc/mcp": 200,
		"https://mcp.example.com/mcp": 401, "http://internal:8080/svc/mcp": 401, "http://mcp.example.com/svc/mcp": 401,
	} {
		r := p.request(p.proof(nil, map[string]any{"htu": htu}))
		r.host, r.path = "internal:8080", "/svc/mcp?x=1"
		b.want(t, status, r)
	}
}

func newCertificate() tls.Certificate {
	key := newSigner("ES256", "").key
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: must(x509.ParseCertificate(der))}
}

func TestACachedTokenStillNeedsItsCertificate(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.origin = "https://127.0.0.1:" + b.port
	server, owner := newCertificate(), newCertificate()
	pair := b.file("server.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate[0]}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(server.PrivateKey))})))
	b.globals = "servers {\nstrict_sni_host insecure_off\n}"
	b.start(strings.Replace(reasonSite("", ""), "{", "{\ntls "+pair+" "+pair+" {\nclient_auth {\nmode request\n}\n}", 1))
	roots := x509.NewCertPool()
	roots.AddCert(server.Leaf)
	presenting := func(certificates ...tls.Certificate) *bed {
		b.client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: certificates}}}
		return b
	}

	bound := request{token: b.token(jwt.MapClaims{"cnf": map[string]string{"x5t#S256": hashOf(string(owner.Certificate[0]))}})}
	presenting(owner).want(t, 200, bound)
	presenting(newCertificate()).wantReason(t, 401, "wrong_certificate", bound)
	presenting().wantReason(t, 401, "wrong_certificate", bound)
	presenting().want(t, 200, request{token: b.token(nil)})
	presenting(owner).want(t, 200, bound)
}
