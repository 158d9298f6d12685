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

// fixedResponse is an http.RoundTripper that gives the same response to every request.
type fixedResponse struct {
	status int
	body   string
}

func (r fixedResponse) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: r.status, Body: io.NopCloser(strings.NewReader(r.body))}, nil
}

// refresh has the app "app" refresh a credential that was issued to the client ID grantedTo, at a
// token endpoint that gives this response. It returns the credential as the refresh left it.
func (r fixedResponse) refresh(ctx context.Context, grantedTo string) (Credential, error) {
	flow := codeFlow{
		App:      &App{ID: "app", Secret: "the-secret"},
		client:   &http.Client{Transport: r},
		tokenURL: "https://id.example/token",
	}
	credential := Credential{ClientID: grantedTo, RefreshToken: "rt-1"}
	_, err := flow.refresh(ctx, &credential)
	return credential, err
}

// These are the results of kindOf.
const (
	kindSuccess      = "success"
	kindInvalidGrant = "invalid grant"
	kindAppRefused   = "app refused"
	kindUnclear      = "unclear response"
	kindBadResponse  = "bad response"
	kindUnavailable  = "unavailable"
)

// kindOf names the kind of a token request's error, so that tests can compare and print it.
func kindOf(err error) string {
	switch {
	case err == nil:
		return kindSuccess
	case errors.Is(err, ErrInvalidGrant):
		return kindInvalidGrant
	case errors.Is(err, ErrAppRefused):
		return kindAppRefused
	case errors.Is(err, ErrUnclearResponse):
		return kindUnclear
	case errors.Is(err, ErrBadResponse):
		return kindBadResponse
	}
	return kindUnavailable
}

// oauthError returns the JSON body of an OAuth error response.
func oauthError(code, description string) string {
	return `{"error":"` + code + `","error_description":"` + description + `"}`
}

