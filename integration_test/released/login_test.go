package released

import (
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// The tests of mcp_login record names and types. They leave out all text that is worded for people.

func TestReleasedLoginMetadataRemains(t *testing.T) {
	t.Parallel()
	b := newFixedURLLoginBed(t)
	b.startCaddy("allow anyone\nscope notes:write", "")

	var observed observations
	metadata := b.Want(t, 200, testbed.Request{Method: "GET", Path: "/.well-known/oauth-authorization-server"})
	document := decodeJSON(t, metadata.Body).(map[string]any)
	allFields := slices.Collect(maps.Keys(document))
	observed.addJSONShape(t, "the metadata", metadata.Body, allFields...)
	observed.addHeaders("the metadata", metadata.Header)

	keys := b.Want(t, 200, testbed.Request{Method: "GET", Path: "/oauth/jwks"})
	observed.addJSONShape(t, "the keys", keys.Body, "kty", "crv", "alg", "use")

	observed.checkSince(t, firstReleaseWithLogin, "login-metadata.txt")
}

func TestReleasedLoginResponsesRemain(t *testing.T) {
	t.Parallel()
	b := newFixedURLLoginBed(t)
	b.startCaddy("allow email ada@example.com\nscope notes:write", "upstream_token provider")
	ctx := t.Context()

	// Each of these three functions sends a request, and adds the response to the observations.
	var observed observations
	register := func(label string, client *loginclient.Client, changes map[string]any) {
		response := testbed.Must(client.Register(ctx, changes))
		observed.addOAuthResponse(t, label, response)
	}
	redeem := func(label string, client *loginclient.Client, flow *loginclient.Flow, changes url.Values) *loginclient.Response {
		response := testbed.Must(client.RedeemCode(ctx, flow, changes))
		observed.addOAuthResponse(t, label, response)
		return response
	}
	refresh := func(label string, client *loginclient.Client, refreshToken string, changes url.Values) *loginclient.Response {
		response := testbed.Must(client.Refresh(ctx, refreshToken, changes))
		observed.addOAuthResponse(t, label, response)
		return response
	}

	// The registration endpoint.
	client := b.newOAuthClient()
	client.Scope = "mcp:use notes:write"
	register("registering a public client", client, nil)
	confidential := b.newOAuthClient()
	register("registering with a secret", confidential, map[string]any{"token_endpoint_auth_method": "client_secret_post"})
	unusableRedirect := map[string]any{"redirect_uris": []string{"javascript:0"}}
	register("registering with no usable redirect URI", b.newOAuthClient(), unusableRedirect)

	// The authorization endpoint.
	decliningBrowser := b.newBrowserFor("ada")
	decliningBrowser.Decision = "deny"
	observed.addAuthorization(t, "authorizing", client, b.newBrowserFor("ada"), nil)
	observed.addAuthorization(t, "declining", client, decliningBrowser, nil)
	observed.addAuthorization(t, "a user who is not allowed", client, b.newBrowserFor("eve"), nil)
	for label, changes := range map[string]url.Values{
		"authorizing without PKCE":             {"code_challenge": nil},
		"authorizing for a token":              {"response_type": {"token"}},
		"authorizing for another resource":     {"resource": {"https://other.example.com/mcp"}},
		"authorizing an unknown client":        {"client_id": {"made-up"}},
		"authorizing for another redirect URI": {"redirect_uri": {"http://127.0.0.1:7777/other"}},
	} {
		observed.addAuthorization(t, label, client, b.newBrowserFor("ada"), changes)
	}

	// The token endpoint.
	flow := testbed.Must(client.Authorize(ctx, b.newBrowserFor("ada"), nil))
	redeem("a wrong verifier", client, flow, url.Values{"code_verifier": {strings.Repeat("x", 43)}})
	tokens := redeem("redeeming", client, flow, nil)
	testbed.WantSuccess(t, tokens)
	tokens = refresh("refreshing", client, tokens.RefreshToken, nil)
	testbed.WantSuccess(t, tokens)
	refresh("a made-up refresh token", client, "made-up", nil)
	refresh("no refresh token", client, "", nil)
	refresh("another client's refresh token", confidential, tokens.RefreshToken, nil)
	refresh("a wrong client secret", confidential, tokens.RefreshToken, url.Values{"client_secret": {"wrong"}})
	refresh("another grant type", client, "", url.Values{"grant_type": {"client_credentials"}})

	// The access token, and what the upstream gets for it.
	observed.addAccessToken(t, tokens.AccessToken)
	b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})
	upstreamHeader := b.Upstream.LastRequest().Header
	for _, name := range []string{"X-Auth-Subject", "X-Auth-Issuer", "X-Auth-Scopes"} {
		observed.add("the upstream: %s is %s", name, upstreamHeader.Get(name))
	}
	observed.add("the upstream: X-Auth-Client-Id is the client's ID: %t", upstreamHeader.Get("X-Auth-Client-Id") == client.ID)
	providerToken := strings.TrimPrefix(upstreamHeader.Get("Authorization"), "Bearer ")
	owner, _ := b.Provider.AccessTokenOwner(providerToken)
	observed.add("the upstream: Authorization has the provider's token for %s", owner)

	// The revocation endpoint.
	revocation := testbed.Must(client.Revoke(ctx, tokens.RefreshToken, nil))
	observed.addOAuthResponse(t, "revoking", revocation)
	refresh("a revoked refresh token", client, tokens.RefreshToken, nil)
	refused := b.Do(testbed.Request{Token: tokens.AccessToken})
	observed.add("a revoked access token: status %d, reason %s", refused.Status, refused.Header.Get("Reason"))
	observed.addHeaders("a revoked access token", refused.Header)

	observed.checkSince(t, firstReleaseWithLogin, "login-answers.txt")
}

