package released

import (
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestReleasedIssuersAdminAPIFieldsRemain(t *testing.T) {
	t.Parallel()
	// The first issuer has one usable key and one that is skipped. The second can't be fetched.
	b := testbed.New(t)
	usableKey := testbed.NewSigner("ES256", "one").JWK
	symmetricKey := map[string]any{"kty": "oct", "k": "c2VjcmV0"}
	b.Issuer.Handle("/jwks", testbed.RespondJSON(testbed.KeySet(usableKey, symmetricKey)))
	b.Start(testbed.Site("", "issuer $ISSUER/down"))

	var listing string
	testbed.Eventually(t, "both first fetches to end", func() bool {
		listing = testbed.Must(b.Caddy.Get("/mcp_auth/issuers"))
		return !strings.Contains(listing, `"loading"`)
	})

	withoutPorts := strings.ReplaceAll(listing, b.Issuer.URL, "$ISSUER")
	var observed observations
	observed.addJSONShape(t, "/mcp_auth/issuers", withoutPorts, "issuer", "state", "source", "key_ids")
	observed.check(t, "admin.txt")
}

func TestReleasedLoginAdminAPIAndCommandRemain(t *testing.T) {
	t.Parallel()
	b := newFixedURLLoginBed(t)
	b.startCaddy("allow anyone", "")
	for _, user := range []string{"ada", "bob", "cy", "di"} {
		b.Provider.SetBehavior(func(behavior *mockidp.Behavior) {
			// Google sends no preferred_username, but the list has a field for it.
			behavior.EditIDToken = func(claims mockidp.Claims) { claims["preferred_username"] = user }
		})
		client := b.newOAuthClient()
		client.Scope = "mcp:use"
		b.logIn(client, user)
	}

	var observed observations
	keysWithValues := []string{"issuer", "client_name", "resource", "scopes", "users", "logins", "all"}
	observeRequest := func(label, method, query string) {
		response := b.CallLoginsAPI(method, query)
		observed.add("%s: status %d", label, response.Status)
		observed.addJSONShape(t, label, response.Body, keysWithValues...)
	}
	observeCommand := func(args ...string) {
		label := "logins " + strings.Join(args, " ")
		result := b.RunLoginsCommand(append(args, "--json")...)
		observed.add("%s: exits %d", label, result.ExitCode)
		if result.ExitCode == 0 {
			observed.addJSONShape(t, label, result.Stdout, keysWithValues...)
		}
	}

	observeRequest("GET", "GET", "")
	observeRequest("GET with limit", "GET", "limit=1")
	firstPage := b.ListLogins(t, "limit=1")
	observeRequest("GET with after", "GET", "after="+url.QueryEscape(firstPage.Next))
	observeRequest("DELETE with no query", "DELETE", "")
	observeRequest("DELETE with subject", "DELETE", "subject="+b.Provider.Subject("ada"))
	observeRequest("DELETE with email and issuer", "DELETE", "email=bob@example.com&issuer="+loginIssuer)
	observeCommand("--issuer", loginIssuer)
	observeCommand("--revoke", "cy@example.com")
	observeCommand("--revoke", "nobody@example.com")
	observeCommand("--revoke", "di@example.com", "--revoke-all")
	observeCommand("--revoke-all")
	observeRequest("DELETE with all", "DELETE", "all=true")

	observed.checkSince(t, firstReleaseWithLogin, "login-admin.txt")
}
