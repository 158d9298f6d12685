package mockidp

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
)

const (
	testRedirectURI  = "http://127.0.0.1/callback"
	testCodeVerifier = "a-verifier"
)

func newProvider(vendor Vendor) *Provider {
	return New(Config{Vendor: vendor, URL: "http://127.0.0.1", RedirectURIs: []string{testRedirectURI}})
}

// authorize sends a valid authorization request for alice, with changes applied, and returns the
// query of the redirect. If the provider shows a page instead, its text is returned under "page".
func authorize(p *Provider, changes url.Values) url.Values {
	digest := sha256.Sum256([]byte(testCodeVerifier))
	query := url.Values{
		"response_type":         {"code"},
		"client_id":             {p.ClientID},
		"redirect_uri":          {testRedirectURI},
		"scope":                 {"openid"},
		"state":                 {"s"},
		"nonce":                 {"n"},
		"code_challenge":        {base64.RawURLEncoding.EncodeToString(digest[:])},
		"code_challenge_method": {"S256"},
		"login_hint":            {"alice"},
	}
	maps.Copy(query, changes)

	w := httptest.NewRecorder()
	p.ServeHTTP(w, httptest.NewRequest(http.MethodGet, p.profile.authorizePath+"?"+query.Encode(), nil))
	if w.Code != http.StatusFound {
		return url.Values{"page": {w.Body.String()}}
	}
	return must(url.Parse(w.Header().Get("Location"))).Query()
}

// tokenResponse has the parts of a token endpoint's response that the tests check.
type tokenResponse struct {
	status       int
	Error        string `json:"error"`
	AccessToken  string `json:"access_token"`
	RefreshToken string `json:"refresh_token"`
}

// postToTokenEndpoint posts the client's credentials and forms, of which later ones override earlier
// ones. accept is the Accept header. A body that is not JSON is returned as the error "not JSON".
func postToTokenEndpoint(p *Provider, accept string, forms ...url.Values) (reply tokenResponse) {
	form := url.Values{"client_id": {p.ClientID}, "client_secret": {p.ClientSecret}}
	for _, more := range forms {
		maps.Copy(form, more)
	}

	r := httptest.NewRequest(http.MethodPost, p.profile.tokenPath, strings.NewReader(form.Encode()))
	r.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Accept": {accept}}
	w := httptest.NewRecorder()
	p.ServeHTTP(w, r)

	if json.Unmarshal(w.Body.Bytes(), &reply) != nil {
		reply.Error = "not JSON"
	}
	reply.status = w.Code
	return reply
}

// codeForm returns the token request that redeems the code in an authorization response.
func codeForm(authorizationResponse url.Values) url.Values {
	return url.Values{
		"grant_type":    {"authorization_code"},
		"code":          authorizationResponse["code"],
		"redirect_uri":  {testRedirectURI},
		"code_verifier": {testCodeVerifier},
	}
}

// refreshForm returns the token request that redeems a refresh token.
func refreshForm(refreshToken string) url.Values {
	return url.Values{"grant_type": {"refresh_token"}, "refresh_token": {refreshToken}}
}

func TestASignInIsRefusedAsTheVendorRefusesIt(t *testing.T) {
	for _, tc := range []struct {
		vendor      Vendor
		name, value string
		want        string
	}{
		{OIDC, "client_id", "other", "not+known"},
		{OIDC, "redirect_uri", testRedirectURI + "/other", "not+one+of"},
		{OIDC, "nonce", "", "nonce"},
		{GitHub, "code_challenge_method", "plain", "PKCE"},
		{Entra, "resource", "https://mcp.example.com", "AADSTS901002"},
		{Entra, "state", strings.Repeat("s", 1800), "AADSTS90015"},
		{Entra, "prompt", "consent", "AADSTS90094"},
		{Google, "scope", "openid offline_access", "invalid_scope"},
		{Cognito, "scope", "openid offline_access", "invalid_scope"},
	} {
		got := authorize(newProvider(tc.vendor), url.Values{tc.name: {tc.value}})
		if got.Has("code") || !strings.Contains(got.Encode(), tc.want) {
			t.Errorf("%s with this %s: got %v, want %s", tc.vendor, tc.name, got, tc.want)
		}
	}
}

