package login

import (
	"crypto/sha256"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

func TestAnAuthorizationCodeWorksOnceAndOnlyForItsOwnRequest(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nresource https://second.example/mcp")
	client := b.RegisterClient()

	t.Run("an invalid request neither uses up a code nor ends its login", func(t *testing.T) {
		flow := b.Authorize(t, client, "ada", nil)
		challenge := testbed.Must(url.Parse(flow.URL)).Query().Get("code_challenge")
		wantInvalidRequestsRefused := func() {
			for _, tc := range []struct {
				name      string
				changes   url.Values
				wantError string
			}{
				{"no verifier", url.Values{"code_verifier": nil}, "invalid_request"},
				{"another verifier", url.Values{"code_verifier": {testbed.Tamper(flow.CodeVerifier)}}, "invalid_grant"},
				{"the challenge as the verifier", url.Values{"code_verifier": {challenge}}, "invalid_grant"},
				{"another client", url.Values{"client_id": {b.RegisterClient().ID}}, "invalid_grant"},
				{"another redirect URI", url.Values{"redirect_uri": {"http://127.0.0.1:7777/other"}}, "invalid_grant"},
				{"another port", url.Values{"redirect_uri": {"http://127.0.0.1:7778/callback"}}, "invalid_grant"},
				{"another of the resources", url.Values{"resource": {"https://second.example/mcp"}}, "invalid_target"},
				{"an altered code", url.Values{"code": {testbed.Tamper(flow.AuthorizationResponse.Get("code"))}}, "invalid_grant"},
			} {
				t.Run(tc.name, func(t *testing.T) {
					testbed.WantOAuthError(t, redeem(t, client, flow, tc.changes), 400, tc.wantError)
				})
			}
		}

		wantInvalidRequestsRefused()
		login := completeLogin(t, client, flow)

		wantInvalidRequestsRefused()
		b.Want(t, 200, login.PingRequest())
		login.WantRefreshOK(t)
	})

	// RFC 7636 section 4.1 requires at least 43 characters.
	t.Run("a code verifier that is too short is refused even if it matches", func(t *testing.T) {
		digest := sha256.Sum256([]byte("short"))
		flow := b.Authorize(t, client, "ada", url.Values{"code_challenge": {testbed.Base64URL(digest[:])}})

		response := redeem(t, client, flow, url.Values{"code_verifier": {"short"}})

		testbed.WantOAuthError(t, response, 400, "invalid_grant")
	})

	// RFC 6749 section 4.1.2 recommends revoking the tokens that the first use gave.
	t.Run("a second use ends that login, and no other", func(t *testing.T) {
		otherLogin := b.LogInClient(t, client, "ada", nil)
		flow := b.Authorize(t, client, "ada", nil)
		login := completeLogin(t, client, flow)
		b.Want(t, 200, login.PingRequest())

		for range 2 {
			testbed.WantOAuthError(t, redeem(t, client, flow, nil), 400, "invalid_grant")
		}

		b.Want(t, 401, login.PingRequest())
		login.WantEnded(t)
		otherLogin.WantRefreshOK(t)
	})

	t.Run("no sealed value is accepted as a value of another kind", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		flow := b.Authorize(t, client, "ada", nil)
		login := b.LogInClient(t, client, "ada", nil)
		consent := getPage(t, browser, client.NewFlow(nil).URL)
		cookie := testbed.Must(http.ParseSetCookie(consent.Header.Get("Set-Cookie")))
		valuesByKind := map[string]string{
			"client_id":     client.ID,
			"code":          flow.AuthorizationResponse.Get("code"),
			"refresh_token": login.RefreshToken,
			"request":       consent.Form().Values.Get("request"),
			"cookie":        cookie.Value,
			"access token":  login.AccessToken,
		}

		// Each function sends a value where one kind is expected, and checks the refusal.
		for expectedKind, wantRefused := range map[string]func(value string){
			"client_id": func(value string) {
				page := b.GetAuthorizePage(client, url.Values{"client_id": {value}})
				testbed.WantErrorPage(t, page, 400, "unknown_client")
			},
			"code": func(value string) {
				response := redeem(t, client, flow, url.Values{"code": {value}})
				testbed.WantOAuthError(t, response, 400, "invalid_grant")
			},
			"refresh_token": func(value string) {
				response := login.Refresh(t, url.Values{"refresh_token": {value}})
				testbed.WantOAuthError(t, response, 400, "invalid_grant")
			},
			"access token": func(value string) {
				b.Want(t, 401, testbed.Request{Token: value})
			},
			"request": func(value string) {
				form := &loginclient.Form{
					Action: consent.Form().Action,
					Values: url.Values{"request": {value}, "decision": {"allow"}},
				}
				testbed.WantErrorPage(t, submitForm(t, browser, form), 400, "no_flow")
			},
		} {
			// Each value is sent as it is, and then with the prefix of the expected kind.
			expectedPrefix, _, _ := strings.Cut(valuesByKind[expectedKind], ".")
			for kind, value := range valuesByKind {
				if kind == expectedKind {
					continue
				}
				_, afterPrefix, _ := strings.Cut(value, ".")
				wantRefused(value)
				wantRefused(expectedPrefix + "." + afterPrefix)
			}
		}
		login.WantRefreshOK(t)
	})
}
