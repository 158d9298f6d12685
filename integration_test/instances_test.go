package integration

import (
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
)

func TestInstancesOnASharedFolderActAsOneIssuer(t *testing.T) {
	t.Parallel()
	actAsOneIssuer(t, func(t *testing.T) string { return "storage file_system " + t.TempDir() })
}

// instancePair is two Caddys with one issuer, that have only their storage in common. The issuer's URL leads to the first.
type instancePair struct {
	*loginBed
	second *bed
}

// startInstancePair takes the global option for storage, and more options for mcp_login and for mcp_auth.
func startInstancePair(t *testing.T, storage, loginOptions, authOptions string) *instancePair {
	t.Helper()
	first := newLoginBed(t, mockidp.OIDC)
	first.globals = storage
	second := *first.bed
	second.home, second.port, second.client = t.TempDir(), freePort(t), newPlainClient()
	config := first.site("", "allow anyone\n"+loginOptions, authOptions)
	first.start(config)
	second.start(config)
	second.origin = "http://127.0.0.1:" + second.port
	return &instancePair{first, &second}
}

// instance returns the first for an even number, and the second for an odd one.
func (p *instancePair) instance(i int) *bed { return []*bed{p.bed, p.second}[i%2] }

func (p *instancePair) clientAt(i int, client *loginclient.Client) *loginclient.Client {
	moved := *client
	moved.Issuer = p.instance(i).origin
	return &moved
}

func eightAtOnce[T any](do func(i int) T) []T {
	results := make([]T, 8)
	var all sync.WaitGroup
	for i := range results {
		all.Go(func() { results[i] = do(i) })
	}
	all.Wait()
	return results
}

// slowRefreshes keeps the provider's answer back for long enough that the other instance asks too, if it is going to.
func (p *instancePair) slowRefreshes() {
	p.idp.Set(func(b *mockidp.Behavior) {
		b.Intercept = func(endpoint mockidp.Endpoint, _ http.ResponseWriter, _ *http.Request) bool {
			if endpoint == mockidp.Refresh {
				time.Sleep(300 * time.Millisecond)
			}
			return false
		}
	})
}

// actAsOneIssuer tests what must hold on any storage. newStorage returns the global option for an empty one.
func actAsOneIssuer(t *testing.T, newStorage func(*testing.T) string) {
	for _, c := range []struct {
		name, loginOptions, authOptions string
		test                            func(*testing.T, *instancePair)
	}{
		{"each step of a login can go to another instance", "", "", loginAlternates},
		{"a code works once across both", "", "", codeWorksOnceInAPair},
		{"parallel refreshes converge with one call to the provider", "recheck 8s", "", refreshesConvergeInAPair},
		{"an ended login stops on both within 30 s", "", "", endedLoginStopsInAPair},
		{"the token at the provider is renewed once for both", "", "upstream_token provider", providerTokenRenewsOnceInAPair},
		{"a login outlives the instance that was killed with its lock", "recheck 0s", "", loginOutlivesItsLockHolder},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			c.test(t, startInstancePair(t, newStorage(t), c.loginOptions, c.authOptions))
		})
	}
}

func loginAlternates(t *testing.T, p *instancePair) {
	client, browser := p.registered(), p.browser("ada")
	flow := p.clientAt(1, client).Begin(nil)
	consent := must(browser.Get(t.Context(), flow.URL))
	equal(t, "the consent page's status on the second", consent.Status, 200)
	consent.URL.Host = "127.0.0.1:" + p.port // so the form goes to the first
	callback := must(browser.Follow(t.Context(), consent, p.origin+"/oauth/callback"))
	callback.Host = "127.0.0.1:" + p.second.port
	flow.Result = must(browser.Visit(t.Context(), callback.String(), flow.RedirectURI)).Query()
	p.second.wantLog(`"signed_in"`)

	tokens := must(client.Redeem(t.Context(), flow, nil))
	equal(t, "the code's error on the first", tokens.Err(), nil)
	p.second.want(t, 200, request{token: tokens.AccessToken})
	tokens = must(p.clientAt(1, client).Refresh(t.Context(), tokens.RefreshToken, nil))
	equal(t, "the refresh's error on the second", tokens.Err(), nil)
	p.want(t, 200, request{token: tokens.AccessToken})

	for i := range 2 {
		var page logins.Page
		equal(t, "the list's error", json.Unmarshal([]byte(must(p.instance(i).caddy.Get(logins.Path))), &page), nil)
		if len(page.Users) != 1 || page.Users[0].Subject != p.idp.Subject("ada") {
			t.Errorf("instance %d lists %+v", i, page.Users)
		}
	}
}

func codeWorksOnceInAPair(t *testing.T, p *instancePair) {
	client := p.registered()
	for range 5 {
		flow := must(client.Authorize(t.Context(), p.browser("ada"), nil))
		var granted []*loginclient.Reply
		for _, reply := range eightAtOnce(func(i int) *loginclient.Reply { return must(p.clientAt(i, client).Redeem(t.Context(), flow, nil)) }) {
			if reply.Err() == nil {
				granted = append(granted, reply)
			} else {
				equal(t, "a later use's error", reply.Error, "invalid_grant")
			}
		}
		if len(granted) != 1 {
			t.Fatalf("one code was redeemed %d times", len(granted))
		}
		for i := range 2 {
			equal(t, "a refresh after the code's second use", must(p.clientAt(i, client).Refresh(t.Context(), granted[0].RefreshToken, nil)).Error, "invalid_grant")
		}
	}
}

