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

// Responder writes one resource's refusals. The zero Responder serves for those without a challenge.
type Responder struct {
	MetadataURL string
	LoginScopes []string        // what a first login asks for
	NamedScopes map[string]bool // all that the config names for clients' tokens
	DPoP        bool
}

// Write sends a refusal. id is that of the JSON-RPC request, or nil if the body was not read.
func (rs *Responder) Write(w http.ResponseWriter, r *http.Request, refused *Refusal, id rawjson.Value) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	if refused.Challenge != NoChallenge {
		header.Set("WWW-Authenticate", rs.challenge(refused))
	}
	if refused.Status == http.StatusServiceUnavailable {
		header.Set("Retry-After", "5")
	}
	if refused.Allow != "" {
		header.Set("Allow", refused.Allow)
	}
	if refused.BodyUnread && r.ProtoMajor == 1 {
		// net/http would otherwise wait for the rest of the body before it answers.
		header.Set("Connection", "close")
	}
	// The Go client survives a refusal only as a JSON-RPC error.
	if id != nil && refused.Status != http.StatusUnauthorized && !refused.NeverJSONRPC {
		WriteJSON(w, refused.Status, refused.RPCError(id))
	} else {
		WriteJSON(w, refused.Status, encode(refused.oauthError()))
	}
}

// challenge returns WWW-Authenticate. Some clients take the first match of a
// regular expression, so the order is fixed and the description comes last.
// No value needs escaping: the config was checked, and none comes from the request.
func (rs *Responder) challenge(refused *Refusal) string {
	var params []string
	inBearer := refused.Challenge == BearerError || refused.Challenge == StepUp
	if inBearer {
		params = append(params, `error="`+refused.ErrorCode+`"`)
	}
	if scopes := rs.challengeScopes(refused); len(scopes) > 0 {
		params = append(params, `scope="`+strings.Join(scopes, " ")+`"`)
	}
	params = append(params, `resource_metadata="`+rs.MetadataURL+`"`)
	description := `error_description="` + refused.Description + `"`
	if inBearer {
		params = append(params, description)
	}
	if rs.DPoP {
		params = append(params, `DPoP algs="`+strings.Join(token.Algorithms, " ")+`"`)
		if refused.Challenge == DPoPError {
			params = append(params, `error="`+refused.ErrorCode+`"`, description)
		}
	}
	return "Bearer " + strings.Join(params, ", ")
}

// challengeScopes returns the challenge's scope. A step-up repeats what the token
// has, since some clients replace their scopes and would loop. Scopes that the
// config does not name are left out, so that no text from a token is echoed.
func (rs *Responder) challengeScopes(refused *Refusal) []string {
	switch {
	case refused.Challenge == StepUp:
		return token.UnionScopes(refused.RequiredScopes, slices.DeleteFunc(slices.Clone(refused.GrantedScopes), func(scope string) bool { return !rs.NamedScopes[scope] }))
	case refused.Status == http.StatusUnauthorized:
		return token.UnionScopes(rs.LoginScopes, refused.RequiredScopes)
	}
	return nil
}

type oauthError struct {
	Error         string   `json:"error"`
	Description   string   `json:"error_description"`
	MissingScopes []string `json:"missing_scopes,omitempty"`
}

func (refused *Refusal) oauthError() oauthError {
	return oauthError{refused.ErrorCode, refused.Description, refused.MissingScopes}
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

// RPCError returns the refusal as the JSON-RPC answer to a request.
func (refused *Refusal) RPCError(id rawjson.Value) []byte {
	response := rpcResponse{Version: "2.0", ID: jsontext.Value(id)}
	response.Error.Code, response.Error.Message, response.Error.Data = cmp.Or(refused.RPCCode, refused.Status), refused.Description, refused.oauthError()
	return encode(response)
}

func encode[T oauthError | rpcResponse](body T) []byte {
	data, _ := json.Marshal(body) // fixed text, checked scopes and a checked id always encode
	return data
}

// WriteJSON sends a whole response.
func WriteJSON(w http.ResponseWriter, status int, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // it fails only if the client has gone
}
