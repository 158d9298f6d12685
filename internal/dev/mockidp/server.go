package mockidp

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
)

// Server is a provider that listens on a loopback port.
type Server struct {
	*Provider
	server *httptest.Server
	caFile string
}

// Start serves a provider until Close. Google's is served over TLS, and its
// certificate is written to a file in dir. The others don't use dir.
func Start(config Config, dir string) (*Server, error) {
	s := &Server{server: httptest.NewUnstartedServer(nil)}
	if config.Shape != Google {
		config.URL = "http://" + s.server.Listener.Addr().String()
		s.Provider = New(config)
		s.server.Config.Handler = s.Provider
		s.server.Start()
		return s, nil
	}
	config.URL = "https://" + s.server.Listener.Addr().String()
	s.Provider = New(config)
	s.server.Config.Handler = s.Provider
	s.server.StartTLS()
	s.caFile = filepath.Join(dir, "mockidp-ca.pem")
	if err := os.WriteFile(s.caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.server.Certificate().Raw}), 0o600); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close stops it.
func (s *Server) Close() {
	s.server.CloseClientConnections()
	s.server.Close()
}

// Transport returns one that trusts its certificate.
func (s *Server) Transport() http.RoundTripper { return s.server.Client().Transport }

// Block returns mcp_login's provider block for it, with more options if given.
func (s *Server) Block(options string) string {
	kind := "oidc " + s.Issuer()
	switch s.Shape {
	case GitHub:
		kind = "github " + s.URL
	case Google:
		kind, options = "google", fmt.Sprintf("discovery_url %s\nca_file %q\n%s", s.DiscoveryURL(), s.caFile, options)
	}
	return fmt.Sprintf("provider %s {\nclient_id %s\nclient_secret %s\n%s\n}", kind, s.ClientID, s.ClientSecret, options)
}
