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

// documentBed is a login bed with an HTTPS server for client ID metadata documents. That server is
// on loopback, and the bed's Caddy trusts its certificate.
type documentBed struct {
	*testbed.LoginBed
	server *httptest.Server
	mux    *http.ServeMux
	// connections counts the connections that the document server has accepted.
	connections atomic.Int32
}

// newDocumentBed starts the provider and the document server. The caller starts Caddy.
func newDocumentBed(t *testing.T) *documentBed {
	t.Helper()
	b := &documentBed{LoginBed: testbed.NewLoginBed(t, mockidp.OIDC), mux: http.NewServeMux()}
	b.server = httptest.NewUnstartedServer(b.mux)
	b.server.Config.ErrorLog = testbed.QuietLog
	b.server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			b.connections.Add(1)
		}
	}
	b.server.StartTLS()
	t.Cleanup(func() {
		b.server.CloseClientConnections()
		b.server.Close()
	})

	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: b.server.Certificate().Raw})
	b.Env = []string{"SSL_CERT_FILE=" + b.WriteFile("documents.pem", string(certificate))}
	return b
}

// documentHandlerFactory returns the handler that serves a metadata document, given its JSON.
type documentHandlerFactory func(document string) http.HandlerFunc

// publish serves a metadata document at a new URL. It returns a client that has this URL as its ID,
// and a count of the document's fetches. The document is valid, except that changes replace its
// members.
func (b *documentBed) publish(changes map[string]any, newHandler documentHandlerFactory) (*loginclient.Client, *atomic.Int32) {
	path := "/" + testbed.NewUserName() + ".json"
	client := b.NewClient()
	client.ID = b.server.URL + path
	document := map[string]any{
		"client_id":     client.ID,
		"client_name":   "Documented",
		"redirect_uris": []string{client.RedirectURI, "https://app.example/callback"},
	}
	maps.Copy(document, changes)

	fetches := new(atomic.Int32)
	handler := newHandler(testbed.ToJSON(document))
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

	t.Run("the document is fetched once, shown with its host, and never fetched by the token endpoint", func(t *testing.T) {
		client, fetches := b.publish(nil, testbed.RespondJSON)
		page := b.GetAuthorizePage(client, nil)
		assert.Contains(t, "the page", page.Text(), "Documented", b.server.Listener.Addr().String())
		page = b.GetAuthorizePage(client, url.Values{"redirect_uri": {"http://127.0.0.1:7777/other"}})
		testbed.WantErrorPage(t, page, 400, "unregistered_redirect")
		flow := b.Authorize(t, client, "ada", nil)

		// The restart empties the cache, so any later use of the document would be a fetch.
		b.Restart(config)
		login := completeLogin(t, client, flow)
		assert.Equal(t, "client_id", tokenClaim(t, login.AccessToken, "client_id"), any(client.ID))
		login.WantRefreshOK(t)

		otherClient, otherFetches := b.publish(nil, testbed.RespondJSON)
		response := login.Refresh(t, url.Values{"client_id": {otherClient.ID}})
		testbed.WantOAuthError(t, response, 400, "invalid_grant")
		assert.Equal(t, "fetches", fetches.Load()+otherFetches.Load(), 1)
	})

	t.Run("a client that lists the method none is public, and must not send a secret", func(t *testing.T) {
		client, _ := b.publish(map[string]any{
			"token_endpoint_auth_method":            "private_key_jwt",
			"token_endpoint_auth_methods_supported": []string{"private_key_jwt", "none"},
			"grant_types":                           []string{"authorization_code", "urn:ietf:params:oauth:grant-type:jwt-bearer"},
		}, testbed.RespondJSON)
		login := b.LogInClient(t, client, "ada", nil)

		response := login.Refresh(t, url.Values{"client_secret": {"made-up"}})

		testbed.WantOAuthError(t, response, 401, "invalid_client")
	})

	t.Run("a request that cannot succeed causes no fetch", func(t *testing.T) {
		client, _ := b.publish(nil, testbed.RespondJSON)
		connectionsBefore := b.connections.Load()

		page := b.GetAuthorizePage(client, url.Values{"redirect_uri": {"https://app.example/callback"}})
		testbed.WantErrorPage(t, page, 400, "redirect_not_allowed")
		for _, invalidID := range []string{
			strings.Replace(client.ID, "https", "http", 1),
			strings.Replace(client.ID, "//", "//user@", 1),
			client.ID + "#x",
			b.server.URL,
			b.server.URL + "/",
			b.server.URL + "/a/../b",
			b.server.URL + "/" + strings.Repeat("x", 3000),
		} {
			page := b.GetAuthorizePage(client, url.Values{"client_id": {invalidID}})
			testbed.WantErrorPage(t, page, 400, "bad_client_document")
		}

		assert.Equal(t, "connections", b.connections.Load(), connectionsBefore)
	})

	t.Run("an error is not cached", func(t *testing.T) {
		var status atomic.Int32
		status.Store(503)
		client, _ := b.publish(nil, func(document string) http.HandlerFunc {
			return func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Cache-Control", "max-age=3600")
				testbed.Respond(int(status.Load()), "application/json", document)(w, r)
			}
		})
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, nil), 400, "bad_client_document")

		status.Store(200)
		testbed.WantConsentPage(t, b.GetAuthorizePage(client, nil))
	})
}

