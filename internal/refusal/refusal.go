// Package refusal makes a refusal data: a row in the one table of reasons, plus what was
// expected and what came. Each step adds its rows in a reasons.go of its own.
package refusal

import (
	"net/http"
	"slices"

	"go.uber.org/zap/zapcore"
)

// Reason is why a request was admitted or refused. Its code is a public name.
type Reason struct {
	Code string
	Response
	Level         zapcore.Level
	Description   string // for the client: fixed, and without = , or "
	DefaultRemedy string // for the operator
}

// Response is the form of a refusal's response.
type Response struct {
	Status       int
	Challenge    ChallengeKind
	ErrorCode    string
	RPCCode      int    // of a JSON-RPC error, if not the status
	Allow        string // the methods, for a 405
	NeverJSONRPC bool   // it is never a JSON-RPC error
}

// ChallengeKind is the form of WWW-Authenticate.
type ChallengeKind int

// The kinds.
const (
	NoChallenge   ChallengeKind = iota
	BareChallenge               // with no error
	BearerError                 // with the error in the Bearer challenge
	DPoPError                   // with the error in the DPoP challenge
	StepUp                      // BearerError, with the scopes that would do
)

// The answers that several steps give.
var (
	Unauthorized = Response{Status: http.StatusUnauthorized, Challenge: BareChallenge, ErrorCode: "unauthorized"}
	InvalidToken = Response{Status: http.StatusUnauthorized, Challenge: BearerError, ErrorCode: "invalid_token"}
	Forbidden    = Response{Status: http.StatusForbidden, Challenge: BareChallenge, ErrorCode: "access_denied"}
	BadGateway   = Response{Status: http.StatusBadGateway, ErrorCode: "server_error"}
	Unavailable  = Response{Status: http.StatusServiceUnavailable, ErrorCode: "temporarily_unavailable"}
)

// BadRequest is the answer to a request that no token would help.
func BadRequest(status int) Response { return Response{Status: status, ErrorCode: "invalid_request"} }

// MethodNotAllowed is the answer that names the HTTP methods to use.
func MethodNotAllowed(allow string) Response {
	return Response{Status: http.StatusMethodNotAllowed, ErrorCode: "invalid_request", Allow: allow}
}

// The log levels of refusals.
const (
	LevelRoutine       = zapcore.DebugLevel // part of every login or refresh
	LevelNoteworthy    = zapcore.InfoLevel  // the config at work
	LevelMisconfigured = zapcore.WarnLevel  // most often a fault in a set-up
)

var table []*Reason

// New adds a row to the table. It is for a package's variables.
func New(code string, a Response, level zapcore.Level, description, remedy string) *Reason {
	r := &Reason{code, a, level, description, remedy}
	table = append(table, r)
	return r
}

// Table returns every reason.
func Table() []*Reason { return slices.Clone(table) }

// Refusal is one request's reason, with its details.
type Refusal struct {
	*Reason
	Status int // the reason's, unless the revision of MCP needs another

	Expected, Received, Remedy string // only for the log

	RequiredScopes, MissingScopes, GrantedScopes []string // scopes: of the request, of those that the token lacks, and of the token
	BodyUnread                                   bool     // the request's body was not read to its end
}

// With returns a refusal for this reason.
func (r *Reason) With(expected, received string) *Refusal {
	return &Refusal{Reason: r, Status: r.Status, Expected: expected, Received: received, Remedy: r.DefaultRemedy}
}

// WithError returns a refusal for this reason, with err as what came.
func (r *Reason) WithError(err error) *Refusal { return r.With("", err.Error()) }

// WithRemedy replaces the reason's usual remedy.
func (refused *Refusal) WithRemedy(remedy string) *Refusal {
	refused.Remedy = remedy
	return refused
}

// Stage describes one check for explain. The verdict is the check's own: a stage only
// says what it looks at, so that the request path carries no tracing.
type Stage struct {
	Name               string
	Expected, Received string
	Reasons            []*Reason // with which it can refuse
}

// NewStage returns a Stage.
func NewStage(name, expected, received string, reasons ...*Reason) Stage {
	return Stage{name, expected, received, reasons}
}
