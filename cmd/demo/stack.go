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

// stack is the three servers: the issuer or the provider, the MCP server, and Caddy before it.
type stack struct {
	issuer   *devissuer.Issuer // without -login
	provider *mockidp.Provider // with it
	steps    []step

	issuerURL string // of the tokens
	resource  string
	caddyfile string
	cleanups  []func() error
}

func startStack(opts options) (*stack, error) {
	s := &stack{}
	if err := s.start(opts); err != nil {
		return nil, errors.Join(err, s.stop())
	}
	return s, nil
}

func (s *stack) start(opts options) error {
	// Caddy binds with SO_REUSEPORT, so it would quietly share its port with
	// another Caddy. A plain listener finds that out, and picks a port for 0.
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

	site, authServerURL := "http://"+caddyListener.Addr().String(), "http://"+issuerListener.Addr().String()
	source := caddyfileTemplate
	if opts.login {
		s.provider = mockidp.New(mockidp.Config{URL: authServerURL, RedirectURIs: []string{site + "/oauth/callback"}})
		s.provider.SetClaims(outsiderUser, mockidp.Claims{"email": outsiderEmail})
		s.serve(issuerListener, s.provider)
		source, s.steps, s.issuerURL = loginCaddyfileTemplate, loginSteps, site
	} else {
		if s.issuer, err = devissuer.New(authServerURL); err != nil {
			return err
		}
		s.serve(issuerListener, s.issuer)
		s.steps, s.issuerURL = issuerSteps, authServerURL
	}
	s.serve(upstreamListener, sampleserver.Handler(nil))

	storage, err := os.MkdirTemp("", "mcp-auth-demo-")
	if err != nil {
		return fmt.Errorf("making Caddy's storage: %w", err)
	}
	s.onStop(func() error { return os.RemoveAll(storage) })

	s.resource = site + "/mcp"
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

func (s *stack) listen(port int, flagName string) (net.Listener, error) {
	listener, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(port)))
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("port %d is in use: choose another with %s, or pass %[2]s 0 for any free one", port, flagName)
	}
	if err != nil {
		return nil, fmt.Errorf("%s %d: %w", flagName, port, err)
	}
	s.onStop(func() error {
		_ = listener.Close() // already closed, unless the start failed
		return nil
	})
	return listener, nil
}

func (s *stack) serve(listener net.Listener, handler http.Handler) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }() // ends with ErrServerClosed
	s.onStop(server.Close)
}

func (s *stack) onStop(cleanup func() error) {
	s.cleanups = append(s.cleanups, cleanup)
}

func (s *stack) stop() error {
	var err error
	for _, cleanup := range slices.Backward(s.cleanups) {
		err = errors.Join(err, cleanup())
	}
	return err
}
