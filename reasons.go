package mcpauth

import (
	"net/http"

	"go.uber.org/zap/zapcore"
)

// reason is why a request was admitted or refused. Its code is a public name.
type reason struct {
	code string
	answer
	level       zapcore.Level
	description string // for the client: fixed, and without = , or "
	usualRemedy string // for the operator
}

// answer is the form of a refusal's response.
type answer struct {
	status    int
	challenge challengeKind
	errorCode string
	rpcCode   int // of a JSON-RPC error, if not the status
}

type challengeKind int

const (
	noChallenge   challengeKind = iota
	bareChallenge               // with no error
	bearerError                 // with the error in the Bearer challenge
	dpopError                   // with the error in the DPoP challenge
)

var (
	logIn        = answer{status: http.StatusUnauthorized, challenge: bareChallenge, errorCode: "unauthorized"}
	invalidToken = answer{status: http.StatusUnauthorized, challenge: bearerError, errorCode: "invalid_token"}
	badProof     = answer{status: http.StatusUnauthorized, challenge: dpopError, errorCode: "invalid_dpop_proof"}
	forbidden    = answer{status: http.StatusForbidden, challenge: bareChallenge, errorCode: "access_denied"}
	badGateway   = answer{status: http.StatusBadGateway, errorCode: "server_error"}
	noVerdict    = answer{status: http.StatusServiceUnavailable, errorCode: "temporarily_unavailable"}
)

func badRequest(status, rpcCode int) answer {
	return answer{status: status, errorCode: "invalid_request", rpcCode: rpcCode}
}

// The log levels of refusals.
const (
	routine       = zapcore.DebugLevel // part of every login or refresh
	noteworthy    = zapcore.InfoLevel  // the config at work
	misconfigured = zapcore.WarnLevel  // most often a fault in a set-up
)

// reasons lists every reason.
var reasons []*reason

func newReason(code string, a answer, level zapcore.Level, description, remedy string) *reason {
	r := &reason{code, a, level, description, remedy}
	reasons = append(reasons, r)
	return r
}

// Why a request was admitted.
var (
	admittedWithToken = newReason("ok", answer{}, routine, "", "")
	admittedAsPublic  = newReason("public", answer{}, routine, "", "")
)

// The request's path, origin and credentials.
var (
	ambiguousPath = newReason("ambiguous_path", badRequest(http.StatusBadRequest, 0), noteworthy,
		"The path can be read as more than one place", "have the client send the path as resource or the route spells it; no option relaxes this")
	foreignOrigin = newReason("foreign_origin", answer{status: http.StatusForbidden, errorCode: "access_denied"}, misconfigured,
		"The request's origin is not allowed", "if you trust the page, add its origin to allow_origins")
	noToken = newReason("no_token", logIn, routine,
		"An access token is required", "none: this answer starts a client's login")
	multipleAuthorization = newReason("multiple_authorization", answer{status: http.StatusBadRequest, challenge: bearerError, errorCode: "invalid_request"}, misconfigured,
		"The request has more than one Authorization header", "remove the header that is set by hand in the client, or added by a proxy")
	dpopOff = newReason("dpop_off", logIn, misconfigured,
		"DPoP is not accepted here", "add `dpop optional`")
)

