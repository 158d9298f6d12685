package issuer

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"
)

func TestDiscoveryTriesTheNextURLOnlyIfTheHostWasReached(t *testing.T) {
	const (
		firstPath  = "/.well-known/oauth-authorization-server"
		secondPath = "/.well-known/openid-configuration"
	)
	serveMetadata := func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"issuer":"http://issuer.test","jwks_uri":"http://issuer.test/keys"}`)
	}
	hangUp := func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
	redirectToDownHost := http.RedirectHandler("http://down.test/login", http.StatusFound).ServeHTTP

	for name, tc := range map[string]struct {
		// refusedDials is how many connections are refused before the issuer listens.
		refusedDials int
		serveFirst   http.HandlerFunc
		// wantSuffix is the end of the document's URL, or of the error.
		wantSuffix string
	}{
		"up":                       {0, serveMetadata, firstPath},
		"about to listen":          {1, serveMetadata, "connection refused"},
		"not found":                {0, http.NotFound, secondPath},
		"hangs up":                 {0, hangUp, secondPath},
		"redirects to a down host": {0, redirectToDownHost, secondPath},
	} {
		t.Run(name, func(t *testing.T) {
			mux := http.NewServeMux()
			mux.Handle(firstPath, tc.serveFirst)
			mux.HandleFunc(secondPath, serveMetadata)
			server := httptest.NewServer(mux)
			defer server.Close()

			dials := 0
			dial := func(ctx context.Context, network, address string) (net.Conn, error) {
				dials++
				if dials <= tc.refusedDials || address != "issuer.test:80" {
					return nil, &net.OpError{Op: "dial", Net: network, Err: syscall.ECONNREFUSED}
				}
				return new(net.Dialer).DialContext(ctx, network, server.Listener.Addr().String())
			}
			client := &http.Client{Transport: &http.Transport{DialContext: dial}}

			var got string
			if metadata, err := Discover(t.Context(), client, "http://issuer.test", ""); err != nil {
				got = err.Error()
			} else {
				got = metadata.URL
			}
			if !strings.HasSuffix(got, tc.wantSuffix) {
				t.Errorf("got %s, want %s", got, tc.wantSuffix)
			}
		})
	}
}
