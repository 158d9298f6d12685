package login

import (
	"encoding/base64"
	"fmt"
	"maps"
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

func TestEachEventOfALoginIsLoggedAndCounted(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.GlobalOptions = "debug"
	config := b.Site("", "allow email *@example.com\nrecheck 0s", "")
	b.Start(config)
	ctx, client := t.Context(), b.RegisterClient()
	count := func(outcome, reason string) (n int) {
		_, rest, _ := strings.Cut(testbed.Must(b.Caddy.Get("/metrics")), fmt.Sprintf("caddy_mcp_login_events_total{issuer=%q,outcome=%q,reason=%q} ", b.Origin, outcome, reason))
		_, _ = fmt.Sscan(rest, &n) // a series that is not there yet counts as 0
		return n
	}
	visit := func(user, decision string) {
		browser := b.NewBrowser(user)
		browser.Decision = decision
		_, _ = client.Authorize(ctx, browser, nil) // it may stop at a page
	}
	redeem := func(changes url.Values) {
		testbed.Must(client.Redeem(ctx, b.Authorize(t, client, "ada", nil), changes))
	}

	for _, tc := range []struct {
		outcome, reason string
		ofUser          bool // the line names the user
		cause           func(t *testing.T, user string, login *testbed.Login)
	}{
		{"ok", "registered", false, func(*testing.T, string, *testbed.Login) { b.RegisterClient() }},
		{"ok", "signed_in", true, func(t *testing.T, user string, _ *testbed.Login) { b.Authorize(t, client, user, nil) }},
		{"ok", "logged_in", true, func(t *testing.T, user string, _ *testbed.Login) { b.LogIn(t, user, nil) }},
		{"ok", "refreshed", true, func(t *testing.T, _ string, l *testbed.Login) { l.WantRefreshOK(t) }},
		{"ok", "refreshed_in_grace", true, func(t *testing.T, _ string, l *testbed.Login) {
			l.AtInstance(b.Bed).WantRefreshOK(t)
			l.WantRefreshOK(t)
		}},
		{"ok", "revoked_by_client", true, func(_ *testing.T, _ string, l *testbed.Login) {
			testbed.Must(l.Client.Revoke(ctx, l.RefreshToken, nil))
		}},
		{"ok", "revoked_by_admin", true, func(_ *testing.T, user string, _ *testbed.Login) { b.CallLoginsAPI("DELETE", "subject=id-"+user) }},
		{"refused", "bad_client_metadata", false, func(*testing.T, string, *testbed.Login) { b.Do(testbed.Request{Path: "/oauth/register", Body: "["}) }},
		{"refused", "no_usable_redirect", false, func(*testing.T, string, *testbed.Login) { b.Do(testbed.Request{Path: "/oauth/register", Body: "{}"}) }},
		{"refused", "unknown_client", false, func(*testing.T, string, *testbed.Login) {
			_ = b.GetAuthorizePage(client, url.Values{"client_id": {"chosen\n{"}})
		}},
		{"refused", "pkce_required", false, func(*testing.T, string, *testbed.Login) {
			_ = b.GetAuthorizePage(client, url.Values{"code_challenge": nil})
		}},
		{"refused", "unknown_resource", false, func(*testing.T, string, *testbed.Login) {
			_ = b.GetAuthorizePage(client, url.Values{"resource": {"chosen"}})
		}},
		{"refused", "user_declined", false, func(_ *testing.T, user string, _ *testbed.Login) { visit(user, "deny") }},
		{"refused", "provider_declined", false, func(_ *testing.T, user string, _ *testbed.Login) {
			b.Provider.SetDisabled(user, true)
			visit(user, "allow")
		}},
		{"refused", "user_not_allowed", true, func(_ *testing.T, user string, _ *testbed.Login) {
			b.Provider.SetClaims(user, mockidp.Claims{"email": nil})
			visit(user, "allow")
		}},
		{"refused", "bad_code", false, func(*testing.T, string, *testbed.Login) { redeem(url.Values{"code": {"chosen"}}) }},
		{"refused", "wrong_verifier", false, func(*testing.T, string, *testbed.Login) { redeem(url.Values{"code_verifier": {"chosen"}}) }},
		{"refused", "code_reused", true, func(t *testing.T, user string, _ *testbed.Login) {
			flow := b.Authorize(t, client, user, nil)
			testbed.Must(client.Redeem(ctx, flow, nil))
			testbed.Must(client.Redeem(ctx, flow, nil))
		}},
		{"refused", "bad_refresh_token", false, func(*testing.T, string, *testbed.Login) { testbed.Must(client.Refresh(ctx, "chosen", nil)) }},
		{"refused", "other_clients_grant", false, func(_ *testing.T, _ string, l *testbed.Login) { testbed.Must(client.Refresh(ctx, l.RefreshToken, nil)) }},
		{"refused", "login_over", false, func(t *testing.T, _ string, l *testbed.Login) {
			testbed.Must(l.Client.Revoke(ctx, l.AccessToken, nil))
			l.WantEnded(t)
		}},
		{"refused", "no_longer_allowed", true, func(t *testing.T, user string, l *testbed.Login) {
			b.Provider.SetClaims(user, mockidp.Claims{"email": nil})
			l.WantEnded(t)
		}},
		{"refused", "provider_unavailable", true, func(t *testing.T, _ string, l *testbed.Login) {
			b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.Outage = 500 })
			l.Refresh(t, nil)
		}},
		{"refused", "provider_refused", true, func(t *testing.T, user string, l *testbed.Login) { b.Provider.Withdraw(user); l.WantEnded(t) }},
		{"refused", "refresh_token_reused", true, func(t *testing.T, _ string, l *testbed.Login) {
			b.Reload(b.Site("", "allow anyone\nrefresh_grace 0s", ""))
			l.AtInstance(b.Bed).WantRefreshOK(t)
			l.WantEnded(t)
		}},
	} {
		t.Run(tc.reason, func(t *testing.T) {
			user := testbed.NewUserName()
			login := b.LogIn(t, user, nil)
			before := count(tc.outcome, tc.reason)
			tc.cause(t, user, login)
			assert.Equal(t, "the count", count(tc.outcome, tc.reason), before+1)
			parts := []string{`"logger":"http.handlers.mcp_login"`, `"issuer":"` + b.Origin + `"`, `"outcome":"` + tc.outcome + `"`, `"reason":"` + tc.reason + `"`}
			if tc.ofUser {
				parts = append(parts, `"subject":"id-`+user+`"`)
			}
			line := b.WantLog(parts...)
			assert.Equal(t, "the line has a remedy", strings.Contains(line, `"remedy":"`), tc.outcome == "refused")
			assert.Equal(t, "the line is only for debugging", strings.Contains(line, `"level":"debug"`), tc.reason == "registered")
		})
	}

	assert.Equal(t, "a count from before the reload", count("refused", "code_reused"), 1)
	assert.NotContains(t, "the metrics", testbed.Must(b.Caddy.Get("/metrics")), "chosen", "id-user")

	const flood = 200
	before := count("refused", "no_flow")
	for range flood {
		b.Do(testbed.Request{Method: "GET", Path: "/oauth/callback"})
	}
	assert.Equal(t, "the count of a flood", count("refused", "no_flow"), before+flood)
	if lines := len(b.LogLines(`"reason":"no_flow"`, `"level":"info"`)); lines == 0 || lines > flood/2 {
		t.Errorf("%d anonymous requests made %d lines above the debug level", flood, lines)
	}
}

