package call

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// These are the JSON-RPC error codes that MCP uses for two of the reasons below.
const (
	rpcHeaderMismatch = -32020
	rpcMethodNotFound = -32601
)

var (
	headerMismatchResponse = refusal.Response{
		Status:    http.StatusBadRequest,
		ErrorCode: "invalid_request",
		RPCCode:   rpcHeaderMismatch,
	}
	methodNotFoundResponse = refusal.Response{
		Status:    http.StatusNotFound,
		ErrorCode: "invalid_request",
		RPCCode:   rpcMethodNotFound,
	}
)

// These are the reasons for refusing a request's method or body. Each has a code, a response and a
// log level, then the description that the client gets, then the remedy that the log gives the
// operator.
var (
	wrongHTTPMethod = refusal.New("wrong_http_method", refusal.MethodNotAllowed("GET, POST, DELETE"), refusal.LevelNoteworthy,
		"Only GET and POST and DELETE are allowed",
		"route requests that are not MCP so that they do not reach an mcp_auth block with a policy",
	)
	wrongMediaType = refusal.New("wrong_media_type", refusal.BadRequest(http.StatusUnsupportedMediaType), refusal.LevelNoteworthy,
		"The body must be uncompressed application/json in UTF-8",
		"have the client send plain application/json",
	)
	bodyTooLarge = refusal.New("body_too_large", refusal.BadRequest(http.StatusRequestEntityTooLarge), refusal.LevelMisconfigured,
		"The body is too large",
		"raise max_body_size; a request without a token is always limited to 1 MiB",
	)
	tooManyBodies = refusal.New("too_many_bodies", refusal.Unavailable, refusal.LevelMisconfigured,
		"Too many large bodies are arriving at once and this one was too slow",
		"find the callers that send bodies slowly, and limit their connections or request rate in front of Caddy",
	)
	BadMessage = refusal.New("bad_message", refusal.BadRequest(http.StatusBadRequest), refusal.LevelNoteworthy,
		"The request is not a valid and unambiguous JSON-RPC message",
		"fix the client, because no option turns this check off",
	)
	headerMismatch = refusal.New("header_mismatch", headerMismatchResponse, refusal.LevelNoteworthy,
		"Mcp-Method or Mcp-Name is missing or differs from the body",
		"check that no proxy in front of Caddy drops or changes these headers",
	)
	UnknownMethod = refusal.New("unknown_method", methodNotFoundResponse, refusal.LevelMisconfigured,
		"Method not found",
		"if the upstream supports this method, add `method <name> allow` to the policy",
	)
)
