package integration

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

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestEachEventOfALoginIsLoggedAndCounted(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.OIDC)
	b.globals = "debug"
	config := b.site("", "allow email *@example.com\nrecheck 0s", "")
	b.start(config)
	ctx, client := t.Context(), b.registered()
	count := func(outcome, reason string) (n int) {
		_, rest, _ := strings.Cut(must(b.caddy.Get("/metrics")), fmt.Sprintf("caddy_mcp_login_events_total{issuer=%q,outcome=%q,reason=%q} ", b.origin, outcome, reason))
		_, _ = fmt.Sscan(rest, &n) // a series that is not there yet counts as 0
		return n
	}
	visit := func(user, decision string) {
		browser := b.browser(user)
		browser.Decision = decision
		_, _ = client.Authorize(ctx, browser, nil) // it may stop at a page
	}
	redeem := func(changes url.Values) { must(client.Redeem(ctx, b.codeFor(t, client, "ada", nil), changes)) }

	for _, tc := range []struct {
		outcome, reason string
		ofUser          bool // the line names the user
		cause           func(t *testing.T, user string, login *heldLogin)
	}{
		{"ok", "registered", false, func(*testing.T, string, *heldLogin) { b.registered() }},
		{"ok", "signed_in", true, func(t *testing.T, user string, _ *heldLogin) { b.codeFor(t, client, user, nil) }},
		{"ok", "logged_in", true, func(t *testing.T, user string, _ *heldLogin) { b.hold(t, user, nil) }},
		{"ok", "refreshed", true, func(t *testing.T, _ string, l *heldLogin) { l.goesOn(t) }},
		{"ok", "refreshed_in_grace", true, func(t *testing.T, _ string, l *heldLogin) { l.at(b.bed).goesOn(t); l.goesOn(t) }},
		{"ok", "revoked_by_client", true, func(_ *testing.T, _ string, l *heldLogin) { must(l.client.Revoke(ctx, l.RefreshToken, nil)) }},
		{"ok", "revoked_by_admin", true, func(_ *testing.T, user string, _ *heldLogin) { b.askLogins("DELETE", "subject=id-"+user) }},
		{"refused", "bad_client_metadata", false, func(*testing.T, string, *heldLogin) { b.do(request{path: "/oauth/register", body: "["}) }},
		{"refused", "no_usable_redirect", false, func(*testing.T, string, *heldLogin) { b.do(request{path: "/oauth/register", body: "{}"}) }},
		{"refused", "unknown_client", false, func(*testing.T, string, *heldLogin) { _ = b.firstPage(client, url.Values{"client_id": {"chosen\n{"}}) }},
		{"refused", "pkce_required", false, func(*testing.T, string, *heldLogin) { _ = b.firstPage(client, url.Values{"code_challenge": nil}) }},
		{"refused", "unknown_resource", false, func(*testing.T, string, *heldLogin) { _ = b.firstPage(client, url.Values{"resource": {"chosen"}}) }},
		{"refused", "user_declined", false, func(_ *testing.T, user string, _ *heldLogin) { visit(user, "deny") }},
		{"refused", "provider_declined", false, func(_ *testing.T, user string, _ *heldLogin) { b.idp.SetDisabled(user, true); visit(user, "allow") }},
		{"refused", "user_not_allowed", true, func(_ *testing.T, user string, _ *heldLogin) {
			b.idp.SetClaims(user, mockidp.Claims{"email": nil})
			visit(user, "allow")
		}},
		{"refused", "bad_code", false, func(*testing.T, string, *heldLogin) { redeem(url.Values{"code": {"chosen"}}) }},
		{"refused", "wrong_verifier", false, func(*testing.T, string, *heldLogin) { redeem(url.Values{"code_verifier": {"chosen"}}) }},
		{"refused", "code_reused", true, func(t *testing.T, user string, _ *heldLogin) {
			flow := b.codeFor(t, client, user, nil)
			must(client.Redeem(ctx, flow, nil))
			must(client.Redeem(ctx, flow, nil))
		}},
		{"refused", "bad_refresh_token", false, func(*testing.T, string, *heldLogin) { must(client.Refresh(ctx, "chosen", nil)) }},
		{"refused", "other_clients_grant", false, func(_ *testing.T, _ string, l *heldLogin) { must(client.Refresh(ctx, l.RefreshToken, nil)) }},
		{"refused", "login_over", false, func(t *testing.T, _ string, l *heldLogin) {
			must(l.client.Revoke(ctx, l.AccessToken, nil))
			l.hasEnded(t)
		}},
		{"refused", "no_longer_allowed", true, func(t *testing.T, user string, l *heldLogin) {
			b.idp.SetClaims(user, mockidp.Claims{"email": nil})
			l.hasEnded(t)
		}},
		{"refused", "provider_unavailable", true, func(t *testing.T, _ string, l *heldLogin) {
			b.behave(t, func(now *mockidp.Behavior) { now.Outage = 500 })
			l.try(t, nil)
		}},
		{"refused", "provider_refused", true, func(t *testing.T, user string, l *heldLogin) { b.idp.Withdraw(user); l.hasEnded(t) }},
		{"refused", "refresh_token_reused", true, func(t *testing.T, _ string, l *heldLogin) {
			b.reload(b.site("", "allow anyone\nrefresh_grace 0s", ""))
			l.at(b.bed).goesOn(t)
			l.hasEnded(t)
		}},
	} {
		t.Run(tc.reason, func(t *testing.T) {
			user := newUserName()
			login := b.hold(t, user, nil)
			before := count(tc.outcome, tc.reason)
			tc.cause(t, user, login)
			equal(t, "the count", count(tc.outcome, tc.reason), before+1)
			parts := []string{`"logger":"http.handlers.mcp_login"`, `"issuer":"` + b.origin + `"`, `"outcome":"` + tc.outcome + `"`, `"reason":"` + tc.reason + `"`}
			if tc.ofUser {
				parts = append(parts, `"subject":"id-`+user+`"`)
			}
			line := b.wantLog(parts...)
			equal(t, "the line has a remedy", strings.Contains(line, `"remedy":"`), tc.outcome == "refused")
			equal(t, "the line is only for debugging", strings.Contains(line, `"level":"debug"`), tc.reason == "registered")
		})
	}

	equal(t, "a count from before the reload", count("refused", "code_reused"), 1)
	lacks(t, "the metrics", must(b.caddy.Get("/metrics")), "chosen", "id-user")

	const flood = 200
	before := count("refused", "no_flow")
	for range flood {
		b.do(request{method: "GET", path: "/oauth/callback"})
	}
	equal(t, "the count of a flood", count("refused", "no_flow"), before+flood)
	if lines := len(b.logLines(`"reason":"no_flow"`, `"level":"info"`)); lines == 0 || lines > flood/2 {
		t.Errorf("%d anonymous requests made %d lines above the debug level", flood, lines)
	}
}

