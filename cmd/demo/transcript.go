package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
)

// transcript is an http.RoundTripper that notes each exchange, so that what
// the demo prints is what went over the wire.
type transcript struct {
	transport http.Transport

	mu      sync.Mutex // the SDK also sends from goroutines of its own
	entries []string
}

func (t *transcript) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	entry := fmt.Sprintf("%s → %s", describeRequest(req), resp.Status)
	if challenge := resp.Header.Get("WWW-Authenticate"); challenge != "" {
		entry += "\n  WWW-Authenticate: " + strings.ReplaceAll(challenge, `", `, "\",\n    ")
	}
	t.note("%s", entry)
	return resp, nil
}

func (t *transcript) note(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries = append(t.entries, fmt.Sprintf(format, args...))
}

// takeEntries returns the entries since the last call.
func (t *transcript) takeEntries() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	entries := t.entries
	t.entries = nil
	return entries
}

func describeRequest(req *http.Request) string {
	words := req.Method + " " + req.URL.Host + req.URL.Path
	if call := describeRPCCall(req); call != "" {
		words += " " + call
	}
	if token, ok := strings.CutPrefix(req.Header.Get("Authorization"), "Bearer "); ok {
		words += " (Bearer " + shortenToken(token) + ")"
	}
	return words
}

// describeRPCCall names the JSON-RPC method and the tool in a request, if it has any.
func describeRPCCall(req *http.Request) string {
	if req.GetBody == nil {
		return ""
	}
	body, err := req.GetBody()
	if err != nil {
		return ""
	}
	defer func() { _ = body.Close() }()
	var message struct {
		Method string
		Params struct{ Name string }
	}
	if err := json.NewDecoder(body).Decode(&message); err != nil {
		return ""
	}
	return strings.TrimSpace(message.Method + " " + message.Params.Name)
}
