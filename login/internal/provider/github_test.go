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

func TestGitHubAPIURLFollowsFromTheBaseURL(t *testing.T) {
	for baseURL, want := range map[string]string{
		GitHubURL:                  "https://api.github.com",
		"https://acme.ghe.com":     "https://api.acme.ghe.com",
		"https://git.example.com/": "https://git.example.com/api/v3",
	} {
		if got := NewGitHub(App{}, baseURL, new(http.Client), nil).(*gitHub).apiURL; got != want {
			t.Errorf("%s: got %s", baseURL, got)
		}
	}
}

func TestOrganizationNameDoesNotAffectClassificationOf403(t *testing.T) {
	for _, org := range []string{"acme", "samlabs", "scope-ai", "abuse-ch"} {
		message := "Although you appear to have the correct authorization credentials, " +
			"the `" + org + "` organization has an IP allow list enabled"
		client := &http.Client{Transport: fixedResponse{status: 403, body: `{"message":"` + message + `"}`}}
		github := gitHub{codeFlow: codeFlow{client: client}, apiURL: "https://api.example"}

		result, err := github.callAPI(t.Context(), "token", "/user/memberships/orgs/"+org)
		if err != nil || result.forbidden.isAboutUser() {
			t.Errorf("%s: got %+v, %v", org, result.forbidden, err)
		}
	}
}

// bodiesByPath is an http.RoundTripper that responds with status 200, and with the JSON body that it
// has for the last segment of the request's path.
type bodiesByPath map[string]string

func (bodies bodiesByPath) RoundTrip(r *http.Request) (*http.Response, error) {
	lastSegment := r.URL.Path[strings.LastIndex(r.URL.Path, "/"):]
	return &http.Response{
		StatusCode: http.StatusOK,
		Header:     http.Header{"Content-Type": {"application/json"}},
		Body:       io.NopCloser(strings.NewReader(bodies[lastSegment])),
	}, nil
}

func FuzzGitHubReportsOnlyActiveMemberships(f *testing.F) {
	f.Add("code=c", `{"access_token":"t","expires_in":1}`, `{"id":1,"login":"a"}`,
		`[{"primary":true,"verified":true,"email":"a@b"}]`, `{"state":"active"}`)
	f.Add("code=c&iss=x", `{"error":"bad_verification_code"}`, `[]`, `{}`, `{"state":"pending"}`)
	f.Fuzz(func(t *testing.T, query, tokens, user, emails, membership string) {
		callback, err := oauth.ParseParams(query)
		if err != nil {
			return
		}
		client := &http.Client{
			Timeout:   time.Minute,
			Transport: bodiesByPath{"/access_token": tokens, "/user": user, "/emails": emails, "/acme": membership},
		}
		github := NewGitHub(App{SubjectClaim: "sub"}, "https://git.example", client, []string{"acme"})
		account, err := github.SignIn(t.Context(), Attempt{}, callback)
		if err != nil {
			return
		}

		if account.Subject == "" || !token.FitsInHeader(account.Credential.AccessToken) {
			t.Fatalf("the account has no subject or no usable access token: %+v", account)
		}
		fields, _ := token.ParseClaims([]byte(membership))
		wantMember := fields.FirstString("state") == "active" && slices.Contains(memberRoles, fields.FirstString("role"))
		if isMember := account.Claims.Trusted(false).Has("org", []string{"acme"}); isMember != wantMember {
			t.Fatalf("is a member: %v, want %v: %+v", isMember, wantMember, account)
		}
	})
}