// answerTap keeps each answer that comes from one host, headers and all.
type answerTap struct {
	http.RoundTripper
	host string

	mu   sync.Mutex
	seen strings.Builder
}

func (a *answerTap) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := a.RoundTripper.RoundTrip(r)
	if err == nil && r.URL.Host == a.host {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.seen.Write(must(httputil.DumpResponse(resp, true)))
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
			ctx, b := t.Context(), newLoginBed(t, shape)
			b.globals, b.env = "debug\nservers {\ntrace\n}", []string{"SEAL=" + seal, "APP=" + b.idp.ClientSecret}
			literal := strings.Replace(b.site("", "allow email *@example.com\nrecheck 0s\nsecret "+seal, "upstream_token provider"), "$PROXY", "log\n$PROXY", 1)
			b.start(strings.NewReplacer(seal, "{env.SEAL}", b.idp.ClientSecret, "{env.APP}").Replace(literal))
			tap := &answerTap{RoundTripper: unpooled(nil), host: "127.0.0.1:" + b.port}
			client := b.newClient()
			client.HTTP.Transport, b.client.Transport = tap, tap
			granted(t, must(client.Register(ctx, map[string]any{"token_endpoint_auth_method": "client_secret_basic"})))
			providers := []string{mockidp.AccessPrefix, mockidp.RefreshPrefix, b.idp.ClientSecret, seal}
			clients := []string{client.Secret}

			logIn := func(user string) *heldLogin {
				browser := b.browser(user)
				browser.HTTP.Transport = tap
				flow := must(client.Authorize(ctx, browser, nil))
				must(client.Redeem(ctx, flow, url.Values{"code_verifier": {flow.Verifier + "x"}}))
				login := &heldLogin{client, granted(t, must(client.Redeem(ctx, flow, nil)))}
				exchange := b.idp.LastForm(mockidp.Token)
				providers = append(providers, exchange.Get("code"), exchange.Get("code_verifier"))
				clients = append(clients, flow.Result.Get("code"), flow.Verifier, login.RefreshToken, login.AccessToken)
				return login
			}
			serveAsTheProvidersAPI(b)
			ada := logIn("ada")
			b.want(t, 200, ada.ping())
			ada.goesOn(t)
			clients = append(clients, ada.RefreshToken, ada.AccessToken)
			for _, name := range []string{"grant_type", "client_secret", "refresh_token"} {
				ada.try(t, url.Values{name: {"wrong"}})
			}

			// Some providers repeat in an error what they were sent.
			b.idp.Set(func(now *mockidp.Behavior) { now.EditTokens = func(c mockidp.Claims) { c["expires_in"] = -1 } })
			bob := logIn("bob")
			repeat := func(w http.ResponseWriter, r *http.Request) {
				answer(400, "application/json", toJSON(map[string]string{"error": "invalid_client", "error_description": "Invalid: " + r.Form.Get("refresh_token") + " " + b.idp.ClientSecret}))(w, r)
			}
			b.idp.Set(answeringAt(mockidp.Refresh, repeat))
			wantOAuthError(t, bob.try(t, nil), 503, "temporarily_unavailable")
			b.want(t, 503, bob.ping())

			all := slices.Concat(providers, clients)
			for _, path := range []string{"/config/", "/mcp_auth/logins", "/mcp_auth/issuers", "/metrics", "/debug/vars"} {
				lacks(t, path, must(b.caddy.Get(path)), all...)
			}
			stored := b.storedLogins()
			lacks(t, "storage", withDecodings(strings.Join(slices.Concat(slices.Collect(maps.Keys(stored)), slices.Collect(maps.Values(stored))), "\n")),
				append(all, "ada@example.com", b.idp.Subject("ada"), "Test client")...)

			b.reload(literal)
			must(client.Revoke(ctx, ada.RefreshToken, nil))
			b.wantLog(`"reason":"revoked_by_client"`)
			b.wantLog("log.trace", `"msg":"mcp_login"`)
			b.wantLog("log.access", "/oauth/revoke")
			contains(t, "the answers, decoded", withDecodings(tap.seen.String()), `"email":"ada@example.com"`, "Set-Cookie")
			lacks(t, "the answers", withDecodings(tap.seen.String()), providers...)
			for _, secret := range all {
				if lines := b.logLines(secret); lines != nil {
					t.Errorf("the log has %q:\n%.1500s", secret, lines[0])
				}
			}
		})
	}
}
