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

func TestAnInvalidCaddyfileDoesNotLoad(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	login := b.LogIn(t, "ada", nil)
	good := b.Site("", "allow anyone", "")
	with := func(line string) string { return b.Site("", "allow anyone\n"+line, "") }
	inProvider := func(line string) string { return b.Site(line, "allow anyone", "") }
	inBlock := func(line string) string { return b.Site("", "allow anyone", line) }
	replaced := func(old, new string) string { return strings.Replace(good, old, new, 1) }
	atGitHub := func(config string) string { return strings.Replace(config, "provider oidc", "provider github", 1) }
	kind := "provider oidc " + b.Provider.Issuer()

	for _, tc := range []struct{ name, config, want string }{
		{"an argument", replaced("mcp_login {", "mcp_login github {"), "takes nothing on its first line"},
		{"an unknown option", with("alow anyone"), `unknown option \"alow\"`},
		{"an option twice", with("max_age 1d\nmax_age 2d"), "max_age is given twice"},
		{"no issuer", replaced("issuer $ORIGIN\n", ""), "issuer is missing"},
		{"an issuer on plain http", replaced("$ORIGIN", "http://login.example"), "issuer must be https, or http on loopback"},
		{"an issuer with a query", replaced("$ORIGIN", "$ORIGIN/?a=b"), "query"},
		{"an issuer from the request", replaced("$ORIGIN", "https://{host}"), "placeholder"},
		{"a name of two words", with("name Team notes"), "name takes"},
		{"no provider", testbed.LoginSite("allow anyone", ""), "provider is missing"},
		{"two providers", with(b.Provider.Block("")), "provider is given twice"},
		{"an unknown provider", replaced(kind, "provider okta"), "github, google, oidc"},
		{"oidc without its issuer", replaced(kind, "provider oidc"), "needs the provider's issuer"},
		{"google with a URL", strings.Replace(inProvider("discovery_url $ISSUER"), "provider oidc", "provider google", 1), "takes no URL"},
		{"a provider on plain http", atGitHub(replaced(b.Provider.Issuer(), "http://github.example")), "provider must be https"},
		{"itself as the provider", replaced(kind, "provider oidc $ORIGIN"), "same issuer"},
		{"no client_id", replaced("client_id "+b.Provider.ClientID, ""), "client_id"},
		{"no client_secret at GitHub", atGitHub(replaced("client_secret "+b.Provider.ClientSecret, "")), "client_secret"},
		{"a client_secret that is not set", replaced(b.Provider.ClientSecret, "{env.NOT_SET}"), "client_secret: {env.NOT_SET}"},
		{"two scopes in one", inProvider(`scopes "a b"`), "give each as its own word"},
		{"offline_access with another value", inProvider("offline_access false"), "on, off"},
		{"offline_access off beside that scope", inProvider("offline_access off\nscopes offline_access"), "keep one or the other"},
		{"offline_access at GitHub", atGitHub(inProvider("offline_access off")), "takes neither"},
		{"an unknown token_endpoint_auth_method", inProvider("token_endpoint_auth_method private_key_jwt"), "client_secret_basic, client_secret_post"},
		{"a token_endpoint_auth_method without a secret", replaced("client_secret "+b.Provider.ClientSecret, "token_endpoint_auth_method client_secret_post"), "there is none"},
		{"a param without a value", inProvider("param prompt"), "a name and a value"},
		{"a param twice", inProvider("param a 1\nparam a 2"), "param a is given twice"},
		{"a param that a login's safety depends on", inProvider("param Redirect_URI https://other.example"), "sets itself"},
		{"a subject_claim that GitHub lacks", atGitHub(inProvider("subject_claim oid")), "subject_claim"},
		{"trust_email with a value", inProvider("trust_email false"), "trust_email takes"},
		{"a discovery_url that is no URL", inProvider("discovery_url nowhere"), "discovery_url"},
		{"a discovery_url at GitHub", atGitHub(inProvider("discovery_url $ISSUER")), "takes no discovery_url"},
		{"a missing ca_file", inProvider("ca_file " + filepath.Join(b.Home, "absent")), "ca_file"},
		{"a ca_file without a certificate", inProvider("ca_file " + b.WriteFile("junk.pem", "junk")), "ca_file"},
		{"no allow", b.Site("", "", ""), "allow is missing"},
		{"allow without a pattern", with("allow email"), "a claim and its patterns"},
		{"allow anyone with more", with("allow anyone *@example.com"), "takes nothing after it"},
		{"allow with an empty pattern", with(`allow email ""`), "empty value"},
		{"allow with a placeholder", with("allow email {env.ADMIN}"), "placeholder"},
		{"a claim that GitHub lacks", atGitHub(with("allow groups staff")), "org, team"},
		{"a star in an org", atGitHub(with("allow org acme-*")), "with no *"},
		{"a team without its org", atGitHub(with("scope write team ops")), "acme/ops"},
		{"two scopes on a scope line", with("scope read write"), "a claim and its patterns"},
		{"a claim that says what a token allows", with("claims email scope"), "claims has scope"},
		{"a resource that is no URL", with("resource /mcp"), "resource"},
		{"a resource with a fragment", with("resource https://second.example/mcp#a"), "fragment"},
		{"any beside a pattern", with("redirect_uris any https://app.example/cb"), "both any and patterns"},
		{"a star for every URI", with("redirect_uris *"), "redirect_uris"},
		{"a star for any host", with("redirect_uris https://*/callback"), "anyone can own"},
		{"a star within a domain", with("redirect_uris https://*example.com/callback"), "anyone can own"},
		{"a redirect URI on plain http", with("redirect_uris http://app.example/cb"), "plain http"},
		{"a redirect URI that runs code", with("redirect_uris javascript://*"), "never allowed"},
		{"no lifetime", with("access_token_lifetime 0s"), "access_token_lifetime"},
		{"a lifetime of days", with("access_token_lifetime 2d"), "access_token_lifetime"},
		{"no max_age", with("max_age 0"), "max_age"},
		{"a max_idle without a unit", with("max_idle 14"), "max_idle"},
		{"a negative refresh_grace", with("refresh_grace -1s"), "refresh_grace"},
		{"a recheck that is no duration", with("recheck never"), "recheck"},
		{"a secret that is not set", with("secret {env.NOT_SET}"), "secret: {env.NOT_SET}"},
		{"one issuer with two sets of options", replaced("mcp_auth {", "mcp_login {\nissuer $ORIGIN\n"+b.Provider.Block("")+"\nallow sub x\n}\nmcp_auth {"), "other options"},
		{"a block that spells the issuer otherwise", replaced("$RESOURCE\nissuer $ORIGIN", "$RESOURCE\nissuer $ORIGIN/"), "write it exactly so"},
		{"a block with other keys for it", replaced("$RESOURCE\nissuer $ORIGIN", "$RESOURCE\nissuer $ORIGIN {\njwks_url $ISSUER/jwks\n}"), "asked in the process"},
		{"upstream_token provider beside another issuer", inBlock("issuer $ISSUER\nupstream_token provider"), "needs each issuer to be an mcp_login"},
		{"organizations joined by a comma", testbed.LoginSite("provider github {\nclient_id a\nclient_secret b\n}\nallow org acme,beta", ""), "not with a comma"},
		{"upstream_token provider without mcp_login", testbed.Site("", "upstream_token provider"), "needs each issuer to be an mcp_login"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			err := b.Caddy.Load(b.Config(tc.config))
			if err == nil {
				t.Fatal("it loaded")
			}
			_, message, _ := strings.Cut(err.Error(), `{"error":`)
			assert.Contains(t, "the error", message, tc.want)
			assert.NotContains(t, "the error", message, b.Provider.ClientSecret)
		})
	}
	b.Want(t, 200, login.PingRequest())
	login.WantRefreshOK(t)
}