func TestAnInvalidMetadataDocumentIsRefused(t *testing.T) {
	t.Parallel()
	type members = map[string]any
	b := newDocumentBed(t)
	b.Start(b.Site("", "allow anyone", ""))
	otherClient, otherFetches := b.publish(nil, testbed.RespondJSON)

	withStatus := func(status int) documentHandlerFactory {
		return func(document string) http.HandlerFunc { return testbed.Respond(status, "application/json", document) }
	}
	insteadOfDocument := func(handler http.HandlerFunc) documentHandlerFactory {
		return func(string) http.HandlerFunc { return handler }
	}
	neverFinishing := func(document string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			_, _ = fmt.Fprint(w, document)
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
			// Returning would complete the response, possibly just in time for Caddy to accept it.
			panic(http.ErrAbortHandler)
		}
	}

	for _, tc := range []struct {
		name       string
		changes    members
		newHandler documentHandlerFactory
	}{
		{"another ID", members{"client_id": otherClient.ID}, testbed.RespondJSON},
		{"no ID", members{"client_id": nil}, testbed.RespondJSON},
		{"no usable redirect URI", members{"redirect_uris": []string{"javascript:x"}}, testbed.RespondJSON},
		{"a secret", members{"client_secret": "shared"}, testbed.RespondJSON},
		{"a method with a secret", members{"token_endpoint_auth_method": "client_secret_basic"}, testbed.RespondJSON},
		{"private_key_jwt as its method", members{"token_endpoint_auth_method": "private_key_jwt"}, testbed.RespondJSON},
		{
			name:       "private_key_jwt as all of its methods",
			changes:    members{"token_endpoint_auth_methods_supported": []string{"private_key_jwt"}},
			newHandler: testbed.RespondJSON,
		},
		{"no authorization code grant", members{"grant_types": []string{"client_credentials"}}, testbed.RespondJSON},
		{"too large", members{"padding": strings.Repeat("x", 1<<20)}, testbed.RespondJSON},
		{"status 203", nil, withStatus(203)},
		{"status 404", nil, withStatus(404)},
		{"not JSON", nil, insteadOfDocument(testbed.Respond(200, "text/html", "<p>what the host said"))},
		{"a redirect", nil, insteadOfDocument(http.RedirectHandler(otherClient.ID, http.StatusFound).ServeHTTP)},
		{"a response that never ends", nil, neverFinishing},
	} {
		t.Run(tc.name, func(t *testing.T) {
			client, fetches := b.publish(tc.changes, tc.newHandler)

			page := b.GetAuthorizePage(client, nil)

			testbed.WantErrorPage(t, page, 400, "bad_client_document")
			assert.NotContains(t, "the page", page.Body, "what the host said", "404", "href")
			assert.Equal(t, "fetches", fetches.Load(), 1)
		})
	}
	assert.Equal(t, "fetches of the redirect's target", otherFetches.Load(), 0)
}

func TestDocumentFetchesAreRateLimited(t *testing.T) {
	t.Parallel()
	b := newDocumentBed(t)
	b.Start(b.Site("", "allow anyone", ""))
	cachedClient, _ := b.publish(nil, testbed.RespondJSON)
	testbed.WantConsentPage(t, b.GetAuthorizePage(cachedClient, nil))

	const requests = 100
	pages := runConcurrently(requests, func(i int) *loginclient.Page {
		missingDocument := fmt.Sprint(b.server.URL, "/absent-", i)
		return b.GetAuthorizePage(cachedClient, url.Values{"client_id": {missingDocument}})
	})

	limited := 0
	for _, page := range pages {
		if page.Status == http.StatusTooManyRequests {
			testbed.WantErrorPage(t, page, 429, "client_documents_busy")
			limited++
		}
	}
	fetched := int(b.connections.Load()) - 1 // The first connection fetched the cached document.
	if limited == 0 || fetched > requests-limited {
		t.Errorf("of %d requests, %d were rate limited and %d caused a fetch", requests, limited, fetched)
	}

	// A client whose document is cached is not affected.
	testbed.WantConsentPage(t, b.GetAuthorizePage(cachedClient, nil))
}

func TestOneAddressCannotExhaustTheDocumentFetchLimit(t *testing.T) {
	t.Parallel()
	b := newDocumentBed(t)
	b.GlobalOptions = "servers {\ntrusted_proxies static 127.0.0.1\n}"
	b.Start(b.Site("", "allow anyone", ""))

	// One address requests missing documents until it is rate limited.
	floodingBrowser := b.NewBrowser("eve")
	floodingBrowser.Header.Set("X-Forwarded-For", "192.0.2.1")
	client := b.NewClient()
	for i := 0; ; i++ {
		client.ID = fmt.Sprint(b.server.URL, "/missing-", i)
		page := getPage(t, floodingBrowser, client.NewFlow(nil).URL)
		if page.Status == http.StatusTooManyRequests {
			break
		}
		if i == 1000 {
			t.Fatal("the address was never limited")
		}
	}

	// Requests from another address can still cause fetches.
	for range 5 {
		otherClient, _ := b.publish(nil, testbed.RespondJSON)
		testbed.WantConsentPage(t, b.GetAuthorizePage(otherClient, nil))
	}
}

func TestOnlyAnIssuerOnLoopbackFetchesDocumentsFromLoopback(t *testing.T) {
	t.Parallel()
	b := newDocumentBed(t)
	loopbackConfig := b.Site("", "allow anyone", "")
	publicConfig := strings.ReplaceAll(loopbackConfig, "$ORIGIN", "https://login.example")
	b.Start(publicConfig)
	client, _ := b.publish(nil, testbed.RespondJSON)

	for _, host := range []string{"127.0.0.1", "localhost", "[::ffff:7f00:1]"} {
		id := strings.Replace(client.ID, "127.0.0.1", host, 1)
		page := b.GetAuthorizePage(client, url.Values{"client_id": {id}})
		testbed.WantErrorPage(t, page, 400, "bad_client_document")
	}
	assert.Equal(t, "connections", b.connections.Load(), 0)

	b.Reload(loopbackConfig)
	testbed.WantConsentPage(t, b.GetAuthorizePage(client, nil))
}
