package login

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestEachLoginNeedsConsentInTheUsersOwnBrowser(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "name \"Team notes\"\nallow email *@example.com\nscope notes:write\nredirect_uris https://app.example/callback")
	client := b.RegisterClient()
	open := func(t *testing.T, browser *loginclient.Browser, changes url.Values) (*loginclient.Flow, *loginclient.Page) {
		t.Helper()
		flow := client.Begin(changes)
		page := testbed.Must(browser.Get(t.Context(), flow.URL))
		testbed.WantConsentPage(t, page)
		return flow, page
	}

	t.Run("it comes before the provider, every time", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		testbed.WantSuccess(t, testbed.Must(client.Login(t.Context(), browser)))
		before := b.Provider.Calls(mockidp.Authorize)
		for _, changes := range []url.Values{nil, {"prompt": {"none"}}, {"decision": {"allow"}}} {
			_, page := open(t, browser, changes)
			assert.NotContains(t, "the page", page.Body, "client_id="+b.Provider.ClientID)
		}
		assert.Equal(t, "visits to the provider", b.Provider.Calls(mockidp.Authorize), before)
	})

	t.Run("the page says who gets what", func(t *testing.T) {
		_, page := open(t, b.NewBrowser("ada"), url.Values{"scope": {"notes:write made:up"}})
		assert.Contains(t, "the page", page.Text(), "Team notes", "calls itself “Test client”", "a program on this computer", b.Resource, "mcp:use", "notes:write", testbed.Must(url.Parse(b.Provider.URL)).Host)
		assert.NotContains(t, "the page", page.Text(), "made:up", "act for you")
		text := b.GetAuthorizePage(registerWithRedirectURI(t, b, "https://app.example/callback"), nil).Text()
		assert.Contains(t, "the page", text, "https://app.example/callback", "openid, email, profile, offline_access")
		assert.NotContains(t, "the page", text, "this computer", "notes:write")
	})

	t.Run("pages run nothing, load nothing, can't be framed, and show text as text", func(t *testing.T) {
		const markup = `"><script>alert(1)</script><img src=x>`
		named := b.NewClient()
		testbed.WantSuccess(t, testbed.Must(named.Register(t.Context(), map[string]any{"client_name": markup + "\u202e\x00" + strings.Repeat("x", 5000), "logo_uri": "https://app.example/logo.png"})))
		b.Provider.SetClaims("marked", mockidp.Claims{"email": markup})
		consent, refused := b.GetAuthorizePage(named, url.Values{"state": {markup}, "scope": {markup}}), b.WantLoginStopped("marked")
		for _, page := range []*loginclient.Page{consent, refused} {
			assert.Contains(t, "the text", page.Text(), markup)
		}
		for _, page := range []*loginclient.Page{consent, refused, b.GetAuthorizePage(named, url.Values{"redirect_uri": {markup}})} {
			assert.NotContains(t, "the page", page.Body, "<script", "<img", "<link", "url(", "@import", "logo.png", "\u202e", strings.Repeat("x", 200))
			assert.Contains(t, "the page", page.Body, `name="viewport"`)
			policy := page.Header.Get("Content-Security-Policy")
			assert.Contains(t, "the policy", policy, "default-src 'none'", "frame-ancestors 'none'")
			assert.NotContains(t, "the policy", policy, "form-action", "script-src", "unsafe")
			for name, want := range map[string]string{
				"X-Frame-Options": "DENY", "Referrer-Policy": "same-origin", "Cross-Origin-Opener-Policy": "", "Cache-Control": "no-store", "Content-Type": "text/html; charset=utf-8",
			} {
				assert.Equal(t, name, page.Header.Get(name), want)
			}
		}
	})

	t.Run("allow is a 303 to the provider, with a short state of its own", func(t *testing.T) {
		seen := map[string]bool{}
		for range 2 {
			browser := b.NewBrowser("ada")
			flow, consent := open(t, browser, url.Values{"state": {"the client's own"}})
			page := testbed.Must(browser.Decide(t.Context(), consent, "allow"))
			assert.Equal(t, "the status", page.Status, 303)
			query := page.Location().Query()
			state := query.Get("state")
			if len(state) < 22 || len(state) > 64 || seen[state] {
				t.Errorf("the provider's state is %q", state)
			}
			seen[state] = true
			assert.NotContains(t, "what came before approval", consent.Body+consent.Header.Get("Set-Cookie"), state)
			assert.NotContains(t, "the provider's URL", page.Location().String(), "client%27s", client.ID, "resource=", testbed.Must(url.Parse(flow.URL)).Query().Get("code_challenge"))
		}
	})

	t.Run("deny goes back to the client, and ends the flow", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		flow, consent := open(t, browser, nil)
		page := testbed.Must(browser.Decide(t.Context(), consent, "deny"))
		assert.Equal(t, "the status", page.Status, 303)
		b.WantErrorAtClient(t, page.Location(), flow, "access_denied")
		testbed.WantErrorPage(t, testbed.Must(browser.Decide(t.Context(), consent, "allow")), 400, "no_flow")
	})

	t.Run("the form works only in the browser that got it, and from its own page", func(t *testing.T) {
		browser, other := b.NewBrowser("ada"), b.NewBrowser("eve")
		_, consent := open(t, browser, nil)
		testbed.WantErrorPage(t, testbed.Must(other.Decide(t.Context(), consent, "allow")), 400, "no_flow")
		_, _ = open(t, other, nil)
		testbed.WantErrorPage(t, testbed.Must(other.Decide(t.Context(), consent, "allow")), 400, "no_flow")

		for _, header := range []http.Header{
			{"Sec-Fetch-Site": {"cross-site"}, "Origin": {"https://other.example"}}, {"Sec-Fetch-Site": {"same-site"}, "Origin": {"http://127.0.0.1:7777"}},
			{"Sec-Fetch-Site": nil, "Origin": {"https://other.example"}}, {"Sec-Fetch-Site": nil, "Origin": {"null"}},
		} {
			browser.Header = header
			testbed.WantErrorPage(t, testbed.Must(browser.Decide(t.Context(), consent, "allow")), 403, "foreign_form")
		}
		browser.Header = nil
		for _, decision := range [][]string{nil, {"yes"}, {"deny", "allow"}} {
			form := consent.Form()
			form.Values["decision"] = decision
			testbed.WantErrorPage(t, testbed.Must(browser.Post(t.Context(), form)), 400, "bad_oauth_request")
		}
		form := consent.Form()
		for name, values := range form.Values {
			form.Values.Set(name, testbed.Tamper(values[0]))
		}
		form.Values.Set("decision", "allow")
		testbed.WantErrorPage(t, testbed.Must(browser.Post(t.Context(), form)), 400, "no_flow")
		assert.Equal(t, "the form as it was", testbed.Must(browser.Decide(t.Context(), consent, "allow")).Status, 303)
	})

	t.Run("the callback works only in the browser that approved, and once", func(t *testing.T) {
		browser, unapproved, approved := b.NewBrowser("ada"), b.NewBrowser("eve"), b.NewBrowser("eve")
		callback := b.CallbackURL(t, browser, client.Begin(nil))
		_, _ = open(t, unapproved, nil)
		b.CallbackURL(t, approved, client.Begin(nil))
		stateless := testbed.Must(url.Parse(callback))
		stateless.RawQuery = url.Values{"code": stateless.Query()["code"]}.Encode()

		before := b.Provider.Calls(mockidp.Token)
		for _, other := range []*loginclient.Browser{b.NewBrowser("eve"), unapproved, approved} {
			testbed.WantErrorPage(t, testbed.Must(other.Get(t.Context(), callback)), 400, "no_flow")
			testbed.WantErrorPage(t, testbed.Must(other.Get(t.Context(), stateless.String())), 400, "no_flow")
		}
		assert.Equal(t, "calls to the provider", b.Provider.Calls(mockidp.Token), before)
		copied := b.NewBrowser("eve")
		copied.HTTP.Jar.SetCookies(stateless, browser.HTTP.Jar.Cookies(stateless))
		assert.Equal(t, "its own browser gets a code", testbed.Must(browser.Get(t.Context(), callback)).Location().Query().Has("code"), true)
		for _, again := range []*loginclient.Browser{browser, copied} {
			testbed.WantErrorPage(t, testbed.Must(again.Get(t.Context(), callback)), 400, "no_flow")
		}
	})

	t.Run("each tab has a cookie of its own", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		first, firstPage := open(t, browser, nil)
		second, secondPage := open(t, browser, nil)
		cookie := testbed.Must(http.ParseSetCookie(firstPage.Header.Get("Set-Cookie")))
		if !cookie.HttpOnly || cookie.SameSite != http.SameSiteLaxMode || cookie.MaxAge != 600 || cookie.Domain != "" {
			t.Errorf("the cookie is %s", cookie)
		}
		for flow, page := range map[*loginclient.Flow]*loginclient.Page{first: firstPage, second: secondPage} {
			flow.Result = testbed.Must(browser.Follow(t.Context(), page, flow.RedirectURI)).Query()
			assert.Equal(t, "state and iss", flow.Result.Get("state")+flow.Result.Get("iss"), flow.State+b.Origin)
			testbed.WantSuccess(t, testbed.Must(client.Redeem(t.Context(), flow, nil)))
		}
		assert.Equal(t, "cookies that are left", len(browser.HTTP.Jar.Cookies(firstPage.URL)), 0)
	})

	t.Run("abandoned flows leave room in the headers", func(t *testing.T) {
		browser := b.NewBrowser("ada")
		for i := range 120 {
			_, page := open(t, browser, url.Values{"state": {strings.Repeat("s", 2048)}})
			if i%3 == 0 && i > 90 {
				_ = testbed.Must(browser.Decide(t.Context(), page, "allow"))
			}
			size := 0
			for _, cookie := range browser.HTTP.Jar.Cookies(page.URL) {
				if size += len(cookie.String()); len(cookie.String()) > 4096 || size > 9000 {
					t.Fatalf("after %d flows, a cookie has %d bytes and all have %d", i+1, len(cookie.String()), size)
				}
			}
		}
		testbed.WantSuccess(t, testbed.Must(client.Login(t.Context(), browser)))
	})

	t.Run("the client's state comes back as it is, up to 2 KB", func(t *testing.T) {
		for _, state := range []string{strings.Repeat(`"`, 2048), "a b+c&code=d#e\n\xff%"} {
			assert.Equal(t, "the state", b.Authorize(t, client, "ada", url.Values{"state": {state}}).Result.Get("state"), state)
		}
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, url.Values{"state": {strings.Repeat("s", 2049)}}), 400, "bad_oauth_request")
	})

	t.Run("a user whom allow refuses is told as whom, and can take that back to the client", func(t *testing.T) {
		b.Provider.SetClaims("eve", mockidp.Claims{"email": "eve@other.example"})
		browser, flow := b.NewBrowser("eve"), client.Begin(nil)
		page := testbed.Must(browser.Get(t.Context(), b.CallbackURL(t, browser, flow)))
		testbed.WantErrorPage(t, page, 403, "eve@other.example")
		assert.NotContains(t, "the page", page.Text(), "*@example.com")
		if len(page.Links()) != 1 {
			t.Fatalf("the links are %v", page.Links())
		}
		b.WantErrorAtClient(t, page.Links()[0], flow, "access_denied")
	})
}

