package login

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// openConsentPage begins a flow of the client in the browser, and checks that the flow leads to
// the consent page. The changes replace parameters of the authorization request.
func openConsentPage(
	t *testing.T, client *loginclient.Client, browser *loginclient.Browser, changes url.Values,
) (*loginclient.Flow, *loginclient.Page) {
	t.Helper()
	flow := client.NewFlow(changes)
	page := getPage(t, browser, flow.URL)
	testbed.WantConsentPage(t, page)
	return flow, page
}

func TestEachLoginNeedsConsentInTheUsersOwnBrowser(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, `
		name "Team notes"
		allow email *@example.com
		scope notes:write
		redirect_uris https://app.example/callback`)
	client := b.RegisterClient()

	t.Run("consent comes before the provider, every time", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		testbed.WantSuccess(t, testbed.Must(client.Login(t.Context(), browser)))
		visitsBefore := b.Provider.Calls(mockidp.Authorize)

		for _, changes := range []url.Values{nil, {"prompt": {"none"}}, {"decision": {"allow"}}} {
			_, page := openConsentPage(t, client, browser, changes)
			assert.NotContains(t, "the page", page.Body, "client_id="+b.Provider.ClientID)
		}

		assert.Equal(t, "visits to the provider", b.Provider.Calls(mockidp.Authorize), visitsBefore)
	})

	t.Run("the page says who gets what", func(t *testing.T) {
		providerHost := testbed.Must(url.Parse(b.Provider.URL)).Host
		_, page := openConsentPage(t, client, b.NewBrowser("ada"), url.Values{"scope": {"notes:write made:up"}})
		assert.Contains(t, "the page", page.Text(),
			"Team notes", "calls itself “Test client”", "a program on this computer",
			b.Resource, "mcp:use", "notes:write", providerHost)
		assert.NotContains(t, "the page", page.Text(), "made:up", "act for you")

		webClient := registerWithRedirectURI(t, b, "https://app.example/callback")
		page = b.GetAuthorizePage(webClient, nil)
		assert.Contains(t, "the page", page.Text(), "https://app.example/callback", "openid, email, profile, offline_access")
		assert.NotContains(t, "the page", page.Text(), "this computer", "notes:write")
	})

	t.Run("pages run nothing, load nothing, cannot be framed, and escape their text", func(t *testing.T) {
		const markup = `"><script>alert(1)</script><img src=x>`
		clientWithMarkup := b.NewClient()
		testbed.WantSuccess(t, register(t, clientWithMarkup, map[string]any{
			"client_name": markup + "\u202e\x00" + strings.Repeat("x", 5000),
			"logo_uri":    "https://app.example/logo.png",
		}))
		b.Provider.SetClaims("marked", mockidp.Claims{"email": markup})

		consentPage := b.GetAuthorizePage(clientWithMarkup, url.Values{"state": {markup}, "scope": {markup}})
		refusalPage := b.WantLoginStopped("marked")
		errorPage := b.GetAuthorizePage(clientWithMarkup, url.Values{"redirect_uri": {markup}})

		assert.Contains(t, "the consent page's text", consentPage.Text(), markup)
		assert.Contains(t, "the refusal page's text", refusalPage.Text(), markup)
		for _, page := range []*loginclient.Page{consentPage, refusalPage, errorPage} {
			assert.NotContains(t, "the page", page.Body,
				"<script", "<img", "<link", "url(", "@import", "logo.png", "\u202e", strings.Repeat("x", 200))
			assert.Contains(t, "the page", page.Body, `name="viewport"`)

			policy := page.Header.Get("Content-Security-Policy")
			assert.Contains(t, "the policy", policy, "default-src 'none'", "frame-ancestors 'none'")
			assert.NotContains(t, "the policy", policy, "form-action", "script-src", "unsafe")

			for name, want := range map[string]string{
				"X-Frame-Options":            "DENY",
				"Referrer-Policy":            "same-origin",
				"Cross-Origin-Opener-Policy": "",
				"Cache-Control":              "no-store",
				"Content-Type":               "text/html; charset=utf-8",
			} {
				assert.Equal(t, name, page.Header.Get(name), want)
			}
		}
	})

	t.Run("allow is a 303 to the provider, with a new short state", func(t *testing.T) {
		seenStates := map[string]bool{}
		for range 2 {
			browser := b.NewBrowser("ada")
			flow, consent := openConsentPage(t, client, browser, url.Values{"state": {"the client's own"}})

			response := decide(t, browser, consent, "allow")

			assert.Equal(t, "the status", response.Status, 303)
			providerURL := response.Location()
			state := providerURL.Query().Get("state")
			if len(state) < 22 || len(state) > 64 || seenStates[state] {
				t.Errorf("the provider's state is %q", state)
			}
			seenStates[state] = true
			assert.NotContains(t, "what came before approval", consent.Body+consent.Header.Get("Set-Cookie"), state)

			// Nothing from the client's request reaches the provider.
			clientsChallenge := testbed.Must(url.Parse(flow.URL)).Query().Get("code_challenge")
			assert.NotContains(t, "the provider's URL", providerURL.String(), "client%27s", client.ID, "resource=", clientsChallenge)
		}
	})

	t.Run("deny goes back to the client, and ends the flow", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		flow, consent := openConsentPage(t, client, browser, nil)

		response := decide(t, browser, consent, "deny")

		assert.Equal(t, "the status", response.Status, 303)
		b.WantErrorAtClient(t, response.Location(), flow, "access_denied")
		testbed.WantErrorPage(t, decide(t, browser, consent, "allow"), 400, "no_flow")
	})

	t.Run("the form works only in the browser that got it, and from its own page", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		_, consent := openConsentPage(t, client, browser, nil)

		// Another browser is refused, whether or not it has a flow of its own.
		otherBrowser := b.NewBrowser("eve")
		testbed.WantErrorPage(t, decide(t, otherBrowser, consent, "allow"), 400, "no_flow")
		_, _ = openConsentPage(t, client, otherBrowser, nil)
		testbed.WantErrorPage(t, decide(t, otherBrowser, consent, "allow"), 400, "no_flow")

		for _, crossOrigin := range []http.Header{
			{"Sec-Fetch-Site": {"cross-site"}, "Origin": {"https://other.example"}},
			{"Sec-Fetch-Site": {"same-site"}, "Origin": {"http://127.0.0.1:7777"}},
			{"Sec-Fetch-Site": nil, "Origin": {"https://other.example"}},
			{"Sec-Fetch-Site": nil, "Origin": {"null"}},
		} {
			browser.Header = crossOrigin
			testbed.WantErrorPage(t, decide(t, browser, consent, "allow"), 403, "foreign_form")
		}
		browser.Header = nil

		for _, invalidDecision := range [][]string{nil, {"yes"}, {"deny", "allow"}} {
			form := consent.Form()
			form.Values["decision"] = invalidDecision
			testbed.WantErrorPage(t, submitForm(t, browser, form), 400, "bad_oauth_request")
		}

		tampered := consent.Form()
		for name, values := range tampered.Values {
			tampered.Values.Set(name, testbed.Tamper(values[0]))
		}
		tampered.Values.Set("decision", "allow")
		testbed.WantErrorPage(t, submitForm(t, browser, tampered), 400, "no_flow")

		// None of those attempts has ended the flow.
		response := decide(t, browser, consent, "allow")
		assert.Equal(t, "the status of the unchanged form", response.Status, 303)
	})

	t.Run("the callback works only in the browser that approved, and once", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		callbackURL := b.CallbackURL(t, browser, client.NewFlow(nil))
		withoutState := testbed.Must(url.Parse(callbackURL))
		withoutState.RawQuery = url.Values{"code": withoutState.Query()["code"]}.Encode()

		withNoFlow := b.NewBrowser("eve")
		withUnapprovedFlow := b.NewBrowser("eve")
		_, _ = openConsentPage(t, client, withUnapprovedFlow, nil)
		withApprovedFlow := b.NewBrowser("eve")
		b.CallbackURL(t, withApprovedFlow, client.NewFlow(nil))

		tokenCallsBefore := b.Provider.Calls(mockidp.Token)
		for _, otherBrowser := range []*loginclient.Browser{withNoFlow, withUnapprovedFlow, withApprovedFlow} {
			testbed.WantErrorPage(t, getPage(t, otherBrowser, callbackURL), 400, "no_flow")
			testbed.WantErrorPage(t, getPage(t, otherBrowser, withoutState.String()), 400, "no_flow")
		}
		assert.Equal(t, "calls to the provider", b.Provider.Calls(mockidp.Token), tokenCallsBefore)

		withCopiedCookies := b.NewBrowser("eve")
		withCopiedCookies.HTTP.Jar.SetCookies(withoutState, browser.HTTP.Jar.Cookies(withoutState))
		redirect := getPage(t, browser, callbackURL).Location()
		assert.Equal(t, "the browser that approved gets a code", redirect.Query().Has("code"), true)

		for _, replaying := range []*loginclient.Browser{browser, withCopiedCookies} {
			testbed.WantErrorPage(t, getPage(t, replaying, callbackURL), 400, "no_flow")
		}
	})

	t.Run("each tab has a cookie of its own", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		firstFlow, firstPage := openConsentPage(t, client, browser, nil)
		secondFlow, secondPage := openConsentPage(t, client, browser, nil)
		cookie := testbed.Must(http.ParseSetCookie(firstPage.Header.Get("Set-Cookie")))
		if !cookie.HttpOnly || cookie.SameSite != http.SameSiteLaxMode || cookie.MaxAge != 600 || cookie.Domain != "" {
			t.Errorf("the cookie is %s", cookie)
		}

		for flow, page := range map[*loginclient.Flow]*loginclient.Page{firstFlow: firstPage, secondFlow: secondPage} {
			redirect := testbed.Must(browser.Follow(t.Context(), page, flow.RedirectURI))
			flow.AuthorizationResponse = redirect.Query()
			assert.Equal(t, "state", flow.AuthorizationResponse.Get("state"), flow.State)
			assert.Equal(t, "iss", flow.AuthorizationResponse.Get("iss"), b.Origin)
			testbed.WantSuccess(t, redeem(t, client, flow, nil))
		}

		assert.Equal(t, "cookies that are left", len(browser.HTTP.Jar.Cookies(firstPage.URL)), 0)
	})

	t.Run("the cookies of abandoned flows do not fill the request's headers", func(t *testing.T) {
		const maxCookieSize, maxTotalSize = 4096, 9000
		browser := b.NewBrowser("ada")
		longState := url.Values{"state": {strings.Repeat("s", 2048)}}

		for i := range 120 {
			_, page := openConsentPage(t, client, browser, longState)
			// Some of the last flows are abandoned only after approval.
			if i%3 == 0 && i > 90 {
				_ = decide(t, browser, page, "allow")
			}

			totalSize := 0
			for _, cookie := range browser.HTTP.Jar.Cookies(page.URL) {
				size := len(cookie.String())
				totalSize += size
				if size > maxCookieSize || totalSize > maxTotalSize {
					t.Fatalf("after %d flows, a cookie has %d bytes and all have %d", i+1, size, totalSize)
				}
			}
		}

		testbed.WantSuccess(t, testbed.Must(client.Login(t.Context(), browser)))
	})

	t.Run("the client's state comes back unchanged, up to 2 KB", func(t *testing.T) {
		for _, state := range []string{strings.Repeat(`"`, 2048), "a b+c&code=d#e\n\xff%"} {
			flow := b.Authorize(t, client, "ada", url.Values{"state": {state}})
			assert.Equal(t, "the state", flow.AuthorizationResponse.Get("state"), state)
		}

		page := b.GetAuthorizePage(client, url.Values{"state": {strings.Repeat("s", 2049)}})
		testbed.WantErrorPage(t, page, 400, "bad_oauth_request")
	})

	t.Run("a refused user sees which account signed in, and a link back to the client", func(t *testing.T) {
		b.Provider.SetClaims("eve", mockidp.Claims{"email": "eve@other.example"})
		browser := b.NewBrowser("eve")
		flow := client.NewFlow(nil)
		callbackURL := b.CallbackURL(t, browser, flow)

		page := getPage(t, browser, callbackURL)

		testbed.WantErrorPage(t, page, 403, "eve@other.example")
		assert.NotContains(t, "the page", page.Text(), "*@example.com")
		if len(page.Links()) != 1 {
			t.Fatalf("the links are %v", page.Links())
		}
		b.WantErrorAtClient(t, page.Links()[0], flow, "access_denied")
	})
}
