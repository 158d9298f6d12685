package credential

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// This package's rows of the table of reasons.
var (
	noToken = refusal.New("no_token", refusal.Unauthorized, refusal.LevelRoutine,
		"An access token is required", "none: this answer starts a client's login")
	multipleAuthorization = refusal.New("multiple_authorization", refusal.Response{Status: http.StatusBadRequest, Challenge: refusal.BearerError, ErrorCode: "invalid_request"}, refusal.LevelMisconfigured,
		"The request has more than one Authorization header", "remove the header that is set by hand in the client, or added by a proxy")
	dpopOff = refusal.New("dpop_off", refusal.Unauthorized, refusal.LevelMisconfigured,
		"DPoP is not accepted here", "add `dpop optional`")
	TooLarge = refusal.New("token_too_large", refusal.InvalidToken, refusal.LevelMisconfigured,
		"The access token is too large", "have the issuer put fewer claims, such as groups, in tokens")
)