func TestRefreshResponsesAreClassified(t *testing.T) {
	for _, tc := range []struct {
		name   string
		status int
		body   string
		want   string
	}{
		{"RFC 6749", 400, oauthError("invalid_grant", "the token rt-1 is dead"), kindInvalidGrant},
		{"GitHub", 200, oauthError("bad_refresh_token", ""), kindInvalidGrant},
		{"GitHub, as a form", 200, "error=bad_refresh_token", kindInvalidGrant},
		{"Auth0", 403, oauthError("invalid_grant", "Unknown or invalid refresh token."), kindInvalidGrant},
		{
			"Dex", 400,
			oauthError("invalid_request", "Refresh token is invalid or has already been claimed by another client."),
			kindInvalidGrant,
		},
		{"Zitadel", 400, oauthError("invalid_request", "Errors.OIDCSession.RefreshTokenInvalid"), kindInvalidGrant},
		{"LemonLDAP::NG", 400, `{"error":"invalid_request"}`, kindInvalidGrant},
		{"Gitea, for an expired token", 400, oauthError("unauthorized_client", "unable to parse refresh token"), kindInvalidGrant},
		{"Gitea, for a used token", 400, oauthError("unauthorized_client", "token was already used"), kindInvalidGrant},
		{"unauthorized_client with no description", 400, `{"error":"unauthorized_client"}`, kindInvalidGrant},
		{"a code of the provider's own", 400, oauthError("expired_token", ""), kindInvalidGrant},
		{
			"a 401 about the token", 401,
			oauthError("token_inactive", "Token is inactive because it is malformed, expired or otherwise invalid."),
			kindInvalidGrant,
		},
		{
			"a user who is no longer assigned", 400,
			oauthError("access_denied", "User is not assigned to the client application."),
			kindInvalidGrant,
		},
		{"a message about the refresh token", 400, `{"status":400,"message":"Invalid refresh token"}`, kindInvalidGrant},
		{"the same with status 401", 401, `{"message":"Invalid refresh token"}`, kindInvalidGrant},
		{"invalid_grant with an unusual status", 422, oauthError("invalid_grant", ""), kindInvalidGrant},
		{"invalid_grant in capitals", 401, oauthError("INVALID_GRANT", ""), kindInvalidGrant},
		{
			"a user who revoked the app", 400,
			oauthError("invalid_request", "The user has revoked this application"),
			kindInvalidGrant,
		},
		{"Pocket ID, for an invalid token", 400, `{"error":"Refresh token is invalid or expired"}`, kindInvalidGrant},
		{"Pocket ID, for a disabled user", 403, `{"error":"User account is disabled"}`, kindInvalidGrant},

		{"a wrong secret", 401, oauthError("invalid_client", "not the-secret"), kindAppRefused},
		{"a wrong secret at Cognito", 400, `{"error":"invalid_client"}`, kindAppRefused},
		{"a wrong secret at GitHub", 200, oauthError("incorrect_client_credentials", ""), kindAppRefused},
		{"a wrong secret at Auth0", 401, oauthError("access_denied", "Unauthorized"), kindAppRefused},
		{
			"a wrong secret at Keycloak", 401,
			oauthError("unauthorized_client", "Invalid client or Invalid client credentials"),
			kindAppRefused,
		},
		{"a wrong secret at an older Keycloak", 400, oauthError("unauthorized_client", "Invalid client secret"), kindAppRefused},
		{
			"a deleted app at Entra", 400,
			oauthError("unauthorized_client", "AADSTS700016: Application with identifier 'a' was not found in the directory"),
			kindAppRefused,
		},
		{"a deleted tenant at Entra", 400, oauthError("invalid_request", "AADSTS90002: Tenant 't' not found."), kindAppRefused},
		{
			"an app without the grant", 400,
			oauthError("unauthorized_client", "The client is not authorized to use the provided grant type."),
			kindAppRefused,
		},
		{
			"the same at Auth0", 403,
			oauthError("unauthorized_client", "Grant type 'refresh_token' not allowed for the client."),
			kindAppRefused,
		},
		{"a 401 that says no more", 401, `{"error":"unauthorized_client"}`, kindAppRefused},
		{"a blocked address", 403, oauthError("access_denied", "Your IP address is blocked"), kindAppRefused},
		{"a firewall's page", 403, "<html>error=invalid_grant&</html>", kindAppRefused},
		{"a gateway's JSON", 403, `{"message":"Missing Authentication Token"}`, kindAppRefused},
		{"a gateway's error", 403, `{"error":"Forbidden"}`, kindAppRefused},
		{"a gateway that refuses Caddy's name", 403, `{"error":"Forbidden","message":"User-Agent is blocked"}`, kindAppRefused},
		{"a wrong secret at Pocket ID", 400, `{"error":"Invalid client secret"}`, kindAppRefused},
		{"no secret at Pocket ID", 400, `{"error":"Client id or secret not provided"}`, kindAppRefused},
		{"an unknown app at Kanidm", 400, `{"error":"invalid_client_id"}`, kindAppRefused},
		{
			"an unknown app at Okta", 400,
			`{"errorCode":"invalid_client","errorSummary":"Invalid value for 'client_id' parameter."}`,
			kindAppRefused,
		},
		{"a disabled realm at Keycloak", 403, oauthError("access_denied", "Realm not enabled"), kindAppRefused},

		{"a rate limit", 429, oauthError("invalid_grant", ""), kindUnavailable},
		{"a rate limit with status 400", 400, oauthError("invalid_request", "Rate limit exceeded"), kindUnavailable},
		{"temporarily_unavailable", 400, oauthError("temporarily_unavailable", ""), kindUnavailable},
		{"an outage", 503, oauthError("invalid_grant", ""), kindUnavailable},
		{"a page with status 500", 500, "<html></html>", kindUnavailable},
		{"a page with status 400", 400, "<html></html>", kindUnavailable},
		{"a moved endpoint", 404, oauthError("not_found", ""), kindUnavailable},

		{"Dex, when its upstream refuses the user", 500, `{"error":"invalid_request"}`, kindUnclear},
		{"invalid_grant with status 500", 500, oauthError("invalid_grant", ""), kindUnclear},
		{"a 400 that says nothing", 400, "", kindUnclear},
		{"a reason phrase", 400, `{"status":400,"error":"Bad Request"}`, kindUnclear},
		{"Google's internal failure", 400, `{"error":"internal_failure"}`, kindUnclear},
		{
			"Pocket ID, for a user outside the app's groups", 403,
			`{"error":"You're not allowed to access this service"}`,
			kindUnclear,
		},

		{"a page with status 200", 200, "<html></html>", kindBadResponse},
		{"an empty success", 200, "{}", kindBadResponse},
		{"only an ID token", 200, `{"id_token":"x"}`, kindSuccess},
		{"a null error", 200, `{"access_token":"a","error":null,"expires_in":"60"}`, kindSuccess},
	} {
		_, err := fixedResponse{tc.status, tc.body}.refresh(t.Context(), "app")
		if got := kindOf(err); got != tc.want {
			t.Errorf("%s: got %s (%v), want %s", tc.name, got, err, tc.want)
		}
		if err != nil && (strings.Contains(err.Error(), "rt-1") || strings.Contains(err.Error(), "the-secret")) {
			t.Errorf("%s: the error repeats a secret: %v", tc.name, err)
		}
	}
}

