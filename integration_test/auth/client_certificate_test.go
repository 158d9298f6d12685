package auth

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// An access token can be bound to a TLS client certificate (RFC 8705, section 3). The certificate
// belongs to the connection, so it must be checked even when the token is in the cache.
func TestACachedTokenStillNeedsItsCertificate(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Origin = "https://127.0.0.1:" + b.Port
	serverCert := testbed.NewCertificate()
	serverKey := testbed.Must(x509.MarshalPKCS8PrivateKey(serverCert.PrivateKey))
	pemPath := b.WriteFile("server.pem", testbed.EncodePEM("CERTIFICATE", serverCert.Certificate[0])+testbed.EncodePEM("PRIVATE KEY", serverKey))
	b.GlobalOptions = "servers {\nstrict_sni_host insecure_off\n}"
	b.Start(`:$PORT {
		tls ` + pemPath + ` ` + pemPath + ` {
			client_auth {
				mode request
			}
		}
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
		}
		header >X-Reason {http.mcp_auth.reason}
		$PROXY
	}`)

	roots := x509.NewCertPool()
	roots.AddCert(serverCert.Leaf)
	reconnectWith := func(clientCerts ...tls.Certificate) {
		tlsConfig := &tls.Config{RootCAs: roots, Certificates: clientCerts}
		b.Client = &http.Client{Transport: &http.Transport{TLSClientConfig: tlsConfig}}
	}
	ownerCert := testbed.NewCertificate()
	thumbprint := testbed.Base64SHA256(string(ownerCert.Certificate[0]))
	boundRequest := testbed.Request{Token: b.Token(object{"cnf": object{"x5t#S256": thumbprint}})}

	reconnectWith(ownerCert)
	b.Want(t, 200, boundRequest)

	reconnectWith(testbed.NewCertificate())
	b.WantReason(t, 401, "wrong_certificate", boundRequest)

	reconnectWith()
	b.WantReason(t, 401, "wrong_certificate", boundRequest)

	// A token that is not bound needs no certificate.
	reconnectWith()
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})

	reconnectWith(ownerCert)
	b.Want(t, 200, boundRequest)
}