func TestALikelyConfigMistakeGetsOneWarning(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	b.WantLog(`"level":"info"`, `"callback_url":"`+b.Origin+`/oauth/callback"`)
	with := func(line, inBlock string) string { return b.Site("", "allow sub x\n"+line, inBlock) }
	withRoute := func(route string) string { return strings.Replace(with("", ""), "$PROXY", route+"\n$PROXY", 1) }
	google := testbed.NewLoginBed(t, mockidp.Google).Provider.Block("")
	gitHub := testbed.NewLoginBed(t, mockidp.GitHub).Provider.Block("")
	warnings := func() []string { return b.LogLines(`"level":"warn"`, `"logger":"http.handlers.mcp_login"`) }

	for _, tc := range []struct{ name, config, want string }{
		{"nothing for a scope that is granted", with("scope write\nclaims groups", "scopes mcp:use\nclaim groups staff\nscope_implies write read\npolicy {\ntool a scopes read\n}"), ""},
		{"nothing for anyone at one's own provider", b.Site("", "allow anyone", ""), ""},
		{"nothing for a company at Google", testbed.LoginSite(google+"\nallow hd example.com", ""), ""},
		{"anyone at Google", testbed.LoginSite(google+"\nallow anyone", ""), "everyone with an account at Google"},
		{"a company by its addresses at Google", testbed.LoginSite(google+"\nallow email *@example.com", ""), "claim hd"},
		{"an email pattern without its at sign", with("allow email *example.com", ""), "domains that anyone can own"},
		{"a rule's scope that nothing grants", with("", "policy {\ntool a scopes write\n}"), "scope write, which nothing grants"},
		{"a listed scope that nothing grants", with("", "scopes_supported listed"), "scope listed, which nothing grants"},
		{"nothing for a condition on a scope that a block requires", with("scope admin groups admins", "scopes admin"), ""},
		{"a condition that scope_implies gets around", with("scope admin groups admins", "scopes use\nscope_implies use admin"), "every admitted user has admin"},
		{"a header's claim that tokens lack", with("", "claim_header X-Auth-Groups groups"), "claim groups, which this issuer's tokens lack"},
		{"a rule's claim that tokens lack", with("", "policy {\ntool a claim groups staff\n}"), "claim groups, which this issuer's tokens lack"},
		{"a match's claim that tokens lack", with("", "policy {\ntool a match {\nvars {http.mcp_auth.claims.team} ops\n}\n}"), "claim team, which this issuer's tokens lack"},
		{"nothing for claims that tokens have", with("", "claim_header X-Auth-Email email\nclaim_header X-Auth-Login sid"), ""},
		{"addresses joined by a comma", with("allow email a@example.com,b@example.com", ""), "not with a comma"},
		{"a comma after a group", with("scope write groups a, b", ""), "not with a comma"},
		{"claims joined by a comma", with("claims email,groups", ""), "not with a comma"},
		{"the provider's scopes joined by a comma", b.Site("scopes groups,roles", "allow sub x", ""), "not with a comma"},
		{"nothing for an LDAP name", with("allow groups cn=ops,dc=example", ""), ""},
		{"a route of the site's own under /oauth/", withRoute("handle /oauth/* {\nrespond mine\n}"), "give the issuer a path"},
		{"one for a single endpoint", withRoute("@token {\nmethod POST\npath /oauth/token\n}\nreverse_proxy @token $UPSTREAM"), "answers /oauth/token, which hides"},
		{"nothing for a route beside the endpoints", withRoute("handle /oauth/other {\nrespond mine\n}"), ""},
		{"one for the metadata", withRoute("handle " + loginMetadataPath + " {\nrespond mine\n}"), "answers " + loginMetadataPath + ", which hides"},
		{"nothing for a route for all well-known paths", withRoute("handle /.well-known/* {\nrespond mine\n}"), ""},
		{"a claim that GitHub lacks", testbed.LoginSite(gitHub+"\nallow org acme\nclaims groups", ""), "a GitHub user never has"},
		{"a kind of membership that is never asked about", testbed.LoginSite(gitHub+"\nallow org acme\nclaims org team", ""), "claims has team, which stays empty"},
		{"a claim that tokens lack", with("", "claim groups staff"), "add it to claims"},
		{"a block that needs DPoP", with("", "dpop required"), "only bearer tokens"},
		{"a subject that can change hands", b.Site("subject_claim email", "allow sub x", ""), "subject_claim email"},
		{"a name that can change hands", with("allow preferred_username ada", ""), "preferred_username"},
		{"a short secret", with("secret short", ""), "short enough to guess"},
		{"logins that end before a refresh", with("max_idle 30m", ""), "max_idle"},
		{"no resource", ":$PORT {\nmcp_login {\nissuer $ORIGIN\n" + b.Provider.Block("") + "\nallow anyone\n}\n}", "no login can succeed"},
		{"a matcher that hides its paths", strings.Replace(with("", ""), "mcp_login {", "mcp_login /oauth/* {", 1), "no request for " + loginMetadataPath},
	} {
		t.Run(tc.name, func(t *testing.T) {
			before, loads := len(warnings()), len(b.LogLines("load complete"))
			b.Reload(tc.config)
			testbed.Eventually(t, "the load in the log", func() bool { return len(b.LogLines("load complete")) > loads })
			if got := warnings()[before:]; tc.want == "" && len(got) > 0 || tc.want != "" && (len(got) != 1 || !strings.Contains(got[0], tc.want)) {
				t.Errorf("got %q, want %q", got, tc.want)
			}
		})
	}
}

