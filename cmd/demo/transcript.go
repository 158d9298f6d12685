package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
)

// transcript is an http.RoundTripper that records each request and response, so that the demo
// prints what really went over the wire. Steps add their own remarks between those entries.
type transcript struct {
	transport http.Transport

	// mu guards entries, because the SDK also sends requests from its own goroutines.
	mu      sync.Mutex
	entries []string
}

// RoundTrip sends the request, and records it with the response's status and challenge.
func (t *transcript) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	entry := fmt.Sprintf("%s → %s", describeRequest(req), resp.Status)
	if challenge := resp.Header.Get("WWW-Authenticate"); challenge != "" {
		// Put each parameter of the challenge on its own line.
		entry += "\n  WWW-Authenticate: " + strings.ReplaceAll(challenge, `", `, "\",\n    ")
	}
	t.note("%s", entry)
	return resp, nil
}

// note adds a formatted entry to the transcript.
func (t *transcript) note(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries = append(t.entries, fmt.Sprintf(format, args...))
}

// takeEntries returns the recorded entries and empties the transcript.
func (t *transcript) takeEntries() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	entries := t.entries
	t.entries = nil
	return entries
}

// describeRequest returns one line with the request's method and URL, its JSON-RPC call, and its
// shortened bearer token. The URL's query is left out.
func describeRequest(req *http.Request) string {
	description := req.Method + " " + req.URL.Host + req.URL.Path
	if call := describeRPCCall(req); call != "" {
		description += " " + call
	}
	if token, ok := strings.CutPrefix(req.Header.Get("Authorization"), "Bearer "); ok {
		description += " (Bearer " + shortenToken(token) + ")"
	}
	return description
}

// describeRPCCall returns the JSON-RPC method and the tool name in the request's body, such as
// "tools/call whoami". It returns "" if the body is not a JSON-RPC request.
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
