package main

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// serveUpstream is the MCP server behind the cluster. It serves every request, and records in the
// request log that the request arrived and whether it had the right identity. In the cluster
// without the plugin, any identity counts as right. Its session IDs have the form subject@instance,
// so it can tell whose a session is and where the session began.
func (c *cluster) serveUpstream(w http.ResponseWriter, r *http.Request) {
	// The request counts as arrived even if its body is incomplete.
	_, _ = io.Copy(io.Discard, r.Body)
	requestID := requestIDOf(r)
	record := c.requests.recordAtUpstream(requestID, func(subject string) bool {
		return !c.usesPlugin || hasCorrectIdentity(r.Header, c.issuer.URL, subject)
	})

	instanceName := r.Header.Get(instanceHeader)
	_, sessionInstance, hasSession := strings.Cut(r.Header.Get(sessionHeader), "@")
	if hasSession && sessionInstance != instanceName {
		c.crossInstanceCalls.Add(1)
	}
	if record.kind == newSessionKind {
		w.Header().Set(sessionHeader, record.subject+"@"+instanceName)
		// These responses are slow, so that some requests are in flight at each reload and at the kill.
		time.Sleep(20 * time.Millisecond)
	}

	w.Header().Set("Content-Type", "application/json")
	// The write fails only if the instance has gone.
	_, _ = io.WriteString(w, `{"jsonrpc":"2.0","id":`+strconv.Itoa(requestID)+`,"result":{}}`)
}

// requestIDOf returns the number in the request's requestIDHeader, or -1 if there is none.
func requestIDOf(r *http.Request) int {
	requestID, err := strconv.Atoi(r.Header.Get(requestIDHeader))
	if err != nil {
		return -1
	}
	return requestID
}

// hasCorrectIdentity reports whether the headers that reached the upstream name exactly the given
// caller and its scopes. They must also have no forged value, no access token, and no session of
// another user.
func hasCorrectIdentity(header http.Header, issuer, subject string) bool {
	for _, values := range header {
		if slices.Contains(values, forgedValue) {
			return false
		}
	}
	session := header.Get(sessionHeader)
	return slices.Equal(header["X-Auth-Subject"], []string{subject}) &&
		slices.Equal(header["X-Auth-Issuer"], []string{issuer}) &&
		slices.Equal(sortedWords(header["X-Auth-Scopes"]...), sortedWords(loadtest.Scopes)) &&
		header["Authorization"] == nil &&
		(session == "" || strings.HasPrefix(session, subject+"@"))
}

// sortedWords splits the texts at white space, and returns all of their words in sorted order.
func sortedWords(texts ...string) []string {
	return slices.Sorted(strings.FieldsSeq(strings.Join(texts, " ")))
}
