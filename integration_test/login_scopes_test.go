package integration

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestAScopeLinesConditionAlwaysApplies(t *testing.T) {
	t.Parallel()
	const lines = "allow anyone\nscope admin groups admins\nrecheck 0s"
	b := withLogin(t, lines)
	b.idp.SetClaims("root", mockidp.Claims{"groups": []string{"admins"}})
	askForAdmin := url.Values{"scope": {"admin"}}

	t.Run("where a second block of the resource requires the scope", func(t *testing.T) {
		admin := "handle /mcp/admin* {\nmcp_auth {\nresource $RESOURCE\nissuer $ORIGIN\nscopes admin\nscopes_supported mcp:use\n}\n$PROXY\n}\n$PROXY"
		b.reload(strings.Replace(b.site("", lines, "scopes mcp:use"), "$PROXY", admin, 1))
		for user, want := range map[string]int{"root": 200, "ada": 403} {
			login := b.hold(t, user, askForAdmin)
			for range 2 {
				b.want(t, 200, login.ping())
				b.want(t, want, request{path: "/mcp/admin", token: login.AccessToken})
				login.goesOn(t)
			}
		}
	})

	t.Run("a user who could pass no block gets the 403 page", func(t *testing.T) {
		for _, config := range []string{
			b.site("", lines, "scopes mcp:use admin"),
			":$PORT {\nmcp_login {\nissuer $ORIGIN\n" + b.idp.Block("") + "\n" + lines + "\nresource $RESOURCE admin\n}\n}",
		} {
			b.reload(config)
			wantErrorPage(t, b.stoppedAt("ada"), 403, "user_not_allowed")
			contains(t, "root's scopes", b.hold(t, "root", nil).Scope, "admin")
		}
		b.wantLog("user_not_allowed", "the resource requires the scope admin", "no groups")
	})

	t.Run("a scope that implies the required one is enough", func(t *testing.T) {
		b.reload(b.site("", lines+"\nscope write groups editors", "scopes write\nscope_implies admin write"))
		b.want(t, 200, b.hold(t, "root", askForAdmin).ping())
		wantErrorPage(t, b.stoppedAt("ada"), 403, "user_not_allowed")
	})

	t.Run("a new condition stops the tokens that were issued before it", func(t *testing.T) {
		b.reload(b.site("", "allow anyone\nscope admin", "scopes mcp:use"))
		login := b.hold(t, "ada", askForAdmin)
		b.reload(b.site("", lines, "scopes mcp:use"))
		b.want(t, 401, login.ping())
		b.wantLog(`"reason":"scope_withdrawn"`)
		equal(t, "the scopes", granted(t, login.try(t, nil)).Scope, "mcp:use")
		b.want(t, 200, login.ping())
	})

	t.Run("a user who loses the required scope must sign in again", func(t *testing.T) {
		b.reload(b.site("", lines, "scopes admin"))
		login := b.hold(t, "root", nil)
		b.idp.SetClaims("root", mockidp.Claims{"groups": nil})
		login.hasEnded(t)
	})
}

func TestARefreshNeverAddsAScope(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.OIDC)
	b.start(b.site("", "allow anyone", "scopes read"))
	required, optional := b.hold(t, "ada", nil), b.hold(t, "ada", nil)
	flow := b.codeFor(t, required.client, "ada", nil)

	b.reload(b.site("", "allow anyone\nscope write", "scopes read"))
	equal(t, "the scopes", granted(t, optional.try(t, url.Values{"scope": {"read write"}})).Scope, "read")

	b.reload(b.site("", "allow anyone", "scopes read write"))
	required.hasEnded(t)
	wantOAuthError(t, must(required.client.Redeem(t.Context(), flow, nil)), 400, "invalid_grant")
	b.wantLog(`"reason":"consent_outdated"`)
	equal(t, "the scopes of a new login", b.holdWith(t, required.client, "ada", nil).Scope, "read write")
}

func TestTheUpstreamGetsNoMoreThanTheConsentPageShowed(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.OIDC)
	asking := func(scope string) string {
		return b.site("scopes "+scope, "allow anyone\nrecheck 0s", "upstream_token provider")
	}
	b.start(asking("drive.full"))

	t.Run("a refresh token for more is dropped, though the provider sends no new one", func(t *testing.T) {
		b.hold(t, "ada", nil)
		b.reload(asking("drive.readonly"))
		b.behave(t, func(now *mockidp.Behavior) { now.NoRefreshToken = true })
		login := b.hold(t, "ada", nil)
		b.want(t, 200, login.ping())
		narrow := b.upstream.last().header.Get("Authorization")
		login.goesOn(t)
		b.want(t, 200, login.ping())
		equal(t, "the upstream's token", b.upstream.last().header.Get("Authorization"), narrow)
		equal(t, "refreshes at the provider", b.idp.Calls(mockidp.Refresh), 0)
	})

	t.Run("a flow does not outlast the scopes that its page showed", func(t *testing.T) {
		browser, flow := b.browser("bob"), b.registered().Begin(nil)
		consent := must(browser.Get(t.Context(), flow.URL))
		b.reload(asking("drive.full"))
		b.wantErrorAtClient(t, must(browser.Decide(t.Context(), consent, "allow")).Location(), flow, "invalid_request")
	})

	t.Run("the log says if the provider grants more by itself", func(t *testing.T) {
		const warning = "the provider granted scopes that were not requested"
		equal(t, "warnings so far", len(b.logLines(warning)), 0)
		b.behave(t, func(now *mockidp.Behavior) {
			now.EditTokens = func(c mockidp.Claims) { c["scope"] = "drive.full mail" }
		})
		b.hold(t, "cy", nil)
		b.wantLog(warning)
	})

	t.Run("no request that a server echoes carries the token", func(t *testing.T) {
		login := b.hold(t, "dee", nil)
		before := b.upstream.count()
		for _, r := range []request{
			{method: "TRACE"}, {method: "TRACK"}, {method: "trace"}, {header: http.Header{"X-Http-Method-Override": {"TRACE"}}},
		} {
			r.token = login.AccessToken
			b.want(t, 405, r)
		}
		equal(t, "requests to the upstream", b.upstream.count(), before)
	})
}
