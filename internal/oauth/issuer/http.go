// Package issuer talks to an authorization server: discovery, keys,
// introspection and token exchange. It calls only what the operator configured,
// and what that server's own metadata names.
package issuer

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// Bounds on one call to an issuer.
const (
	callTimeout     = 10 * time.Second
	maxResponseSize = 1 << 20
	maxRedirects    = 5
)

// CertPool returns the system's roots plus the certificates in pem.
func CertPool(pem string) (*x509.CertPool, error) {
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	// encoding/pem passes over a block that is indented, as in one pasted from YAML.
	var lines strings.Builder
	for line := range strings.Lines(pem) {
		if line = strings.TrimSpace(line); line != "" {
			lines.WriteString(line + "\n")
		}
	}
	if !pool.AppendCertsFromPEM([]byte(lines.String())) {
		return nil, errors.New("holds no PEM certificate (-----BEGIN CERTIFICATE-----)")
	}
	return pool, nil
}

// NewHTTPClient returns a client for calls to the issuer with this URL. With nil
// roots it trusts the system's.
func NewHTTPClient(issuerURL string, roots *x509.CertPool) *http.Client {
	return &http.Client{
		Timeout: callTimeout,
		Transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			TLSClientConfig:        &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
			TLSHandshakeTimeout:    callTimeout,
			ForceAttemptHTTP2:      true,
			HTTP2:                  &http.HTTP2Config{SendPingTimeout: callTimeout},
			MaxIdleConnsPerHost:    maxConcurrentCalls,
			IdleConnTimeout:        time.Minute,
			MaxResponseHeaderBytes: 64 << 10,
		},
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			sameOrigin := weburl.Origin(next.URL) == weburl.Origin(via[0].URL)
			switch {
			case via[0].Method != http.MethodGet, via[0].Header.Get("Authorization") != "" && !sameOrigin:
				// A redirect would take our credentials and a user's token elsewhere.
				return http.ErrUseLastResponse
			case len(via) > maxRedirects:
				return fmt.Errorf("more than %d redirects", maxRedirects)
			case next.URL.Scheme != "https" && (isHTTPS(issuerURL) && !sameOrigin || via[len(via)-1].URL.Scheme == "https"):
				return errors.New("a redirect leads from https to http")
			}
			return nil
		},
	}
}

func isHTTPS(address string) bool { return strings.HasPrefix(strings.ToLower(address), "https:") }

// response is an issuer's whole answer.
type response struct {
	status int
	header http.Header
	body   []byte
}

func send(client *http.Client, req *http.Request) (response, error) {
	req.Header.Set("Accept", "application/json, application/jwk-set+json")
	req.Header.Set("User-Agent", "caddy-mcp-auth")
	shown := weburl.WithoutQuery(req.URL.String())
	resp, err := client.Do(req)
	if err != nil {
		if failure, ok := errors.AsType[*url.Error](err); ok {
			failure.URL = weburl.WithoutQuery(failure.URL)
		}
		return response{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxResponseSize+1))
	if err != nil {
		return response{}, fmt.Errorf("reading the reply of %s: %w", shown, err)
	}
	if len(body) > maxResponseSize {
		return response{}, fmt.Errorf("the reply of %s is larger than 1 MiB", shown)
	}
	return response{resp.StatusCode, resp.Header, body}, nil
}

// get returns a 200 reply, without the byte-order mark that some servers send.
func get(ctx context.Context, client *http.Client, address string) (response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return response{}, err
	}
	r, err := send(client, req)
	if err != nil {
		return response{}, err
	}
	if r.status != http.StatusOK {
		return response{}, fmt.Errorf("%s answered %d", weburl.WithoutQuery(address), r.status)
	}
	r.body = bytes.TrimPrefix(r.body, []byte("\uFEFF"))
	if rawjson.Value(r.body).Kind() == '<' {
		return response{}, fmt.Errorf("%s answered HTML, not JSON", weburl.WithoutQuery(address))
	}
	return r, nil
}