func TestNewAppInvalidatesGrantsButMistypedClientIDDoesNot(t *testing.T) {
	for response, want := range map[fixedResponse]string{
		{401, oauthError("unauthorized_client", "Unauthorized")}:                                 kindInvalidGrant,
		{401, oauthError("unauthorized_client", "Invalid client or Invalid client credentials")}: kindAppRefused,
		{400, oauthError("unauthorized_client", "")}:                                             kindAppRefused,
		{400, oauthError("unauthorized_client", "unable to parse refresh token")}:                kindInvalidGrant,
		{400, oauthError("invalid_request", "Refresh token was issued to another client_id")}:    kindInvalidGrant,
		{401, oauthError("invalid_client", "")}:                                                  kindAppRefused,
	} {
		if _, err := response.refresh(t.Context(), "the-old-app"); kindOf(err) != want {
			t.Errorf("%v: got %s, want %s", response, kindOf(err), want)
		}
	}
}

// Anyone can choose the authorization code in a callback, and it is removed from the error's text as
// a secret. That must not change how the provider's response is classified.
func TestAuthorizationCodeDoesNotAffectClassification(t *testing.T) {
	response := fixedResponse{403, oauthError("invalid_grant", "Invalid authorization code")}
	flow := codeFlow{App: &App{ID: "app"}, client: &http.Client{Transport: response}, tokenURL: "https://id.example/token"}
	for _, code := range []string{"junk", "_", "invalid_grant"} {
		if _, err := flow.requestTokens(t.Context(), url.Values{"code": {code}}); kindOf(err) != kindInvalidGrant {
			t.Errorf("the code %q: got %s (%v)", code, kindOf(err), err)
		}
	}
}

func TestRotatedRefreshTokenIsSavedFromAnInvalidResponse(t *testing.T) {
	credential, err := fixedResponse{200, `{"access_token":"a b","refresh_token":"rt-2"}`}.refresh(t.Context(), "app")
	if kindOf(err) != kindBadResponse || credential.RefreshToken != "rt-2" {
		t.Errorf("got %q, %v", credential.RefreshToken, err)
	}
}

func TestOnlyUnrequestedScopesAreExtra(t *testing.T) {
	for _, tc := range []struct {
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
		if got := hasExtraScopes(tc.granted, strings.Fields(tc.requested)); got != tc.want {
			t.Errorf("%+v: got %v", tc, got)
		}
	}
}

func FuzzTokenResponseGivesUsableTokensOrAnError(f *testing.F) {
	f.Add(200, `{"access_token":"a","refresh_token":"b","expires_in":1e400}`)
	f.Add(400, "error=invalid_grant&error_description=rt-1")
	f.Fuzz(func(t *testing.T, status int, body string) {
		credential, err := fixedResponse{status, body}.refresh(t.Context(), "app")
		if credential.RefreshToken == "" {
			t.Fatalf("the refresh token was lost: %+v", credential)
		}
		if err == nil && (status/100 != 2 || strings.ContainsAny(credential.AccessToken, " \r\n")) {
			t.Fatalf("accepted status %d with %+v", status, credential)
		}
		if kindOf(err) == kindInvalidGrant && (status >= 500 || status == http.StatusTooManyRequests) {
			t.Fatalf("status %d ends logins", status)
		}
	})
}
