package login

import (
	"encoding/pem"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// documentBed has a host of client ID metadata documents on loopback, which its Caddy trusts.
type documentBed struct {
	*testbed.LoginBed
	host        *httptest.Server
	mux         *http.ServeMux
	connections atomic.Int32
}

func newDocumentBed(t *testing.T) *documentBed {
	t.Helper()
	b := &documentBed{LoginBed: testbed.NewLoginBed(t, mockidp.OIDC), mux: http.NewServeMux()}
	b.host = httptest.NewUnstartedServer(b.mux)
	b.host.Config.ErrorLog = testbed.QuietLog
	b.host.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			b.connections.Add(1)
		}
	}
	b.host.StartTLS()
	t.Cleanup(func() { b.host.CloseClientConnections(); b.host.Close() })
	b.Env = []string{"SSL_CERT_FILE=" + b.WriteFile("documents.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: b.host.Certificate().Raw})))}
	return b
}

// publish returns a client whose document is at a new URL. serve gets a good document, with changes laid over it.
func (b *documentBed) publish(changes map[string]any, serve func(document string) http.HandlerFunc) (client *loginclient.Client, fetches *atomic.Int32) {
	client, fetches = b.NewClient(), new(atomic.Int32)
	path := "/" + testbed.NewUserName() + ".json"
	client.ID = b.host.URL + path
	document := map[string]any{"client_id": client.ID, "client_name": "Documented", "redirect_uris": []string{client.RedirectURI, "https://app.example/callback"}}
	maps.Copy(document, changes)
	handler := serve(testbed.ToJSON(document))
	b.mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		handler(w, r)
	})
	return client, fetches
}

func TestAClientLogsInWithAMetadataDocument(t *testing.T) {
	t.Parallel()
	b := newDocumentBed(t)
	config := b.Site("", "allow anyone", "")
	b.Start(config)

	t.Run("it is fetched once, shown with its host, and never fetched at token", func(t *testing.T) {
		client, fetches := b.publish(nil, testbed.RespondJSON)
		assert.Contains(t, "the page", b.GetAuthorizePage(client, nil).Text(), "Documented", b.host.Listener.Addr().String())
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, url.Values{"redirect_uri": {"http://127.0.0.1:7777/other"}}), 400, "unregistered_redirect")
		flow := b.Authorize(t, client, "ada", nil)
		b.Restart(config)
		login := &testbed.Login{Client: client, Reply: testbed.WantSuccess(t, testbed.Must(client.Redeem(t.Context(), flow, nil)))}
		assert.Equal(t, "client_id", testbed.AccessTokenClaims(t, login.AccessToken)["client_id"], any(client.ID))
		login.WantRefreshOK(t)

		stranger, strangersFetches := b.publish(nil, testbed.RespondJSON)
		testbed.WantOAuthError(t, login.Refresh(t, url.Values{"client_id": {stranger.ID}}), 400, "invalid_grant")
		assert.Equal(t, "fetches", fetches.Load()+strangersFetches.Load(), 1)
	})

	t.Run("a client that lists none is public, and may send no secret", func(t *testing.T) {
		client, _ := b.publish(map[string]any{
			"token_endpoint_auth_method": "private_key_jwt", "token_endpoint_auth_methods_supported": []string{"private_key_jwt", "none"},
			"grant_types": []string{"authorization_code", "urn:ietf:params:oauth:grant-type:jwt-bearer"},
		}, testbed.RespondJSON)
		testbed.WantOAuthError(t, b.LogInClient(t, client, "ada", nil).Refresh(t, url.Values{"client_secret": {"made-up"}}), 401, "invalid_client")
	})

	t.Run("a request that can't succeed causes no fetch", func(t *testing.T) {
		client, _ := b.publish(nil, testbed.RespondJSON)
		before := b.connections.Load()
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, url.Values{"redirect_uri": {"https://app.example/callback"}}), 400, "redirect_not_allowed")
		for _, id := range []string{
			strings.Replace(client.ID, "https", "http", 1), strings.Replace(client.ID, "//", "//user@", 1), client.ID + "#x",
			b.host.URL, b.host.URL + "/", b.host.URL + "/a/../b", b.host.URL + "/" + strings.Repeat("x", 3000),
		} {
			testbed.WantErrorPage(t, b.GetAuthorizePage(client, url.Values{"client_id": {id}}), 400, "bad_client_document")
		}
		assert.Equal(t, "connections", b.connections.Load(), before)
	})

	t.Run("an error is not cached", func(t *testing.T) {
		var up atomic.Bool
		client, _ := b.publish(nil, func(document string) http.HandlerFunc {
			return func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Cache-Control", "max-age=3600")
				testbed.Respond(map[bool]int{true: 200, false: 503}[up.Load()], "application/json", document)(w, r)
			}
		})
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, nil), 400, "bad_client_document")
		up.Store(true)
		testbed.WantConsentPage(t, b.GetAuthorizePage(client, nil))
	})
}