func TestValidateUsesNeitherTheProviderNorStorage(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	validate := func(config string) testbed.CommandResult {
		return b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(config)))
	}
	got := validate(b.Site("", "allow anyone", "scopes_supported listed"))
	assert.Equal(t, "the exit code", got.Code, 0)
	assert.Contains(t, "the output", got.Stderr, b.Origin+"/oauth/callback", "which nothing grants")

	// GitHub has no metadata or keys, so only a login would call it.
	got = validate(testbed.LoginSite("provider github {\nclient_id id\nclient_secret secret\n}\nallow anyone", ""))
	assert.Contains(t, "the output", got.Stderr, "everyone with an account at GitHub")

	assert.Equal(t, "calls to the provider", b.Provider.Calls(), 0)
	assert.Equal(t, "files in storage", len(b.StoredFiles()), 0)
	locks, _ := os.ReadDir(filepath.Join(b.Home, "caddy", "locks")) // the folder need not exist
	assert.Equal(t, "locks", len(locks), 0)
}

func TestTheConfigLoadsWhileTheProviderIsDown(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	undo := b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.Outage = 503 })
	b.Start(b.Site("", "allow anyone", ""))
	client := b.RegisterClient()
	flow := client.Begin(nil)
	b.WantErrorAtClient(t, testbed.Must(b.NewBrowser("ada").Visit(t.Context(), flow.URL, flow.RedirectURI)), flow, "temporarily_unavailable")
	undo()
	testbed.Eventually(t, "a login", func() bool {
		return testbed.Must(client.Authorize(t.Context(), b.NewBrowser("ada"), nil)).Result.Has("code")
	})
}

