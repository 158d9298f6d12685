//go:build interop

package interop

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

const (
	// clientRedirectURI is the redirect URI of the test's clients. Nothing listens there: the test's
	// browser stops at the redirect.
	clientRedirectURI = "http://127.0.0.1/callback"

	// credentialOptions are the issuer options with which the plugin authenticates to oidc-provider.
	// newBedWithProvider sets the two environment variables.
	credentialOptions = "client_id {env.INTEROP_CLIENT_ID}\nclient_secret {env.INTEROP_CLIENT_SECRET}\n"
)

// providerSettings are the settings of node/provider.ts, which describes each of them.
type providerSettings struct {
	TokenFormat        string      `json:"format"`
	ClientID           string      `json:"clientId"`
	ClientSecret       string      `json:"clientSecret"`
	AuthMethod         string      `json:"authMethod"`
	FirstTokenLifetime int         `json:"firstLifetime,omitempty"`
	AllowAnyScope      bool        `json:"anyScope,omitempty"`
	RequireDPoPNonce   bool        `json:"dpopNonces,omitempty"`
	TLS                *pemKeyPair `json:"tls,omitempty"`
}

// oidcProvider is a running oidc-provider, which acts as the issuer that mcp_auth trusts.
type oidcProvider struct {
	*script
	url string

	// transport carries the test's own requests to the provider.
	transport http.RoundTripper
}

// newBedWithProvider starts oidc-provider, and returns it with a bed whose $ISSUER it is. The bed's
// Caddy is not started. By default the provider issues JWTs, and the plugin authenticates to it with
// client_secret_basic.
func newBedWithProvider(t *testing.T, settings providerSettings) (*testbed.Bed, *oidcProvider) {
	t.Helper()
	settings.TokenFormat = cmp.Or(settings.TokenFormat, "jwt")
	settings.ClientID = cmp.Or(settings.ClientID, "mcp-auth")
	settings.ClientSecret = cmp.Or(settings.ClientSecret, rand.Text())
	settings.AuthMethod = cmp.Or(settings.AuthMethod, "client_secret_basic")
	provider := &oidcProvider{
		script: startScript(t, "provider.ts", settings),
		// Node closes idle connections, and net/http does not retry a POST on one that was closing.
		transport: &http.Transport{DisableKeepAlives: true},
	}
	provider.url = sendCommand[string](provider.script, "url", nil)

	b := testbed.New(t)
	b.Issuer = &testbed.Issuer{URL: provider.url}
	b.Env = []string{"INTEROP_CLIENT_ID=" + settings.ClientID, "INTEROP_CLIENT_SECRET=" + settings.ClientSecret}
	return b, provider
}

// issuedToken is the provider's record of an access token that it has issued.
type issuedToken struct {
	Token    string
	Grant    string
	Account  string
	Audience string
	Scope    string
}

// issuedTokens returns the access tokens that the provider has issued under one grant type, oldest
// first.
func (p *oidcProvider) issuedTokens(grantType string) []issuedToken {
	p.t.Helper()
	var found []issuedToken
	for _, token := range sendCommand[[]issuedToken](p.script, "issued", nil) {
		if token.Grant == grantType {
			found = append(found, token)
		}
	}
	return found
}

// firstToken returns the access token of the first login. There must have been a login.
func (p *oidcProvider) firstToken() issuedToken {
	return p.issuedTokens("authorization_code")[0]
}

// loginCount returns how many authorization codes clients have redeemed.
func (p *oidcProvider) loginCount() int {
	return len(p.issuedTokens("authorization_code"))
}

// refreshCount returns how many refreshes have succeeded.
func (p *oidcProvider) refreshCount() int {
	return len(p.issuedTokens("refresh_token"))
}

// pluginRequests lists the endpoint and the authentication method of each request that the plugin
// has sent with its credentials, such as "introspection client_secret_basic, token client_secret_basic".
func (p *oidcProvider) pluginRequests() string {
	requests := sendCommand[[]string](p.script, "pluginRequests", nil)
	return strings.Join(requests, ", ")
}

// rotateSigningKey replaces the provider's signing key, and withdraws the old key at once. From then
// on, FirstTokenLifetime no longer applies.
func (p *oidcProvider) rotateSigningKey() {
	sendCommand[any](p.script, "rotateSigningKey", nil)
}

// test implements browserUser.
func (p *oidcProvider) test() *testing.T { return p.t }