// The token.
var (
	tokenTooLarge = newReason("token_too_large", invalidToken, misconfigured,
		"The access token is too large", "have the issuer put fewer claims, such as groups, in tokens")
	malformedToken = newReason("malformed_token", invalidToken, noteworthy,
		"The access token is malformed", "check that the client sends the token whole, and with nothing around it")
	opaqueToken = newReason("opaque_token", invalidToken, misconfigured,
		"The access token is not a JWT", "add introspection to the issuer, or have it issue JWT access tokens")
	encryptedToken = newReason("encrypted_token", invalidToken, misconfigured,
		"The access token is encrypted", "have the issuer honour the resource parameter or set a default audience (Auth0 issues a JWE without one), or add introspection")
	unknownIssuer = newReason("unknown_issuer", invalidToken, misconfigured,
		"The access token is from an issuer that is not trusted", "if this issuer is yours, write it in issuer exactly as the token does")
	wrongAlgorithm = newReason("wrong_algorithm", invalidToken, misconfigured,
		"The access token's algorithm is not accepted", "give the issuer an asymmetric signing key, or add the algorithm to algorithms")
	criticalHeader = newReason("critical_header", invalidToken, misconfigured,
		"The access token has a critical header that is not understood", "turn the JWT extension off at the issuer")
	notATJWT = newReason("not_at_jwt", invalidToken, misconfigured,
		"The token's type is not at+jwt", "have the issuer follow RFC 9068, or remove require_at_jwt")
	noExpiry = newReason("no_expiry", invalidToken, misconfigured,
		"The access token has no expiry", "give tokens a lifetime at the issuer")
	expiredToken = newReason("expired", invalidToken, routine,
		"The access token has expired", "none: the client refreshes it; if new tokens fail too, check both clocks")
	notYetValid = newReason("not_yet_valid", invalidToken, misconfigured,
		"The access token is not valid yet", "set this machine's clock and the issuer's, or raise leeway")
	unknownKey = newReason("unknown_key", invalidToken, misconfigured,
		"The access token is signed with an unknown key", "check that jwks_url or jwks_file is this issuer's, and look for skipped keys in the log")
	badSignature = newReason("bad_signature", invalidToken, misconfigured,
		"The access token's signature is wrong", "the token was altered, or the keys are another issuer's; check jwks_url or jwks_file")
	inactiveToken = newReason("inactive_token", invalidToken, noteworthy,
		"The access token is not active", "none if it was revoked or has expired; if every token fails, let client_id introspect them at the issuer")
	notAccessToken = newReason("not_access_token", invalidToken, misconfigured,
		"The token is not an access token", "have the client send its access token, not its ID or refresh token")
	wrongAudience = newReason("wrong_audience", invalidToken, misconfigured,
		"The access token is not meant for this resource", "have the issuer put the resource URL in aud, or add its name for this server to audience")
	noSubject = newReason("no_subject", invalidToken, misconfigured,
		"The access token names no subject", "have the issuer put sub in access tokens")
)

// Proof that the token is the sender's.
var (
	unknownBinding = newReason("unknown_binding", invalidToken, misconfigured,
		"The access token is bound in a way that is not supported", "bind tokens with DPoP or a client certificate, or not at all")
	wrongCertificate = newReason("wrong_certificate", invalidToken, misconfigured,
		"The access token is bound to another client certificate", "end TLS in this site, with client_auth, and have the client present the certificate that it got the token with")
	boundTokenAsBearer = newReason("bound_token_as_bearer", invalidToken, misconfigured,
		"The access token is bound to a key and needs the DPoP scheme", "set dpop, and have the client send the token with the DPoP scheme and a proof")
	unboundToken = newReason("unbound_token", invalidToken, misconfigured,
		"The access token is not bound to a DPoP key", "turn DPoP on in the client and the issuer, or use `dpop optional` and the Bearer scheme")
	invalidProof = newReason("invalid_dpop_proof", badProof, misconfigured,
		"The DPoP proof is not valid", "for htu, make resource the URL that the client calls; for iat, set the client's clock")
	replayedProof = newReason("replayed_dpop_proof", badProof, misconfigured,
		"The DPoP proof has been used before", "have the client make a new proof for each request, and keep proxies from resending one")
	nonceNeeded = newReason("dpop_nonce_needed", answer{status: http.StatusUnauthorized, challenge: dpopError, errorCode: "use_dpop_nonce"}, routine,
		"The DPoP proof needs the nonce in DPoP-Nonce", "none: the client tries again; if it loops, give all instances the same storage or secret")
)

