package login

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestValidateUsesNeitherTheProviderNorStorage(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	validate := func(config string) testbed.CommandResult {
		path := b.WriteFile("Caddyfile", b.Config(config))
		return b.RunCommand("", "validate", "--config", path)
	}

	result := validate(b.Site("", "allow anyone", "scopes_supported listed"))
	assert.Equal(t, "the exit code", result.ExitCode, 0)
	assert.Contains(t, "the output", result.Stderr, b.Origin+"/oauth/callback", "which nothing grants")

	// GitHub has no metadata or keys, so only a login would call it.
	result = validate(testbed.LoginSite(`
		provider github {
			client_id id
			client_secret secret
		}
		allow anyone`, ""))
	assert.Contains(t, "the output", result.Stderr, "everyone with an account at GitHub")

	assert.Equal(t, "calls to the provider", b.Provider.Calls(), 0)
	assert.Equal(t, "files in storage", len(b.StoredFiles()), 0)
	locks, _ := os.ReadDir(filepath.Join(b.Home, "caddy", "locks")) // The folder need not exist.
	assert.Equal(t, "locks", len(locks), 0)
}

func TestTheConfigLoadsWhileTheProviderIsDown(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	endOutage := b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) { behavior.OutageStatus = 503 })
	b.Start(b.Site("", "allow anyone", ""))

	client := b.RegisterClient()
	flow := client.NewFlow(nil)
	redirect := followToClient(t, b.NewBrowser("ada"), flow)
	b.WantErrorAtClient(t, redirect, flow, "temporarily_unavailable")

	endOutage()
	testbed.Eventually(t, "a login", func() bool {
		return authorize(t, client, b.NewBrowser("ada")).AuthorizationResponse.Has("code")
	})
}

func TestAJSONConfigMatchesTheCaddyfileAndIsValidated(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Env = []string{"APP=" + b.Provider.ClientSecret, "SEAL=a-secret-that-is-long-enough"}
	// The table at the end replaces parts of this text, so its spacing matters.
	loginHandler := b.Expand(`{
		"handler":"mcp_login",
		"issuer":"$ORIGIN",
		"name":"Notes",
		"provider":{
			"type":"oidc",
			"url":"` + b.Provider.Issuer() + `",
			"client_id":"mock-app",
			"client_secret":"{env.APP}",
			"scopes":["groups"],
			"params":{"a":"b"},
			"offline_access":"on",
			"token_endpoint_auth_method":"client_secret_post",
			"subject_claim":"name",
			"trust_email":true,
			"discovery_url":"` + b.Provider.DiscoveryURL() + `"
		},
		"allow":[{"claim":"email","patterns":["ada@*.com"]}],
		"scopes":[{"name":"write","claim":"name","patterns":["ada"]}],
		"claims":["name"],
		"resources":[{"url":"https://second.example/mcp","scopes":["read"]}],
		"redirect_uris":["https://app.example/cb"],
		"access_token_lifetime":60000000000,
		"max_age":7200000000000,
		"max_idle":3600000000000,
		"refresh_grace":0,
		"recheck":0,
		"secret":"{env.SEAL}"
	}`)
	const resourceHandlers = `{"handler":"mcp_auth","resource":"$RESOURCE","issuers":[{"url":"$ORIGIN"}]},{"handler":"static_response"}`
	configWithRoutes := func(routes string) string {
		return `{"admin":{"config":{"persist":false}},
			"apps":{"http":{"servers":{"s":{"listen":["127.0.0.1:$PORT"],"routes":[` + routes + `]}}}}}`
	}

	t.Run("the Caddyfile adapts to the same JSON, and needs no order option", func(t *testing.T) {
		providerOptions := `
			offline_access on
			token_endpoint_auth_method client_secret_post
			scopes groups
			param a b
			subject_claim name
			trust_email
			discovery_url ` + b.Provider.DiscoveryURL()
		const loginOptions = `
			name Notes
			allow email ada@*.com
			scope write name ada
			claims name
			resource https://second.example/mcp read
			redirect_uris https://app.example/cb
			access_token_lifetime 1m
			max_age 2h
			max_idle 1h
			refresh_grace 0s
			recheck 0s
			secret {env.SEAL}`
		caddyfile := strings.Replace(b.Site(providerOptions, loginOptions, ""), b.Provider.ClientSecret, "{env.APP}", 1)
		path := b.WriteFile("Caddyfile", b.Config(caddyfile))
		var wantHandler map[string]any
		assert.Equal(t, "decoding", json.Unmarshal([]byte(loginHandler), &wantHandler), nil)

		result := b.RunCommand("", "adapt", "--config", path)

		assert.Contains(t, "the JSON", result.Stdout, `"handle":[`+testbed.ToJSON(wantHandler))
	})

	b.Start(configWithRoutes(`{"handle":[` + loginHandler + "," + resourceHandlers + `]}`))
	login := b.LogIn(t, "ada", nil)
	assert.Equal(t, "the subject", tokenClaim(t, login.AccessToken, "sub"), "ada")
	assert.Equal(t, "expires_in", login.ExpiresIn, 60)
	testbed.WantErrorPage(t, b.WantLoginStopped("bob"), 403, "Notes")

	t.Run("the mcp_auth block may be loaded before mcp_login", func(t *testing.T) {
		b.Restart(configWithRoutes(`{"match":[{"path":["/mcp"]}],"handle":[` + resourceHandlers + `]},{"handle":[` + loginHandler + `]}`))
		b.Want(t, 200, login.PingRequest())

		logOut(t, login)
		b.Want(t, 401, login.PingRequest())
	})

	for _, tc := range []struct{ name, from, to, wantError string }{
		{"an unknown field", `"name":"Notes"`, `"title":"Notes"`, "title"},
		{"an empty allow, which would admit all", `{"claim":"email","patterns":["ada@*.com"]}`, `{}`, "allow takes"},
		{"a null allow", `{"claim":"email","patterns":["ada@*.com"]}`, `null`, "allow takes"},
		{"anyone beside a claim", `{"claim":"email"`, `{"anyone":true,"claim":"email"`, "allow takes"},
		{"patterns without their claim", `"claim":"name",`, ``, "a claim and its patterns"},
		{"a scope without a name", `"name":"write",`, ``, "scope"},
		{"a resource without its URL", `"url":"https://second.example/mcp",`, ``, "no url"},
		{"a provider without a type", `"type":"oidc",`, ``, "provider"},
		{"a negative max_age", `"max_age":`, `"max_age":-`, "negative"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			invalidHandler := strings.Replace(loginHandler, tc.from, tc.to, 1)
			config := configWithRoutes(`{"handle":[` + invalidHandler + `]}`)

			err := b.Caddy.Load(b.Config(config))

			if err == nil || !strings.Contains(err.Error(), tc.wantError) {
				t.Errorf("got %v, want %q", err, tc.wantError)
			}
		})
	}
}
