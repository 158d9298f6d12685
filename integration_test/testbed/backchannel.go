package testbed

import (
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"

	"github.com/golang-jwt/jwt/v5"
)

const (
	ClientID, ClientSecret = "mcp:auth plugin", "p@ss:w+rd/%é&="
	ClientCredentials      = "client_id \"" + ClientID + "\"\nclient_secret " + ClientSecret + "\n"
)

// BackChannel gives the bed's issuer an introspection and a token endpoint, which check the caller as RFC 6749 section 2.3.1 says.
type BackChannel struct {
	Responses      sync.Map // token to jwt.MapClaims
	BeforeResponse atomic.Pointer[func(token string)]
}

func (b *Bed) ServeBackChannel(method string) *BackChannel {
	c := new(BackChannel)
	metadata := map[string]any{"issuer": b.Issuer.URL, "jwks_uri": b.Issuer.URL + "/jwks",
		"introspection_endpoint": b.Issuer.URL + "/introspect", "token_endpoint": b.Issuer.URL + "/token"}
	if method != "" {
		metadata["token_endpoint_auth_methods_supported"] = []string{"private_key_jwt", method}
	}
	b.Issuer.Handle(IssuerMetadataPath, RespondJSON(ToJSON(metadata)))
	endpoint := func(parameter string, reply func(r *http.Request, token string) http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			id, secret, basic := r.BasicAuth()
			id, _ = url.QueryUnescape(id)
			secret, _ = url.QueryUnescape(secret)
			if !basic {
				id, secret = r.PostFormValue("client_id"), r.PostFormValue("client_secret")
			}
			token := r.PostFormValue(parameter)
			if id != ClientID || secret != ClientSecret || basic == (method == "client_secret_post") || basic && r.PostForm.Has("client_secret") {
				Respond(401, "application/json", ToJSON(map[string]string{"error": "invalid_client", "error_description": "wrong: " + secret + token}))(w, r)
				return
			}
			if hold := c.BeforeResponse.Load(); hold != nil {
				(*hold)(token)
			}
			reply(r, token)(w, r)
		}
	}
	b.Issuer.Handle("/introspect", endpoint("token", func(_ *http.Request, token string) http.HandlerFunc {
		if claims, ok := c.Responses.Load(token); ok {
			return RespondJSON(ToJSON(claims))
		}
		return RespondJSON(`{"active":false}`)
	}))
	b.Issuer.Handle("/token", endpoint("subject_token", func(r *http.Request, token string) http.HandlerFunc {
		form := r.PostForm
		if form.Get("grant_type") != "urn:ietf:params:oauth:grant-type:token-exchange" || form.Get("subject_token_type") != "urn:ietf:params:oauth:token-type:access_token" {
			return Respond(400, "application/json", `{"error":"invalid_request"}`)
		}
		return RespondJSON(ToJSON(map[string]any{
			"access_token":      ExchangedToken(token, form.Get("audience")+form.Get("resource")+form.Get("scope")),
			"issued_token_type": "urn:ietf:params:oauth:token-type:access_token", "token_type": "bearer", "expires_in": 3600,
		}))
	}))
	return c
}

func ExchangedToken(token, target string) string {
	return "for-" + Base64SHA256(token) + "-" + Base64URL([]byte(target))
}

// Activate makes token active, with the bed's good claims but for what changes change.
func (c *BackChannel) Activate(b *Bed, token string, changes jwt.MapClaims) Request {
	claims := b.Claims(changes)
	if _, set := changes["active"]; !set {
		claims["active"] = true
	}
	c.Responses.Store(token, claims)
	return Request{Token: token}
}
