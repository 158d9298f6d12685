package tokencheck

import (
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// These are the reasons for refusing an invalid token or API key. Each has a code, a response and a
// log level, then the description that the client gets, then the remedy that the log gives the
// operator.
var (
	malformedToken = refusal.New("malformed_token", refusal.InvalidToken, refusal.LevelNoteworthy,
		"The access token is malformed",
		"check that the client sends the token whole, and with nothing around it",
	)
	opaqueToken = refusal.New("opaque_token", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is not a JWT",
		"add introspection to the issuer, or have it issue JWT access tokens",
	)
	encryptedToken = refusal.New("encrypted_token", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is encrypted",
		"have the issuer honour the resource parameter or set a default audience (Auth0 issues a JWE without one), or add introspection",
	)
	unknownIssuer = refusal.New("unknown_issuer", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is from an issuer that is not trusted",
		"if this issuer is yours, write it in issuer exactly as the token does",
	)
	wrongAlgorithm = refusal.New("wrong_algorithm", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token's algorithm is not accepted",
		"give the issuer an asymmetric signing key, or add the algorithm to algorithms",
	)
	criticalHeader = refusal.New("critical_header", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token has a critical header that is not understood",
		"turn the JWT extension off at the issuer",
	)
	notATJWT = refusal.New("not_at_jwt", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The token's type is not at+jwt",
		"have the issuer follow RFC 9068, or remove require_at_jwt",
	)
	noExpiry = refusal.New("no_expiry", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token has no expiry",
		"give tokens a lifetime at the issuer",
	)
	Expired = refusal.New("expired", refusal.InvalidToken, refusal.LevelRoutine,
		"The access token has expired",
		"none: the client refreshes it; if new tokens fail too, check both clocks",
	)
	notYetValid = refusal.New("not_yet_valid", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is not valid yet",
		"set this machine's clock and the issuer's, or raise leeway",
	)
	unknownKey = refusal.New("unknown_key", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is signed with an unknown key",
		"check that jwks_url or jwks_file is this issuer's, and look for skipped keys in the log",
	)
	badSignature = refusal.New("bad_signature", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token's signature is wrong",
		"the token was altered, or the keys are another issuer's; check jwks_url or jwks_file",
	)
	inactiveToken = refusal.New("inactive_token", refusal.InvalidToken, refusal.LevelNoteworthy,
		"The access token is not active",
		"none if it was revoked or has expired; if every token fails, let client_id introspect them at the issuer",
	)
	notAccessToken = refusal.New("not_access_token", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The token is not an access token",
		"have the client send its access token, not its ID or refresh token",
	)
	wrongAudience = refusal.New("wrong_audience", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is not meant for this resource",
		"have the issuer put the resource URL in aud, or add its name for this server to audience",
	)
	noSubject = refusal.New("no_subject", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token names no subject",
		"have the issuer put sub in access tokens, or name the claim that has the caller in subject_claim",
	)
	UnknownBinding = refusal.New("unknown_binding", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is bound in a way that is not supported",
		"bind tokens with DPoP or a client certificate, or not at all",
	)
	unknownAPIKey = refusal.New("unknown_api_key", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The API key is not known",
		"none if it was withdrawn; otherwise check that the client sends it whole, and that its api_key is in this block and loaded",
	)
	apiKeyExpired = refusal.New("api_key_expired", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The API key has expired",
		"give its holder a new key, or move its expires",
	)
)

// These are the reasons for which a token could not be verified. They give a 503, because a 401
// would make the client discard a token that may be valid.
var (
	keysUnavailable = refusal.New("keys_unavailable", refusal.Unavailable, refusal.LevelMisconfigured,
		"The issuer's keys are not available",
		"make the issuer reachable from Caddy, or set discovery_url, jwks_url or ca_file",
	)
	introspectionFailed = refusal.New("introspection_failed", refusal.Unavailable, refusal.LevelMisconfigured,
		"The issuer could not be asked about the access token",
		"make the issuer reachable from Caddy, or give introspection the endpoint's URL",
	)
	CredentialsRefused = refusal.New("credentials_refused", refusal.Unavailable, refusal.LevelMisconfigured,
		"The issuer did not accept this server",
		"check client_id and client_secret, and the client's authentication method at the issuer",
	)
	IssuerBusy = refusal.New("issuer_busy", refusal.Unavailable, refusal.LevelMisconfigured,
		"Too many requests are waiting for the issuer",
		"look for a flood of junk tokens, or for a slow issuer",
	)
)
