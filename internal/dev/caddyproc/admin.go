package caddyproc

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
)

// Load replaces Caddy's config with a Caddyfile or a JSON config, through the admin API. Caddy
// reloads even if the config has not changed. If Caddy refuses the config, the error has its message.
func (p *Process) Load(config string) error {
	header := http.Header{"Content-Type": {"text/caddyfile"}, "Cache-Control": {"must-revalidate"}}
	if isJSON(config) {
		header.Set("Content-Type", "application/json")
	}
	body, err := p.callAdmin(http.MethodPost, "/load", header, config)
	if err != nil {
		return err
	}

	// If the Caddyfile adapter has warnings, Caddy sends them with status 200 before it loads the
	// config. An error after that appears only in the body.
	if strings.Contains(body, `{"error":`) {
		return errors.New(body)
	}
	return nil
}

// Get sends a GET to a path of the admin API, and returns the response body. Any status other than
// 200 is an error.
func (p *Process) Get(path string) (string, error) {
	return p.callAdmin(http.MethodGet, path, http.Header{}, "")
}

// Delete sends a DELETE to a path of the admin API. Any status other than 200 is an error.
func (p *Process) Delete(path string) error {
	_, err := p.callAdmin(http.MethodDelete, path, http.Header{}, "")
	return err
}

// callAdmin is callAdminOnce with one retry after a dropped connection. Each load replaces the admin
// server in the background, which resets a connection that arrives just then.
func (p *Process) callAdmin(method, path string, header http.Header, body string) (string, error) {
	responseBody, err := p.callAdminOnce(method, path, header, body)
	if errors.Is(err, syscall.ECONNRESET) || errors.Is(err, io.EOF) {
		return p.callAdminOnce(method, path, header, body)
	}
	return responseBody, err
}

// callAdminOnce sends one request to the admin API, and returns the response body. Any status other
// than 200 is an error.
func (p *Process) callAdminOnce(method, path string, header http.Header, body string) (string, error) {
	req, err := http.NewRequest(method, p.Admin+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	req.Header = header
	req.Close = true // A reload replaces the admin server, so the connection must not be reused.

	client := &http.Client{Timeout: loadTimeout}
	resp, err := client.Do(req)
	if err != nil {
		return "", err
	}
	defer func() { _ = resp.Body.Close() }()

	responseBody, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %s", method, path, resp.Status, responseBody)
	}
	return string(responseBody), err
}