func TestAJSONConfigMatchesTheCaddyfileAndIsValidated(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	handler := b.Expand(`{"handler":"mcp_login","issuer":"$ORIGIN","name":"Notes",
		"provider":{"type":"oidc","url":"` + b.Provider.Issuer() + `","client_id":"mock-app","client_secret":"{env.APP}","scopes":["groups"],"params":{"a":"b"},
			"offline_access":"on","token_endpoint_auth_method":"client_secret_post","subject_claim":"name","trust_email":true,"discovery_url":"` + b.Provider.DiscoveryURL() + `"},
		"allow":[{"claim":"email","patterns":["ada@*.com"]}],"scopes":[{"name":"write","claim":"name","patterns":["ada"]}],"claims":["name"],
		"resources":[{"url":"https://second.example/mcp","scopes":["read"]}],"redirect_uris":["https://app.example/cb"],
		"access_token_lifetime":60000000000,"max_age":7200000000000,"max_idle":3600000000000,"refresh_grace":0,"recheck":0,"secret":"{env.SEAL}"}`)
	b.Env = []string{"APP=" + b.Provider.ClientSecret, "SEAL=a-secret-that-is-long-enough"}
	const block = `{"handler":"mcp_auth","resource":"$RESOURCE","issuers":[{"url":"$ORIGIN"}]},{"handler":"static_response"}`
	config := func(routes string) string {
		return `{"admin":{"config":{"persist":false}},"apps":{"http":{"servers":{"s":{"listen":["127.0.0.1:$PORT"],"routes":[` + routes + `]}}}}}`
	}

	t.Run("the Caddyfile gives these names, and needs no order", func(t *testing.T) {
		caddyfile := strings.Replace(b.Site("offline_access on\ntoken_endpoint_auth_method client_secret_post\nscopes groups\nparam a b\nsubject_claim name\ntrust_email\ndiscovery_url "+b.Provider.DiscoveryURL(), `name Notes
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
			secret {env.SEAL}`, ""), b.Provider.ClientSecret, "{env.APP}", 1)
		var want map[string]any
		assert.Equal(t, "decoding", json.Unmarshal([]byte(handler), &want), nil)
		assert.Contains(t, "the JSON", b.RunCommand("", "adapt", "--config", b.WriteFile("Caddyfile", b.Config(caddyfile))).Stdout, `"handle":[`+testbed.ToJSON(want))
	})

	b.Start(config(`{"handle":[` + handler + "," + block + `]}`))
	login := b.LogIn(t, "ada", nil)
	assert.Equal(t, "the subject and lifetime", [2]any{testbed.AccessTokenClaims(t, login.AccessToken)["sub"], login.ExpiresIn}, [2]any{"ada", 60})
	testbed.WantErrorPage(t, b.WantLoginStopped("bob"), 403, "Notes")

	t.Run("the block may be loaded first", func(t *testing.T) {
		b.Restart(config(`{"match":[{"path":["/mcp"]}],"handle":[` + block + `]},{"handle":[` + handler + `]}`))
		b.Want(t, 200, login.PingRequest())
		testbed.WantSuccess(t, testbed.Must(login.Client.Revoke(t.Context(), login.RefreshToken, nil)))
		b.Want(t, 401, login.PingRequest())
	})

	for _, tc := range []struct{ name, old, new, want string }{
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
			err := b.Caddy.Load(b.Config(config(`{"handle":[` + strings.Replace(handler, tc.old, tc.new, 1) + `]}`)))
			if err == nil || !strings.Contains(err.Error(), tc.want) {
				t.Errorf("got %v, want %q", err, tc.want)
			}
		})
	}
}