func refreshesConvergeInAPair(t *testing.T, p *instancePair) {
	client, tokens := p.login("ada")
	p.slowRefreshes()
	time.Sleep(8 * time.Second) // until a check is due
	replies := eightAtOnce(func(i int) *loginclient.Reply {
		return must(p.clientAt(i, client).Refresh(t.Context(), tokens.RefreshToken, nil))
	})
	equal(t, "refreshes at the provider", p.idp.Calls(mockidp.Refresh), 1)
	for i, reply := range replies {
		equal(t, "a refresh's error", reply.Err(), nil)
		equal(t, "its refresh token", reply.RefreshToken, replies[0].RefreshToken)
		p.instance(i+1).want(t, 200, request{token: reply.AccessToken})
	}
	if replies[0].RefreshToken == tokens.RefreshToken {
		t.Error("the refresh token was not replaced")
	}
	equal(t, "the next refresh's error", must(p.clientAt(1, client).Refresh(t.Context(), replies[0].RefreshToken, nil)).Err(), nil)
}

func endedLoginStopsInAPair(t *testing.T, p *instancePair) {
	client, byClient := p.login("ada")
	_, byOperator := p.login("bob")
	_, bystander := p.login("cy")
	for i := range 2 {
		for _, tokens := range []*loginclient.Reply{byClient, byOperator, bystander} {
			p.instance(i).want(t, 200, request{token: tokens.AccessToken}) // and so each has it in its cache
		}
	}
	equal(t, "the revocation's error", must(client.Revoke(t.Context(), byClient.RefreshToken, nil)).Err(), nil)
	equal(t, "the admin API's error", p.second.caddy.Delete(logins.Path+"?email=bob@example.com"), nil)
	promised := time.Now().Add(30 * time.Second)

	for i := range 2 {
		for _, tokens := range []*loginclient.Reply{byClient, byOperator} {
			// Only a request that is sent after the promised time can fail the test, so a slow machine can't.
			for time.Now().Before(promised) && p.instance(i).do(request{token: tokens.AccessToken}).status == 200 {
				time.Sleep(250 * time.Millisecond)
			}
			p.instance(i).want(t, 401, request{token: tokens.AccessToken})
		}
		p.instance(i).want(t, 200, request{token: bystander.AccessToken})
	}
}

func providerTokenRenewsOnceInAPair(t *testing.T, p *instancePair) {
	const lifetime = 4 * time.Second
	p.idp.Set(func(b *mockidp.Behavior) { b.TokenLifetime = lifetime })
	_, tokens := p.login("ada")
	p.idp.Set(func(b *mockidp.Behavior) { b.TokenLifetime = time.Hour })
	p.slowRefreshes()
	for i := range 2 {
		p.instance(i).want(t, 200, request{token: tokens.AccessToken})
	}
	time.Sleep(lifetime)

	p.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { w.Header().Set("Got", r.Header.Get("Authorization")) }))
	answers := eightAtOnce(func(i int) response { return p.instance(i).do(request{token: tokens.AccessToken}) })
	for _, answer := range answers {
		equal(t, "a call's status", answer.status, 200)
		equal(t, "the token at the upstream", answer.header.Get("Got"), answers[0].header.Get("Got"))
	}
	if owner, live := p.idp.Owner(strings.TrimPrefix(answers[0].header.Get("Got"), "Bearer ")); owner != "ada" || !live {
		t.Errorf("the upstream got a token of %q; that it works is %t", owner, live)
	}
	equal(t, "refreshes at the provider", p.idp.Calls(mockidp.Refresh), 1)
}

func loginOutlivesItsLockHolder(t *testing.T, p *instancePair) {
	client, tokens := p.login("ada")
	time.Sleep(7 * time.Second) // or the first would keep the lock file fresh, which is the soak's case
	p.idp.Set(func(b *mockidp.Behavior) {
		b.Intercept = func(endpoint mockidp.Endpoint, _ http.ResponseWriter, _ *http.Request) bool {
			if endpoint == mockidp.Refresh {
				p.second.caddy.Kill()
			}
			return endpoint == mockidp.Refresh
		}
	})
	if reply, err := p.clientAt(1, client).Refresh(t.Context(), tokens.RefreshToken, nil); err == nil {
		t.Fatalf("the instance that was to be killed answered %d", reply.Status)
	}
	p.idp.Set(func(b *mockidp.Behavior) { b.Intercept = nil })

	reply := &loginclient.Reply{Status: 503}
	for end := time.Now().Add(4 * patience); reply.Status == 503 && time.Now().Before(end); time.Sleep(250 * time.Millisecond) {
		reply = must(client.Refresh(t.Context(), tokens.RefreshToken, nil))
	}
	equal(t, "the first verdict after the kill", reply.Err(), nil)
	p.want(t, 200, request{token: reply.AccessToken})
}
