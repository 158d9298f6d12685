package devissuer

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// noRedirectClient stops at a redirect, since nothing need listen at the client's redirect URI.
var noRedirectClient = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Timeout:       30 * time.Second,
}

// Approve acts as the user's browser: it opens the consent page at
// authorizeURL and presses Allow. It returns the URL that the issuer redirects
// to, which holds code, state and iss, without following it.
func Approve(ctx context.Context, authorizeURL string) (*url.URL, error) {
	if _, err := sendExpecting(ctx, http.MethodGet, authorizeURL, "", http.StatusOK); err != nil {
		return nil, fmt.Errorf("opening the consent page: %w", err)
	}
	location, err := sendExpecting(ctx, http.MethodPost, authorizeURL, "decision=allow", http.StatusSeeOther)
	if err != nil {
		return nil, fmt.Errorf("allowing access: %w", err)
	}
	return url.Parse(location)
}

// sendExpecting returns the reply's Location, if it has the status wanted.
func sendExpecting(ctx context.Context, method, target, form string, wantStatus int) (string, error) {
	req, err := http.NewRequestWithContext(ctx, method, target, strings.NewReader(form))
	if err != nil {
		return "", err
	}
	if form != "" {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	resp, err := noRedirectClient.Do(req)
	if err != nil {
		return "", err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxBodyBytes))
	if err != nil {
		return "", err
	}
	if resp.StatusCode == wantStatus {
		return resp.Header.Get("Location"), nil
	}
	if redirect, err := resp.Location(); err == nil {
		return "", fmt.Errorf("%s: %s", redirect.Query().Get("error"), redirect.Query().Get("error_description"))
	}
	return "", fmt.Errorf("%s: %s", resp.Status, bytes.TrimSpace(body))
}
