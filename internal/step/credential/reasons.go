package credential

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// invalidRequestResponse is the 400 with a Bearer challenge of RFC 6750 section 3.1.
var invalidRequestResponse = refusal.Response{
	Status:    http.StatusBadRequest,
	Challenge: refusal.BearerError,
	ErrorCode: "invalid_request",
}

// These are the reasons for refusing a request before its token is verified. Each has a code, a
// response and a log level, then the description that the client gets, then the remedy that the log
// gives the operator.
var (
	noToken = refusal.New("no_token", refusal.Unauthorized, refusal.LevelRoutine,
		"An access token is required",
		"do nothing: this response makes the client start a login",
	)
	multipleAuthorization = refusal.New("multiple_authorization", invalidRequestResponse, refusal.LevelMisconfigured,
		"The request has more than one Authorization header",
		"remove the extra Authorization header from the client's config, or from the proxy that adds it",
	)
	dpopOff = refusal.New("dpop_off", refusal.Unauthorized, refusal.LevelMisconfigured,
		"DPoP is not accepted here",
		"to accept DPoP, add `dpop optional` to the mcp_auth block",
	)
	TooLarge = refusal.New("token_too_large", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is too large",
		"have the issuer put fewer claims, such as groups, in access tokens",
	)
)