func TestAnInvalidMetadataDocumentIsRefused(t *testing.T) {
	t.Parallel()
	type m = map[string]any
	b := newDocumentBed(t)
	b.Start(b.Site("", "allow anyone", ""))
	target, targetsFetches := b.publish(nil, testbed.RespondJSON)
	withStatus := func(status int) func(string) http.HandlerFunc {
		return func(document string) http.HandlerFunc { return testbed.Respond(status, "application/json", document) }
	}
	for _, tc := range []struct {
		name    string
		changes m
		serve   func(string) http.HandlerFunc
	}{
		{"another ID", m{"client_id": target.ID}, testbed.RespondJSON},
		{"no ID", m{"client_id": nil}, testbed.RespondJSON},
		{"no usable redirect URI", m{"redirect_uris": []string{"javascript:x"}}, testbed.RespondJSON},
		{"a secret", m{"client_secret": "shared"}, testbed.RespondJSON},
		{"a method with a secret", m{"token_endpoint_auth_method": "client_secret_basic"}, testbed.RespondJSON},
		{"private_key_jwt as its method", m{"token_endpoint_auth_method": "private_key_jwt"}, testbed.RespondJSON},
		{"private_key_jwt as all of its methods", m{"token_endpoint_auth_methods_supported": []string{"private_key_jwt"}}, testbed.RespondJSON},
		{"no code grant", m{"grant_types": []string{"client_credentials"}}, testbed.RespondJSON},
		{"too large", m{"padding": strings.Repeat("x", 1<<20)}, testbed.RespondJSON},
		{"status 203", nil, withStatus(203)},
		{"status 404", nil, withStatus(404)},
		{"no JSON", nil, func(string) http.HandlerFunc { return testbed.Respond(200, "text/html", "<p>what the host said") }},
		{"a redirect", nil, func(string) http.HandlerFunc { return http.RedirectHandler(target.ID, http.StatusFound).ServeHTTP }},
		{"no end", nil, func(document string) http.HandlerFunc {
			return func(w http.ResponseWriter, r *http.Request) {
				_, _ = fmt.Fprint(w, document)
				_ = http.NewResponseController(w).Flush()
				<-r.Context().Done()
				panic(http.ErrAbortHandler) // to return would end the document, just in time
			}
		}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			client, fetches := b.publish(tc.changes, tc.serve)
			page := b.GetAuthorizePage(client, nil)
			testbed.WantErrorPage(t, page, 400, "bad_client_document")
			assert.NotContains(t, "the page", page.Body, "what the host said", "404", "href")
			assert.Equal(t, "fetches", fetches.Load(), 1)
		})
	}
	assert.Equal(t, "fetches of the redirect's target", targetsFetches.Load(), 0)
}

func TestDocumentFetchesAreRateLimited(t *testing.T) {
	t.Parallel()
	b := newDocumentBed(t)
	b.Start(b.Site("", "allow anyone", ""))
	cached, _ := b.publish(nil, testbed.RespondJSON)
	testbed.WantConsentPage(t, b.GetAuthorizePage(cached, nil))

	pages := make(chan *loginclient.Page)
	const asked = 100
	for i := range asked {
		go func() {
			pages <- b.GetAuthorizePage(cached, url.Values{"client_id": {fmt.Sprint(b.host.URL, "/absent-", i)}})
		}()
	}
	busy := 0
	for range asked {
		if page := <-pages; page.Status == http.StatusTooManyRequests {
			testbed.WantErrorPage(t, page, 429, "client_documents_busy")
			busy++
		}
	}
	if fetched := int(b.connections.Load()) - 1; busy == 0 || fetched > asked-busy {
		t.Errorf("of %d requests, %d were turned away and %d caused a fetch", asked, busy, fetched)
	}
	testbed.WantConsentPage(t, b.GetAuthorizePage(cached, nil))
}

func TestOnlyAnIssuerOnLoopbackFetchesDocumentsFromLoopback(t *testing.T) {
	t.Parallel()
	b := newDocumentBed(t)
	config := b.Site("", "allow anyone", "")
	b.Start(strings.ReplaceAll(config, "$ORIGIN", "https://login.example"))
	client, _ := b.publish(nil, testbed.RespondJSON)
	for _, host := range []string{"127.0.0.1", "localhost", "[::ffff:7f00:1]"} {
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, url.Values{"client_id": {strings.Replace(client.ID, "127.0.0.1", host, 1)}}), 400, "bad_client_document")
	}
	assert.Equal(t, "connections", b.connections.Load(), 0)

	b.Reload(config)
	testbed.WantConsentPage(t, b.GetAuthorizePage(client, nil))
}
