package mcpauth

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// refusal is one request's reason, with the details that only the log gets.
type refusal struct {
	*reason
	expected, received string
	remedy             string // in the place of the reason's

	needs, missing []string // scopes, for the client too
}

func (r *reason) with(expected, received string) *refusal {
	return &refusal{reason: r, expected: expected, received: received, remedy: r.usualRemedy}
}

func (r *reason) because(err error) *refusal { return r.with("", err.Error()) }

func (no *refusal) withRemedy(remedy string) *refusal {
	no.remedy = remedy
	return no
}

// refuse writes the answer itself, so that handle_errors can't lose the challenge.
func (v *visit) refuse(no *refusal) {
	if no.status == http.StatusServiceUnavailable && v.r.Context().Err() != nil {
		no = clientGone.with("", "") // or anyone could raise the alarm of an outage
	}
	v.record(refused, no)
	v.w.list, v.w.endpoint, v.w.own = nil, nil, true
	v.writeRefusal(&v.w, no)
}

func (v *visit) statusOf(no *refusal) int {
	// Before 2026-07-28, a 404 tells the client that its session has ended.
	if no.reason == unknownMethod && !message.Stateless(v.r.Header) {
		if v.message.ID == nil {
			return http.StatusBadRequest // a notification can have no JSON-RPC answer
		}
		return http.StatusOK
	}
	return no.status
}

func (v *visit) writeRefusal(w http.ResponseWriter, no *refusal) {
	header, status := w.Header(), v.statusOf(no)
	header.Set("Cache-Control", "no-store")
	if challenge := v.challenge(no); challenge != "" {
		header.Set("WWW-Authenticate", challenge)
	}
	switch {
	case status == http.StatusServiceUnavailable:
		header.Set("Retry-After", "5")
	case no.reason == streamNeedsToken:
		header.Set("Allow", "POST, DELETE")
	case no.reason == wrongHTTPMethod:
		header.Set("Allow", "GET, POST, DELETE")
	}
	if v.r.ProtoMajor == 1 && v.body == nil && (no.reason == badMessage || no.reason == bodyTooLarge) {
		// net/http would otherwise wait for the rest of the body before it answers.
		header.Set("Connection", "close")
	}
	// The Go client survives a refusal only as a JSON-RPC error, and then would miss a lost session.
	if v.body != nil && status != http.StatusUnauthorized && no.reason != unknownSession {
		writeJSON(w, status, v.rpcError(no, status))
	} else {
		writeJSON(w, status, encode(oauthError{no.errorCode, no.description, no.missing}))
	}
}

// challenge returns WWW-Authenticate, or "". Some clients take the first match of a
// regular expression, so the order is fixed and the description comes last.
// No value needs escaping: the config was checked, and none comes from the request.
func (v *visit) challenge(no *refusal) string {
	if no.challenge == noChallenge {
		return ""
	}
	var params []string
	if no.challenge == bearerError {
		params = append(params, `error="`+no.errorCode+`"`)
	}
	if no.status == http.StatusUnauthorized || no.reason == insufficientScope {
		if scopes := v.scopesToAskFor(no); len(scopes) > 0 {
			params = append(params, `scope="`+strings.Join(scopes, " ")+`"`)
		}
	}
	params = append(params, `resource_metadata="`+v.h.metadataURL+`"`)
	description := `error_description="` + no.description + `"`
	if no.challenge == bearerError {
		params = append(params, description)
	}
	if v.h.DPoP != nil {
		params = append(params, `DPoP algs="`+strings.Join(token.Algorithms, " ")+`"`)
		if no.challenge == dpopError {
			params = append(params, `error="`+no.errorCode+`"`, description)
		}
	}
	return "Bearer " + strings.Join(params, ", ")
}

type oauthError struct {
	Error         string   `json:"error"`
	Description   string   `json:"error_description"`
	MissingScopes []string `json:"missing_scopes,omitempty"`
}

type rpcResponse struct {
	Version string         `json:"jsonrpc"`
	ID      jsontext.Value `json:"id"`
	Error   struct {
		Code    int        `json:"code"`
		Message string     `json:"message"`
		Data    oauthError `json:"data"`
	} `json:"error"`
}

func (v *visit) rpcError(no *refusal, status int) []byte {
	response := rpcResponse{Version: "2.0"}
	if v.messages != nil {
		response.ID = jsontext.Value(message.SafeID(v.message.ID))
	} else {
		response.ID = jsontext.Value(message.ReplyID(v.body))
	}
	response.Error.Code, response.Error.Message = cmp.Or(no.rpcCode, status), no.description
	response.Error.Data = oauthError{no.errorCode, no.description, no.missing}
	return encode(response)
}

func encode[T oauthError | rpcResponse](body T) []byte {
	data, _ := json.Marshal(body) // fixed text, checked scopes and a checked id always encode
	return data
}
