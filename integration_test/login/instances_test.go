package login

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
)

// instancePair is two Caddy processes that serve one issuer and have only their storage in common.
// The embedded bed is the first instance, and the issuer's URL leads to that one.
type instancePair struct {
	*testbed.LoginBed
	second *testbed.Bed
}

// startInstancePair starts two instances that admit anyone. storageOption is Caddy's global option
// for their shared storage, and the other options are added to mcp_login and to mcp_auth.
func startInstancePair(t *testing.T, storageOption, loginOptions, authOptions string) *instancePair {
	t.Helper()
	first := testbed.NewLoginBed(t, mockidp.OIDC)
	first.GlobalOptions = storageOption
	second := *first.Bed
	second.Home = t.TempDir()
	second.Port = testbed.FreePort(t)
	second.Client = testbed.NewPlainClient()

	config := first.Site("", "allow anyone\n"+loginOptions, authOptions)
	first.Start(config)
	second.Start(config)
	// The origin changes only after the start, so that both configs name the same issuer and resource.
	second.Origin = "http://127.0.0.1:" + second.Port
	return &instancePair{LoginBed: first, second: &second}
}

// instance returns the first instance for an even number, and the second for an odd number.
func (p *instancePair) instance(i int) *testbed.Bed {
	if i%2 == 0 {
		return p.Bed
	}
	return p.second
}

// clientAt returns a copy of the client that sends its requests to instance(i).
func (p *instancePair) clientAt(i int, client *loginclient.Client) *loginclient.Client {
	moved := *client
	moved.Issuer = p.instance(i).Origin
	return &moved
}

// delayProviderRefreshes delays the provider's response to each refresh for long enough that the
// other instance sends a refresh too, unless locking prevents that.
func (p *instancePair) delayProviderRefreshes() {
	p.Provider.SetBehavior(func(behavior *mockidp.Behavior) {
		behavior.Intercept = func(endpoint mockidp.Endpoint, _ http.ResponseWriter, _ *http.Request) bool {
			if endpoint == mockidp.Refresh {
				time.Sleep(300 * time.Millisecond)
			}
			return false
		}
	})
}

func TestInstancesOnASharedFolderActAsOneIssuer(t *testing.T) {
	t.Parallel()
	testInstancesActAsOneIssuer(t, func(t *testing.T) string { return "storage file_system " + t.TempDir() })
}

// testInstancesActAsOneIssuer runs the tests that two instances must pass on any shared storage.
// newStorage creates an empty storage, and returns Caddy's global option for it.
func testInstancesActAsOneIssuer(t *testing.T, newStorage func(*testing.T) string) {
	for _, tc := range []struct {
		name         string
		loginOptions string
		authOptions  string
		test         func(*testing.T, *instancePair)
	}{
		{
			name: "each step of a login can go to another instance",
			test: testLoginStepsAlternateBetweenInstances,
		},
		{
			name: "an authorization code works once across both",
			test: testCodeWorksOnceAcrossInstances,
		},
		{
			name:         "concurrent refreshes get one refresh token, with one call to the provider",
			loginOptions: "recheck 8s",
			test:         testConcurrentRefreshesAgreeAcrossInstances,
		},
		{
			name: "a revoked login stops working on both within 30 s",
			test: testRevocationReachesBothInstances,
		},
		{
			name:        "the provider's token is renewed once for both",
			authOptions: "upstream_token provider",
			test:        testProviderTokenIsRenewedOnceAcrossInstances,
		},
		{
			name:         "a login survives an instance that is killed while it has the user's lock",
			loginOptions: "recheck 0s",
			test:         testLoginSurvivesACrashUnderTheLock,
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			pair := startInstancePair(t, newStorage(t), tc.loginOptions, tc.authOptions)
			tc.test(t, pair)
		})
	}
}

