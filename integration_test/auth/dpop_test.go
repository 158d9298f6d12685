package auth

import (
	"crypto/rand"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// dpopClient is a client with a DPoP key (RFC 9449), and an access token that is bound to that key.
type dpopClient struct {
	key         testbed.Signer
	accessToken string
	resource    string
}

// newDPoPClient returns a client with a new key for alg, and an access token for the bed's resource.
func newDPoPClient(b *testbed.Bed, alg string) dpopClient {
	key := testbed.NewSigner(alg, "").WithJWKMembers(object{"kid": nil})
	// encoding/json sorts the members and adds no whitespace, as a thumbprint requires (RFC 7638).
	thumbprint := testbed.Base64SHA256(testbed.ToJSON(key.JWK))
	return dpopClient{
		key:         key,
		accessToken: b.Token(object{"cnf": object{"jkt": thumbprint}}),
		resource:    b.Resource,
	}
}

// proofClaims returns the claims of a new, valid proof for a POST to the resource.
func (c dpopClient) proofClaims() object {
	return object{
		"jti": rand.Text(),
		"htm": "POST",
		"htu": c.resource,
		"iat": time.Now().Unix(),
		"ath": testbed.Base64SHA256(c.accessToken),
	}
}

// proof returns a new proof, which is valid apart from the changes. A nil value removes a member.
func (c dpopClient) proof(headerChanges, claimChanges object) string {
	header := testbed.Merge(object{"typ": "dpop+jwt", "jwk": c.key.JWK}, headerChanges)
	claims := testbed.Merge(c.proofClaims(), claimChanges)
	return c.key.Sign(header, claims)
}

// request returns a request with the client's access token, and one DPoP header for each proof.
func (c dpopClient) request(proofs ...string) testbed.Request {
	return testbed.Request{Header: http.Header{"Authorization": {"DPoP " + c.accessToken}, "Dpop": proofs}}
}

// requestWithNewProof returns a request whose one proof is valid apart from claimChanges.
func (c dpopClient) requestWithNewProof(claimChanges object) testbed.Request {
	return c.request(c.proof(nil, claimChanges))
}

func TestInvalidAndReplayedDPoPProofsAreRefused(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", "dpop optional"))
	client := newDPoPClient(b, "ES256")
	thief := newDPoPClient(b, "ES256")
	thief.accessToken = client.accessToken
	b.Want(t, 200, client.requestWithNewProof(nil))

	validProof := client.proof(nil, nil)
	hmacJWT := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims(client.proofClaims()))
	hmacJWT.Header["typ"] = "dpop+jwt"
	hmacJWT.Header["jwk"] = client.key.JWK
	hmacProof := testbed.Must(hmacJWT.SignedString([]byte("secret")))
	privateJWK := client.key.WithJWKMembers(object{"d": "AQ"}).JWK
	wantChallenge := `Bearer resource_metadata="` + b.Origin + testbed.ResourceMetadataPath + `/mcp", ` +
		`DPoP algs="RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA", error="invalid_dpop_proof", error_description="The DPoP proof is not valid"`

	// The numbers in the names are those of the checks in RFC 9449, section 4.3. Every case gets the
	// same response, so only the debug log shows that the intended check refused the proof.
	b.GlobalOptions = "debug"
	b.Reload(testbed.ReasonSite("", "dpop optional"))
	// This request puts the token in the new config's cache, which must not skip the proof's checks.
	b.Want(t, 200, client.requestWithNewProof(nil))
	for _, tc := range []struct {
		name       string
		proofs     []string
		wantLogged string
	}{
		{"no proof", nil, "0 DPoP headers"},
		{"1 two proofs", []string{validProof, client.proof(nil, nil)}, "2 DPoP headers"},
		{"2 no JWT", []string{validProof + ", " + validProof}, "not a JWT"},
		{"3 no jti", []string{client.proof(nil, object{"jti": nil})}, "lacks jti or iat"},
		{"3 no iat", []string{client.proof(nil, object{"iat": nil})}, "lacks jti or iat"},
		{"4 another typ", []string{client.proof(object{"typ": "JWT"}, nil)}, "not dpop+jwt"},
		{"5 a symmetric alg", []string{hmacProof}, `alg \"HS256\" is not accepted`},
		{"5 alg none", []string{client.proof(object{"alg": "none"}, nil)}, `alg \"none\" is not accepted`},
		{"6 signed by another key", []string{thief.proof(object{"jwk": client.key.JWK}, nil)}, "signature does not match"},
		{"6 no jwk", []string{client.proof(object{"jwk": nil}, nil)}, "jwk is not a JSON object"},
		{"7 a private key", []string{client.proof(object{"jwk": privateJWK}, nil)}, "private"},
		{"8 another method", []string{client.proof(nil, object{"htm": "post"})}, "htm is"},
		{"9 another path", []string{client.proof(nil, object{"htu": client.resource + "/"})}, "htu is"},
		{"9 another origin", []string{client.proof(nil, object{"htu": "https://other.example/mcp"})}, "htu is"},
		{"11 old", []string{client.proof(nil, object{"iat": time.Now().Unix() - 62})}, "iat is -"},
		{"11 ahead", []string{client.proof(nil, object{"iat": time.Now().Unix() + 600})}, "m0s is allowed"},
		{"12 for another token", []string{client.proof(nil, object{"ath": testbed.Base64SHA256("other")})}, "ath is not"},
		{"12 no ath", []string{client.proof(nil, object{"ath": nil})}, "ath is not"},
		{"12 another key", []string{thief.proof(nil, nil)}, "cnf.jkt"},
		{"crit", []string{client.proof(object{"crit": []string{"x"}}, nil)}, "crit header"},
		{"too large", []string{client.proof(nil, object{"pad": strings.Repeat("x", 7000)})}, "larger than 8 KiB"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			linesBefore := len(b.LogLines(tc.wantLogged))

			got := b.WantReason(t, 401, "invalid_dpop_proof", client.request(tc.proofs...))

			assert.Equal(t, "challenge", got.Challenge(), wantChallenge)
			testbed.Eventually(t, tc.wantLogged+" in the log", func() bool {
				return len(b.LogLines(tc.wantLogged)) > linesBefore
			})
		})
	}

	// A valid proof is accepted once, and a reload does not make it usable again.
	b.Want(t, 200, client.request(validProof))
	assert.NotContains(t, "the upstream's headers", upstreamHeadersJSON(b), "Dpop", "Authorization")
	b.WantReason(t, 401, "replayed_dpop_proof", client.request(validProof))
	b.Reload(testbed.ReasonSite("", "dpop optional\nupstream_token forward"))
	b.WantReason(t, 401, "replayed_dpop_proof", client.request(validProof))

	// Other algorithms work, htu is normalized before it is compared, and the proof is forwarded.
	for _, alg := range []string{"RS256", "PS256", "ES384", "EdDSA"} {
		client := newDPoPClient(b, alg)
		proof := client.proof(nil, object{"htu": strings.ToUpper(b.Origin) + "/%6dcp?query#fragment"})
		b.Want(t, 200, client.request(proof))
		assert.Equal(t, "the forwarded proof", upstreamHeader(b, "DPoP"), proof)
	}
}

