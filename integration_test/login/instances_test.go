package login

import (
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
)

func TestInstancesOnASharedFolderActAsOneIssuer(t *testing.T) {
	t.Parallel()
	testInstancesActAsOneIssuer(t, func(t *testing.T) string { return "storage file_system " + t.TempDir() })
}

// instancePair is two Caddys with one issuer, that have only their storage in common. The issuer's URL leads to the first.
type instancePair struct {
	*testbed.LoginBed
	second *testbed.Bed
}

// startInstancePair takes the global option for storage, and more options for mcp_login and for mcp_auth.
func startInstancePair(t *testing.T, storage, loginOptions, authOptions string) *instancePair {
	t.Helper()
	first := testbed.NewLoginBed(t, mockidp.OIDC)
	first.GlobalOptions = storage
	second := *first.Bed
	second.Home, second.Port, second.Client = t.TempDir(), testbed.FreePort(t), testbed.NewPlainClient()
	config := first.Site("", "allow anyone\n"+loginOptions, authOptions)
	first.Start(config)
	second.Start(config)
	second.Origin = "http://127.0.0.1:" + second.Port
	return &instancePair{first, &second}
}

// instance returns the first for an even number, and the second for an odd one.
func (p *instancePair) instance(i int) *testbed.Bed { return []*testbed.Bed{p.Bed, p.second}[i%2] }

func (p *instancePair) clientAt(i int, client *loginclient.Client) *loginclient.Client {
	moved := *client
	moved.Issuer = p.instance(i).Origin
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
	p.Provider.Set(func(b *mockidp.Behavior) {
		b.Intercept = func(endpoint mockidp.Endpoint, _ http.ResponseWriter, _ *http.Request) bool {
			if endpoint == mockidp.Refresh {
				time.Sleep(300 * time.Millisecond)
			}
			return false
		}
	})
}

// testInstancesActAsOneIssuer tests what must hold on any storage. newStorage returns the global option for an empty one.
func testInstancesActAsOneIssuer(t *testing.T, newStorage func(*testing.T) string) {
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
	client, browser := p.RegisterClient(), p.NewBrowser("ada")
	flow := p.clientAt(1, client).Begin(nil)
	consent := testbed.Must(browser.Get(t.Context(), flow.URL))
	assert.Equal(t, "the consent page's status on the second", consent.Status, 200)
	consent.URL.Host = "127.0.0.1:" + p.Port // so the form goes to the first
	callback := testbed.Must(browser.Follow(t.Context(), consent, p.Origin+"/oauth/callback"))
	callback.Host = "127.0.0.1:" + p.second.Port
	flow.Result = testbed.Must(browser.Visit(t.Context(), callback.String(), flow.RedirectURI)).Query()
	p.second.WantLog(`"signed_in"`)

	tokens := testbed.Must(client.Redeem(t.Context(), flow, nil))
	assert.Equal(t, "the code's error on the first", tokens.Err(), nil)
	p.second.Want(t, 200, testbed.Request{Token: tokens.AccessToken})
	tokens = testbed.Must(p.clientAt(1, client).Refresh(t.Context(), tokens.RefreshToken, nil))
	assert.Equal(t, "the refresh's error on the second", tokens.Err(), nil)
	p.Want(t, 200, testbed.Request{Token: tokens.AccessToken})

	for i := range 2 {
		var page logins.Page
		assert.Equal(t, "the list's error", json.Unmarshal([]byte(testbed.Must(p.instance(i).Caddy.Get(logins.Path))), &page), nil)
		if len(page.Users) != 1 || page.Users[0].Subject != p.Provider.Subject("ada") {
			t.Errorf("instance %d lists %+v", i, page.Users)
		}
	}
}

func codeWorksOnceInAPair(t *testing.T, p *instancePair) {
	client := p.RegisterClient()
	for range 5 {
		flow := testbed.Must(client.Authorize(t.Context(), p.NewBrowser("ada"), nil))
		var granted []*loginclient.Reply
		for _, reply := range eightAtOnce(func(i int) *loginclient.Reply {
			return testbed.Must(p.clientAt(i, client).Redeem(t.Context(), flow, nil))
		}) {
			if reply.Err() == nil {
				granted = append(granted, reply)
			} else {
				assert.Equal(t, "a later use's error", reply.Error, "invalid_grant")
			}
		}
		if len(granted) != 1 {
			t.Fatalf("one code was redeemed %d times", len(granted))
		}
		for i := range 2 {
			assert.Equal(t, "a refresh after the code's second use", testbed.Must(p.clientAt(i, client).Refresh(t.Context(), granted[0].RefreshToken, nil)).Error, "invalid_grant")
		}
	}
}

