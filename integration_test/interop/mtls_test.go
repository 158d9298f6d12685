//go:build interop

package interop

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropCertificateBoundToken(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"jwt", "opaque"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			// The two clients have one name, so that only the certificate itself tells them apart.
			server, owner, other := newSelfSignedCertificate("server"), newSelfSignedCertificate("client"), newSelfSignedCertificate("client")
			b, provider := newBedWithProvider(t, providerSettings{TokenFormat: format, TLS: &server})
			provider.transport = newTLSTransport(server, owner)
			// With client_auth, Caddy wants Host to equal the TLS server name, which an IP address can't be.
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

			// The owner goes first, so that the refusals are of a cached token.
			for _, c := range []struct {
				what         string
				certificates []pemKeyPair
				status       int
			}{
				{"its certificate", []pemKeyPair{owner}, http.StatusOK},
				{"another certificate", []pemKeyPair{other}, http.StatusUnauthorized},
				{"no certificate", nil, http.StatusUnauthorized},
				{"its certificate again", []pemKeyPair{owner}, http.StatusOK},
			} {
				client := &http.Client{Transport: newTLSTransport(server, c.certificates...), Timeout: slowTimeout}
				got := testbed.Send(client, b.NewRequest(testbed.Request{Token: token}))
				assert.Equal(t, "the status with "+c.what, got.Status, c.status)
				if c.status != http.StatusOK {
					assert.Contains(t, "the challenge with "+c.what, got.Challenge(), `error="invalid_token"`, "client certificate")
				}
			}
			assert.Equal(t, "requests that reached the upstream", b.Upstream.RequestCount(), 2)
			b.WantLog("wrong_certificate", "no client certificate")
		})
	}
}

type pemKeyPair struct {
	Cert string `json:"cert"`
	Key  string `json:"key"`
}

// newSelfSignedCertificate is self-signed, and good for a client or for a server on loopback.
func newSelfSignedCertificate(name string) pemKeyPair {
	key := testbed.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return pemKeyPair{
		Cert: encode("CERTIFICATE", testbed.Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))),
		Key:  encode("PRIVATE KEY", testbed.Must(x509.MarshalPKCS8PrivateKey(key))),
	}
}

// newTLSTransport trusts only server, and presents the client's certificate if there is one.
func newTLSTransport(server pemKeyPair, client ...pemKeyPair) *http.Transport {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM([]byte(server.Cert))
	for _, c := range client {
		config.Certificates = append(config.Certificates, testbed.Must(tls.X509KeyPair([]byte(c.Cert), []byte(c.Key))))
	}
	return &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}
}
