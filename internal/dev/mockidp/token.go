package mockidp

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

// tokenError is an error of the token endpoint, under OAuth's name and under GitHub's.
type tokenError struct{ code, gitHubCode, description string }

// tokenResult is an answer of the token endpoint, with its ID token yet to be signed.
type tokenResult struct{ response, idTokenClaims Claims }

func (p *Provider) serveToken(w http.ResponseWriter, r *http.Request, now Behavior) {
	result, refused := p.handleTokenRequest(r, now)
	status, answer := http.StatusOK, result.response
	switch {
	case refused == nil:
		if result.idTokenClaims != nil {
			answer["id_token"] = p.key.sign(applyEdit(result.idTokenClaims, now.EditIDToken), now.ForgeIDToken)
		}
		answer = applyEdit(answer, now.EditTokens)
	case p.Shape == GitHub:
		answer = Claims{"error": refused.gitHubCode, "error_description": refused.description}
	case p.Shape == Keycloak && refused.code == "invalid_client":
		status, answer = http.StatusUnauthorized, Claims{"error": "unauthorized_client", "error_description": "Invalid client or Invalid client credentials"}
	case p.Shape == Cognito, refused.description == "":
		status, answer = http.StatusBadRequest, Claims{"error": refused.code}
	default:
		status, answer = http.StatusBadRequest, Claims{"error": refused.code, "error_description": refused.description}
		if refused.code == "invalid_client" {
			status = http.StatusUnauthorized
		}
	}
	if p.Shape != GitHub || strings.Contains(r.Header.Get("Accept"), "application/json") {
		writeJSON(w, status, answer)
		return
	}
	form := url.Values{}
	for name, value := range answer {
		form.Set(name, fmt.Sprint(value))
	}
	w.Header().Set("Content-Type", "application/x-www-form-urlencoded; charset=utf-8")
	_, _ = w.Write([]byte(form.Encode())) // the caller may have gone
}

