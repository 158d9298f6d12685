package auth

import (
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// siteWithIssuer returns a Caddyfile like testbed.Site's, whose issuer is issuerURL.
func siteWithIssuer(issuerURL, issuerOptions string) string {
	return strings.Replace(testbed.Site(issuerOptions, ""), "$ISSUER", issuerURL, 1)
}

func TestIssuerCanBeBehindTheSameCaddy(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	key := testbed.NewSigner("ES256", "k")
	proxyOrigin := "http://127.0.0.1:" + testbed.FreePort(t)
	issuerURL := proxyOrigin + "/tenant/"
	issuerMetadata := testbed.ToJSON(object{"issuer": issuerURL, "jwks_uri": proxyOrigin + "/keys"})
	b.Issuer.Handle("/tenant/.well-known/openid-configuration", testbed.RespondJSON(issuerMetadata))
	b.Issuer.Handle("/keys", testbed.RespondJSON(testbed.KeySet(key.JWK)))
	proxySite := proxyOrigin + " {\nreverse_proxy $ISSUER\n}"
	b.Start(siteWithIssuer(issuerURL, "") + "\n" + proxySite)

	token := key.Sign(nil, b.Claims(object{"iss": issuerURL}))
	b.Want(t, 200, testbed.Request{Token: token})

	assert.Contains(t, "metadata", getBody(b, testbed.ResourceMetadataPath), `["`+issuerURL+`"]`)
	for _, path := range []string{testbed.IssuerMetadataPath + "/tenant", "/.well-known/openid-configuration/tenant"} {
		assert.Equal(t, "tried "+path+" first", b.Issuer.RequestCount(path) > 0, true)
	}
}

// The issuer in the metadata must be identical to the configured one (RFC 8414, section 3.3).
func TestDiscoveryMustNameTheIssuer(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)

	// Even a final slash is a difference.
	b.Start(siteWithIssuer("$ISSUER/", "jwks_cooldown 10ms"))
	b.Want(t, 503, testbed.Request{Token: b.Token(object{"iss": b.Issuer.URL + "/"})})
	b.WantLog("could not load keys", "by a final slash")

	// The rule also applies to the metadata at discovery_url.
	const issuerURL = "https://sts.example.com/tenant/"
	config := siteWithIssuer(issuerURL, "jwks_cooldown 10ms\ndiscovery_url $ISSUER/elsewhere")
	request := testbed.Request{Token: b.Token(object{"iss": issuerURL})}
	serveMetadata := func(issuer, jwksURI string) {
		metadata := testbed.ToJSON(object{"issuer": issuer, "jwks_uri": jwksURI})
		b.Issuer.Handle("/elsewhere", testbed.RespondJSON(metadata))
	}
	serveMetadata("https://other.example.com", b.Issuer.URL+"/jwks")
	b.Reload(config)
	b.Want(t, 503, request)
	b.WantLog("could not load keys", "must match exactly")

	// The metadata of an https issuer cannot point to keys at an http origin of its own choosing.
	otherHTTPOrigin := strings.Replace(b.Issuer.URL, "127.0.0.1", "localhost", 1)
	serveMetadata(issuerURL, otherHTTPOrigin+"/jwks")
	testbed.Eventually(t, "the refusal of http", func() bool {
		return b.Do(request).Status == 503 && strings.Contains(getAdmin(b, "/mcp_auth/issuers"), "is http, but the issuer is https")
	})
	assert.Equal(t, "fetches of keys", b.Issuer.RequestCount("/jwks"), 0)

	// Plain http is accepted on the origin that the operator wrote in discovery_url.
	serveMetadata(issuerURL, b.Issuer.URL+"/jwks")
	b.Reload(strings.Replace(config, "/elsewhere", "/elsewhere?again", 1))
	b.Want(t, 200, request)
}

func TestMalformedUnusedMembersOfIssuerMetadataAreIgnored(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	const byteOrderMark, invalidUTF8 = "\uFEFF", "\xe9"
	metadata := byteOrderMark + `{
		"issuer": "$ISSUER",
		"jwks_uri": "$ISSUER/jwks",
		"Issuer": "other",
		"grant_types_supported": "authorization_code",
		"registration_endpoint": false,
		"x": 1,
		"x": 1,
		"op_name": "caf` + invalidUTF8 + `"
	}`
	b.Issuer.Handle(testbed.IssuerMetadataPath, testbed.RespondJSON(b.Expand(metadata)))
	b.Start(testbed.Site("", ""))

	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
}
