package integration

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// serveAsTheProvidersAPI has the upstream take only a token that works at the provider, and say whose it is.
func serveAsTheProvidersAPI(b *loginBed) {
	b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, isBearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		if user, live := b.idp.Owner(token); isBearer && live {
			answerJSON(`{"jsonrpc":"2.0","id":1,"result":{"user":"`+user+`"}}`)(w, r)
		} else {
			answer(401, "text/plain", "bad credentials: "+token)(w, r)
		}
	}))
}

func TestUpstreamTokenProvider(t *testing.T) {
	t.Parallel()
	for _, shape := range []mockidp.Shape{mockidp.GitHub, mockidp.OIDC} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			testUpstreamTokenProvider(t, newLoginBed(t, shape))
		})
	}
}

func testUpstreamTokenProvider(t *testing.T, b *loginBed) {
	b.start(b.site("scopes repo", "allow anyone", ""))
	unasked := b.hold(t, "unasked", nil)
	b.want(t, 200, unasked.ping())
	equal(t, "Authorization without the option", b.upstream.last().header.Get("Authorization"), "")

	config := b.site("scopes repo", "allow anyone", "upstream_token provider\npolicy {\ntool open public\n}")
	b.reload(config)
	other := b.beside(config)
	serveAsTheProvidersAPI(b)
	wantActingAs := func(t *testing.T, got response, user string) {
		t.Helper()
		contains(t, "the answer", got.body, `"user":"`+user+`"`)
	}
	wantNewLogin := func(t *testing.T, login *heldLogin) {
		t.Helper()
		got := b.do(login.ping())
		equal(t, "the status", got.status, 401)
		contains(t, "the challenge", got.challenge(), `error="invalid_token"`, "resource_metadata=")
		lacks(t, "the answer", got.body, mockidp.AccessPrefix)
		login.hasEnded(t)
	}

	// These users' tokens at the provider have expired when their rows come.
	undo := b.behave(t, func(now *mockidp.Behavior) { now.EditTokens = func(c mockidp.Claims) { c["expires_in"] = 1 } })
	renewed, withdrawn, stalled := b.hold(t, "renewed", nil), b.hold(t, "withdrawn", nil), b.hold(t, "stalled", nil)
	b.idp.Set(func(now *mockidp.Behavior) { now.NoRefreshToken = true })
	unrenewable := b.hold(t, "unrenewable", nil)
	expired := time.After(time.Second)
	undo()

	t.Run("the consent page says so, with the provider's scopes", func(t *testing.T) {
		contains(t, "the page", b.firstPage(b.registered(), nil).Text(), "will act for you", "repo")
	})

	t.Run("a user who was not asked must log in again", func(t *testing.T) {
		before := b.upstream.count()
		wantNewLogin(t, unasked)
		equal(t, "requests to the upstream", b.upstream.count(), before)
	})

	t.Run("the upstream gets each user's own token, and a stranger's call gets none", func(t *testing.T) {
		logins := map[string]*heldLogin{"ada": b.hold(t, "ada", nil), "bob": b.hold(t, "bob", nil)}
		for range 2 {
			for user, login := range logins {
				wantActingAs(t, b.want(t, 200, login.ping()), user)
			}
		}
		b.want(t, 401, request{token: strings.TrimPrefix(b.upstream.last().header.Get("Authorization"), "Bearer ")})
		b.do(request{body: toolCall("open")})
		equal(t, "a public call, and its Authorization", b.upstream.last().body+b.upstream.last().header.Get("Authorization"), toolCall("open"))
		equal(t, "renewals of tokens that are good", b.idp.Calls(mockidp.Refresh), 0)

		b.askLogins("DELETE", "subject="+b.idp.Subject("ada"))
		b.want(t, 401, logins["ada"].ping())
	})
	<-expired

	t.Run("it is renewed once for all waiting requests and instances", func(t *testing.T) {
		instances := []*bed{b.bed, other}
		for _, got := range allAtOnce(12, func(i int) response { return instances[i%2].do(renewed.ping()) }) {
			wantActingAs(t, got, "renewed")
		}
		equal(t, "renewals", b.idp.Calls(mockidp.Refresh), 1)
	})

	t.Run("an outage is 503, and keeps the login", func(t *testing.T) {
		b.behave(t, func(now *mockidp.Behavior) { now.Outage = 502 })
		equal(t, "the challenge", b.want(t, 503, stalled.ping()).challenge(), "")
		b.wantLog(`"reason":"provider_token_unavailable"`)
		wantActingAs(t, b.want(t, 200, renewed.ping()), "renewed")
	})

	t.Run("one that has expired, and can't be renewed, starts a login", func(t *testing.T) { wantNewLogin(t, unrenewable) })

	t.Run("one that is withdrawn starts a login, whether its renewal or the upstream shows that", func(t *testing.T) {
		current := b.hold(t, "current", nil)
		b.want(t, 200, current.ping())
		b.idp.Withdraw("withdrawn")
		b.idp.Withdraw("current")
		allAtOnce(2, func(i int) bool { wantNewLogin(t, []*heldLogin{withdrawn, current}[i]); return true })
		b.wantLog(`"reason":"provider_token_withdrawn"`)
		wantActingAs(t, b.want(t, 200, b.hold(t, "current", nil).ping()), "current")
	})

	t.Run("after the outage it is renewed", func(t *testing.T) {
		eventually(t, "a verdict", func() bool { return b.do(stalled.ping()).status != 503 })
		wantActingAs(t, b.want(t, 200, stalled.ping()), "stalled")
	})

	t.Run("an upstream that refuses a good token ends no login, and does not flood the provider", func(t *testing.T) {
		b.upstream.serve(answer(401, "text/plain", "never"))
		before := b.idp.Calls(mockidp.UserInfo)
		for range 10 {
			equal(t, "the status", b.do(renewed.ping()).status, 502)
		}
		equal(t, "checked the user for most of them", b.idp.Calls(mockidp.UserInfo)-before > 4, false)
		renewed.goesOn(t)
	})

	t.Run("a user who was shown other scopes must log in again", func(t *testing.T) {
		b.reload(strings.Replace(config, "scopes repo", "scopes repo delete_repo", 1))
		serveAsTheProvidersAPI(b)
		wantActingAs(t, b.want(t, 200, b.hold(t, "renewed", nil).ping()), "renewed")
		wantNewLogin(t, renewed)
	})
	equal(t, "refresh tokens that the provider saw twice", b.idp.Reuses(), 0)
}

func TestUpstreamTokenProviderIsRenewedBeforeItExpires(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.GitHub)
	b.start(b.site("", "allow anyone", "upstream_token provider"))
	// The provider names a short life but goes on taking the token, so that no step has to be in time.
	b.behave(t, func(now *mockidp.Behavior) { now.EditTokens = func(c mockidp.Claims) { c["expires_in"] = 3 } })
	login := b.hold(t, "ada", nil)
	time.Sleep(2400 * time.Millisecond)
	serveAsTheProvidersAPI(b)
	b.want(t, 200, login.ping())
	equal(t, "renewals", b.idp.Calls(mockidp.Refresh), 1)
}
