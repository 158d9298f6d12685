package testbed

import (
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"

	"github.com/golang-jwt/jwt/v5"
)

// These are the credentials that a BackChannel requires of the plugin. They contain characters that
// must be form-encoded before they go in a Basic header (RFC 6749 section 2.3.1).
const (
	ClientID     = "mcp:auth plugin"
	ClientSecret = "p@ss:w+rd/%é&="

	// ClientCredentials is the Caddyfile lines that set ClientID and ClientSecret on an issuer.
	ClientCredentials = "client_id \"" + ClientID + "\"\nclient_secret " + ClientSecret + "\n"
)

// These identifiers are from RFC 8693.
const (
	tokenExchangeGrantType = "urn:ietf:params:oauth:grant-type:token-exchange"
	accessTokenType        = "urn:ietf:params:oauth:token-type:access_token"
)

// BackChannel is the endpoints of the bed's issuer that the plugin calls with its own client
// credentials: token introspection (RFC 7662) and token exchange (RFC 8693).
type BackChannel struct {
	// IntrospectionResponses maps a token to the jwt.MapClaims that introspection returns for it. Any other
	// token is inactive.
	IntrospectionResponses sync.Map

	// BeforeResponse, if set, is called with the token of each authenticated request. A test blocks
	// in it to delay the response.
	BeforeResponse atomic.Pointer[func(token string)]

	// authMethod is the argument of ServeBackChannel.
	authMethod string
}

// ServeBackChannel adds /introspect and /token to the bed's issuer and to its metadata. Both
// require the credentials in the form if authMethod is "client_secret_post", and in a Basic header
// otherwise. The metadata advertises authMethod, or no methods at all if authMethod is empty.
func (b *Bed) ServeBackChannel(authMethod string) *BackChannel {
	metadata := map[string]any{
		"issuer":                 b.Issuer.URL,
		"jwks_uri":               b.Issuer.URL + "/jwks",
		"introspection_endpoint": b.Issuer.URL + "/introspect",
		"token_endpoint":         b.Issuer.URL + "/token",
	}
	if authMethod != "" {
		metadata["token_endpoint_auth_methods_supported"] = []string{"private_key_jwt", authMethod}
	}
	b.Issuer.Handle(IssuerMetadataPath, RespondJSON(ToJSON(metadata)))

	c := &BackChannel{authMethod: authMethod}
	b.Issuer.Handle("/introspect", c.endpoint("token", c.serveIntrospection))
	b.Issuer.Handle("/token", c.endpoint("subject_token", serveTokenExchange))
	return c
}

// Activate makes introspection report token as active, with the claims of b.Claims(changes), and
// returns a request that carries the token. changes may also replace or remove "active" itself.
func (c *BackChannel) Activate(b *Bed, token string, changes jwt.MapClaims) Request {
	claims := b.Claims(changes)
	if _, isSet := changes["active"]; !isSet {
		claims["active"] = true
	}
	c.IntrospectionResponses.Store(token, claims)
	return Request{Token: token}
}

// ExchangedToken returns the access token that a BackChannel issues in exchange for subjectToken.
// target is the request's audience, resource and scope joined together, so the result shows what
// the plugin requested.
func ExchangedToken(subjectToken, target string) string {
	return "for-" + Base64SHA256(subjectToken) + "-" + Base64URL([]byte(target))
}

// endpoint returns a handler that authenticates the client, calls BeforeResponse, and then calls
// serve with the token from the form parameter tokenParam.
func (c *BackChannel) endpoint(tokenParam string, serve func(w http.ResponseWriter, r *http.Request, token string)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		token := r.PostFormValue(tokenParam)
		secret, ok := c.authenticate(r)
		if !ok {
			// The error quotes the secret and the token, so a test can check that the plugin does
			// not repeat them.
			body := ToJSON(map[string]string{"error": "invalid_client", "error_description": "wrong: " + secret + token})
			Respond(401, "application/json", body)(w, r)
			return
		}

		if hook := c.BeforeResponse.Load(); hook != nil {
			(*hook)(token)
		}
		serve(w, r, token)
	}
}

// authenticate returns the client secret that r presents, and whether r has the right credentials
// and sends them by the expected method only (RFC 6749 section 2.3.1). The form must be parsed.
func (c *BackChannel) authenticate(r *http.Request) (secret string, ok bool) {
	id, secret, usesBasic := r.BasicAuth()
	if usesBasic {
		id, _ = url.QueryUnescape(id)
		secret, _ = url.QueryUnescape(secret)
	} else {
		id = r.PostFormValue("client_id")
		secret = r.PostFormValue("client_secret")
	}

	wantsBasic := c.authMethod != "client_secret_post"
	usesBothMethods := usesBasic && r.PostForm.Has("client_secret")
	return secret, id == ClientID && secret == ClientSecret && usesBasic == wantsBasic && !usesBothMethods
}

// serveIntrospection responds with the claims that are stored for token, or says that it is inactive.
func (c *BackChannel) serveIntrospection(w http.ResponseWriter, r *http.Request, token string) {
	claims, ok := c.IntrospectionResponses.Load(token)
	if !ok {
		RespondJSON(`{"active":false}`)(w, r)
		return
	}
	RespondJSON(ToJSON(claims))(w, r)
}

// serveTokenExchange exchanges any subject token for its ExchangedToken, provided that the request
// has the right grant type and token type.
func serveTokenExchange(w http.ResponseWriter, r *http.Request, subjectToken string) {
	form := r.PostForm
	if form.Get("grant_type") != tokenExchangeGrantType || form.Get("subject_token_type") != accessTokenType {
		Respond(400, "application/json", `{"error":"invalid_request"}`)(w, r)
		return
	}

	target := form.Get("audience") + form.Get("resource") + form.Get("scope")
	body := ToJSON(map[string]any{
		"access_token":      ExchangedToken(subjectToken, target),
		"issued_token_type": accessTokenType,
		"token_type":        "bearer",
		"expires_in":        3600,
	})
	RespondJSON(body)(w, r)
}
