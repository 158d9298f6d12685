package testbed

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
)

// Respond returns a handler that sends a fixed response, for an Upstream or an Issuer to serve.
func Respond(status int, contentType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// RespondJSON returns a handler that sends body as application/json, with status 200.
func RespondJSON(body string) http.HandlerFunc {
	return Respond(http.StatusOK, "application/json", body)
}

// closeAtCleanup stops server when the test ends. It closes the connections first, because Close
// would wait for a request that is still open.
func closeAtCleanup(t *testing.T, server *httptest.Server) {
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
}
