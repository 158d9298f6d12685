package testbed

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"log"
	"math/big"
	"net"
	"time"
)

// NewCertificate returns a self-signed certificate for 127.0.0.1 that is valid for an hour.
func NewCertificate() tls.Certificate {
	key := NewSigner("ES256", "").Key
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		NotAfter:     time.Now().Add(time.Hour),
		IPAddresses:  []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	der := Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return tls.Certificate{
		Certificate: [][]byte{der},
		PrivateKey:  key,
		Leaf:        Must(x509.ParseCertificate(der)),
	}
}

// QuietLog discards what it is given. It is the ErrorLog for a server whose failed TLS handshakes
// are part of the test.
var QuietLog = log.New(io.Discard, "", 0)

// EncodePEM returns der as one PEM block of the given type.
func EncodePEM(blockType string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: blockType, Bytes: der}))
}
