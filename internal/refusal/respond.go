package refusal

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// retryAfterSeconds is the Retry-After header of a 503.
const retryAfterSeconds = "5"

// Responder writes the refusals of one resource as HTTP responses. The zero Responder can write any
// refusal that has no challenge.
type Responder struct {
	// MetadataURL is the URL of the protected resource metadata, which every challenge names
	// (RFC 9728, section 5.1).
	MetadataURL string

	// LoginScopes are the scopes that a client should request at its first login.
	LoginScopes []string

	// NamedScopes is the set of scopes that the config mentions for clients' access tokens.
	NamedScopes map[string]bool

	// DPoP adds a DPoP challenge after the Bearer challenge.
	DPoP bool
}

// Write sends a refusal as the response to r. id is the ID of the JSON-RPC request, or nil if the
// body was not read. With an ID, the body is a JSON-RPC error, unless the status is 401 or the
// reason has NeverJSONRPC. Otherwise the body is an OAuth error object.
func (rs *Responder) Write(w http.ResponseWriter, r *http.Request, refused *Refusal, id rawjson.Value) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	if refused.Challenge != NoChallenge {
		header.Set("WWW-Authenticate", rs.challenge(refused))
	}
	if refused.Status == http.StatusServiceUnavailable {
		header.Set("Retry-After", retryAfterSeconds)
	}
	if refused.Allow != "" {
		header.Set("Allow", refused.Allow)
	}
	if refused.BodyUnread && r.ProtoMajor == 1 {
		// net/http would otherwise wait for the rest of the body before it sends the response.
		header.Set("Connection", "close")
	}

	// The MCP Go SDK's client keeps working after a refusal only if that is a JSON-RPC error.
	asJSONRPC := id != nil && refused.Status != http.StatusUnauthorized && !refused.NeverJSONRPC
	if asJSONRPC {
		WriteJSON(w, refused.Status, refused.RPCError(id))
	} else {
		WriteJSON(w, refused.Status, encode(refused.oauthError()))
	}
}

// challenge returns the WWW-Authenticate header for a refusal (RFC 6750, section 3). Some clients
// find a parameter by the first match of a regular expression, so the order is fixed and the
// description comes last. No value needs escaping, because each is fixed text or comes from the
// validated config.
func (rs *Responder) challenge(refused *Refusal) string {
	errorInBearer := refused.Challenge == BearerError || refused.Challenge == StepUp
	descriptionParam := `error_description="` + refused.Description + `"`

	var params []string
	if errorInBearer {
		params = append(params, `error="`+refused.ErrorCode+`"`)
	}
	if scopes := rs.challengeScopes(refused); len(scopes) > 0 {
		params = append(params, `scope="`+strings.Join(scopes, " ")+`"`)
	}
	params = append(params, `resource_metadata="`+rs.MetadataURL+`"`)
	if errorInBearer {
		params = append(params, descriptionParam)
	}

	// The DPoP challenge is a second challenge in the same header (RFC 9449, section 7.1).
	if rs.DPoP {
		params = append(params, `DPoP algs="`+strings.Join(token.Algorithms, " ")+`"`)
		if refused.Challenge == DPoPError {
			params = append(params, `error="`+refused.ErrorCode+`"`, descriptionParam)
		}
	}
	return "Bearer " + strings.Join(params, ", ")
}

// challengeScopes returns the scopes that a challenge tells the client to request. A 401 names
// LoginScopes and the scopes that the request needs. A step-up, which is the 403 for a missing
// scope, names the scopes that the request needs. Other refusals get nil, because more scopes would
// not help.
//
// A step-up also repeats the scopes that the token already has, because some clients replace their
// scopes with the challenge's, and would otherwise loop. It repeats only scopes that the config
// names, so that no text from a token is echoed.
func (rs *Responder) challengeScopes(refused *Refusal) []string {
	switch {
	case refused.Challenge == StepUp:
		isUnnamed := func(scope string) bool { return !rs.NamedScopes[scope] }
		granted := slices.DeleteFunc(slices.Clone(refused.GrantedScopes), isUnnamed)
		return token.Union(refused.RequiredScopes, granted)
	case refused.Status == http.StatusUnauthorized:
		return token.Union(rs.LoginScopes, refused.RequiredScopes)
	}
	return nil
}

// oauthError is an error body in the form of RFC 6749, section 5.2, plus the missing scopes.
type oauthError struct {
	Error         string   `json:"error"`
	Description   string   `json:"error_description"`
	MissingScopes []string `json:"missing_scopes,omitempty"`
}

// oauthError returns the parts of the refusal that the client may see.
func (refused *Refusal) oauthError() oauthError {
	return oauthError{
		Error:         refused.ErrorCode,
		Description:   refused.Description,
		MissingScopes: refused.MissingScopes,
	}
}

// rpcResponse is a JSON-RPC 2.0 error response.
type rpcResponse struct {
	Version string         `json:"jsonrpc"`
	ID      jsontext.Value `json:"id"`
	Error   struct {
		Code    int        `json:"code"`
		Message string     `json:"message"`
		Data    oauthError `json:"data"`
	} `json:"error"`
}

// RPCError encodes the refusal as a JSON-RPC error response to the request with this ID, which must
// be valid JSON. The error's data is the OAuth error object.
func (refused *Refusal) RPCError(id rawjson.Value) []byte {
	response := rpcResponse{Version: "2.0", ID: jsontext.Value(id)}
	response.Error.Code = cmp.Or(refused.RPCCode, refused.Status)
	response.Error.Message = refused.Description
	response.Error.Data = refused.oauthError()
	return encode(response)
}

// encode returns the JSON of an error body. Encoding can't fail, because these types contain only
// fixed text, validated scopes and a validated ID.
func encode[T oauthError | rpcResponse](body T) []byte {
	data, _ := json.Marshal(body)
	return data
}

// WriteJSON sends a complete response whose body is already encoded as JSON.
func WriteJSON(w http.ResponseWriter, status int, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // Write fails only if the client has disconnected.
}
