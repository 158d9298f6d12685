package event

import (
	"net/http"

	"go.uber.org/zap/zapcore"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// This file has mcp_login's rows of the table of reasons. The first line of a refusal's row has its
// reason code, its response and its log level. The second line is the description, which the client
// or user sees. The third line is the default remedy, which is for the operator.

// success adds the reason for a successful request, which has no description or remedy.
func success(code string, level zapcore.Level) *refusal.Reason {
	return refusal.New(code, refusal.Response{}, level, "", "")
}

// errorResponse returns the form of a response that has an HTTP status and an OAuth error code.
func errorResponse(status int, code string) refusal.Response {
	return refusal.Response{Status: status, ErrorCode: code}
}

// These error codes are from RFC 6749 sections 4.1.2.1 and 5.2, RFC 7591 section 3.2.2, and
// RFC 8707 section 2.
var (
	invalidRequest          = refusal.BadRequest(http.StatusBadRequest)
	invalidClient           = errorResponse(http.StatusUnauthorized, "invalid_client")
	invalidGrant            = errorResponse(http.StatusBadRequest, "invalid_grant")
	accessDenied            = errorResponse(http.StatusForbidden, "access_denied")
	unsupportedGrantType    = errorResponse(http.StatusBadRequest, "unsupported_grant_type")
	invalidTarget           = errorResponse(http.StatusBadRequest, "invalid_target")
	unsupportedResponseType = errorResponse(http.StatusBadRequest, "unsupported_response_type")
	tooManyRequests         = errorResponse(http.StatusTooManyRequests, "temporarily_unavailable")
	invalidRedirectURI      = errorResponse(http.StatusBadRequest, "invalid_redirect_uri")
	invalidClientMetadata   = errorResponse(http.StatusBadRequest, "invalid_client_metadata")
)

// These are the reasons for successful requests. SignedIn means that the user signed in at the
// provider and was admitted, and LoggedIn that the client then redeemed its authorization code.
// RefreshedInGrace means that the client used a replaced refresh token within refresh_grace.
var (
	Registered       = success("registered", refusal.LevelRoutine)
	SignedIn         = success("signed_in", refusal.LevelNoteworthy)
	LoggedIn         = success("logged_in", refusal.LevelNoteworthy)
	Refreshed        = success("refreshed", refusal.LevelNoteworthy)
	RefreshedInGrace = success("refreshed_in_grace", refusal.LevelNoteworthy)
	RevokedByClient  = success("revoked_by_client", refusal.LevelNoteworthy)
	RevokedByAdmin   = success("revoked_by_admin", refusal.LevelNoteworthy)
)

// These reasons refuse a client, or its registration or authorization request.
var (
	BadRequest = refusal.New("bad_oauth_request", invalidRequest, refusal.LevelNoteworthy,
		"The request is malformed",
		"none here: the client does not follow OAuth")

	BadClientMetadata = refusal.New("bad_client_metadata", invalidClientMetadata, refusal.LevelNoteworthy,
		"The client's metadata can't be used",
		"none here: the client must register for the code flow")

	NoUsableRedirect = refusal.New("no_usable_redirect", invalidRedirectURI, refusal.LevelNoteworthy,
		"The client has no redirect URI that can be used",
		"give the client an https or loopback redirect URI")

	UnknownClient = refusal.New("unknown_client", invalidClient, refusal.LevelNoteworthy,
		"The client is not known here",
		"clear the client's saved login so that it registers again; if that recurs, make storage persist, and give all instances the same storage and secret")

	WrongClientSecret = refusal.New("wrong_client_secret", invalidClient, refusal.LevelNoteworthy,
		"The client's secret is missing or wrong",
		"clear the client's saved login so that it registers again")

	BadClientDocument = refusal.New("bad_client_document", invalidRequest, refusal.LevelNoteworthy,
		"The client's metadata document can't be used",
		"make the document reachable from Caddy at a public address, or have the client register")

	ClientDocumentsBusy = refusal.New("client_documents_busy", tooManyRequests, refusal.LevelMisconfigured,
		"Too many clients' metadata documents are being fetched",
		"try again in a moment; if it lasts, limit the rate of requests before Caddy")

	UnregisteredRedirect = refusal.New("unregistered_redirect", invalidGrant, refusal.LevelNoteworthy,
		"The redirect URI is not the client's",
		"clear the client's saved login so that it registers again")

	RedirectNotAllowed = refusal.New("redirect_not_allowed", invalidGrant, refusal.LevelMisconfigured,
		"This server does not send logins to the client's redirect URI",
		"if you trust the client, add its URI to redirect_uris")

	UnsupportedResponseType = refusal.New("unsupported_response_type", unsupportedResponseType, refusal.LevelNoteworthy,
		"Only the code flow is offered",
		"none here: the client must use the code flow")

	PKCERequired = refusal.New("pkce_required", invalidRequest, refusal.LevelNoteworthy,
		"PKCE with S256 is required",
		"none here: the client must use PKCE")

	UnknownResource = refusal.New("unknown_resource", invalidTarget, refusal.LevelMisconfigured,
		"The resource is not one that this login can be for",
		"give the client the URL exactly as in resource, and name this issuer in that mcp_auth block")
)

// These reasons stop a user's sign-in in the browser.
var (
	ForeignForm = refusal.New("foreign_form", accessDenied, refusal.LevelNoteworthy,
		"The form was sent from another site",
		"none, unless issuer is not the address that browsers use")

	NoFlow = refusal.New("no_flow", invalidRequest, refusal.LevelNoteworthy,
		"This sign-in has expired or was begun in another browser",
		"start again from the client, with cookies on; issuer must be the address that browsers use")

	UserDeclined = refusal.New("user_declined", accessDenied, refusal.LevelNoteworthy,
		"The user did not allow it",
		"none")

	ProviderDeclined = refusal.New("provider_declined", accessDenied, refusal.LevelNoteworthy,
		"The sign-in at the provider was cancelled or refused",
		"none if the user cancelled; otherwise assign the user to the app at the provider")

	ProviderReportedError = refusal.New("provider_reported_error", refusal.Unavailable, refusal.LevelNoteworthy,
		"The provider could not finish the sign-in",
		"try again; if many users get this, look at the provider's own log")

	BadProviderAnswer = refusal.New("bad_provider_answer", refusal.BadGateway, refusal.LevelMisconfigured,
		"The provider's answer can't be used",
		"check the app at the provider: its callback URL, its scopes and the claims in its ID token")

	TooManyFailures = refusal.New("too_many_failures", tooManyRequests, refusal.LevelMisconfigured,
		"Too many sign-ins from this address have failed",
		"look for bad_provider_answer in the log; behind a proxy, set trusted_proxies")

	UserNotAllowed = refusal.New("user_not_allowed", accessDenied, refusal.LevelNoteworthy,
		"This account may not use this server",
		"if it should, add an allow line, or have the provider send the claim")
)

// These reasons refuse a request to the token or revocation endpoint.
var (
	UnsupportedGrantType = refusal.New("unsupported_grant_type", unsupportedGrantType, refusal.LevelNoteworthy,
		"Only the code and refresh grants are offered",
		"give a caller without a browser an api_key")

	BadCode = refusal.New("bad_code", invalidGrant, refusal.LevelNoteworthy,
		"The code is not valid or has expired",
		"none: the client logs in again; if that recurs, check the instances' clocks and secret")

	WrongVerifier = refusal.New("wrong_verifier", invalidGrant, refusal.LevelNoteworthy,
		"The code verifier does not match the challenge",
		"none here: the client mixed up two logins, or the code is not its own")

	OtherClientsGrant = refusal.New("other_clients_grant", invalidGrant, refusal.LevelNoteworthy,
		"The code or token is another client's",
		"clear the client's saved login")

	CodeReused = refusal.New("code_reused", invalidGrant, refusal.LevelMisconfigured,
		"The code was used before and its login has ended",
		"none: the client logs in again; the code may have been stolen")

	BadRefreshToken = refusal.New("bad_refresh_token", invalidGrant, refusal.LevelNoteworthy,
		"The refresh token is not valid",
		"none: the client logs in again; if that recurs, make storage persist, and give all instances the same storage and secret")

	RefreshTokenReused = refusal.New("refresh_token_reused", invalidGrant, refusal.LevelMisconfigured,
		"The refresh token was replaced long ago and its login has ended",
		"the token may have been stolen; if a client's own processes cause it, raise refresh_grace")

	LoginOver = refusal.New("login_over", invalidGrant, refusal.LevelNoteworthy,
		"The login has ended",
		"none: it was revoked, or reached max_age or max_idle, and the client logs in again")

	ConsentOutdated = refusal.New("consent_outdated", invalidGrant, refusal.LevelNoteworthy,
		"The server requires a scope that the user was not asked to allow",
		"none: the client logs in again, and the consent page shows the new scopes")

	NoLongerAllowed = refusal.New("no_longer_allowed", invalidGrant, refusal.LevelNoteworthy,
		"The user may no longer use this server",
		"if the user should, add an allow line")

	ProviderRefused = refusal.New("provider_refused", invalidGrant, refusal.LevelNoteworthy,
		"The provider no longer vouches for the user",
		"none: the user was disabled or withdrew the app, or the provider's refresh token expired")

	ClaimsTooLarge = refusal.New("claims_too_large", invalidRequest, refusal.LevelMisconfigured,
		"The access token would be too large to send",
		"name fewer claims in claims, or raise max_header_size in the global servers options")
)

// These reasons mean that the request could not be completed, and that the client may try again.
var (
	ProviderUnavailable = refusal.New("provider_unavailable", refusal.Unavailable, refusal.LevelMisconfigured,
		"The provider could not be asked",
		"make the provider reachable from Caddy, and check client_id and client_secret")

	ClientLeft = refusal.New("client_left", refusal.Unavailable, refusal.LevelNoteworthy,
		"The client left before its answer was ready",
		"none, unless the provider or storage is slow; its code or token still works")

	StorageFailed = refusal.New("storage_failed", refusal.Unavailable, refusal.LevelMisconfigured,
		"The server's storage is not available",
		"repair Caddy's storage; logins are kept meanwhile")
)
