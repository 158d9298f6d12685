package main

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/devissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// stack is the demo's three running servers: Caddy, the sample MCP server behind it, and either the
// development issuer or the mock identity provider.
type stack struct {
	// issuer is the development issuer. It is nil with -login.
	issuer *devissuer.Issuer
	// provider is the mock identity provider. It is nil without -login.
	provider *mockidp.Provider
	// steps are the steps of the walkthrough that suits these servers.
	steps []step

	// issuerURL identifies the issuer of the access tokens. With -login, that is Caddy itself.
	issuerURL string
	// resource is the URL of the protected MCP endpoint.
	resource string
	// caddyfile is the config that Caddy loaded.
	caddyfile string

	cleanups []func() error
}

// startStack starts the servers on loopback. If one fails to start, it stops the others.
func startStack(opts options) (*stack, error) {
	s := &stack{}
	if err := s.start(opts); err != nil {
		return nil, errors.Join(err, s.stop())
	}
	return s, nil
}

// start opens the three ports and starts a server on each. It registers a cleanup for everything
// that it starts, so the caller must call stop even after an error.
func (s *stack) start(opts options) error {
	// Caddy binds with SO_REUSEPORT, so it would silently share its port with another Caddy.
	// Opening a plain listener first detects a busy port, and turns port 0 into a free port.
	caddyListener, err := s.listen(opts.port, "-port")
	if err != nil {
		return err
	}
	issuerListener, err := s.listen(opts.issuerPort, "-issuer-port")
	if err != nil {
		return err
	}
	upstreamListener, err := s.listen(opts.upstreamPort, "-upstream-port")
	if err != nil {
		return err
	}

	site := "http://" + caddyListener.Addr().String()
	authServerURL := "http://" + issuerListener.Addr().String()
	source := caddyfileTemplate
	if opts.login {
		s.provider = mockidp.New(mockidp.Config{URL: authServerURL, RedirectURIs: []string{site + "/oauth/callback"}})
		s.provider.SetClaims(outsiderUser, mockidp.Claims{"email": outsiderEmail})
		s.serve(issuerListener, s.provider)
		s.steps = loginSteps
		s.issuerURL = site
		source = loginCaddyfileTemplate
	} else {
		s.issuer, err = devissuer.New(authServerURL)
		if err != nil {
			return err
		}
		s.serve(issuerListener, s.issuer)
		s.steps = issuerSteps
		s.issuerURL = authServerURL
	}
	s.serve(upstreamListener, sampleserver.Handler(nil))

	storage, err := os.MkdirTemp("", "mcp-auth-demo-")
	if err != nil {
		return fmt.Errorf("making Caddy's storage: %w", err)
	}
	s.onStop(func() error { return os.RemoveAll(storage) })

	s.resource = site + "/mcp"

	// Release the port, so that Caddy can bind it.
	if err := caddyListener.Close(); err != nil {
		return err
	}
	s.onStop(caddy.Stop)
	s.caddyfile, err = startCaddy(source, caddyfileValues{
		Storage:  storage,
		Site:     site,
		Resource: s.resource,
		Issuer:   authServerURL,
		Upstream: upstreamListener.Addr().String(),
	})
	return err
}

// listen opens a loopback port, and arranges for stop to close it. An error names flagName, the
// flag with which the user can choose another port.
func (s *stack) listen(port int, flagName string) (net.Listener, error) {
	listener, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(port)))
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("port %d is in use: choose another with %s, or pass %[2]s 0 for any free one", port, flagName)
	}
	if err != nil {
		return nil, fmt.Errorf("%s %d: %w", flagName, port, err)
	}
	s.onStop(func() error {
		// The error is ignored because the listener is already closed, unless the start failed.
		_ = listener.Close()
		return nil
	})
	return listener, nil
}

// serve serves handler on listener in the background, until stop is called.
func (s *stack) serve(listener net.Listener, handler http.Handler) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }() // Serve ends with http.ErrServerClosed.
	s.onStop(server.Close)
}

// onStop registers a function for stop to call.
func (s *stack) onStop(cleanup func() error) {
	s.cleanups = append(s.cleanups, cleanup)
}

// stop runs every registered cleanup, the newest first, and returns their errors joined.
func (s *stack) stop() error {
	var err error
	for _, cleanup := range slices.Backward(s.cleanups) {
		err = errors.Join(err, cleanup())
	}
	return err
}
