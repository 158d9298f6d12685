package main

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/oauthex"
)

// expectedRefusal describes the response that a step expects when mcp_auth refuses a request.
type expectedRefusal struct {
	status int
	// errorCode is the error parameter of the Bearer challenge, or empty if it should have none.
	errorCode string
	// scopes are the scopes that the challenge should list, in any order.
	scopes []string
}

// expectRefusal calls a tool with an access token, or anonymously if token is empty, and fails
// unless the call is refused as want describes. It returns the parameters of the Bearer challenge.
// It sends a plain HTTP request, because the SDK would start a login before the demo could look at
// the refusal.
func (w *walkthrough) expectRefusal(ctx context.Context, tool, token string, want expectedRefusal) (map[string]string, error) {
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":%q}}`, tool)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.resource, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Accept", "application/json, text/event-stream")
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}

	resp, err := w.httpClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	return want.check(resp)
}

// check returns the parameters of the response's Bearer challenge (RFC 6750 section 3), or an error
// that says how the response differs from the expected refusal.
func (want expectedRefusal) check(resp *http.Response) (map[string]string, error) {
	if resp.StatusCode != want.status {
		return nil, fmt.Errorf("got status %d, want %d", resp.StatusCode, want.status)
	}

	header := resp.Header.Values("WWW-Authenticate")
	challenges, err := oauthex.ParseWWWAuthenticate(header)
	if err != nil || len(challenges) != 1 || challenges[0].Scheme != "bearer" {
		return nil, fmt.Errorf("got %q, want one Bearer challenge", header)
	}

	params := challenges[0].Params
	if params["error"] != want.errorCode {
		return nil, fmt.Errorf("got error %q, want %q", params["error"], want.errorCode)
	}
	if err := expectSameSet("scopes", strings.Fields(params["scope"]), want.scopes); err != nil {
		return nil, err
	}
	return params, nil
}

// expectSameSet fails unless got and want have the same elements, in any order. what names the
// elements in the error.
func expectSameSet(what string, got, want []string) error {
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		return fmt.Errorf("got %s %q, want %q", what, got, want)
	}
	return nil
}
