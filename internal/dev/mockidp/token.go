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

// fault is an error of the token endpoint, under OAuth's name and under GitHub's.
type fault struct{ code, gitHubCode, description string }

// issued is an answer of the token endpoint, with its ID token yet to be signed.
type issued struct{ tokens, idClaims Claims }

func (p *Provider) token(w http.ResponseWriter, r *http.Request, now Behavior) {
	result, refused := p.exchange(r, now)
	status, answer := http.StatusOK, result.tokens
	switch {
	case refused == nil:
		if result.idClaims != nil {
			answer["id_token"] = p.key.sign(edited(result.idClaims, now.EditIDToken), now.ForgeIDToken)
		}
		answer = edited(answer, now.EditTokens)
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

func (p *Provider) exchange(r *http.Request, now Behavior) (issued, *fault) {
	form := r.PostForm
	_, _, basic := r.BasicAuth()
	wrongMethod := now.AuthMethod != "" && basic != (now.AuthMethod == "client_secret_basic")
	if !p.isApp(r) || wrongMethod {
		return issued{}, &fault{"invalid_client", "incorrect_client_credentials", "The client ID or the secret is wrong."}
	}
	if p.Shape == Entra && form.Has("resource") {
		return issued{}, &fault{code: "invalid_request", description: "AADSTS901002: The 'resource' request parameter is not supported."}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch kind := form.Get("grant_type"); {
	case kind == "refresh_token":
		return p.refresh(form, now)
	case kind == "authorization_code", kind == "" && p.Shape == GitHub:
		return p.redeem(form, now)
	}
	return issued{}, &fault{"unsupported_grant_type", "unsupported_grant_type", "The grant type is not supported."}
}

// isApp takes the secret in the header or in the form, but not in both.
func (p *Provider) isApp(r *http.Request) bool {
	id, secret, basic := r.BasicAuth()
	if !basic {
		return r.PostForm.Get("client_id") == p.ClientID && r.PostForm.Get("client_secret") == p.ClientSecret
	}
	return id == url.QueryEscape(p.ClientID) && secret == url.QueryEscape(p.ClientSecret) && !r.PostForm.Has("client_secret")
}

func (p *Provider) redeem(form url.Values, now Behavior) (issued, *fault) {
	code, found := p.codes[form.Get("code")]
	delete(p.codes, form.Get("code"))
	digest := sha256.Sum256([]byte(form.Get("code_verifier")))
	switch {
	case !found || time.Now().After(code.expires):
		return issued{}, &fault{"invalid_grant", "bad_verification_code", "The code is incorrect or expired."}
	case form.Get("redirect_uri") != code.request.Get("redirect_uri"):
		return issued{}, &fault{"invalid_grant", "redirect_uri_mismatch", "The redirect_uri is not that of the request."}
	case base64.RawURLEncoding.EncodeToString(digest[:]) != code.request.Get("code_challenge"):
		return issued{}, &fault{"invalid_grant", "bad_verification_code", "The code_verifier is wrong."}
	}
	if now.NoOfflineAccess && slices.Contains(scopesOf(code.request), "offline_access") {
		return issued{}, &fault{code: "not_allowed", description: "Offline tokens not allowed for the user or client"}
	}
	g := p.newGrant(code.account, scopesOf(code.request), now.MaxGrants)
	neverExpires := p.Shape == GitHub && now.TokenLifetime == 0
	result := issued{tokens: p.tokens(g, now, code.offline && !now.NoRefreshToken && !neverExpires)}
	if p.Shape != GitHub {
		result.idClaims = p.idClaims(g)
		result.idClaims["nonce"] = code.request.Get("nonce")
	}
	return result, nil
}

func (p *Provider) refresh(form url.Values, now Behavior) (issued, *fault) {
	t, ok := p.read(RefreshPrefix, form.Get("refresh_token"))
	if !ok {
		return issued{}, p.deadGrant(now.DeadGrant)
	}
	g, scopes := t.grant, scopesOf(form)
	deadAnswer := cmp.Or(g.account.deadGrant, now.DeadGrant)
	if t.turn != g.turn {
		p.reuses++
		if p.Shape != Entra {
			g.ended = g.ended || p.Shape != GitHub
			return issued{}, p.deadGrant(deadAnswer)
		}
	}
	if g.ended || g.account.disabled && !now.RefreshDisabledUsers {
		return issued{}, p.deadGrant(deadAnswer)
	}
	if p.Shape != GitHub && slices.ContainsFunc(scopes, func(scope string) bool { return !slices.Contains(g.scopes, scope) }) {
		return issued{}, &fault{code: "invalid_scope", description: "A scope was not granted."}
	}
	if now.Rotate {
		g.turn++
	}
	result := issued{tokens: p.tokens(g, now, now.Rotate)}
	// Entra and Okta give an ID token only to a refresh that asks for one.
	asked := slices.Contains(scopes, "openid") || p.Shape != Entra && p.Shape != Okta
	if p.Shape != GitHub && asked && !now.NoIDTokenOnRefresh {
		result.idClaims = p.idClaims(g)
	}
	return result, nil
}

// deadGrant counts and returns the answer to a dead refresh token. It needs p.mu.
func (p *Provider) deadGrant(answer OAuthError) *fault {
	if answer.Code == "" {
		answer = OAuthError{"invalid_grant", p.shape.deadGrant}
	}
	p.deadGrants[answer]++
	return &fault{answer.Code, "bad_refresh_token", answer.Description}
}

// DeadGrantAnswers returns how often a dead refresh token has got this answer.
func (p *Provider) DeadGrantAnswers(answer OAuthError) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.deadGrants[answer]
}

func (p *Provider) tokens(g *grant, now Behavior, withRefresh bool) Claims {
	answer := Claims{"token_type": "Bearer", "scope": strings.Join(g.scopes, " ")}
	access := ticket{grant: g, turn: g.turn}
	if now.TokenLifetime != 0 {
		access.expires = time.Now().Add(now.TokenLifetime).UnixMilli()
		answer["expires_in"] = int(now.TokenLifetime.Seconds())
	}
	g.issued++
	answer["access_token"] = p.write(AccessPrefix, access, g.issued)
	if withRefresh {
		answer["refresh_token"] = p.write(RefreshPrefix, ticket{grant: g, turn: g.turn}, 0)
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
