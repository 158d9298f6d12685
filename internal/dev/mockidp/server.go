package mockidp

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
)

// Server is a Provider that listens on a loopback port.
type Server struct {
	*Provider
	server *httptest.Server
	// caFile is the path of the server's certificate. It is empty unless the server uses TLS.
	caFile string
}

// Start serves a new provider on a free loopback port until Close is called. The mock of Google is
// served over TLS, and its certificate is written to a file in dir so that Caddy can trust it. The
// other vendors use plain HTTP and ignore dir.
func Start(config Config, dir string) (*Server, error) {
	s := &Server{server: httptest.NewUnstartedServer(nil)}
	usesTLS := config.Vendor == Google
	scheme := "http"
	if usesTLS {
		scheme = "https"
	}
	config.URL = scheme + "://" + s.server.Listener.Addr().String()
	s.Provider = New(config)
	s.server.Config.Handler = s.Provider

	if !usesTLS {
		s.server.Start()
		return s, nil
	}

	s.server.StartTLS()
	s.caFile = filepath.Join(dir, "mockidp-ca.pem")
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.server.Certificate().Raw})
	if err := os.WriteFile(s.caFile, certificate, 0o600); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close closes the server's open connections and stops the server.
func (s *Server) Close() {
	s.server.CloseClientConnections()
	s.server.Close()
}

// Transport returns an HTTP transport that trusts the server's certificate, if it has one.
func (s *Server) Transport() http.RoundTripper { return s.server.Client().Transport }

// ProviderBlock returns the Caddyfile provider block that makes mcp_login use this server. options has
// further lines for the block, and may be empty.
func (s *Server) ProviderBlock(options string) string {
	arguments := "oidc " + s.Issuer()
	switch s.Vendor {
	case GitHub:
		arguments = "github " + s.URL
	case Google:
		// Without discovery_url, mcp_login would contact the real Google.
		arguments = "google"
		options = fmt.Sprintf("discovery_url %s\nca_file %q\n%s", s.DiscoveryURL(), s.caFile, options)
	}
	return fmt.Sprintf("provider %s {\nclient_id %s\nclient_secret %s\n%s\n}", arguments, s.ClientID, s.ClientSecret, options)
}
