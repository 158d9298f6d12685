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
		"route what is not MCP around a block that has a policy",
	)
	wrongMediaType = refusal.New("wrong_media_type", refusal.BadRequest(http.StatusUnsupportedMediaType), refusal.LevelNoteworthy,
		"The body must be uncompressed application/json in UTF-8",
		"have the client send plain application/json",
	)
	bodyTooLarge = refusal.New("body_too_large", refusal.BadRequest(http.StatusRequestEntityTooLarge), refusal.LevelMisconfigured,
		"The body is too large",
		"raise max_body_size; without a token the limit is 1 MiB",
	)
	tooManyBodies = refusal.New("too_many_bodies", refusal.Unavailable, refusal.LevelMisconfigured,
		"Too many large bodies are arriving at once and this one was too slow",
		"look for callers that send slowly, and limit their connections or rate before Caddy",
	)
	BadMessage = refusal.New("bad_message", refusal.BadRequest(http.StatusBadRequest), refusal.LevelNoteworthy,
		"The request is not a JSON-RPC message that can be read in only one way",
		"repair the client; no option relaxes this",
	)
	headerMismatch = refusal.New("header_mismatch", headerMismatchResponse, refusal.LevelNoteworthy,
		"Mcp-Method or Mcp-Name is missing or differs from the body",
		"check that no proxy before Caddy drops or changes these headers",
	)
	UnknownMethod = refusal.New("unknown_method", methodNotFoundResponse, refusal.LevelMisconfigured,
		"Method not found",
		"if the server has this method, add to the policy: `method <name> allow`",
	)
)
