package devissuer

import (
	"crypto/rand"
	"crypto/subtle"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// SetTokenLifetime sets the lifetime of the access tokens that the token endpoint issues. The
// default is an hour. It does not affect direct calls to Mint.
func (i *Issuer) SetTokenLifetime(d time.Duration) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.tokenLifetime = d
}

// serveToken is the token endpoint (RFC 6749 section 3.2).
func (i *Issuer) serveToken(w http.ResponseWriter, r *http.Request) {
	response, refused := i.handleTokenRequest(r)
	if refused != nil {
		writeError(w, refused)
		return
	}
	oauth.WriteJSON(w, http.StatusOK, response)
}

// handleTokenRequest authenticates the client and redeems its authorization code or refresh token.
// It returns new tokens if the grant belongs to that client and covers the requested resource and
// scopes, and otherwise the OAuth error to send.
func (i *Issuer) handleTokenRequest(r *http.Request) (*oauth.TokenResponse, *oauth.Error) {
	if err := r.ParseForm(); err != nil {
		return nil, oauth.NewError("invalid_request", "the body is too large, or is not a form")
	}
	form := r.PostForm

	clientID, refused := i.authenticateClient(r)
	if refused != nil {
		return nil, refused
	}
	granted, refused := i.redeemGrant(form)
	if refused != nil {
		return nil, refused
	}

	if granted.clientID != clientID {
		return nil, oauth.NewError("invalid_grant", "the grant belongs to another client")
	}
	if form.Has("resource") && form.Get("resource") != granted.resource {
		return nil, oauth.NewError("invalid_target", "the grant is for another resource")
	}
	scopes, refused := granted.narrowScopes(strings.Fields(form.Get("scope")))
	if refused != nil {
		return nil, refused
	}
	return i.issueTokens(granted, scopes)
}

// authenticateClient checks a token request's client credentials and returns the client ID. It
// accepts the client secret in the Authorization header or in the form, regardless of the method
// that the client registered, because not all clients keep to the method that they chose. A public
// client passes with its ID and no secret.
func (i *Issuer) authenticateClient(r *http.Request) (string, *oauth.Error) {
	id, secret, ok := r.BasicAuth()
	if !ok {
		id = r.PostForm.Get("client_id")
		secret = r.PostForm.Get("client_secret")
	}

	registered, ok := i.clients.get(id)
	if !ok || subtle.ConstantTimeCompare([]byte(secret), []byte(registered.secret)) != 1 {
		return "", oauth.NewError("invalid_client", "the client is unknown, or its secret is wrong")
	}
	return id, nil
}

// redeemGrant returns the grant that the form's authorization code or refresh token stands for.
// The code or refresh token can't be used again, even if a later check refuses the request.
func (i *Issuer) redeemGrant(form url.Values) (grant, *oauth.Error) {
	switch form.Get("grant_type") {
	case "authorization_code":
		return i.redeemCode(form)
	case "refresh_token":
		granted, ok := i.refreshTokens.take(form.Get("refresh_token"))
		if !ok {
			return grant{}, oauth.NewError("invalid_grant", "the refresh token is unknown, used or expired")
		}
		return granted, nil
	}
	return grant{}, oauth.NewError("unsupported_grant_type", "grant_type must be authorization_code or refresh_token")
}

// redeemCode invalidates the form's authorization code, and returns its grant if the redirect URI
// and the code verifier match the authorization request (RFC 6749 section 4.1.3, RFC 7636 section
// 4.6). A form with no redirect_uri needs only the right code verifier.
func (i *Issuer) redeemCode(form url.Values) (grant, *oauth.Error) {
	request, ok := i.codes.take(form.Get("code"))
	if !ok {
		return grant{}, oauth.NewError("invalid_grant", "the code is unknown, used or expired")
	}
	// OAuth 2.1 lets a client that uses PKCE leave redirect_uri out.
	if form.Has("redirect_uri") && form.Get("redirect_uri") != request.redirectURI {
		return grant{}, oauth.NewError("invalid_grant", "the code was sent to another redirect_uri")
	}
	if !oauth.VerifyPKCE(form.Get("code_verifier"), request.codeChallenge) {
		return grant{}, oauth.NewError("invalid_grant", "code_verifier does not match the challenge")
	}
	return request.grant, nil
}

// narrowScopes returns the scopes for a new access token: those requested, or all granted scopes if
// none are requested. A request for a scope that was not granted is refused (RFC 6749 section 6).
func (g grant) narrowScopes(requested []string) ([]string, *oauth.Error) {
	if len(requested) == 0 {
		return g.scopes, nil
	}
	for _, scope := range requested {
		if !slices.Contains(g.scopes, scope) {
			return nil, oauth.NewError("invalid_scope", "a requested scope was not granted; log in again to request it")
		}
	}
	return requested, nil
}

// issueTokens returns an access token with the given scopes and a new refresh token. The refresh
// token stands for the whole grant, even if the access token has fewer scopes.
func (i *Issuer) issueTokens(granted grant, scopes []string) (*oauth.TokenResponse, *oauth.Error) {
	i.mu.Lock()
	lifetime := i.tokenLifetime
	i.mu.Unlock()

	scope := strings.Join(scopes, " ")
	token, err := i.Mint(jwt.MapClaims{
		"aud":       granted.resource,
		"client_id": granted.clientID,
		"scope":     scope,
		"jti":       rand.Text(),
		"exp":       time.Now().Add(lifetime).Unix(),
	})
	if err != nil {
		return nil, oauth.NewError("server_error", "the token could not be signed")
	}

	return &oauth.TokenResponse{
		AccessToken:  token,
		TokenType:    "Bearer",
		ExpiresIn:    int64(lifetime / time.Second),
		RefreshToken: i.refreshTokens.add(granted),
		Scope:        scope,
	}, nil
}
