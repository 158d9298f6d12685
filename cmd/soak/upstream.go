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

// serveUpstream admits everything, and enters in the ledger what came. Its session IDs are subject@instance.
func (c *cluster) serveUpstream(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body) // the request has arrived, whole or not
	requestID, err := strconv.Atoi(r.Header.Get(requestIDHeader))
	if err != nil {
		requestID = -1
	}
	sent := c.requests.recordAtUpstream(requestID, func(subject string) bool { return !c.usesPlugin || hasCorrectIdentity(r.Header, c.issuer.URL, subject) })

	via := r.Header.Get(instanceHeader)
	if _, begunOn, ok := strings.Cut(r.Header.Get(sessionHeader), "@"); ok && begunOn != via {
		c.crossInstanceCalls.Add(1)
	}
	if sent.kind == newSessionKind {
		w.Header().Set(sessionHeader, sent.subject+"@"+via)
		// These are slow, so that some are in flight at each reload and at the kill.
		time.Sleep(20 * time.Millisecond)
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, `{"jsonrpc":"2.0","id":`+strconv.Itoa(requestID)+`,"result":{}}`) // it fails only if the instance has gone
}

// hasCorrectIdentity reports whether the upstream was told who the caller is, and nothing false or secret.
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

func sortedWords(texts ...string) []string {
	return slices.Sorted(strings.FieldsSeq(strings.Join(texts, " ")))
}
