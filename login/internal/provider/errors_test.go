package provider

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// fixedResponse stands in for a token endpoint.
type fixedResponse struct {
	status int
	body   string
}

func (a fixedResponse) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: a.status, Body: io.NopCloser(strings.NewReader(a.body))}, nil
}

func (a fixedResponse) refresh(ctx context.Context, grantedTo string) (Credential, error) {
	f := codeFlow{App: &App{ID: "app", Secret: "the-secret"}, client: &http.Client{Transport: a}, tokenURL: "https://id.example/token"}
	c := Credential{ClientID: grantedTo, RefreshToken: "rt-1"}
	_, err := f.refresh(ctx, &c)
	return c, err
}

func kindOf(err error) string {
	for name, kind := range map[string]error{"dead": ErrInvalidGrant, "app": ErrAppRefused, "unclear": ErrUnclearResponse, "bad": ErrBadResponse} {
		if errors.Is(err, kind) {
			return name
		}
	}
	if err == nil {
		return "tokens"
	}
	return "later"
}

func oauthError(code, description string) string {
	return `{"error":"` + code + `","error_description":"` + description + `"}`
}

func TestRefreshResponsesAreClassified(t *testing.T) {
	for _, c := range []struct {
		name   string
		status int
		body   string
		want   string
	}{
		{"RFC 6749", 400, oauthError("invalid_grant", "the token rt-1 is dead"), "dead"},
		{"GitHub", 200, oauthError("bad_refresh_token", ""), "dead"},
		{"GitHub, as a form", 200, "error=bad_refresh_token", "dead"},
		{"Auth0", 403, oauthError("invalid_grant", "Unknown or invalid refresh token."), "dead"},
		{"Dex", 400, oauthError("invalid_request", "Refresh token is invalid or has already been claimed by another client."), "dead"},
		{"Zitadel", 400, oauthError("invalid_request", "Errors.OIDCSession.RefreshTokenInvalid"), "dead"},
		{"LemonLDAP::NG", 400, `{"error":"invalid_request"}`, "dead"},
		{"Gitea, for an expired token", 400, oauthError("unauthorized_client", "unable to parse refresh token"), "dead"},
		{"Gitea, for a used token", 400, oauthError("unauthorized_client", "token was already used"), "dead"},
		{"unauthorized_client with no description", 400, `{"error":"unauthorized_client"}`, "dead"},
		{"a code of the provider's own", 400, oauthError("expired_token", ""), "dead"},
		{"a 401 about the token", 401, oauthError("token_inactive", "Token is inactive because it is malformed, expired or otherwise invalid."), "dead"},
		{"a user who is no longer assigned", 400, oauthError("access_denied", "User is not assigned to the client application."), "dead"},
		{"a message about the refresh token", 400, `{"status":400,"message":"Invalid refresh token"}`, "dead"},
		{"the same with status 401", 401, `{"message":"Invalid refresh token"}`, "dead"},
		{"invalid_grant with an unusual status", 422, oauthError("invalid_grant", ""), "dead"},
		{"invalid_grant in capitals", 401, oauthError("INVALID_GRANT", ""), "dead"},
		{"a user who revoked the app", 400, oauthError("invalid_request", "The user has revoked this application"), "dead"},
		{"Pocket ID, for a dead token", 400, `{"error":"Refresh token is invalid or expired"}`, "dead"},
		{"Pocket ID, for a disabled user", 403, `{"error":"User account is disabled"}`, "dead"},

		{"a wrong secret", 401, oauthError("invalid_client", "not the-secret"), "app"},
		{"a wrong secret at Cognito", 400, `{"error":"invalid_client"}`, "app"},
		{"a wrong secret at GitHub", 200, oauthError("incorrect_client_credentials", ""), "app"},
		{"a wrong secret at Auth0", 401, oauthError("access_denied", "Unauthorized"), "app"},
		{"a wrong secret at Keycloak", 401, oauthError("unauthorized_client", "Invalid client or Invalid client credentials"), "app"},
		{"a wrong secret at an older Keycloak", 400, oauthError("unauthorized_client", "Invalid client secret"), "app"},
		{"a deleted app at Entra", 400, oauthError("unauthorized_client", "AADSTS700016: Application with identifier 'a' was not found in the directory"), "app"},
		{"a deleted tenant at Entra", 400, oauthError("invalid_request", "AADSTS90002: Tenant 't' not found."), "app"},
		{"an app without the grant", 400, oauthError("unauthorized_client", "The client is not authorized to use the provided grant type."), "app"},
		{"the same at Auth0", 403, oauthError("unauthorized_client", "Grant type 'refresh_token' not allowed for the client."), "app"},
		{"a 401 that says no more", 401, `{"error":"unauthorized_client"}`, "app"},
		{"a blocked address", 403, oauthError("access_denied", "Your IP address is blocked"), "app"},
		{"a firewall's page", 403, "<html>error=invalid_grant&</html>", "app"},
		{"a gateway's JSON", 403, `{"message":"Missing Authentication Token"}`, "app"},
		{"a gateway's error", 403, `{"error":"Forbidden"}`, "app"},
		{"a gateway that refuses Caddy's name", 403, `{"error":"Forbidden","message":"User-Agent is blocked"}`, "app"},
		{"a wrong secret at Pocket ID", 400, `{"error":"Invalid client secret"}`, "app"},
		{"no secret at Pocket ID", 400, `{"error":"Client id or secret not provided"}`, "app"},
		{"an unknown app at Kanidm", 400, `{"error":"invalid_client_id"}`, "app"},
		{"an unknown app at Okta", 400, `{"errorCode":"invalid_client","errorSummary":"Invalid value for 'client_id' parameter."}`, "app"},
		{"a disabled realm at Keycloak", 403, oauthError("access_denied", "Realm not enabled"), "app"},

		{"a rate limit", 429, oauthError("invalid_grant", ""), "later"},
		{"a rate limit with status 400", 400, oauthError("invalid_request", "Rate limit exceeded"), "later"},
		{"temporarily_unavailable", 400, oauthError("temporarily_unavailable", ""), "later"},
		{"an outage", 503, oauthError("invalid_grant", ""), "later"},
		{"a page with status 500", 500, "<html></html>", "later"},
		{"a page with status 400", 400, "<html></html>", "later"},
		{"a moved endpoint", 404, oauthError("not_found", ""), "later"},

		{"Dex, when its upstream refuses the user", 500, `{"error":"invalid_request"}`, "unclear"},
		{"invalid_grant with status 500", 500, oauthError("invalid_grant", ""), "unclear"},
		{"a 400 that says nothing", 400, "", "unclear"},
		{"a reason phrase", 400, `{"status":400,"error":"Bad Request"}`, "unclear"},
		{"Google's internal failure", 400, `{"error":"internal_failure"}`, "unclear"},
		{"Pocket ID, for a user outside the app's groups", 403, `{"error":"You're not allowed to access this service"}`, "unclear"},

		{"a page with status 200", 200, "<html></html>", "bad"},
		{"an empty success", 200, "{}", "bad"},
		{"only an ID token", 200, `{"id_token":"x"}`, "tokens"},
		{"a null error", 200, `{"access_token":"a","error":null,"expires_in":"60"}`, "tokens"},
	} {
		_, err := fixedResponse{c.status, c.body}.refresh(t.Context(), "app")
		if got := kindOf(err); got != c.want {
			t.Errorf("%s: got %s (%v), want %s", c.name, got, err, c.want)
		}
		if err != nil && (strings.Contains(err.Error(), "rt-1") || strings.Contains(err.Error(), "the-secret")) {
			t.Errorf("%s: the error repeats a secret: %v", c.name, err)
		}
	}
}