func refreshesConvergeInAPair(t *testing.T, p *instancePair) {
	client, tokens := p.ClientAndTokens("ada")
	p.slowRefreshes()
	time.Sleep(8 * time.Second) // until a check is due
	replies := eightAtOnce(func(i int) *loginclient.Reply {
		return testbed.Must(p.clientAt(i, client).Refresh(t.Context(), tokens.RefreshToken, nil))
	})
	assert.Equal(t, "refreshes at the provider", p.Provider.Calls(mockidp.Refresh), 1)
	for i, reply := range replies {
		assert.Equal(t, "a refresh's error", reply.Err(), nil)
		assert.Equal(t, "its refresh token", reply.RefreshToken, replies[0].RefreshToken)
		p.instance(i+1).Want(t, 200, testbed.Request{Token: reply.AccessToken})
	}
	if replies[0].RefreshToken == tokens.RefreshToken {
		t.Error("the refresh token was not replaced")
	}
	assert.Equal(t, "the next refresh's error", testbed.Must(p.clientAt(1, client).Refresh(t.Context(), replies[0].RefreshToken, nil)).Err(), nil)
}

func endedLoginStopsInAPair(t *testing.T, p *instancePair) {
	client, byClient := p.ClientAndTokens("ada")
	_, byOperator := p.ClientAndTokens("bob")
	_, bystander := p.ClientAndTokens("cy")
	for i := range 2 {
		for _, tokens := range []*loginclient.Reply{byClient, byOperator, bystander} {
			p.instance(i).Want(t, 200, testbed.Request{Token: tokens.AccessToken}) // and so each has it in its cache
		}
	}
	assert.Equal(t, "the revocation's error", testbed.Must(client.Revoke(t.Context(), byClient.RefreshToken, nil)).Err(), nil)
	assert.Equal(t, "the admin API's error", p.second.Caddy.Delete(logins.Path+"?email=bob@example.com"), nil)
	promised := time.Now().Add(30 * time.Second)

	for i := range 2 {
		for _, tokens := range []*loginclient.Reply{byClient, byOperator} {
			// Only a request that is sent after the promised time can fail the test, so a slow machine can't.
			for time.Now().Before(promised) && p.instance(i).Do(testbed.Request{Token: tokens.AccessToken}).Status == 200 {
				time.Sleep(250 * time.Millisecond)
			}
			p.instance(i).Want(t, 401, testbed.Request{Token: tokens.AccessToken})
		}
		p.instance(i).Want(t, 200, testbed.Request{Token: bystander.AccessToken})
	}
}

func providerTokenRenewsOnceInAPair(t *testing.T, p *instancePair) {
	const lifetime = 4 * time.Second
	p.Provider.Set(func(b *mockidp.Behavior) { b.TokenLifetime = lifetime })
	_, tokens := p.ClientAndTokens("ada")
	p.Provider.Set(func(b *mockidp.Behavior) { b.TokenLifetime = time.Hour })
	p.slowRefreshes()
	for i := range 2 {
		p.instance(i).Want(t, 200, testbed.Request{Token: tokens.AccessToken})
	}
	time.Sleep(lifetime)

	p.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { w.Header().Set("Got", r.Header.Get("Authorization")) }))
	answers := eightAtOnce(func(i int) testbed.Response { return p.instance(i).Do(testbed.Request{Token: tokens.AccessToken}) })
	for _, answer := range answers {
		assert.Equal(t, "a call's status", answer.Status, 200)
		assert.Equal(t, "the token at the upstream", answer.Header.Get("Got"), answers[0].Header.Get("Got"))
	}
	if owner, live := p.Provider.Owner(strings.TrimPrefix(answers[0].Header.Get("Got"), "Bearer ")); owner != "ada" || !live {
		t.Errorf("the upstream got a token of %q; that it works is %t", owner, live)
	}
	assert.Equal(t, "refreshes at the provider", p.Provider.Calls(mockidp.Refresh), 1)
}

func loginOutlivesItsLockHolder(t *testing.T, p *instancePair) {
	client, tokens := p.ClientAndTokens("ada")
	time.Sleep(7 * time.Second) // or the first would keep the lock file fresh, which is the soak's case
	p.Provider.Set(func(b *mockidp.Behavior) {
		b.Intercept = func(endpoint mockidp.Endpoint, _ http.ResponseWriter, _ *http.Request) bool {
			if endpoint == mockidp.Refresh {
				p.second.Caddy.Kill()
			}
			return endpoint == mockidp.Refresh
		}
	})
	if reply, err := p.clientAt(1, client).Refresh(t.Context(), tokens.RefreshToken, nil); err == nil {
		t.Fatalf("the instance that was to be killed answered %d", reply.Status)
	}
	p.Provider.Set(func(b *mockidp.Behavior) { b.Intercept = nil })

	reply := &loginclient.Reply{Status: 503}
	for end := time.Now().Add(4 * testbed.Timeout); reply.Status == 503 && time.Now().Before(end); time.Sleep(250 * time.Millisecond) {
		reply = testbed.Must(client.Refresh(t.Context(), tokens.RefreshToken, nil))
	}
	assert.Equal(t, "the first verdict after the kill", reply.Err(), nil)
	p.Want(t, 200, testbed.Request{Token: reply.AccessToken})
}
