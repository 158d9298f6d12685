package login

import (
	"encoding/base64"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// responseRecorder is a transport that records every response from one host, with its headers.
type responseRecorder struct {
	http.RoundTripper
	host string

	mu       sync.Mutex
	recorded strings.Builder
}

func (rec *responseRecorder) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := rec.RoundTripper.RoundTrip(r)
	if err == nil && r.URL.Host == rec.host {
		rec.mu.Lock()
		defer rec.mu.Unlock()
		rec.recorded.Write(testbed.Must(httputil.DumpResponse(resp, true)))
	}
	return resp, err
}

// withBase64Decoded returns the text followed by the base64 decoding of each of its words, so that
// a search also finds a secret that is only encoded and not encrypted.
func withBase64Decoded(text string) string {
	isSeparator := func(r rune) bool { return strings.ContainsRune(" \r\n\".,:;=&?", r) }
	toStandardAlphabet := strings.NewReplacer("-", "+", "_", "/")

	var result strings.Builder
	result.WriteString(text)
	for word := range strings.FieldsFuncSeq(text, isSeparator) {
		// After an error, the part that was decoded so far is still worth searching.
		decoded, _ := base64.RawStdEncoding.DecodeString(toStandardAlphabet.Replace(word))
		result.Write(decoded)
	}
	return result.String()
}

func TestNoSecretOfALoginLeaks(t *testing.T) {
	t.Parallel()
	for _, shape := range []mockidp.Vendor{mockidp.GitHub, mockidp.OIDC} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			testNoSecretLeaks(t, testbed.NewLoginBed(t, shape))
		})
	}
}

// testNoSecretLeaks starts the bed with all logging on, and collects the secrets of logins that
// succeed and fail. It then searches the admin API, storage, the responses and the log for them.
func testNoSecretLeaks(t *testing.T, b *testbed.LoginBed) {
	const sealingSecret = "the-secret-that-seals-it-all"
	b.GlobalOptions = "debug\nservers {\ntrace\n}"
	b.Env = []string{"SEAL=" + sealingSecret, "APP=" + b.Provider.ClientSecret}
	site := b.Site("", "allow email *@example.com\nrecheck 0s\nsecret "+sealingSecret, "upstream_token provider")
	configWithLiterals := strings.Replace(site, "$PROXY", "log\n$PROXY", 1)
	toPlaceholders := strings.NewReplacer(sealingSecret, "{env.SEAL}", b.Provider.ClientSecret, "{env.APP}")
	b.Start(toPlaceholders.Replace(configWithLiterals))

	recorder := &responseRecorder{RoundTripper: testbed.NoKeepAlive(nil), host: "127.0.0.1:" + b.Port}
	b.Client.Transport = recorder
	client := b.NewClient()
	client.HTTP.Transport = recorder
	testbed.WantSuccess(t, register(t, client, map[string]any{"token_endpoint_auth_method": "client_secret_basic"}))

	// The server's secrets must appear nowhere. The client's secrets may appear only in responses.
	serverSecrets := []string{mockidp.AccessTokenPrefix, mockidp.RefreshTokenPrefix, b.Provider.ClientSecret, sealingSecret}
	clientSecrets := []string{client.Secret}
	logInAndCollectSecrets := func(user string) *testbed.Login {
		browser := b.NewBrowser(user)
		browser.HTTP.Transport = recorder
		flow := authorize(t, client, browser)
		redeem(t, client, flow, url.Values{"code_verifier": {flow.CodeVerifier + "x"}}) // This refusal is logged.
		login := completeLogin(t, client, flow)

		sentToProvider := b.Provider.LastForm(mockidp.Token)
		serverSecrets = append(serverSecrets, sentToProvider.Get("code"), sentToProvider.Get("code_verifier"))
		clientSecrets = append(clientSecrets, flow.AuthorizationResponse.Get("code"), flow.CodeVerifier, login.RefreshToken, login.AccessToken)
		return login
	}

	serveProviderAPIAtUpstream(b)
	ada := logInAndCollectSecrets("ada")
	b.Want(t, 200, ada.PingRequest())
	ada.WantRefreshOK(t)
	clientSecrets = append(clientSecrets, ada.RefreshToken, ada.AccessToken)
	for _, name := range []string{"grant_type", "client_secret", "refresh_token"} {
		ada.Refresh(t, url.Values{name: {"wrong"}})
	}

	// Some providers repeat in an error what they were sent.
	b.Provider.SetBehavior(reportExpiresIn(-1))
	bob := logInAndCollectSecrets("bob")
	b.Provider.SetBehavior(respondAt(mockidp.Refresh, func(w http.ResponseWriter, r *http.Request) {
		body := testbed.ToJSON(map[string]string{
			"error":             "invalid_client",
			"error_description": "Invalid: " + r.Form.Get("refresh_token") + " " + b.Provider.ClientSecret,
		})
		jsonError(400, body)(w, r)
	}))
	testbed.WantOAuthError(t, bob.Refresh(t, nil), 503, "temporarily_unavailable")
	b.Want(t, 503, bob.PingRequest())

	allSecrets := slices.Concat(serverSecrets, clientSecrets)
	for _, path := range []string{"/config/", "/mcp_auth/logins", "/mcp_auth/issuers", "/metrics", "/debug/vars"} {
		body := testbed.Must(b.Caddy.Get(path))
		assert.NotContains(t, path, body, allSecrets...)
	}

	// Neither the paths nor the contents in storage reveal a secret, a user or a client.
	var pathsAndContents []string
	for path, content := range b.StoredFiles() {
		pathsAndContents = append(pathsAndContents, path, content)
	}
	stored := withBase64Decoded(strings.Join(pathsAndContents, "\n"))
	assert.NotContains(t, "storage", stored, allSecrets...)
	assert.NotContains(t, "storage", stored, "ada@example.com", b.Provider.Subject("ada"), "Test client")

	// Caddy's trace log writes out each handler's config, which must not reveal literal secrets either.
	b.Reload(configWithLiterals)
	revoke(t, client, ada.RefreshToken, nil)
	b.WantLog(`"reason":"revoked_by_client"`)
	b.WantLog("log.trace", `"msg":"mcp_login"`)
	b.WantLog("log.access", "/oauth/revoke")

	// The first assertion shows that the search covers headers and the payloads of access tokens.
	responses := withBase64Decoded(recorder.recorded.String())
	assert.Contains(t, "the responses", responses, `"email":"ada@example.com"`, "Set-Cookie")
	assert.NotContains(t, "the responses", responses, serverSecrets...)

	for _, secret := range allSecrets {
		if lines := b.LogLines(secret); lines != nil {
			t.Errorf("the log has %q:\n%.1500s", secret, lines[0])
		}
	}
}