// responseRecorder keeps each answer that comes from one host, headers and all.
type responseRecorder struct {
	http.RoundTripper
	host string

	mu   sync.Mutex
	seen strings.Builder
}

func (a *responseRecorder) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := a.RoundTripper.RoundTrip(r)
	if err == nil && r.URL.Host == a.host {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.seen.Write(testbed.Must(httputil.DumpResponse(resp, true)))
	}
	return resp, err
}

// withDecodings adds to text what each run of base64 in it decodes to, since that hides nothing.
func withDecodings(text string) string {
	var all strings.Builder
	all.WriteString(text)
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(" \r\n\".,:;=&?", r) }) {
		data, _ := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(word)) // as far as it goes
		all.Write(data)
	}
	return all.String()
}

func TestNoSecretOfALoginLeaks(t *testing.T) {
	t.Parallel()
	for _, shape := range []mockidp.Shape{mockidp.GitHub, mockidp.OIDC} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			const seal = "the-secret-that-seals-it-all"
			ctx, b := t.Context(), testbed.NewLoginBed(t, shape)
			b.GlobalOptions, b.Env = "debug\nservers {\ntrace\n}", []string{"SEAL=" + seal, "APP=" + b.Provider.ClientSecret}
			literal := strings.Replace(b.Site("", "allow email *@example.com\nrecheck 0s\nsecret "+seal, "upstream_token provider"), "$PROXY", "log\n$PROXY", 1)
			b.Start(strings.NewReplacer(seal, "{env.SEAL}", b.Provider.ClientSecret, "{env.APP}").Replace(literal))
			tap := &responseRecorder{RoundTripper: testbed.NoKeepAlive(nil), host: "127.0.0.1:" + b.Port}
			client := b.NewClient()
			client.HTTP.Transport, b.Client.Transport = tap, tap
			testbed.WantSuccess(t, testbed.Must(client.Register(ctx, map[string]any{"token_endpoint_auth_method": "client_secret_basic"})))
			providers := []string{mockidp.AccessPrefix, mockidp.RefreshPrefix, b.Provider.ClientSecret, seal}
			clients := []string{client.Secret}

			logIn := func(user string) *testbed.Login {
				browser := b.NewBrowser(user)
				browser.HTTP.Transport = tap
				flow := testbed.Must(client.Authorize(ctx, browser, nil))
				testbed.Must(client.Redeem(ctx, flow, url.Values{"code_verifier": {flow.Verifier + "x"}}))
				login := &testbed.Login{Client: client, Reply: testbed.WantSuccess(t, testbed.Must(client.Redeem(ctx, flow, nil)))}
				exchange := b.Provider.LastForm(mockidp.Token)
				providers = append(providers, exchange.Get("code"), exchange.Get("code_verifier"))
				clients = append(clients, flow.Result.Get("code"), flow.Verifier, login.RefreshToken, login.AccessToken)
				return login
			}
			serveAsTheProvidersAPI(b)
			ada := logIn("ada")
			b.Want(t, 200, ada.PingRequest())
			ada.WantRefreshOK(t)
			clients = append(clients, ada.RefreshToken, ada.AccessToken)
			for _, name := range []string{"grant_type", "client_secret", "refresh_token"} {
				ada.Refresh(t, url.Values{name: {"wrong"}})
			}

			// Some providers repeat in an error what they were sent.
			b.Provider.Set(func(now *mockidp.Behavior) { now.EditTokens = func(c mockidp.Claims) { c["expires_in"] = -1 } })
			bob := logIn("bob")
			repeat := func(w http.ResponseWriter, r *http.Request) {
				testbed.Respond(400, "application/json", testbed.ToJSON(map[string]string{"error": "invalid_client", "error_description": "Invalid: " + r.Form.Get("refresh_token") + " " + b.Provider.ClientSecret}))(w, r)
			}
			b.Provider.Set(respondAt(mockidp.Refresh, repeat))
			testbed.WantOAuthError(t, bob.Refresh(t, nil), 503, "temporarily_unavailable")
			b.Want(t, 503, bob.PingRequest())

			all := slices.Concat(providers, clients)
			for _, path := range []string{"/config/", "/mcp_auth/logins", "/mcp_auth/issuers", "/metrics", "/debug/vars"} {
				assert.NotContains(t, path, testbed.Must(b.Caddy.Get(path)), all...)
			}
			stored := b.StoredFiles()
			assert.NotContains(t, "storage", withDecodings(strings.Join(slices.Concat(slices.Collect(maps.Keys(stored)), slices.Collect(maps.Values(stored))), "\n")),
				append(all, "ada@example.com", b.Provider.Subject("ada"), "Test client")...)

			b.Reload(literal)
			testbed.Must(client.Revoke(ctx, ada.RefreshToken, nil))
			b.WantLog(`"reason":"revoked_by_client"`)
			b.WantLog("log.trace", `"msg":"mcp_login"`)
			b.WantLog("log.access", "/oauth/revoke")
			assert.Contains(t, "the answers, decoded", withDecodings(tap.seen.String()), `"email":"ada@example.com"`, "Set-Cookie")
			assert.NotContains(t, "the answers", withDecodings(tap.seen.String()), providers...)
			for _, secret := range all {
				if lines := b.LogLines(secret); lines != nil {
					t.Errorf("the log has %q:\n%.1500s", secret, lines[0])
				}
			}
		})
	}
}
