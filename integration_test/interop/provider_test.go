//go:build interop

package interop

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

const (
	clientRedirectURI = "http://127.0.0.1/callback" // never called: approve stops before it
	// credentialOptions are issuer options for the plugin's client at the provider.
	credentialOptions = "client_id {env.INTEROP_CLIENT_ID}\nclient_secret {env.INTEROP_CLIENT_SECRET}\n"
)

// providerSettings are those of interop/provider.ts.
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

// oidcProvider is a running oidc-provider.
type oidcProvider struct {
	*script
	url       string
	transport http.RoundTripper // of the test's own calls to it
}

// newBedWithProvider returns a bed, not yet started, whose $ISSUER is oidc-provider.
func newBedWithProvider(t *testing.T, settings providerSettings) (*testbed.Bed, *oidcProvider) {
	t.Helper()
	settings.TokenFormat = cmp.Or(settings.TokenFormat, "jwt")
	settings.ClientID = cmp.Or(settings.ClientID, "mcp-auth")
	settings.ClientSecret = cmp.Or(settings.ClientSecret, rand.Text())
	settings.AuthMethod = cmp.Or(settings.AuthMethod, "client_secret_basic")
	// Node closes idle connections, and net/http would not send a POST again on one that was closing.
	p := &oidcProvider{script: startScript(t, "provider.ts", settings), transport: &http.Transport{DisableKeepAlives: true}}
	p.url = sendCommand[string](p.script, "url", nil)

	b := testbed.New(t)
	b.Issuer = &testbed.Issuer{URL: p.url}
	b.Env = []string{"INTEROP_CLIENT_ID=" + settings.ClientID, "INTEROP_CLIENT_SECRET=" + settings.ClientSecret}
	return b, p
}

// issuedToken is an access token that the provider has issued.
type issuedToken struct {
	Token, Grant, Account, Audience, Scope string
}

// issuedTokens returns the tokens of one grant type, oldest first.
func (p *oidcProvider) issuedTokens(grant string) []issuedToken {
	p.t.Helper()
	var found []issuedToken
	for _, token := range sendCommand[[]issuedToken](p.script, "issued", nil) {
		if token.Grant == grant {
			found = append(found, token)
		}
	}
	return found
}

func (p *oidcProvider) loginCount() int { return len(p.issuedTokens("authorization_code")) }

// pluginRequests lists the route of each call by the plugin, and how it sent its secret.
func (p *oidcProvider) pluginRequests() string {
	return strings.Join(sendCommand[[]string](p.script, "pluginCalls", nil), ", ")
}

// rotateSigningKey replaces the signing key. From then on, no token is short-lived.
func (p *oidcProvider) rotateSigningKey() { sendCommand[any](p.script, "rotate", nil) }

// authorize plays a new browser from an authorization URL on, and returns the query of the redirect to the client.
func (p *oidcProvider) authorize(ctx context.Context, address string) (url.Values, error) {
	browser := &http.Client{
		Transport: p.transport, Jar: testbed.Must(cookiejar.New(nil)), Timeout: slowTimeout,
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			if len(via) > 10 || !strings.HasPrefix(next.URL.String(), p.url+"/") {
				return http.ErrUseLastResponse
			}
			return nil
		},
	}
	got := testbed.Send(browser, testbed.Must(http.NewRequestWithContext(ctx, http.MethodGet, address, nil)))
	back, err := url.Parse(got.Header.Get("Location"))
	if err != nil || !back.Query().Has("code") {
		return nil, fmt.Errorf("the login at %s ended with %d %s %.2000s", address, got.Status, got.Header.Get("Location"), got.Body)
	}
	return back.Query(), nil
}

// providerLogin is what a client holds after a login.
type providerLogin struct {
	ClientID     string `json:"client_id"`
	AccessToken  string `json:"access_token"`
	RefreshToken string `json:"refresh_token"`
}

// logIn registers a client and gets an account's tokens with mcp:use. Over TLS they are bound to the client's certificate.
func (p *oidcProvider) logIn(account, resource string) providerLogin {
	p.t.Helper()
	var login providerLogin
	p.post("/reg", "application/json", testbed.ToJSON(map[string]any{
		"redirect_uris": []string{clientRedirectURI}, "grant_types": []string{"authorization_code", "refresh_token"},
		"token_endpoint_auth_method": "none", "tls_client_certificate_bound_access_tokens": strings.HasPrefix(p.url, "https:"),
	}), &login)

	verifier := rand.Text() + rand.Text()
	challenge := sha256.Sum256([]byte(verifier))
	back, err := p.authorize(p.t.Context(), p.url+"/auth?"+url.Values{
		"response_type": {"code"}, "client_id": {login.ClientID}, "redirect_uri": {clientRedirectURI},
		"resource": {resource}, "scope": {"mcp:use"}, "login_hint": {account},
		"code_challenge": {base64.RawURLEncoding.EncodeToString(challenge[:])}, "code_challenge_method": {"S256"},
	}.Encode())
	if err != nil {
		p.t.Fatal(err)
	}
	p.postForm("/token", url.Values{
		"grant_type": {"authorization_code"}, "client_id": {login.ClientID}, "redirect_uri": {clientRedirectURI},
		"resource": {resource}, "code": {back.Get("code")}, "code_verifier": {verifier},
	}, &login)
	return login
}

func (p *oidcProvider) revokeAccessToken(login providerLogin) {
	p.t.Helper()
	p.postForm("/token/revocation", url.Values{"client_id": {login.ClientID}, "token": {login.AccessToken}}, nil)
}

func (p *oidcProvider) postForm(path string, form url.Values, reply any) {
	p.t.Helper()
	p.post(path, "application/x-www-form-urlencoded", form.Encode(), reply)
}

func (p *oidcProvider) post(path, contentType, body string, reply any) {
	p.t.Helper()
	req := testbed.Must(http.NewRequestWithContext(p.t.Context(), http.MethodPost, p.url+path, strings.NewReader(body)))
	req.Header.Set("Content-Type", contentType)
	got := testbed.Send(&http.Client{Transport: p.transport, Timeout: slowTimeout}, req)
	if got.Status/100 != 2 || reply != nil && json.Unmarshal([]byte(got.Body), reply) != nil {
		p.t.Fatalf("the provider answered %s with %d %s", path, got.Status, got.Body)
	}
}