func testLoginStepsAlternateBetweenInstances(t *testing.T, pair *instancePair) {
	client := pair.RegisterClient()
	clientAtSecond := pair.clientAt(1, client)
	browser := pair.NewBrowser("ada")

	// The second instance shows the consent page.
	flow := clientAtSecond.NewFlow(nil)
	consent := getPage(t, browser, flow.URL)
	assert.Equal(t, "the consent page's status on the second", consent.Status, 200)

	// The first instance receives the form.
	consent.URL.Host = "127.0.0.1:" + pair.Port
	callback := testbed.Must(browser.Follow(t.Context(), consent, pair.Origin+"/oauth/callback"))

	// The second instance receives the callback.
	callback.Host = "127.0.0.1:" + pair.second.Port
	redirect := testbed.Must(browser.Visit(t.Context(), callback.String(), flow.RedirectURI))
	flow.AuthorizationResponse = redirect.Query()
	pair.second.WantLog(`"signed_in"`)

	// Each instance accepts the tokens that the other has issued.
	tokens := redeem(t, client, flow, nil)
	assert.Equal(t, "the code's error on the first", tokens.Err(), nil)
	pair.second.Want(t, 200, testbed.Request{Token: tokens.AccessToken})
	tokens = refresh(t, clientAtSecond, tokens.RefreshToken, nil)
	assert.Equal(t, "the refresh's error on the second", tokens.Err(), nil)
	pair.Want(t, 200, testbed.Request{Token: tokens.AccessToken})

	for i := range 2 {
		body := testbed.Must(pair.instance(i).Caddy.Get(logins.Path))
		var page logins.Page
		assert.Equal(t, "decoding the list", json.Unmarshal([]byte(body), &page), nil)
		if len(page.Users) != 1 || page.Users[0].Subject != pair.Provider.Subject("ada") {
			t.Errorf("instance %d lists %+v", i, page.Users)
		}
	}
}

func testCodeWorksOnceAcrossInstances(t *testing.T, pair *instancePair) {
	client := pair.RegisterClient()
	for range 5 {
		flow := authorize(t, client, pair.NewBrowser("ada"))

		responses := runConcurrently(8, func(i int) *loginclient.Response {
			return redeem(t, pair.clientAt(i, client), flow, nil)
		})

		var successes []*loginclient.Response
		for _, response := range responses {
			if response.Err() == nil {
				successes = append(successes, response)
			} else {
				assert.Equal(t, "a later use's error", response.Error, "invalid_grant")
			}
		}
		if len(successes) != 1 {
			t.Fatalf("one code was redeemed %d times", len(successes))
		}
		for i := range 2 {
			response := refresh(t, pair.clientAt(i, client), successes[0].RefreshToken, nil)
			assert.Equal(t, "a refresh after the code's second use", response.Error, "invalid_grant")
		}
	}
}

func testConcurrentRefreshesAgreeAcrossInstances(t *testing.T, pair *instancePair) {
	client, tokens := pair.ClientAndTokens("ada")
	pair.delayProviderRefreshes()
	time.Sleep(8 * time.Second) // Wait until a recheck is due.

	responses := runConcurrently(8, func(i int) *loginclient.Response {
		return refresh(t, pair.clientAt(i, client), tokens.RefreshToken, nil)
	})

	assert.Equal(t, "refreshes at the provider", pair.Provider.Calls(mockidp.Refresh), 1)
	newRefreshToken := responses[0].RefreshToken
	for i, response := range responses {
		assert.Equal(t, "a refresh's error", response.Err(), nil)
		assert.Equal(t, "the new refresh token", response.RefreshToken, newRefreshToken)
		otherInstance := pair.instance(i + 1)
		otherInstance.Want(t, 200, testbed.Request{Token: response.AccessToken})
	}
	if newRefreshToken == tokens.RefreshToken {
		t.Error("the refresh token was not replaced")
	}
	next := refresh(t, pair.clientAt(1, client), newRefreshToken, nil)
	assert.Equal(t, "the next refresh's error", next.Err(), nil)
}

func testRevocationReachesBothInstances(t *testing.T, pair *instancePair) {
	client, revokedByClient := pair.ClientAndTokens("ada")
	_, revokedByAdmin := pair.ClientAndTokens("bob")
	_, active := pair.ClientAndTokens("cy")
	// These requests put each access token in each instance's cache.
	for i := range 2 {
		for _, tokens := range []*loginclient.Response{revokedByClient, revokedByAdmin, active} {
			pair.instance(i).Want(t, 200, testbed.Request{Token: tokens.AccessToken})
		}
	}

	revocation := revoke(t, client, revokedByClient.RefreshToken, nil)
	assert.Equal(t, "the revocation's error", revocation.Err(), nil)
	err := pair.second.Caddy.Delete(logins.Path + "?email=bob@example.com")
	assert.Equal(t, "the admin API's error", err, nil)

	// Only a request that is sent after the deadline must be refused, so a slow machine cannot fail
	// the test.
	deadline := time.Now().Add(30 * time.Second)
	for i := range 2 {
		instance := pair.instance(i)
		for _, tokens := range []*loginclient.Response{revokedByClient, revokedByAdmin} {
			ping := testbed.Request{Token: tokens.AccessToken}
			for time.Now().Before(deadline) && instance.Do(ping).Status == 200 {
				time.Sleep(250 * time.Millisecond)
			}
			instance.Want(t, 401, ping)
		}
		instance.Want(t, 200, testbed.Request{Token: active.AccessToken})
	}
}