func TestAnErrorIsRedirectedOnlyToATrustedRedirectURI(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	rows := []struct {
		name    string
		changes url.Values
		code    string
	}{
		{"no response type", url.Values{"response_type": nil}, "invalid_request"},
		{"the implicit grant", url.Values{"response_type": {"token"}}, "unsupported_response_type"},
		{"a hybrid", url.Values{"response_type": {"code id_token"}}, "unsupported_response_type"},
		{"no PKCE", url.Values{"code_challenge": nil, "code_challenge_method": nil}, "invalid_request"},
		{"plain PKCE", url.Values{"code_challenge_method": {"plain"}}, "invalid_request"},
		{"no method, which means plain", url.Values{"code_challenge_method": nil}, "invalid_request"},
		{"a challenge that is no digest", url.Values{"code_challenge": {"short"}}, "invalid_request"},
		{"an unknown resource", url.Values{"resource": {"https://other.example/mcp"}}, "invalid_target"},
	}
	client := b.NewClient()
	testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), map[string]any{"token_endpoint_auth_method": "client_secret_post"})))
	for _, tc := range rows {
		t.Run(tc.name, func(t *testing.T) {
			flow := client.Begin(tc.changes)
			b.WantErrorAtClient(t, testbed.Must(b.NewBrowser("ada").Get(t.Context(), flow.URL)).Location(), flow, tc.code)
			testbed.WantErrorPage(t, b.GetAuthorizePage(b.NewClient(), tc.changes), 400, "unknown_client")
			testbed.WantErrorPage(t, b.GetAuthorizePage(registerWithRedirectURI(t, b, "https://app.example/callback"), tc.changes), 400, "redirect_not_allowed")
		})
	}

	b.Reload(b.Site("", "allow anyone\nredirect_uris any", ""))
	client, browser := registerWithRedirectURI(t, b, "https://app.example/callback"), b.NewBrowser("ada")
	for _, tc := range rows {
		t.Run(tc.name+" under redirect_uris any", func(t *testing.T) { testbed.WantErrorPage(t, b.GetAuthorizePage(client, tc.changes), 400, "") })
	}
	browser.Decision = "deny"
	wantPageWithLink := func(reason string) {
		t.Helper()
		flow := client.Begin(nil)
		_, err := browser.Visit(t.Context(), flow.URL, flow.RedirectURI)
		page, stopped := errors.AsType[*loginclient.Page](err)
		if !stopped || len(page.Links()) != 1 {
			t.Fatalf("got %v, want a page with one link", err)
		}
		testbed.WantErrorPage(t, page, 403, reason)
		b.WantErrorAtClient(t, page.Links()[0], flow, "access_denied")
	}
	wantPageWithLink("user_declined")

	// A program on the user's own computer is waiting for the answer, and is no stranger's site.
	flow := b.RegisterClient().Begin(nil)
	b.WantErrorAtClient(t, testbed.Must(browser.Visit(t.Context(), flow.URL, flow.RedirectURI)), flow, "access_denied")

	browser.Decision = "allow"
	b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.Deny = true })
	wantPageWithLink("provider_declined")
}