func TestDPoPCanBeOptionalRequiredOrRequireANonce(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", "dpop optional"))
	client := newDPoPClient(b, "ES256")
	unboundClient := client
	unboundClient.accessToken = b.Token(nil)
	boundTokenAsBearer := testbed.Request{Token: client.accessToken, Header: http.Header{"Dpop": {client.proof(nil, nil)}}}

	// With "dpop optional", each kind of access token is accepted only with its own scheme.
	b.Want(t, 200, testbed.Request{Token: unboundClient.accessToken})
	b.WantReason(t, 401, "bound_token_as_bearer", boundTokenAsBearer)
	b.WantReason(t, 401, "unbound_token", unboundClient.requestWithNewProof(nil))
	noToken := b.Want(t, 401, testbed.Request{})
	assert.Contains(t, "challenge", noToken.Challenge(), `Bearer resource_metadata=`, `", DPoP algs="RS256`)
	metadata := getBody(b, testbed.ResourceMetadataPath)
	assert.Contains(t, "metadata", metadata, `"dpop_signing_alg_values_supported":["RS256"`)
	assert.NotContains(t, "metadata", metadata, "required")

	// With "dpop required", a bearer token is refused.
	b.Reload(testbed.ReasonSite("", "dpop required"))
	b.WantReason(t, 401, "unbound_token", testbed.Request{Token: unboundClient.accessToken})
	b.Want(t, 200, client.requestWithNewProof(nil))
	metadata = getBody(b, testbed.ResourceMetadataPath)
	assert.Contains(t, "metadata", metadata, `"dpop_bound_access_tokens_required":true`)

	// With "nonce", a proof must contain a nonce that the server issued (RFC 9449, section 9).
	config := testbed.ReasonSite("", "dpop required {\nnonce\n}")
	b.Reload(config)
	noNonce := b.WantReason(t, 401, "dpop_nonce_needed", client.requestWithNewProof(nil))
	assert.Contains(t, "challenge", noNonce.Challenge(), `DPoP algs=`, `error="use_dpop_nonce"`)
	nonceClaim := object{"nonce": noNonce.Header.Get("DPoP-Nonce")}
	b.Want(t, 200, client.requestWithNewProof(nonceClaim))
	b.WantReason(t, 401, "dpop_nonce_needed", client.requestWithNewProof(object{"nonce": "made up"}))

	// Another instance accepts the nonce only if it shares the storage.
	sameStorage := b.NewInstance(b.Home).Start(config)
	sameStorage.Want(t, 200, client.requestWithNewProof(nonceClaim))
	otherStorage := b.NewInstance(t.TempDir()).Start(config)
	otherStorage.Want(t, 401, client.requestWithNewProof(nonceClaim))
}

func TestDPoPProofMustNameThePublicURL(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Resource = "https://mcp.example.com/svc/mcp"
	// Both blocks check the same proof, and the second block must not treat it as a replay.
	b.Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
			dpop required
		}
		handle_path /svc/* {
			mcp_auth {
				resource $RESOURCE
				issuer $ISSUER
				dpop required
			}
			$PROXY
		}
	}`)
	client := newDPoPClient(b, "ES256")

	for htu, status := range map[string]int{
		b.Resource:                            200,
		"https://mcp.example.com:443/svc/mcp": 200,
		"https://mcp.example.com/mcp":         401,
		"http://internal:8080/svc/mcp":        401,
		"http://mcp.example.com/svc/mcp":      401,
	} {
		request := client.requestWithNewProof(object{"htu": htu})
		request.Host = "internal:8080"
		request.Path = "/svc/mcp?x=1"
		b.Want(t, status, request)
	}
}
