package provider

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

func parseClaims(text string) Claims {
	members, _ := token.ParseClaims([]byte(text))
	return userClaims(members)
}

func TestEmailIsTrustedOnlyWithItsOwnEmailVerified(t *testing.T) {
	for _, c := range []struct{ idToken, userinfo, want string }{
		{`{"email":"A@x.example","email_verified":true}`, `{}`, "a@x.example"},
		{`{"email":"a@x.example"}`, `{"email":"a@x.example","email_verified":"true"}`, "a@x.example"},
		{`{"email":"a@x.example","email_verified":true}`, `{"email":"A@x.example"}`, "a@x.example"},
		{`{"email":"a@x.example","email_verified":true}`, `{"email":"b@x.example"}`, ""},
		{`{"email":"a@x.example","email_verified":true}`, `{"email":"a@x.example","email_verified":false}`, ""},
		{`{"email":"a@x.example"}`, `{"email_verified":true}`, ""},
		{`{"email":"a@x.example","email_verified":"false"}`, `{}`, ""},
		{`{"email":["a@x.example"],"email_verified":true}`, `{}`, ""},
	} {
		claims := parseClaims(c.idToken)
		claims.merge(parseClaims(c.userinfo))
		if got := claims.Trusted(false).Get("email").String(); got != c.want {
			t.Errorf("%s and %s give %q", c.idToken, c.userinfo, got)
		}
	}
}

func TestGitHubAPIURLFollowsFromTheBaseURL(t *testing.T) {
	for address, want := range map[string]string{
		GitHubURL: "https://api.github.com", "https://acme.ghe.com": "https://api.acme.ghe.com", "https://git.example.com/": "https://git.example.com/api/v3",
	} {
		if got := NewGitHub(App{}, address, new(http.Client), nil).(*gitHub).apiURL; got != want {
			t.Errorf("%s: got %s", address, got)
		}
	}
}

func FuzzClaimsGiveASubjectOrAnError(f *testing.F) {
	f.Add(`{"sub":7,"email":"a@b","email_verified":true}`, `{"sub":"x","a":{"b":[1]}}`)
	f.Fuzz(func(t *testing.T, idToken, userinfo string) {
		claims := parseClaims(idToken)
		claims.merge(parseClaims(userinfo))
		var account Account
		if err := (&App{SubjectClaim: "sub"}).setClaims(&account, claims, nil); (err == nil) != (account.Subject != "") || len(account.Subject) > maxSubjectSize {
			t.Fatalf("%q, %v", account.Subject, err)
		}
	})
}

// bodiesByPath stands in for the network. It has a body for the end of each path.
type bodiesByPath map[string]string

func (a bodiesByPath) RoundTrip(r *http.Request) (*http.Response, error) {
	body := a[r.URL.Path[strings.LastIndex(r.URL.Path, "/"):]]
	return &http.Response{StatusCode: 200, Header: http.Header{"Content-Type": {"application/json"}}, Body: io.NopCloser(strings.NewReader(body))}, nil
}

func FuzzGitHubReportsOnlyActiveMemberships(f *testing.F) {
	f.Add("code=c", `{"access_token":"t","expires_in":1}`, `{"id":1,"login":"a"}`, `[{"primary":true,"verified":true,"email":"a@b"}]`, `{"state":"active"}`)
	f.Add("code=c&iss=x", `{"error":"bad_verification_code"}`, `[]`, `{}`, `{"state":"pending"}`)
	f.Fuzz(func(t *testing.T, query, tokens, user, emails, membership string) {
		callback, err := oauth.ParseParams(query)
		if err != nil {
			return
		}
		client := &http.Client{Timeout: time.Minute, Transport: bodiesByPath{"/access_token": tokens, "/user": user, "/emails": emails, "/acme": membership}}
		account, err := NewGitHub(App{SubjectClaim: "sub"}, "https://git.example", client, []string{"acme"}).SignIn(t.Context(), Attempt{}, callback)
		members, _ := token.ParseClaims([]byte(membership))
		if err == nil && (account.Subject == "" || !token.FitsInHeader(account.Credential.AccessToken) ||
			account.Claims.Trusted(false).Has("org", []string{"acme"}) != (members.FirstString("state") == "active" && slices.Contains(memberRoles, members.FirstString("role")))) {
			t.Fatalf("%+v", account)
		}
	})
}
