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

// noRedirectClient does not follow redirects, so nothing has to listen at a client's redirect URI.
var noRedirectClient = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Timeout:       30 * time.Second,
}

// Approve acts as the user's browser: it opens the consent page at authorizeURL and presses Allow.
// It returns the URL that the issuer redirects to, without following it. That URL's query has the
// code, state and iss parameters.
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

// sendExpecting sends one request, with form as its body, and returns the response's Location
// header. If the status is not wantStatus, it returns an error with the OAuth error from the
// redirect, or with the response's body if there is no redirect.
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
		query := redirect.Query()
		return "", fmt.Errorf("%s: %s", query.Get("error"), query.Get("error_description"))
	}
	return "", fmt.Errorf("%s: %s", resp.Status, bytes.TrimSpace(body))
}