func TestNewAppInvalidatesGrantsButMistypedClientIDDoesNot(t *testing.T) {
	for answer, want := range map[fixedResponse]string{
		{401, oauthError("unauthorized_client", "Unauthorized")}:                                 "dead",
		{401, oauthError("unauthorized_client", "Invalid client or Invalid client credentials")}: "app",
		{400, oauthError("unauthorized_client", "")}:                                             "app",
		{400, oauthError("unauthorized_client", "unable to parse refresh token")}:                "dead",
		{400, oauthError("invalid_request", "Refresh token was issued to another client_id")}:    "dead",
		{401, oauthError("invalid_client", "")}:                                                  "app",
	} {
		if _, err := answer.refresh(t.Context(), "the-old-app"); kindOf(err) != want {
			t.Errorf("%v: got %s, want %s", answer, kindOf(err), want)
		}
	}
}

func TestAuthorizationCodeDoesNotAffectClassification(t *testing.T) {
	answer := fixedResponse{403, oauthError("invalid_grant", "Invalid authorization code")}
	f := codeFlow{App: &App{ID: "app"}, client: &http.Client{Transport: answer}, tokenURL: "https://id.example/token"}
	for _, code := range []string{"junk", "_", "invalid_grant"} {
		if _, err := f.requestTokens(t.Context(), url.Values{"code": {code}}); kindOf(err) != "dead" {
			t.Errorf("the code %q: got %s (%v)", code, kindOf(err), err)
		}
	}
}

