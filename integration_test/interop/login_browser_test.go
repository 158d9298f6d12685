//go:build interop

package interop

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// Chromium finds these names on loopback. With https and real sites, its rules for cookies apply as they do in use.
const (
	issuerHost      = "mcp.example.com"
	issuerURL       = "https://" + issuerHost
	crossSiteOrigin = "https://app.example.org"
	sameSiteOrigin  = "https://app.example.com" // gets the issuer's SameSite cookies sent
)

func TestInteropLoginInChromium(t *testing.T) {
	t.Parallel()
	b := newChromiumBed(t)
	defer sendCommand[any](b.chromium, "close", nil) // so that it removes its profile

	t.Run("in a pop-up", func(t *testing.T) {
		client, flow := b.begin(t, crossSiteOrigin, "App")
		b.finish(t, client, flow, sendCommand[string](b.in(t), "popUp", map[string]string{"app": crossSiteOrigin, "url": flow.URL}))
	})
	t.Run("in two tabs", func(t *testing.T) {
		first, firstFlow := b.begin(t, crossSiteOrigin, "First")
		second, secondFlow := b.begin(t, b.loopback, "Second")
		back := sendCommand[[2]string](b.in(t), "tabs", []string{firstFlow.URL, secondFlow.URL})
		b.finish(t, first, firstFlow, back[0])
		b.finish(t, second, secondFlow, back[1])
	})
	t.Run("by keyboard, to another origin", func(t *testing.T) {
		client, flow := b.begin(t, crossSiteOrigin, "App")
		b.finish(t, client, flow, sendCommand[string](b.in(t), "byKeyboard", map[string]string{"url": flow.URL, "decision": "allow"}))
		back := sendCommand[string](b.in(t), "byKeyboard", map[string]string{"url": flow.URL, "decision": "deny"})
		assert.Contains(t, "the way back after deny", back, client.RedirectURI+"?", "error=access_denied", "state="+flow.State)
	})
	for _, app := range []string{crossSiteOrigin, sameSiteOrigin} {
		t.Run("not framed by "+app, func(t *testing.T) {
			_, flow := b.begin(t, app, "App")
			assert.Equal(t, "a page that allows it is framed", sendCommand[bool](b.in(t), "framed", map[string]string{"app": app, "url": "https://app.example.net"}), true)
			assert.Equal(t, "the consent page is framed", sendCommand[bool](b.in(t), "framed", map[string]string{"app": app, "url": flow.URL}), false)
		})
		t.Run("not posted by "+app, func(t *testing.T) {
			client, flow := b.begin(t, app, "App")
			got := sendCommand[struct {
				Status int
				Back   string
			}](b.in(t), "postFrom", map[string]string{"app": app, "url": flow.URL})
			assert.Equal(t, "the answer to the other site's post", got.Status, http.StatusForbidden)
			b.finish(t, client, flow, got.Back)
		})
	}

	// go test -artifacts keeps the screenshots.
	t.Run("light and dark, wide and narrow", func(t *testing.T) {
		const hostile = `<img src=x onerror=alert(1)>WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW`
		_, usual := b.begin(t, b.loopback, "Example Editor")
		_, odd := b.begin(t, crossSiteOrigin, hostile)
		for _, c := range []struct{ name, url, user, says string }{
			{"consent", usual.URL, "", "a program on this computer"},
			{"consent-odd-name", odd.URL, "", hostile},
			{"refused", usual.URL, "mallory", "mallory"},
			{"error", strings.Replace(usual.URL, "%2Fback", "%2Felsewhere", 1), "", "redirect"},
		} {
			got := sendCommand[struct {
				Text       string
				Complaints []string
				Looks      []struct {
					Scheme                      string
					Width, Overflow, Brightness int
				}
			}](b.in(t), "look", map[string]string{"url": c.url, "user": c.user, "prefix": filepath.Join(t.ArtifactDir(), c.name)})
			assert.Contains(t, c.name, got.Text, c.says)
			assert.Equal(t, c.name+": the browser's complaints", strings.Join(got.Complaints, "\n"), "")
			assert.Equal(t, c.name+": looks", len(got.Looks), 4)
			for _, look := range got.Looks {
				if look.Overflow > 0 || (look.Brightness > 127) != (look.Scheme == "dark") {
					t.Errorf("%s is too wide, or has the wrong colours: %+v", c.name, look)
				}
			}
		}
	})
}