// The message.
var (
	wrongHTTPMethod = newReason("wrong_http_method", badRequest(http.StatusMethodNotAllowed, 0), noteworthy,
		"Only GET and POST and DELETE are allowed", "route what is not MCP around a block that has a policy")
	wrongMediaType = newReason("wrong_media_type", badRequest(http.StatusUnsupportedMediaType, 0), noteworthy,
		"The body must be uncompressed application/json in UTF-8", "have the client send plain application/json")
	bodyTooLarge = newReason("body_too_large", badRequest(http.StatusRequestEntityTooLarge, 0), misconfigured,
		"The body is too large", "raise max_body_size; without a token the limit is 1 MiB")
	badMessage = newReason("bad_message", badRequest(http.StatusBadRequest, 0), noteworthy,
		"The request is not a JSON-RPC message that can be read in only one way", "repair the client; no option relaxes this")
	headerMismatch = newReason("header_mismatch", badRequest(http.StatusBadRequest, -32020), noteworthy,
		"Mcp-Method or Mcp-Name is missing or differs from the body", "check that no proxy before Caddy drops or changes these headers")
	unknownMethod = newReason("unknown_method", badRequest(http.StatusNotFound, -32601), misconfigured,
		"Method not found", "if the server has this method, add to the policy: `method <name> allow`")
)

// What the caller may do.
var (
	insufficientScope = newReason("insufficient_scope", answer{status: http.StatusForbidden, challenge: bearerError, errorCode: "insufficient_scope"}, noteworthy,
		"The access token lacks a required scope", "none if the client steps up; otherwise grant the scope at the issuer, list it in scopes_supported, or check scope_claims and scope_prefix")
	wrongClaim = newReason("wrong_claim", forbidden, noteworthy,
		"The access token lacks a required claim", "give the user the group or role, and have the issuer put the claim in access tokens")
	denied = newReason("denied", forbidden, noteworthy,
		"The policy denies this request", "if it should pass, put a rule for it before the rule that denied it")
	matchFailed = newReason("match_failed", forbidden, noteworthy,
		"The request does not meet the policy's conditions", "check the rule's match; an absent claim or argument refuses")
	tooEarly = newReason("too_early", badRequest(http.StatusTooEarly, 0), routine,
		"The request came as early data", "none: the client sends it again once its handshake is complete")
	streamNeedsToken = newReason("stream_needs_token", badRequest(http.StatusMethodNotAllowed, 0), routine,
		"There is no GET stream without an access token", "none if clients go on without the stream; one of HTTP+SSE can't, so give that transport a block with no public rule")
	unknownSession = newReason("unknown_session", answer{status: http.StatusNotFound, errorCode: "session_not_found"}, misconfigured,
		"The session was not found", "none if the client starts a new session; if it keeps happening, give all instances the same storage or secret")
	exchangeRefused = newReason("exchange_refused", forbidden, misconfigured,
		"The issuer refused a token for the upstream", "at the issuer, let client_id exchange tokens for this audience and these scopes")
)

// No verdict is possible.
var (
	keysUnavailable = newReason("keys_unavailable", noVerdict, misconfigured,
		"The issuer's keys are not available", "make the issuer reachable from Caddy, or set discovery_url, jwks_url or ca_file")
	introspectionFailed = newReason("introspection_failed", noVerdict, misconfigured,
		"The issuer could not be asked about the access token", "make the issuer reachable from Caddy, or give introspection the endpoint's URL")
	exchangeFailed = newReason("exchange_failed", noVerdict, misconfigured,
		"The issuer could not be asked for the upstream's token", "make the issuer's token endpoint reachable from Caddy, and check that it follows RFC 8693")
	credentialsRefused = newReason("credentials_refused", noVerdict, misconfigured,
		"The issuer did not accept this server", "check client_id and client_secret, and the client's authentication method at the issuer")
	issuerBusy = newReason("issuer_busy", noVerdict, misconfigured,
		"Too many requests are waiting for the issuer", "look for a flood of junk tokens, or for a slow issuer")
	clientGone = newReason("client_gone", noVerdict, routine,
		"The client left while the issuer was being asked", "none, unless the issuer is slow")
	replayCacheFull = newReason("replay_cache_full", noVerdict, misconfigured,
		"Too many DPoP proofs have been seen", "find the caller that floods, or add instances")
	upstreamUnauthorized = newReason("upstream_unauthorized", badGateway, misconfigured,
		"The server refused this proxy's request", "turn the upstream's own auth off, renew the key that Caddy sends it, or set upstream_token")
	unreadableList = newReason("unreadable_list", badGateway, misconfigured,
		"The server's list could not be filtered", "have the upstream answer with uncompressed JSON-RPC; for a list over 16 MiB, raise max_body_size")
)
