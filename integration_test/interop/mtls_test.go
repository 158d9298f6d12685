//go:build interop

package interop

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropCertificateBoundTokenWorksOnlyWithItsCertificate(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"jwt", "opaque"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			server := newSelfSignedCertificate("server")
			// The two clients have the same name, so that only the certificate tells them apart.
			owner := newSelfSignedCertificate("client")
			other := newSelfSignedCertificate("client")
			b, provider := newBedWithProvider(t, providerSettings{TokenFormat: format, TLS: &server})
			provider.transport = newTLSTransport(server, owner)

			// With client_auth, Caddy requires Host to equal the TLS server name, which can't be an
			// IP address.
			b.Origin = "https://localhost:" + b.Port
			b.Resource = b.Origin + "/mcp"
			b.Start(`$ORIGIN {
				tls ` + b.WriteFile("server.pem", server.Cert) + ` ` + b.WriteFile("server.key", server.Key) + ` {
					client_auth {
						mode verify_if_given
						trust_pool file ` + b.WriteFile("clients.pem", owner.Cert+other.Cert) + `
					}
				}
				mcp_auth {
					resource $RESOURCE
					issuer $ISSUER {
						ca_file ` + b.WriteFile("issuer.pem", server.Cert) + `
						` + credentialOptions + `
						introspection
					}
				}
				$PROXY
			}`)
			token := provider.logIn("user-1", b.Resource).AccessToken

			// The owner goes first, so that the token is in the plugin's cache when it is refused.
			for _, tc := range []struct {
				name         string
				certificates []pemKeyPair
				wantStatus   int
			}{
				{"its certificate", []pemKeyPair{owner}, http.StatusOK},
				{"another certificate", []pemKeyPair{other}, http.StatusUnauthorized},
				{"no certificate", nil, http.StatusUnauthorized},
				{"its certificate again", []pemKeyPair{owner}, http.StatusOK},
			} {
				client := &http.Client{Transport: newTLSTransport(server, tc.certificates...), Timeout: slowTimeout}
				response := testbed.Send(client, b.NewRequest(testbed.Request{Token: token}))
				assert.Equal(t, "the status with "+tc.name, response.Status, tc.wantStatus)
				if tc.wantStatus != http.StatusOK {
					assert.Contains(t, "the challenge with "+tc.name, response.Challenge(), `error="invalid_token"`, "client certificate")
				}
			}
			assert.Equal(t, "requests that reached the upstream", b.Upstream.RequestCount(), 2)
			b.WantLog("wrong_certificate", "no client certificate")
		})
	}
}

// pemKeyPair is a certificate and its private key, each in PEM. The JSON keys are those of Node's
// TLS options.
type pemKeyPair struct {
	Cert string `json:"cert"`
	Key  string `json:"key"`
}

// newSelfSignedCertificate returns a certificate that is valid for a client, and for a server on
// loopback.
func newSelfSignedCertificate(commonName string) pemKeyPair {
	key := testbed.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: commonName},
		NotBefore:   time.Now().Add(-time.Hour),
		NotAfter:    time.Now().Add(24 * time.Hour),
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	certificateDER := testbed.Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	keyDER := testbed.Must(x509.MarshalPKCS8PrivateKey(key))
	return pemKeyPair{
		Cert: testbed.EncodePEM("CERTIFICATE", certificateDER),
		Key:  testbed.EncodePEM("PRIVATE KEY", keyDER),
	}
}

// newTLSTransport returns a transport that trusts only the server's certificate, and presents a
// client certificate if one is given.
func newTLSTransport(server pemKeyPair, clientCertificates ...pemKeyPair) *http.Transport {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM([]byte(server.Cert))
	for _, pair := range clientCertificates {
		certificate := testbed.Must(tls.X509KeyPair([]byte(pair.Cert), []byte(pair.Key)))
		config.Certificates = append(config.Certificates, certificate)
	}
	return &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}
}