// chromiumBed is a login bed at interopIssuer, with interop/browser-login.ts and the clients' sites.
type chromiumBed struct {
	*testbed.LoginBed
	chromium *script
	loopback string // the origin of a client on the user's computer
}

func newChromiumBed(t *testing.T) *chromiumBed {
	t.Helper()
	b := &chromiumBed{LoginBed: testbed.NewLoginBed(t, mockidp.OIDC, issuerURL)}
	b.Origin, b.Resource = issuerURL, issuerURL+"/mcp"
	b.Client = &http.Client{Timeout: testbed.Timeout, Transport: b}
	certificate := testbed.NewCertificate()
	pair := b.WriteFile("server.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: testbed.Must(x509.MarshalPKCS8PrivateKey(certificate.PrivateKey))})))
	config := b.Site("", "allow email alice@example.com\nredirect_uris "+crossSiteOrigin+"/back "+sameSiteOrigin+"/back", "scopes mcp:use")
	b.Start(strings.Replace(config, "{", "{\ntls "+pair+" "+pair, 1))

	page := testbed.Respond(http.StatusOK, "text/html", "<!doctype html><title>App</title><form>The client's page</form>")
	sites, local := httptest.NewUnstartedServer(page), httptest.NewServer(page)
	sites.Config.ErrorLog = testbed.QuietLog
	sites.StartTLS()
	t.Cleanup(func() { sites.CloseClientConnections(); sites.Close(); local.CloseClientConnections(); local.Close() })
	b.loopback = local.URL

	b.chromium = startScript(t, "browser-login.ts", map[string]any{
		"chromium": findChromium(t), "callbackPath": "/back", "timeout": (2 * testbed.Timeout).Milliseconds(),
		"hosts": map[string]string{issuerHost: "127.0.0.1:" + b.Port, "app.example.*": sites.Listener.Addr().String()},
	})
	return b
}

// RoundTrip takes each of the test's own requests to Caddy, under the issuer's name.
func (b *chromiumBed) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Host, r.URL.Host = issuerHost, "127.0.0.1:"+b.Port
	return (&http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}).RoundTrip(r)
}

// in returns the browser, for a subtest.
func (b *chromiumBed) in(t *testing.T) *script {
	peer := *b.chromium
	peer.t = t
	return &peer
}

// begin registers a client at an origin, and makes its authorization request.
func (b *chromiumBed) begin(t *testing.T, origin, name string) (*loginclient.Client, *loginclient.Flow) {
	t.Helper()
	client := loginclient.New("https://127.0.0.1", b.Resource, b)
	client.RedirectURI = origin + "/back"
	if err := testbed.Must(client.Register(t.Context(), map[string]any{"client_name": name})).Err(); err != nil {
		t.Fatal(err)
	}
	flow := client.Begin(nil)
	flow.URL = strings.Replace(flow.URL, client.Issuer, issuerURL, 1)
	return client, flow
}

// finish checks that the URL at which the browser came back gives a token that works.
func (b *chromiumBed) finish(t *testing.T, client *loginclient.Client, flow *loginclient.Flow, back string) {
	t.Helper()
	flow.Result = testbed.Must(url.Parse(back)).Query()
	assert.Contains(t, "the way back", back, client.RedirectURI+"?", "state="+flow.State, "iss="+url.QueryEscape(issuerURL))
	tokens := testbed.Must(client.Redeem(t.Context(), flow, nil))
	if err := tokens.Err(); err != nil {
		t.Fatal(err)
	}
	b.Want(t, http.StatusOK, testbed.Request{Token: tokens.AccessToken})
}
