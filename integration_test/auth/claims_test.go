package auth

import (
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestScopesImplyOthersTransitively(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, `scopes read
		scope_implies admin write
		scope_implies write read
		scope_implies read write`)
	requestWithScope := func(scope string) testbed.Request {
		return testbed.Request{Token: b.Token(object{"scope": scope})}
	}

	b.Want(t, 200, requestWithScope("admin"))
	assert.Equal(t, "scopes", upstreamHeader(b, "X-Auth-Scopes"), "admin write read")
	b.Want(t, 403, requestWithScope("other"))

	// An implication does not work in reverse.
	b.Reload(testbed.Site("", "scopes admin\nscope_implies admin write"))
	b.Want(t, 403, requestWithScope("write"))
}

func TestClaimLikeAppliesToBlocksRulesAndLists(t *testing.T) {
	t.Parallel()
	config := testbed.ReasonSite("", `claim_like email *@example.com *@*.example.com
		claim email_verified true
		policy {
			tool deploy claim_like groups ops-*
		}`)
	b := testbed.New(t).Start(config)
	configPath := b.WriteFile("Caddyfile", b.Config(config))

	for name, tc := range map[string]struct {
		claims object
		// status is the status of a call of the tool deploy.
		status int
		// lastStep and expected are the name and the "expected" text of explain's last step.
		lastStep, expected string
		// listedTools is empty if the request for the list is refused.
		listedTools string
	}{
		"a member": {
			claims:      object{"email": "A@Example.com", "email_verified": true, "groups": []string{"x", "ops-eu"}},
			status:      200,
			lastStep:    "scopes",
			expected:    "none",
			listedTools: `[{"name":"deploy"},{"name":"x"}]`,
		},
		"another group": {
			claims:      object{"email": "a@eu.example.com", "email_verified": true, "groups": []string{"dev-ops-eu"}},
			status:      403,
			lastStep:    "rule",
			expected:    "groups like ops-*",
			listedTools: `[{"name":"x"}]`,
		},
		"another domain": {
			claims:   object{"email": "a@badexample.com", "email_verified": true},
			status:   403,
			lastStep: "claim",
			expected: "email like *@example.com or *@*.example.com",
		},
		"no verified mail": {
			claims:   object{"email": "a@example.com"},
			status:   403,
			lastStep: "claim",
			expected: "email_verified: true",
		},
	} {
		t.Run(name, func(t *testing.T) {
			token := b.Token(tc.claims)
			b.Want(t, tc.status, testbed.Request{Token: token, Body: testbed.ToolCall("deploy")})

			explained, _ := b.RunExplain(t, configPath, token, "--tool", "deploy")
			lastStep := explained.Steps[len(explained.Steps)-1]
			assert.Equal(t, "explain's last step", lastStep.Name, tc.lastStep)
			assert.Equal(t, "what that step expected", lastStep.Expected, tc.expected)

			b.Upstream.SetHandler(testbed.RespondJSON(`{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"deploy"},{"name":"x"}]}}`))
			listRequest := testbed.Request{Token: token, Body: testbed.RPC("tools/list", "{}")}
			if tc.listedTools == "" {
				b.WantReason(t, 403, "wrong_claim", listRequest)
				return
			}
			list := b.Want(t, 200, listRequest)
			assert.Contains(t, "the list", list.Body, `"tools":`+tc.listedTools)
		})
	}

	// The config above gets no warning, but each of these likely mistakes does.
	assert.NotContains(t, "the log", b.Caddy.Log(), "claim_like")
	for option, warning := range map[string]string{
		"claim email *@example.com":                     "or use claim_like",
		"claim_like email *example.com":                 "has *example.com, which matches addresses at others' domains",
		"claim_like email *@example.*":                  "has *@example.*, which matches addresses at others' domains",
		"claim_like email *@*.com":                      "has *@*.com, which matches addresses at others' domains",
		"claim_like email .*@example.com":               "only * is special",
		"policy {\ntool x claim_like groups a* deny\n}": "deny is taken as a value",
	} {
		b.Reload(testbed.Site("", option))
		b.WantLog(`"level":"warn"`, warning)
	}
}

func TestSubjectClaimIdentifiesTheCallerOfJWTsAndOpaqueTokens(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	backChannel := b.ServeBackChannel("")
	config := testbed.ReasonSite(testbed.ClientCredentials+"introspection\nsubject_claim common_name", "")
	b.Start(config)
	configPath := b.WriteFile("Caddyfile", b.Config(config))

	for kind, issueToken := range map[string]func(name string, claims object) string{
		"jwt":    func(_ string, claims object) string { return b.Token(claims) },
		"opaque": func(name string, claims object) string { return backChannel.Activate(b, "opaque-"+name, claims).Token },
	} {
		t.Run(kind, func(t *testing.T) {
			serviceA := issueToken("a", object{"sub": "", "common_name": "service-a"})
			serviceB := issueToken("b", object{"sub": "", "common_name": "service-b"})
			withoutCommonName := issueToken("user", nil)

			sessionID := b.BeginSession(t, serviceA)
			assert.Equal(t, "the subject", upstreamHeader(b, "X-Auth-Subject"), "service-a")
			b.Want(t, 404, testbed.InSession("POST", serviceB, sessionID))
			b.WantReason(t, 401, "no_subject", testbed.Request{Token: withoutCommonName})

			explained, _ := b.RunExplain(t, configPath, serviceA)
			assert.Contains(t, "explain", testbed.ToJSON(explained), `"expected":"common_name","received":"service-a"`)
		})
	}
}

