// Package refusal describes why a request is refused, and writes the HTTP response that says so.
//
// A Reason is a fixed row in the plugin's one table of reasons. A Refusal is a Reason plus the
// details of one request. Each step of mcp_auth declares its reasons in its own reasons.go, and
// mcp_login declares its reasons too. A check returns a *Refusal, or nil if the request passes. The
// audit package logs the refusal, and a Responder sends it.
package refusal

import (
	"net/http"
	"slices"

	"go.uber.org/zap/zapcore"
)

// Reason is one cause for refusing a request, or one of the few for admitting it.
type Reason struct {
	// Code identifies the reason in logs, metrics and {http.mcp_auth.reason}. Operators depend on it,
	// so it must not change.
	Code string

	Response

	// Level is the level at which the refusal is logged.
	Level zapcore.Level

	// Description is fixed text for the client. It goes in WWW-Authenticate, which some clients parse
	// with regular expressions, so it must not contain an equals sign, a comma or a double quote.
	Description string

	// DefaultRemedy tells the operator what to do. It is never sent to the client.
	DefaultRemedy string
}

// Response describes the HTTP response that a reason gets.
type Response struct {
	Status    int
	Challenge ChallengeKind

	// ErrorCode is the OAuth error code, such as invalid_token.
	ErrorCode string

	// RPCCode is the code to use in a JSON-RPC error. If it is 0, the HTTP status is used.
	RPCCode int

	// Allow is the Allow header of a 405.
	Allow string

	// NeverJSONRPC keeps the body a plain OAuth error, even in response to a JSON-RPC request.
	NeverJSONRPC bool
}

// ChallengeKind selects the form of a response's WWW-Authenticate header.
type ChallengeKind int

const (
	// NoChallenge omits the header.
	NoChallenge ChallengeKind = iota

	// BareChallenge sends a challenge without an error code.
	BareChallenge

	// BearerError puts the error code in the Bearer challenge (RFC 6750, section 3).
	BearerError

	// DPoPError puts the error code in the DPoP challenge (RFC 9449, section 7.1).
	DPoPError

	// StepUp is like BearerError, and also names the scopes that the client should request in a new
	// login.
	StepUp
)

// The responses that reasons in several packages share.
var (
	Unauthorized = Response{Status: http.StatusUnauthorized, Challenge: BareChallenge, ErrorCode: "unauthorized"}
	InvalidToken = Response{Status: http.StatusUnauthorized, Challenge: BearerError, ErrorCode: "invalid_token"}
	Forbidden    = Response{Status: http.StatusForbidden, Challenge: BareChallenge, ErrorCode: "access_denied"}
	BadGateway   = Response{Status: http.StatusBadGateway, ErrorCode: "server_error"}
	Unavailable  = Response{Status: http.StatusServiceUnavailable, ErrorCode: "temporarily_unavailable"}
)

// BadRequest returns an invalid_request response with this status. It has no challenge, because no
// access token would make the request acceptable.
func BadRequest(status int) Response { return Response{Status: status, ErrorCode: "invalid_request"} }

// MethodNotAllowed returns a 405 response whose Allow header is allow.
func MethodNotAllowed(allow string) Response {
	return Response{Status: http.StatusMethodNotAllowed, ErrorCode: "invalid_request", Allow: allow}
}

// The levels at which refusals are logged.
const (
	// LevelRoutine is for a refusal that is part of every login or refresh.
	LevelRoutine = zapcore.DebugLevel

	// LevelNoteworthy is for a refusal that shows the config working as intended.
	LevelNoteworthy = zapcore.InfoLevel

	// LevelMisconfigured is for a refusal that usually means that something is set up wrongly.
	LevelMisconfigured = zapcore.WarnLevel
)

// table has every reason that New has created.
var table []*Reason

// New creates a reason and adds it to the table. It is not safe for concurrent use, so call it only
// to initialize package-level variables.
func New(code string, response Response, level zapcore.Level, description, remedy string) *Reason {
	reason := &Reason{
		Code:          code,
		Response:      response,
		Level:         level,
		Description:   description,
		DefaultRemedy: remedy,
	}
	table = append(table, reason)
	return reason
}

// Table returns every reason of the packages that are linked in. A test compares it with the docs.
func Table() []*Reason { return slices.Clone(table) }

// Refusal is a Reason plus the details of one refused request.
type Refusal struct {
	*Reason

	// Status is the HTTP status to send. It starts as the reason's status, and a step changes it if
	// the request's MCP revision needs another.
	Status int

	// Expected and Received say what the check required and what it found, and Remedy says what to do.
	// They are for the operator, and must not contain a token, a secret or a tool's argument. mcp_auth
	// never sends them to the client. mcp_login sends Expected, which must therefore be public there.
	Expected string
	Received string
	Remedy   string

	// RequiredScopes are all the scopes that the request needs.
	RequiredScopes []string

	// MissingScopes are the required scopes that the access token lacks.
	MissingScopes []string

	// GrantedScopes are the scopes that the access token has.
	GrantedScopes []string

	// BodyUnread is true if reading the request body stopped before its end.
	BodyUnread bool
}

// With returns a new refusal for this reason. expected and received tell the operator what the
// check required and what it found. Either may be empty.
func (r *Reason) With(expected, received string) *Refusal {
	return &Refusal{
		Reason:   r,
		Status:   r.Status,
		Expected: expected,
		Received: received,
		Remedy:   r.DefaultRemedy,
	}
}

// WithError returns a new refusal for this reason. The text of err goes in its Received field,
// which tells the operator what the check found and is not sent to the client.
func (r *Reason) WithError(err error) *Refusal { return r.With("", err.Error()) }

// WithRemedy replaces the default remedy with a more specific one. It modifies and returns refused.
func (refused *Refusal) WithRemedy(remedy string) *Refusal {
	refused.Remedy = remedy
	return refused
}

// Stage describes one check for `caddy mcp-auth explain`. It says only what the check looks at. The
// result comes from running the real check, so the request path needs no tracing code.
type Stage struct {
	Name     string
	Expected string
	Received string

	// Reasons are the reasons with which the check can refuse. The explain command uses them to find
	// the stage at which a request failed.
	Reasons []*Reason
}

// NewStage returns a Stage with the given fields.
func NewStage(name, expected, received string, reasons ...*Reason) Stage {
	return Stage{Name: name, Expected: expected, Received: received, Reasons: reasons}
}