// addOAuthResponse adds the status, the body's shape and the headers of a response from the
// registration, token or revocation endpoint.
func (o *observations) addOAuthResponse(t *testing.T, label string, response *loginclient.Response) {
	t.Helper()
	o.add("%s: status %d", label, response.Status)
	o.addJSONShape(t, label, response.Body,
		"error", "token_type", "scope", "token_endpoint_auth_method", "grant_types", "response_types", "redirect_uris")
	o.add("%s: Cache-Control is %s", label, response.Header.Get("Cache-Control"))
	o.addHeaders(label, response.Header)
}

// addAuthorization takes browser through an authorization request with these changes to its
// parameters. It adds where the browser ends: at a page with a status, or at the client's redirect
// URI with parameters.
func (o *observations) addAuthorization(
	t *testing.T, label string, client *loginclient.Client, browser *loginclient.Browser, changes url.Values,
) {
	t.Helper()
	flow, err := client.Authorize(t.Context(), browser, changes)
	if page, stoppedAtPage := errors.AsType[*loginclient.Page](err); stoppedAtPage {
		o.add("%s: a page with status %d", label, page.Status)
		return
	}
	if err != nil {
		t.Fatalf("%s: %v", label, err)
	}
	o.addJSONShape(t, label, testbed.ToJSON(flow.AuthorizationResponse), "error", "iss")
}

// addAccessToken adds the shapes of an access token's JWT header and claims.
func (o *observations) addAccessToken(t *testing.T, accessToken string) {
	t.Helper()
	parsed, _, err := jwt.NewParser().ParseUnverified(accessToken, jwt.MapClaims{})
	if err != nil {
		t.Fatal(err)
	}
	o.addJSONShape(t, "the access token's header", testbed.ToJSON(parsed.Header), "alg", "typ")
	o.addJSONShape(t, "the access token", testbed.ToJSON(parsed.Claims), "iss", "sub", "aud", "scope", "email", "email_verified")
}