// authorize follows an authorization URL as a new browser would, and returns the query of the final
// redirect to the client. It returns an error if that query has no authorization code.
func (p *oidcProvider) authorize(ctx context.Context, authorizationURL string) (url.Values, error) {
	const maxRedirects = 10
	browser := &http.Client{
		Transport: p.transport,
		Jar:       testbed.Must(cookiejar.New(nil)),
		Timeout:   slowTimeout,
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			leavesProvider := !strings.HasPrefix(next.URL.String(), p.url+"/")
			if len(via) > maxRedirects || leavesProvider {
				return http.ErrUseLastResponse
			}
			return nil
		},
	}

	request := testbed.Must(http.NewRequestWithContext(ctx, http.MethodGet, authorizationURL, nil))
	response := testbed.Send(browser, request)
	location := response.Header.Get("Location")
	callback, err := url.Parse(location)
	if err != nil || !callback.Query().Has("code") {
		return nil, fmt.Errorf("the login at %s ended with %d %s %.2000s", authorizationURL, response.Status, location, response.Body)
	}
	return callback.Query(), nil
}

// providerLogin is what a client has after a login at the provider.
type providerLogin struct {
	ClientID     string `json:"client_id"`
	AccessToken  string `json:"access_token"`
	RefreshToken string `json:"refresh_token"`
}

// logIn registers a new public client, and gets tokens for account and resource with the scope
// mcp:use. If the provider uses TLS, the tokens are bound to the client certificate of p.transport.
func (p *oidcProvider) logIn(account, resource string) providerLogin {
	p.t.Helper()
	var login providerLogin
	clientMetadata := map[string]any{
		"redirect_uris":              []string{clientRedirectURI},
		"grant_types":                []string{"authorization_code", "refresh_token"},
		"token_endpoint_auth_method": "none",

		"tls_client_certificate_bound_access_tokens": strings.HasPrefix(p.url, "https:"),
	}
	p.post("/reg", "application/json", testbed.ToJSON(clientMetadata), &login)

	codeVerifier := rand.Text() + rand.Text()
	authorizationRequest := url.Values{
		"response_type":         {"code"},
		"client_id":             {login.ClientID},
		"redirect_uri":          {clientRedirectURI},
		"resource":              {resource},
		"scope":                 {"mcp:use"},
		"login_hint":            {account},
		"code_challenge":        {testbed.Base64SHA256(codeVerifier)},
		"code_challenge_method": {"S256"},
	}
	callbackQuery, err := p.authorize(p.t.Context(), p.url+"/auth?"+authorizationRequest.Encode())
	if err != nil {
		p.t.Fatal(err)
	}

	tokenRequest := url.Values{
		"grant_type":    {"authorization_code"},
		"client_id":     {login.ClientID},
		"redirect_uri":  {clientRedirectURI},
		"resource":      {resource},
		"code":          {callbackQuery.Get("code")},
		"code_verifier": {codeVerifier},
	}
	p.postForm("/token", tokenRequest, &login)
	return login
}

// revokeAccessToken revokes a login's access token at the provider's revocation endpoint (RFC 7009).
func (p *oidcProvider) revokeAccessToken(login providerLogin) {
	p.t.Helper()
	form := url.Values{"client_id": {login.ClientID}, "token": {login.AccessToken}}
	p.postForm("/token/revocation", form, nil)
}

// postForm is like post, with a form as the body.
func (p *oidcProvider) postForm(path string, form url.Values, result any) {
	p.t.Helper()
	p.post(path, "application/x-www-form-urlencoded", form.Encode(), result)
}

// post sends a request to the provider, and fails the test unless the status is 2xx. It decodes the
// JSON response into result, unless result is nil.
func (p *oidcProvider) post(path, contentType, body string, result any) {
	p.t.Helper()
	request := testbed.Must(http.NewRequestWithContext(p.t.Context(), http.MethodPost, p.url+path, strings.NewReader(body)))
	request.Header.Set("Content-Type", contentType)
	client := &http.Client{Transport: p.transport, Timeout: slowTimeout}

	response := testbed.Send(client, request)
	succeeded := response.Status/100 == 2
	if succeeded && result != nil {
		succeeded = json.Unmarshal([]byte(response.Body), result) == nil
	}
	if !succeeded {
		p.t.Fatalf("the provider responded to %s with %d %s", path, response.Status, response.Body)
	}
}

// issuedJWT is a JWT access token that the provider has issued, with its claims parsed.
type issuedJWT struct {
	jwt.RegisteredClaims
	raw       string
	grantType string
	keyID     string
}

// parseIssuedJWT parses a token without verifying it. It fails the test if the token is not a JWT.
func parseIssuedJWT(t *testing.T, issued issuedToken) issuedJWT {
	t.Helper()
	token := issuedJWT{raw: issued.Token, grantType: issued.Grant}
	parsed, _, err := jwt.NewParser().ParseUnverified(issued.Token, &token.RegisteredClaims)
	if err != nil {
		t.Fatal(err)
	}
	token.keyID = fmt.Sprint(parsed.Header["kid"])
	return token
}

func (j issuedJWT) hasExpired() bool {
	return time.Now().After(j.ExpiresAt.Time)
}