func testProviderTokenIsRenewedOnceAcrossInstances(t *testing.T, pair *instancePair) {
	// Only the provider's first access token has a short lifetime.
	const lifetime = 4 * time.Second
	pair.Provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.TokenLifetime = lifetime })
	_, tokens := pair.ClientAndTokens("ada")
	pair.Provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.TokenLifetime = time.Hour })
	pair.delayProviderRefreshes()
	ping := testbed.Request{Token: tokens.AccessToken}
	for i := range 2 {
		pair.instance(i).Want(t, 200, ping)
	}
	time.Sleep(lifetime)
	const echoHeader = "Received-Authorization"
	pair.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set(echoHeader, r.Header.Get("Authorization"))
	}))

	responses := runConcurrently(8, func(i int) testbed.Response { return pair.instance(i).Do(ping) })

	forwarded := responses[0].Header.Get(echoHeader)
	for _, response := range responses {
		assert.Equal(t, "a call's status", response.Status, 200)
		assert.Equal(t, "the token at the upstream", response.Header.Get(echoHeader), forwarded)
	}
	owner, valid := pair.Provider.AccessTokenOwner(strings.TrimPrefix(forwarded, "Bearer "))
	assert.Equal(t, "the forwarded token's owner", owner, "ada")
	assert.Equal(t, "the forwarded token is valid", valid, true)
	assert.Equal(t, "refreshes at the provider", pair.Provider.Calls(mockidp.Refresh), 1)
}

func testLoginSurvivesACrashUnderTheLock(t *testing.T, pair *instancePair) {
	client, tokens := pair.ClientAndTokens("ada")
	// The first instance has just used this user's lock. Without this pause it would keep the killed
	// instance's lock file fresh, which is a case that cmd/soak covers.
	time.Sleep(7 * time.Second)

	// The second instance is killed while it waits for the provider, when it has the user's lock.
	killSecond := func(http.ResponseWriter, *http.Request) { pair.second.Caddy.Kill() }
	pair.Provider.SetBehavior(respondAt(mockidp.Refresh, killSecond))
	if response, err := pair.clientAt(1, client).Refresh(t.Context(), tokens.RefreshToken, nil); err == nil {
		t.Fatalf("the instance that was to be killed responded with %d", response.Status)
	}
	pair.Provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.Intercept = nil })

	// The first instance may respond with 503 until the abandoned lock expires.
	deadline := time.Now().Add(4 * testbed.Timeout)
	response := &loginclient.Response{Status: 503}
	for response.Status == 503 && time.Now().Before(deadline) {
		response = refresh(t, client, tokens.RefreshToken, nil)
		time.Sleep(250 * time.Millisecond)
	}
	assert.Equal(t, "the error of the first refresh that does not get 503", response.Err(), nil)
	pair.Want(t, 200, testbed.Request{Token: response.AccessToken})
}

func TestAConfidentialClientWorksAcrossInstancesOnASharedFolder(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nrecheck 0s")
	second := b.StartSecondInstance(b.Site("", "allow anyone\nrecheck 0s", "scopes mcp:use"))
	pair := &instancePair{LoginBed: b, second: second}
	client := registerConfidentialClient(t, b, "client_secret_basic")

	t.Run("each step of a login can go to another instance", func(t *testing.T) {
		flow := b.Authorize(t, pair.clientAt(1, client), "ada", nil)
		login := completeLogin(t, client, flow).AtInstance(second)
		second.Want(t, 200, login.PingRequest())
		login.WantRefreshOK(t)
		b.Want(t, 200, login.PingRequest())
	})

	t.Run("an authorization code works once", func(t *testing.T) {
		flow := b.Authorize(t, client, "bob", nil)

		responses := runConcurrently(6, func(i int) *loginclient.Response {
			return redeem(t, pair.clientAt(i, client), flow, nil)
		})

		successes := 0
		for _, response := range responses {
			if response.Err() != nil {
				testbed.WantOAuthError(t, response, 400, "invalid_grant")
				continue
			}
			successes++
			// The other requests reused the code, which ends the login that it began.
			login := &testbed.Login{Client: client, Response: response}
			login.WantEnded(t)
		}
		assert.Equal(t, "successes", successes, 1)
	})

	t.Run("concurrent refreshes get one refresh token, and reuse none at the provider", func(t *testing.T) {
		login := b.LogInClient(t, client, "cy", nil)

		responses := runConcurrently(6, func(i int) *loginclient.Response {
			return refresh(t, pair.clientAt(i, client), login.RefreshToken, nil)
		})

		for _, response := range responses {
			testbed.WantSuccess(t, response)
			assert.Equal(t, "the refresh token", response.RefreshToken, responses[0].RefreshToken)
		}
		wantNoRefreshTokenReuse(t, b)
	})
}
