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
	const first, second = "/.well-known/oauth-authorization-server", "/.well-known/openid-configuration"
	document := func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"issuer":"http://issuer.test","jwks_uri":"http://issuer.test/keys"}`)
	}
	for name, tc := range map[string]struct {
		refusals int // of connections, before the issuer listens
		atFirst  http.HandlerFunc
		want     string
	}{
		"up":              {0, document, first},
		"about to listen": {1, document, "connection refused"},
		"not there":       {0, http.NotFound, second},
		"hangs up":        {0, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, second},
		"leads nowhere":   {0, http.RedirectHandler("http://down.test/login", http.StatusFound).ServeHTTP, second},
	} {
		t.Run(name, func(t *testing.T) {
			mux := http.NewServeMux()
			mux.Handle(first, tc.atFirst)
			mux.HandleFunc(second, document)
			server := httptest.NewServer(mux)
			defer server.Close()
			client := &http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
				if tc.refusals--; tc.refusals >= 0 || address != "issuer.test:80" {
					return nil, &net.OpError{Op: "dial", Net: network, Err: syscall.ECONNREFUSED}
				}
				return new(net.Dialer).DialContext(ctx, network, server.Listener.Addr().String())
			}}}

			var got string
			if found, err := Discover(t.Context(), client, "http://issuer.test", ""); err != nil {
				got = err.Error()
			} else {
				got = found.URL
			}
			if !strings.HasSuffix(got, tc.want) {
				t.Errorf("got %s, want %s", got, tc.want)
			}
		})
	}
}
