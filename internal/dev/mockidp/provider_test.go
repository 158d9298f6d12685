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

const testRedirectURI, testCodeVerifier = "http://127.0.0.1/callback", "a-verifier"

func newProvider(s Shape) *Provider {
	return New(Config{Shape: s, URL: "http://127.0.0.1", RedirectURIs: []string{testRedirectURI}})
}

// authorize returns the query of the redirect, or the page as its "page".
func authorize(p *Provider, changes url.Values) url.Values {
	digest := sha256.Sum256([]byte(testCodeVerifier))
	query := url.Values{
		"response_type": {"code"}, "client_id": {p.ClientID}, "redirect_uri": {testRedirectURI}, "scope": {"openid"}, "state": {"s"}, "nonce": {"n"},
		"code_challenge": {base64.RawURLEncoding.EncodeToString(digest[:])}, "code_challenge_method": {"S256"}, "login_hint": {"alice"},
	}
	maps.Copy(query, changes)
	w := httptest.NewRecorder()
	p.ServeHTTP(w, httptest.NewRequest(http.MethodGet, p.profile.authorizePath+"?"+query.Encode(), nil))
	if w.Code != http.StatusFound {
		return url.Values{"page": {w.Body.String()}}
	}
	return must(url.Parse(w.Header().Get("Location"))).Query()
}

type tokenResponse struct {
	status  int
	Error   string `json:"error"`
	Access  string `json:"access_token"`
	Refresh string `json:"refresh_token"`
}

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

func codeForm(back url.Values) url.Values {
	return url.Values{"grant_type": {"authorization_code"}, "code": back["code"], "redirect_uri": {testRedirectURI}, "code_verifier": {testCodeVerifier}}
}

func TestASignInIsRefusedAsTheVendorRefusesIt(t *testing.T) {
	for _, c := range []struct {
		shape       Shape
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
		if got := authorize(newProvider(c.shape), url.Values{c.name: {c.value}}); got.Has("code") || !strings.Contains(got.Encode(), c.want) {
			t.Errorf("%s with this %s: got %v, want %s", c.shape, c.name, got, c.want)
		}
	}
}

func TestACodeIsRefusedAsTheVendorRefusesIt(t *testing.T) {
	for _, c := range []struct {
		shape        Shape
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
		p := newProvider(c.shape)
		if got := postToTokenEndpoint(p, c.accept, codeForm(authorize(p, nil)), url.Values{c.name: {"wrong"}}); got != c.want {
			t.Errorf("%s with a wrong %s: got %+v, want %+v", c.shape, c.name, got, c.want)
		}
	}
}

func TestGoogleGivesASecondRefreshTokenOnlyWithConsent(t *testing.T) {
	p := newProvider(Google)
	for n, c := range []struct {
		accessType, prompt string
		want               bool
	}{{"offline", "", true}, {"offline", "", false}, {"", "consent", false}, {"offline", "consent", true}} {
		got := postToTokenEndpoint(p, "", codeForm(authorize(p, url.Values{"access_type": {c.accessType}, "prompt": {c.prompt}})))
		if got.Access == "" || (got.Refresh != "") != c.want {
			t.Errorf("sign-in %d, %+v: got %+v", n+1, c, got)
		}
	}
}

func TestRefreshTokenReuseIsHandledAsTheVendorHandlesIt(t *testing.T) {
	for s, want := range map[Shape]struct{ taken, oldAccessLives, newAccessLives bool }{
		OIDC: {}, Okta: {}, GitHub: {newAccessLives: true}, Entra: {true, true, true},
	} {
		p := newProvider(s)
		first := postToTokenEndpoint(p, "application/json", codeForm(authorize(p, url.Values{"scope": {"openid offline_access"}})))
		refresh := url.Values{"grant_type": {"refresh_token"}, "refresh_token": {first.Refresh}}
		second, again := postToTokenEndpoint(p, "application/json", refresh), postToTokenEndpoint(p, "application/json", refresh)
		_, oldLives := p.Owner(first.Access)
		user, newLives := p.Owner(second.Access)
		if user != "alice" || p.Reuses() != 1 || (again.Error == "") != want.taken || oldLives != want.oldAccessLives || newLives != want.newAccessLives {
			t.Errorf("%s: the second use gave %+v; %q's old token lives: %t, the new: %t", s, again, user, oldLives, newLives)
		}
	}
}

func TestInvalidGrantErrorIsSetForEachUserAndCounted(t *testing.T) {
	p := newProvider(OIDC)
	p.Set(func(b *Behavior) { b.DeadGrant = ZitadelDeadGrant })
	p.SetDeadGrant("bob", GiteaDeadGrant)
	for user, want := range map[string]OAuthError{"alice": ZitadelDeadGrant, "bob": GiteaDeadGrant} {
		tokens := postToTokenEndpoint(p, "application/json", codeForm(authorize(p, url.Values{"login_hint": {user}, "scope": {"openid offline_access"}})))
		p.Withdraw(user)
		got := postToTokenEndpoint(p, "application/json", url.Values{"grant_type": {"refresh_token"}, "refresh_token": {tokens.Refresh}})
		if got.Error != want.Code || p.DeadGrantAnswers(want) != 1 {
			t.Errorf("%s: got %q, counted %d times, want %q once", user, got.Error, p.DeadGrantAnswers(want), want.Code)
		}
	}
}