func TestACodeIsRefusedAsTheVendorRefusesIt(t *testing.T) {
	for _, tc := range []struct {
		vendor       Vendor
		name, accept string
		want         tokenResponse
	}{
		{OIDC, "code_verifier", "", tokenResponse{status: 400, Error: "invalid_grant"}},
		{OIDC, "redirect_uri", "", tokenResponse{status: 400, Error: "invalid_grant"}},
		{Okta, "client_secret", "", tokenResponse{status: 401, Error: "invalid_client"}},
		{Cognito, "client_secret", "", tokenResponse{status: 400, Error: "invalid_client"}},
		{GitHub, "code", "application/json", tokenResponse{status: 200, Error: "bad_verification_code"}},
		{GitHub, "unknown", "*/*", tokenResponse{status: 200, Error: "not JSON"}},
	} {
		p := newProvider(tc.vendor)
		got := postToTokenEndpoint(p, tc.accept, codeForm(authorize(p, nil)), url.Values{tc.name: {"wrong"}})
		if got != tc.want {
			t.Errorf("%s with a wrong %s: got %+v, want %+v", tc.vendor, tc.name, got, tc.want)
		}
	}
}

func TestGoogleGivesASecondRefreshTokenOnlyWithConsent(t *testing.T) {
	p := newProvider(Google)
	// The cases are consecutive sign-ins of one user.
	for i, tc := range []struct {
		accessType, prompt string
		wantRefreshToken   bool
	}{
		{"offline", "", true},
		{"offline", "", false},
		{"", "consent", false},
		{"offline", "consent", true},
	} {
		redirect := authorize(p, url.Values{"access_type": {tc.accessType}, "prompt": {tc.prompt}})
		got := postToTokenEndpoint(p, "", codeForm(redirect))
		hasRefreshToken := got.RefreshToken != ""
		if got.AccessToken == "" || hasRefreshToken != tc.wantRefreshToken {
			t.Errorf("sign-in %d, %+v: got %+v", i+1, tc, got)
		}
	}
}

func TestRefreshTokenReuseIsHandledAsTheVendorHandlesIt(t *testing.T) {
	type outcome struct{ reuseAccepted, oldAccessTokenActive, newAccessTokenActive bool }
	for vendor, want := range map[Vendor]outcome{
		OIDC:   {},
		Okta:   {},
		GitHub: {newAccessTokenActive: true},
		Entra:  {reuseAccepted: true, oldAccessTokenActive: true, newAccessTokenActive: true},
	} {
		p := newProvider(vendor)
		redirect := authorize(p, url.Values{"scope": {"openid offline_access"}})
		first := postToTokenEndpoint(p, "application/json", codeForm(redirect))
		second := postToTokenEndpoint(p, "application/json", refreshForm(first.RefreshToken))
		reuse := postToTokenEndpoint(p, "application/json", refreshForm(first.RefreshToken))

		_, oldActive := p.AccessTokenOwner(first.AccessToken)
		user, newActive := p.AccessTokenOwner(second.AccessToken)
		got := outcome{
			reuseAccepted:        reuse.Error == "",
			oldAccessTokenActive: oldActive,
			newAccessTokenActive: newActive,
		}
		if user != "alice" || p.RefreshTokenReuses() != 1 || got != want {
			t.Errorf("%s: got %+v for %q after %d reuses, want %+v for alice after 1", vendor, got, user, p.RefreshTokenReuses(), want)
		}
	}
}

func TestInvalidGrantErrorIsSetForEachUserAndCounted(t *testing.T) {
	p := newProvider(OIDC)
	p.SetBehavior(func(b *Behavior) { b.InvalidGrantError = ZitadelInvalidGrant })
	p.SetInvalidGrantError("bob", GiteaInvalidGrant)
	for user, want := range map[string]OAuthError{"alice": ZitadelInvalidGrant, "bob": GiteaInvalidGrant} {
		redirect := authorize(p, url.Values{"login_hint": {user}, "scope": {"openid offline_access"}})
		tokens := postToTokenEndpoint(p, "application/json", codeForm(redirect))
		p.RevokeGrants(user)

		got := postToTokenEndpoint(p, "application/json", refreshForm(tokens.RefreshToken))
		if got.Error != want.Code || p.InvalidGrantCount(want) != 1 {
			t.Errorf("%s: got %q, counted %d times, want %q once", user, got.Error, p.InvalidGrantCount(want), want.Code)
		}
	}
}
