package authorize

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// stepUpResponse is the 403 whose challenge lists the scopes to request (RFC 6750 section 3.1).
var stepUpResponse = refusal.Response{
	Status:    http.StatusForbidden,
	Challenge: refusal.StepUp,
	ErrorCode: "insufficient_scope",
}

// These are the reasons for refusing a request that the caller is not authorized to make. Each has
// a code, a response and a log level, then the description that the client gets, then the remedy
// that the log gives the operator.
var (
	insufficientScope = refusal.New("insufficient_scope", stepUpResponse, refusal.LevelNoteworthy,
		"The access token lacks a required scope",
		"do nothing if the client then requests the scope; otherwise grant the scope at the issuer, list it in scopes_supported, or check scope_claims and scope_prefix",
	)
	wrongClaim = refusal.New("wrong_claim", refusal.Forbidden, refusal.LevelNoteworthy,
		"The access token lacks a required claim",
		"give the user the group or role, and have the issuer put the claim in access tokens",
	)
	denied = refusal.New("denied", refusal.Forbidden, refusal.LevelNoteworthy,
		"The policy denies this request",
		"to allow this request, add a rule for it above the rule that denied it",
	)
	MatchFailed = refusal.New("match_failed", refusal.Forbidden, refusal.LevelNoteworthy,
		"The request does not meet the policy's conditions",
		"check the rule's match conditions, and that every claim and argument that they read is present",
	)
	tooEarly = refusal.New("too_early", refusal.BadRequest(http.StatusTooEarly), refusal.LevelRoutine,
		"The request was sent as TLS early data",
		"do nothing: the client repeats the request once its TLS handshake is complete",
	)
	streamNeedsToken = refusal.New("stream_needs_token", refusal.MethodNotAllowed("POST, DELETE"), refusal.LevelRoutine,
		"There is no GET stream without an access token",
		"do nothing if clients work without the stream; for clients of the older HTTP+SSE transport, add an mcp_auth block with no public rule",
	)
)