func TestOrganizationNameDoesNotAffectClassificationOf403(t *testing.T) {
	for _, org := range []string{"acme", "samlabs", "scope-ai", "abuse-ch"} {
		message := "Although you appear to have the correct authorization credentials, the `" + org + "` organization has an IP allow list enabled"
		client := &http.Client{Transport: fixedResponse{403, `{"message":"` + message + `"}`}}
		p := gitHub{codeFlow: codeFlow{client: client}, apiURL: "https://api.example"}
		answer, err := p.callAPI(t.Context(), "token", "/user/memberships/orgs/"+org)
		if err != nil || answer.forbidden.isAboutUser() {
			t.Errorf("%s: got %+v, %v", org, answer.forbidden, err)
		}
	}
}

func TestRotatedRefreshTokenIsSavedFromAnInvalidResponse(t *testing.T) {
	c, err := fixedResponse{200, `{"access_token":"a b","refresh_token":"rt-2"}`}.refresh(t.Context(), "app")
	if kindOf(err) != "bad" || c.RefreshToken != "rt-2" {
		t.Errorf("got %q, %v", c.RefreshToken, err)
	}
}

func TestOnlyUnrequestedScopesAreExtra(t *testing.T) {
	for _, c := range []struct {
		granted, requested string
		want               bool
	}{
		{"", "openid", false},
		{"openid https://www.googleapis.com/auth/userinfo.email", "openid email", false},
		{"Files.Read profile", "https://graph.microsoft.com/files.read", false},
		{"Files.Read Mail.Read", "https://graph.microsoft.com/.default", false},
		{"read:org,user:email", "user:email read:org", false},
		{"Files.Read Files.ReadWrite", "Files.Read", true},
		{"repo,user:email", "user:email", true},
	} {
		if got := hasExtraScopes(c.granted, strings.Fields(c.requested)); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func FuzzTokenResponseGivesUsableTokensOrAnError(f *testing.F) {
	f.Add(200, `{"access_token":"a","refresh_token":"b","expires_in":1e400}`)
	f.Add(400, "error=invalid_grant&error_description=rt-1")
	f.Fuzz(func(t *testing.T, status int, body string) {
		c, err := fixedResponse{status, body}.refresh(t.Context(), "app")
		if c.RefreshToken == "" || err == nil && (status/100 != 2 || strings.ContainsAny(c.AccessToken, " \r\n")) {
			t.Fatalf("%+v", c)
		}
		if kindOf(err) == "dead" && (status >= 500 || status == http.StatusTooManyRequests) {
			t.Fatalf("status %d ends logins", status)
		}
	})
}