func TestIssuerOptionsAcceptAndRefuse(t *testing.T) {
	t.Parallel()
	key := testbed.NewSigner("ES256", "k")
	b := testbed.New(t)
	b.Issuer.Handle("/jwks", testbed.RespondJSON(testbed.KeySet(key.JWK)))
	b.Start(testbed.Site("", ""))

	for _, tc := range []struct {
		issuerOptions, blockOptions string
		header, claims              object
		status                      int
		reason, upstreamScopes      string
	}{
		// Scopes.
		{"", "scopes a b", nil, object{"scp": "a  b"}, 200, "ok", "a b"},
		{"", "scopes a b", nil, object{"scp": []string{"a", "b", "a"}}, 200, "ok", "a b"},
		{"", "scopes a", nil, object{"scopes": []any{"a", "b c", 1, "\n"}}, 200, "ok", "a"},
		{"", "scopes b", nil, object{"scope": "a", "scp": "b"}, 403, "insufficient_scope", ""},
		{"", "scopes a", nil, object{"scope": "A aa"}, 403, "insufficient_scope", ""},
		{
			issuerOptions:  "scope_claims scope realm.roles",
			blockOptions:   "scopes a b",
			claims:         object{"scope": "a", "realm": object{"roles": []string{"b"}}},
			status:         200,
			reason:         "ok",
			upstreamScopes: "a b",
		},
		{"scope_claims permissions", "scopes a", nil, object{"scope": "a"}, 403, "insufficient_scope", ""},
		{"scope_prefix api://x/", "scopes api://x/a", nil, object{"scp": "a api://x/b"}, 200, "ok", "api://x/a api://x/b"},
		{"scope_prefix api://x/", "scopes a", nil, object{"scp": "a"}, 403, "insufficient_scope", ""},

		// The audience.
		{"audience api://default", "", nil, object{"aud": "api://default"}, 200, "ok", ""},
		{"audience api://default", "", nil, nil, 200, "ok", ""},
		{"audience https://api.example.com", "", nil, object{"aud": "https://api.example.com/"}, 401, "wrong_audience", ""},
		{"audience_claim client_id\naudience client-1", "", nil, object{"aud": nil}, 200, "ok", ""},
		{"audience_claim client_id\naudience client-2", "", nil, nil, 401, "wrong_audience", ""},

		// The JWT's header.
		{"algorithms RS256 ES256", "", nil, nil, 200, "ok", ""},
		{"algorithms RS256", "", nil, nil, 401, "wrong_algorithm", ""},
		{"require_at_jwt", "", object{"typ": "at+jwt"}, nil, 200, "ok", ""},
		{"require_at_jwt", "", object{"typ": "JWT"}, nil, 401, "not_at_jwt", ""},
		{"require_at_jwt", "", nil, nil, 401, "not_at_jwt", ""},

		// Leeway.
		{"", "leeway 0s", nil, object{"exp": time.Now().Unix() - 1}, 401, "expired", ""},
		{"", "leeway 1h", nil, object{"exp": time.Now().Unix() - 600}, 200, "ok", ""},

		// Required claims.
		{"", "claim email_verified true\nclaim level 2 3", nil, object{"email_verified": true, "level": 3}, 200, "ok", ""},
		{"", "claim groups a\nclaim groups b", nil, object{"groups": []string{"a"}}, 403, "wrong_claim", ""},
		{
			blockOptions: "claim https://example.com/roles admin",
			claims:       object{"https://example.com/roles": []string{"admin"}},
			status:       200,
			reason:       "ok",
		},
		{
			blockOptions: "claim access.my.app.roles admin",
			claims:       object{"access": object{"my.app": object{"roles": []string{"admin"}}}},
			status:       200,
			reason:       "ok",
		},
		{"", "claim a.b yes", nil, object{"a.b": "no", "a": object{"b": "yes"}}, 403, "wrong_claim", ""},
		{"", "claim groups admins", nil, object{"groups": "admins staff"}, 403, "wrong_claim", ""},
	} {
		t.Run(tc.issuerOptions+" "+tc.blockOptions+" "+testbed.ToJSON(tc.claims), func(t *testing.T) {
			b.Reload(testbed.ReasonSite(tc.issuerOptions, tc.blockOptions))
			token := key.Sign(tc.header, b.Claims(tc.claims))

			b.WantReason(t, tc.status, tc.reason, testbed.Request{Token: token})

			if tc.status == 200 {
				assert.Equal(t, "scopes", upstreamHeader(b, "X-Auth-Scopes"), tc.upstreamScopes)
			}
		})
	}
}
