package login

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// eventCount returns the value of caddy_mcp_login_events_total for this outcome and reason, or 0 if
// that series does not exist yet.
func eventCount(b *testbed.LoginBed, outcome, reason string) int {
	metrics := testbed.Must(b.Caddy.Get("/metrics"))
	series := fmt.Sprintf("caddy_mcp_login_events_total{issuer=%q,outcome=%q,reason=%q} ", b.Origin, outcome, reason)
	_, afterSeries, _ := strings.Cut(metrics, series)
	var count int
	_, _ = fmt.Sscan(afterSeries, &count)
	return count
}

func TestEachEventOfALoginIsLoggedAndCounted(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.GlobalOptions = "debug"
	b.Start(b.Site("", "allow email *@example.com\nrecheck 0s", ""))
	client := b.RegisterClient()

	// attemptLogin ignores the result, because the browser may stop at an error page.
	attemptLogin := func(t *testing.T, user, decision string) {
		browser := b.NewBrowser(user)
		browser.Decision = decision
		_, _ = client.Authorize(t.Context(), browser, nil)
	}
	redeemNewCode := func(t *testing.T, changes url.Values) {
		flow := b.Authorize(t, client, "ada", nil)
		redeem(t, client, flow, changes)
	}

	// The text "chosen" marks values that a caller picks, which must never become a metric's label.
	for _, tc := range []struct {
		outcome, reason string
		// logsSubject is set if the event's log line must name the user.
		logsSubject bool
		// trigger causes the event once. It gets a new user, and a login of that user.
		trigger func(t *testing.T, user string, login *testbed.Login)
	}{
		{
			outcome: "ok", reason: "registered",
			trigger: func(*testing.T, string, *testbed.Login) { b.RegisterClient() },
		},
		{
			outcome: "ok", reason: "signed_in", logsSubject: true,
			trigger: func(t *testing.T, user string, _ *testbed.Login) { b.Authorize(t, client, user, nil) },
		},
		{
			outcome: "ok", reason: "logged_in", logsSubject: true,
			trigger: func(t *testing.T, user string, _ *testbed.Login) { b.LogIn(t, user, nil) },
		},
		{
			outcome: "ok", reason: "refreshed", logsSubject: true,
			trigger: func(t *testing.T, _ string, login *testbed.Login) { login.WantRefreshOK(t) },
		},
		{
			outcome: "ok", reason: "refreshed_in_grace", logsSubject: true,
			trigger: func(t *testing.T, _ string, login *testbed.Login) {
				testbed.WantSuccess(t, refresh(t, login.Client, login.RefreshToken, nil))
				login.WantRefreshOK(t) // This sends the same refresh token again.
			},
		},
		{
			outcome: "ok", reason: "revoked_by_client", logsSubject: true,
			trigger: func(t *testing.T, _ string, login *testbed.Login) { revoke(t, login.Client, login.RefreshToken, nil) },
		},
		{
			outcome: "ok", reason: "revoked_by_admin", logsSubject: true,
			trigger: func(_ *testing.T, user string, _ *testbed.Login) { b.CallLoginsAPI("DELETE", "subject=id-"+user) },
		},
		{
			outcome: "refused", reason: "bad_client_metadata",
			trigger: func(*testing.T, string, *testbed.Login) { b.Do(testbed.Request{Path: "/oauth/register", Body: "["}) },
		},
		{
			outcome: "refused", reason: "no_usable_redirect",
			trigger: func(*testing.T, string, *testbed.Login) { b.Do(testbed.Request{Path: "/oauth/register", Body: "{}"}) },
		},
		{
			outcome: "refused", reason: "unknown_client",
			trigger: func(*testing.T, string, *testbed.Login) {
				_ = b.GetAuthorizePage(client, url.Values{"client_id": {"chosen\n{"}})
			},
		},
		{
			outcome: "refused", reason: "pkce_required",
			trigger: func(*testing.T, string, *testbed.Login) {
				_ = b.GetAuthorizePage(client, url.Values{"code_challenge": nil})
			},
		},
		{
			outcome: "refused", reason: "unknown_resource",
			trigger: func(*testing.T, string, *testbed.Login) {
				_ = b.GetAuthorizePage(client, url.Values{"resource": {"chosen"}})
			},
		},
		{
			outcome: "refused", reason: "user_declined",
			trigger: func(t *testing.T, user string, _ *testbed.Login) { attemptLogin(t, user, "deny") },
		},
		{
			outcome: "refused", reason: "provider_declined",
			trigger: func(t *testing.T, user string, _ *testbed.Login) {
				b.Provider.SetDisabled(user, true)
				attemptLogin(t, user, "allow")
			},
		},
		{
			outcome: "refused", reason: "user_not_allowed", logsSubject: true,
			trigger: func(t *testing.T, user string, _ *testbed.Login) {
				b.Provider.SetClaims(user, mockidp.Claims{"email": nil})
				attemptLogin(t, user, "allow")
			},
		},
		{
			outcome: "refused", reason: "bad_code",
			trigger: func(t *testing.T, _ string, _ *testbed.Login) { redeemNewCode(t, url.Values{"code": {"chosen"}}) },
		},
		{
			outcome: "refused", reason: "wrong_verifier",
			trigger: func(t *testing.T, _ string, _ *testbed.Login) {
				redeemNewCode(t, url.Values{"code_verifier": {"chosen"}})
			},
		},
		{
			outcome: "refused", reason: "code_reused", logsSubject: true,
			trigger: func(t *testing.T, user string, _ *testbed.Login) {
				flow := b.Authorize(t, client, user, nil)
				redeem(t, client, flow, nil)
				redeem(t, client, flow, nil)
			},
		},
		{
			outcome: "refused", reason: "bad_refresh_token",
			trigger: func(t *testing.T, _ string, _ *testbed.Login) { refresh(t, client, "chosen", nil) },
		},
		{
			outcome: "refused", reason: "other_clients_grant",
			trigger: func(t *testing.T, _ string, login *testbed.Login) { refresh(t, client, login.RefreshToken, nil) },
		},
		{
			outcome: "refused", reason: "login_over",
			trigger: func(t *testing.T, _ string, login *testbed.Login) {
				revoke(t, login.Client, login.AccessToken, nil)
				login.WantEnded(t)
			},
		},
		{
			outcome: "refused", reason: "no_longer_allowed", logsSubject: true,
			trigger: func(t *testing.T, user string, login *testbed.Login) {
				b.Provider.SetClaims(user, mockidp.Claims{"email": nil})
				login.WantEnded(t)
			},
		},
		{
			outcome: "refused", reason: "provider_unavailable", logsSubject: true,
			trigger: func(t *testing.T, _ string, login *testbed.Login) {
				b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) { behavior.OutageStatus = 500 })
				login.Refresh(t, nil)
			},
		},
		{
			outcome: "refused", reason: "provider_refused", logsSubject: true,
			trigger: func(t *testing.T, user string, login *testbed.Login) {
				b.Provider.RevokeGrants(user)
				login.WantEnded(t)
			},
		},
		{
			outcome: "refused", reason: "refresh_token_reused", logsSubject: true,
			trigger: func(t *testing.T, _ string, login *testbed.Login) {
				b.Reload(b.Site("", "allow anyone\nrefresh_grace 0s", ""))
				testbed.WantSuccess(t, refresh(t, login.Client, login.RefreshToken, nil))
				login.WantEnded(t) // This sends the same refresh token again.
			},
		},
	} {
		t.Run(tc.reason, func(t *testing.T) {
			user := testbed.NewUserName()
			login := b.LogIn(t, user, nil)
			countBefore := eventCount(b, tc.outcome, tc.reason)

			tc.trigger(t, user, login)

			assert.Equal(t, "the count", eventCount(b, tc.outcome, tc.reason), countBefore+1)
			wantFields := []string{
				`"logger":"http.handlers.mcp_login"`,
				`"issuer":"` + b.Origin + `"`,
				`"outcome":"` + tc.outcome + `"`,
				`"reason":"` + tc.reason + `"`,
			}
			if tc.logsSubject {
				wantFields = append(wantFields, `"subject":"id-`+user+`"`)
			}
			line := b.WantLog(wantFields...)
			assert.Equal(t, "the line has a remedy", strings.Contains(line, `"remedy":"`), tc.outcome == "refused")
			assert.Equal(t, "the line is at the debug level", strings.Contains(line, `"level":"debug"`), tc.reason == "registered")
		})
	}

	// The last row reloaded the config, which must not reset the counters.
	assert.Equal(t, "a count from before the reload", eventCount(b, "refused", "code_reused"), 1)
	metrics := testbed.Must(b.Caddy.Get("/metrics"))
	assert.NotContains(t, "the metrics", metrics, "chosen", "id-user")

	// A flood of anonymous requests is counted in full, but must not flood the log.
	const floodSize = 200
	countBefore := eventCount(b, "refused", "no_flow")
	for range floodSize {
		b.Do(testbed.Request{Method: "GET", Path: "/oauth/callback"})
	}
	assert.Equal(t, "the count of a flood", eventCount(b, "refused", "no_flow"), countBefore+floodSize)
	infoLines := len(b.LogLines(`"reason":"no_flow"`, `"level":"info"`))
	if infoLines == 0 || infoLines > floodSize/2 {
		t.Errorf("%d anonymous requests made %d lines above the debug level", floodSize, infoLines)
	}
}