func (p *Provider) handleTokenRequest(r *http.Request, now Behavior) (tokenResult, *tokenError) {
	form := r.PostForm
	_, _, basic := r.BasicAuth()
	wrongMethod := now.AuthMethod != "" && basic != (now.AuthMethod == "client_secret_basic")
	if !p.hasValidClientCredentials(r) || wrongMethod {
		return tokenResult{}, &tokenError{"invalid_client", "incorrect_client_credentials", "The client ID or the secret is wrong."}
	}
	if p.Shape == Entra && form.Has("resource") {
		return tokenResult{}, &tokenError{code: "invalid_request", description: "AADSTS901002: The 'resource' request parameter is not supported."}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch kind := form.Get("grant_type"); {
	case kind == "refresh_token":
		return p.redeemRefreshToken(form, now)
	case kind == "authorization_code", kind == "" && p.Shape == GitHub:
		return p.redeemCode(form, now)
	}
	return tokenResult{}, &tokenError{"unsupported_grant_type", "unsupported_grant_type", "The grant type is not supported."}
}

// hasValidClientCredentials takes the secret in the header or in the form, but not in both.
func (p *Provider) hasValidClientCredentials(r *http.Request) bool {
	id, secret, basic := r.BasicAuth()
	if !basic {
		return r.PostForm.Get("client_id") == p.ClientID && r.PostForm.Get("client_secret") == p.ClientSecret
	}
	return id == url.QueryEscape(p.ClientID) && secret == url.QueryEscape(p.ClientSecret) && !r.PostForm.Has("client_secret")
}

func (p *Provider) redeemCode(form url.Values, now Behavior) (tokenResult, *tokenError) {
	code, found := p.codes[form.Get("code")]
	delete(p.codes, form.Get("code"))
	digest := sha256.Sum256([]byte(form.Get("code_verifier")))
	switch {
	case !found || time.Now().After(code.expires):
		return tokenResult{}, &tokenError{"invalid_grant", "bad_verification_code", "The code is incorrect or expired."}
	case form.Get("redirect_uri") != code.request.Get("redirect_uri"):
		return tokenResult{}, &tokenError{"invalid_grant", "redirect_uri_mismatch", "The redirect_uri is not that of the request."}
	case base64.RawURLEncoding.EncodeToString(digest[:]) != code.request.Get("code_challenge"):
		return tokenResult{}, &tokenError{"invalid_grant", "bad_verification_code", "The code_verifier is wrong."}
	}
	if now.NoOfflineAccess && slices.Contains(parseScopes(code.request), "offline_access") {
		return tokenResult{}, &tokenError{code: "not_allowed", description: "Offline tokens not allowed for the user or client"}
	}
	g := p.newGrant(code.account, parseScopes(code.request), now.MaxGrants)
	neverExpires := p.Shape == GitHub && now.TokenLifetime == 0
	result := tokenResult{response: p.issueTokens(g, now, code.grantsRefreshToken && !now.NoRefreshToken && !neverExpires)}
	if p.Shape != GitHub {
		result.idTokenClaims = p.idTokenClaims(g)
		result.idTokenClaims["nonce"] = code.request.Get("nonce")
	}
	return result, nil
}

func (p *Provider) redeemRefreshToken(form url.Values, now Behavior) (tokenResult, *tokenError) {
	t, ok := p.decodeToken(RefreshPrefix, form.Get("refresh_token"))
	if !ok {
		return tokenResult{}, p.refuseRefreshToken(now.DeadGrant)
	}
	g, scopes := t.grant, parseScopes(form)
	deadAnswer := cmp.Or(g.account.invalidGrantError, now.DeadGrant)
	if t.generation != g.generation {
		p.refreshTokenReuses++
		if p.Shape != Entra {
			g.revoked = g.revoked || p.Shape != GitHub
			return tokenResult{}, p.refuseRefreshToken(deadAnswer)
		}
	}
	if g.revoked || g.account.disabled && !now.RefreshDisabledUsers {
		return tokenResult{}, p.refuseRefreshToken(deadAnswer)
	}
	if p.Shape != GitHub && slices.ContainsFunc(scopes, func(scope string) bool { return !slices.Contains(g.scopes, scope) }) {
		return tokenResult{}, &tokenError{code: "invalid_scope", description: "A scope was not granted."}
	}
	if now.Rotate {
		g.generation++
	}
	result := tokenResult{response: p.issueTokens(g, now, now.Rotate)}
	// Entra and Okta give an ID token only to a refresh that asks for one.
	asked := slices.Contains(scopes, "openid") || p.Shape != Entra && p.Shape != Okta
	if p.Shape != GitHub && asked && !now.NoIDTokenOnRefresh {
		result.idTokenClaims = p.idTokenClaims(g)
	}
	return result, nil
}

// refuseRefreshToken counts and returns the answer to a dead refresh token. It needs p.mu.
func (p *Provider) refuseRefreshToken(answer OAuthError) *tokenError {
	if answer.Code == "" {
		answer = OAuthError{"invalid_grant", p.profile.invalidGrantDescription}
	}
	p.invalidGrantCounts[answer]++
	return &tokenError{answer.Code, "bad_refresh_token", answer.Description}
}

// DeadGrantAnswers returns how often a dead refresh token has got this answer.
func (p *Provider) DeadGrantAnswers(answer OAuthError) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.invalidGrantCounts[answer]
}

func (p *Provider) issueTokens(g *grant, now Behavior, withRefresh bool) Claims {
	answer := Claims{"token_type": "Bearer", "scope": strings.Join(g.scopes, " ")}
	access := tokenInfo{grant: g, generation: g.generation}
	if now.TokenLifetime != 0 {
		access.expiresAtMillis = time.Now().Add(now.TokenLifetime).UnixMilli()
		answer["expires_in"] = int(now.TokenLifetime.Seconds())
	}
	g.accessTokenCount++
	answer["access_token"] = p.encodeToken(AccessPrefix, access, g.accessTokenCount)
	if withRefresh {
		answer["refresh_token"] = p.encodeToken(RefreshPrefix, tokenInfo{grant: g, generation: g.generation}, 0)
	}
	switch p.Shape {
	case GitHub:
		answer["token_type"], answer["scope"] = "bearer", strings.Join(g.scopes, ",")
		if withRefresh {
			answer["refresh_token_expires_in"] = 15897600
		}
	case Google:
		const long = " https://www.googleapis.com/auth/userinfo."
		answer["scope"] = strings.TrimSpace(strings.NewReplacer(" email", long+"email", " profile", long+"profile").Replace(" " + strings.Join(g.scopes, " ")))
	case Cognito:
		delete(answer, "scope")
	}
	return answer
}
