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
		"check that the client sends the whole token, with no other text around it",
	)
	opaqueToken = refusal.New("opaque_token", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is not a JWT",
		"add the introspection option to the issuer block, or have the issuer issue JWT access tokens",
	)
	encryptedToken = refusal.New("encrypted_token", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is encrypted",
		"have the issuer honour the resource parameter or set a default audience (Auth0 issues a JWE without one), or add introspection",
	)
	unknownIssuer = refusal.New("unknown_issuer", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is from an issuer that is not trusted",
		"if you trust this issuer, add an issuer option that spells its URL exactly as the token does",
	)
	wrongAlgorithm = refusal.New("wrong_algorithm", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token's algorithm is not accepted",
		"give the issuer an asymmetric signing key, or add the token's algorithm to the algorithms option",
	)
	criticalHeader = refusal.New("critical_header", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token has a critical header that is not understood",
		"at the issuer, turn off the JWT extension that the crit header names",
	)
	notATJWT = refusal.New("not_at_jwt", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The token's type is not at+jwt",
		"have the issuer follow RFC 9068, or remove require_at_jwt",
	)
	noExpiry = refusal.New("no_expiry", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token has no expiry",
		"at the issuer, give access tokens a lifetime",
	)
	Expired = refusal.New("expired", refusal.InvalidToken, refusal.LevelRoutine,
		"The access token has expired",
		"do nothing if the client refreshes the token; if new tokens fail too, check the clocks of this machine and the issuer",
	)
	notYetValid = refusal.New("not_yet_valid", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is not valid yet",
		"correct the clocks of this machine and the issuer, or raise leeway",
	)
	unknownKey = refusal.New("unknown_key", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is signed with an unknown key",
		"check that jwks_url or jwks_file has this issuer's keys, and look for skipped keys in the log",
	)
	badSignature = refusal.New("bad_signature", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token's signature is wrong",
		"check that jwks_url or jwks_file has this issuer's keys; if it does, the token was altered",
	)
	inactiveToken = refusal.New("inactive_token", refusal.InvalidToken, refusal.LevelNoteworthy,
		"The access token is not active",
		"do nothing if the token was revoked or has expired; if every token fails, allow the client in client_id to introspect tokens at the issuer",
	)
	notAccessToken = refusal.New("not_access_token", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The token is not an access token",
		"have the client send its access token, not its ID or refresh token",
	)
	wrongAudience = refusal.New("wrong_audience", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is not meant for this resource",
		"have the issuer put the resource URL in aud, or add the issuer's name for this server to the audience option",
	)
	noSubject = refusal.New("no_subject", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token names no subject",
		"have the issuer put sub in access tokens, or set subject_claim to the claim that identifies the caller",
	)
	UnknownBinding = refusal.New("unknown_binding", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is bound in a way that is not supported",
		"have the issuer bind tokens with DPoP or a client certificate, or leave them unbound",
	)
	unknownAPIKey = refusal.New("unknown_api_key", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The API key is not known",
		"do nothing if the key was withdrawn; otherwise check that the client sends the whole key, and that its api_key is in this block in the running config",
	)
	apiKeyExpired = refusal.New("api_key_expired", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The API key has expired",
		"give the caller a new API key, or set a later date in the key's expires option",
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
		"The access token could not be verified by introspection",
		"make the issuer reachable from Caddy, or put the endpoint's URL in the introspection option",
	)
	CredentialsRefused = refusal.New("credentials_refused", refusal.Unavailable, refusal.LevelMisconfigured,
		"The issuer did not accept this server's client credentials",
		"check client_id and client_secret, and the client's authentication method at the issuer",
	)
	IssuerBusy = refusal.New("issuer_busy", refusal.Unavailable, refusal.LevelMisconfigured,
		"Too many requests are waiting for the issuer",
		"check for a flood of invalid tokens, and whether the issuer is slow",
	)
)
