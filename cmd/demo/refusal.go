package main

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/oauthex"
)

// expectedRefusal is the answer that a step expects.
type expectedRefusal struct {
	status    int
	errorCode string   // the challenge's error, if it should have one
	scopes    []string // in any order
}

// expectRefusal calls a tool with a plain request, because the SDK would act
// on a refusal before the demo could look at it. It returns the challenge.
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

func expectSameSet(what string, got, want []string) error {
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		return fmt.Errorf("got %s %q, want %q", what, got, want)
	}
	return nil
}
