package mockidp

import (
	"net/http"
	"net/url"
	"time"
)

// Behavior has the settings that a test may change while a provider runs. Each vendor has its own
// defaults. The function fields are called from several goroutines, with no lock held.
type Behavior struct {
	// AutoUser is the user who is signed in without the sign-in page being shown. A login_hint in
	// the authorization request takes precedence.
	AutoUser string
	// DenySignIn makes every sign-in end with access_denied.
	DenySignIn bool

	// TokenLifetime is the lifetime of new access tokens. Zero means that they never expire. GitHub
	// then issues no refresh token, as it does for its older apps.
	TokenLifetime time.Duration
	// RotateRefreshTokens makes each refresh issue a new refresh token. Reusing the old one revokes the grant,
	// except that GitHub only refuses the request, and Entra accepts it.
	RotateRefreshTokens bool
	// MaxGrants limits each user's grants. A sign-in beyond the limit revokes the oldest grant.
	// Zero means no limit.
	MaxGrants int
	// NoRefreshToken leaves the refresh token out of the response to an authorization code.
	NoRefreshToken bool
	// NoIDTokenOnRefresh leaves the ID token out of the response to a refresh.
	NoIDTokenOnRefresh bool
	// RefreshDisabledUsers lets a disabled user's refresh succeed. The userinfo endpoint still
	// refuses that user.
	RefreshDisabledUsers bool
	// InvalidGrantError is sent instead of invalid_grant when a refresh token is refused because it is
	// unknown, replaced or revoked, or its user is disabled. It is ignored if its Code is empty.
	// GitHub uses only its Description.
	InvalidGrantError OAuthError
	// RefreshRevokesAccessToken revokes a grant's access tokens when its refresh token rotates. GitHub
	// always does so.
	RefreshRevokesAccessToken bool
	// AuthMethod, if set, is the only client authentication method that the token endpoint accepts.
	// The discovery document still lists both client_secret_basic and client_secret_post.
	AuthMethod string
	// NoOfflineAccess refuses an authorization code that was requested with the offline_access
	// scope, as Keycloak does for a user who lacks that role.
	NoOfflineAccess bool

	// OutageStatus, if not 0, is the HTTP status with which every endpoint fails, except for the
	// authorization endpoint.
	OutageStatus int
	// RateLimited makes the token and userinfo endpoints respond with 429. At GitHub, it makes the
	// API respond with 403 instead.
	RateLimited bool
	// ForgeIDToken signs ID tokens with a key that is not published.
	ForgeIDToken bool

	// EditDiscovery modifies the discovery document before it is sent.
	EditDiscovery func(Claims)
	// EditIDToken modifies an ID token's claims before they are signed.
	EditIDToken func(Claims)
	// EditUserInfo modifies a successful response of the userinfo endpoint, or of GitHub's /user.
	EditUserInfo func(Claims)
	// EditTokenResponse modifies a successful response of the token endpoint.
	EditTokenResponse func(Claims)
	// EditCallback modifies the query with which the browser is redirected back to the client.
	EditCallback func(url.Values)
	// Intercept is called before each request is served, and may block to delay it. It returns true
	// if it has written the response itself.
	Intercept func(Endpoint, http.ResponseWriter, *http.Request) bool
}

// OAuthError is an error response of the token endpoint (RFC 6749 section 5.2). It is sent with
// status 400, except that GitHub uses 200 and invalid_client usually gets 401.
type OAuthError struct {
	Code        string
	Description string
}

// These are the errors that some identity providers send instead of invalid_grant for a refresh
// token that is no longer valid. They come from each provider's source.
var (
	ZitadelInvalidGrant   = OAuthError{Code: "invalid_request", Description: "Errors.OIDCSession.RefreshTokenInvalid"}
	GiteaInvalidGrant     = OAuthError{Code: "unauthorized_client", Description: "unable to parse refresh token"}
	LemonLDAPInvalidGrant = OAuthError{Code: "invalid_request"}
)
