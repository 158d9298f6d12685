package devissuer

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
)

// hasStateAndIssuer reports whether an authorization response echoes the state that authorizePath
// sends, and names the issuer (RFC 9207).
func hasStateAndIssuer(response url.Values) bool {
	return response.Get("state") == "a b" && response.Get("iss") == testIssuer
}

func TestConsentPageShowsTheRequestEscaped(t *testing.T) {
	i := newIssuer(t, testIssuer)
	id := register(t, i, "none").ID
	page := serve(i, newRequest("GET", authorizePath(id, nil), "")).Body.String()
	for _, want := range []string{
		"&lt;b&gt;Notes", testResource, ">read<", ">write<", "development only", `value="allow"`, `value="deny"`,
	} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}

func TestOnlyARegisteredURIIsRedirectedTo(t *testing.T) {
	i := newIssuer(t, testIssuer)
	id := register(t, i, "none").ID
	for _, tc := range []struct {
		changes url.Values
		status  int
	}{
		{url.Values{"redirect_uri": {"http://127.0.0.1:1234/callback"}}, http.StatusSeeOther},
		{url.Values{"redirect_uri": {testRedirectURI + "/other"}}, http.StatusBadRequest},
		{url.Values{"redirect_uri": {"https://app.example.com/callback"}}, http.StatusBadRequest},
		{url.Values{"redirect_uri": nil}, http.StatusBadRequest},
		{url.Values{"client_id": {"unknown"}}, http.StatusBadRequest},
	} {
		if w := serve(i, newRequest("POST", authorizePath(id, tc.changes), "decision=allow")); w.Code != tc.status {
			t.Errorf("%v: got %d, want %d", tc.changes, w.Code, tc.status)
		}
	}
}

func TestAuthorizationErrorsAreRedirectedToTheClient(t *testing.T) {
	i := newIssuer(t, testIssuer)
	id := register(t, i, "none").ID
	for _, tc := range []struct {
		changes        url.Values
		decision, code string
	}{
		{nil, "deny", "access_denied"},
		{nil, "", "access_denied"},
		{url.Values{"response_type": {"token"}}, "allow", "unsupported_response_type"},
		{url.Values{"code_challenge": nil}, "allow", "invalid_request"},
		{url.Values{"code_challenge_method": {"plain"}}, "allow", "invalid_request"},
		{url.Values{"resource": nil}, "allow", "invalid_target"},
		{url.Values{"resource": {"/mcp"}}, "allow", "invalid_target"},
		{url.Values{"resource": {testResource + "#a"}}, "allow", "invalid_target"},
		{url.Values{"resource": {testResource, testResource + "2"}}, "allow", "invalid_target"},
	} {
		got := redirectQuery(t, serve(i, newRequest("POST", authorizePath(id, tc.changes), "decision="+tc.decision)))
		if got.Get("error") != tc.code || got.Has("code") || !hasStateAndIssuer(got) {
			t.Errorf("%v, %q: got %v, want %s with state and iss", tc.changes, tc.decision, got, tc.code)
		}
	}
}

func TestAnotherSiteCannotPressAllow(t *testing.T) {
	i := newIssuer(t, testIssuer)
	r := newRequest("POST", authorizePath(register(t, i, "none").ID, nil), "decision=allow")
	r.Header.Set("Sec-Fetch-Site", "cross-site")
	if w := serve(i, r); w.Code != http.StatusForbidden {
		t.Errorf("got %d, want 403", w.Code)
	}
}

func TestApproveReturnsTheRedirectOrTheRefusal(t *testing.T) {
	i := newIssuer(t, testIssuer)
	server := httptest.NewServer(i)
	defer server.Close()
	id := register(t, i, "none").ID

	redirect, err := Approve(t.Context(), server.URL+authorizePath(id, nil))
	if err != nil {
		t.Fatal(err)
	}
	query := redirect.Query()
	goesToClient := strings.HasPrefix(redirect.String(), testRedirectURI+"?")
	if !goesToClient || query.Get("code") == "" || !hasStateAndIssuer(query) {
		t.Errorf("got %s, want the redirect URI with code, state and iss", redirect)
	}

	for want, path := range map[string]string{
		"Unknown client": authorizePath("unknown", nil),
		"invalid_target": authorizePath(id, url.Values{"resource": nil}),
	} {
		if _, err := Approve(t.Context(), server.URL+path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
