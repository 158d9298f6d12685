package mockidp

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"
)

const entraMaxGroups = 200

func (p *Provider) serveDiscovery(w http.ResponseWriter, _ *http.Request, now Behavior) {
	document := Claims{
		"issuer":                                p.Issuer(),
		"authorization_endpoint":                p.URL + p.profile.authorizePath,
		"token_endpoint":                        p.URL + p.profile.tokenPath,
		"jwks_uri":                              p.URL + p.profile.keysPath,
		"userinfo_endpoint":                     p.URL + p.profile.userInfoPath,
		"scopes_supported":                      p.profile.scopes,
		"response_types_supported":              []string{"code"},
		"subject_types_supported":               []string{"public"},
		"id_token_signing_alg_values_supported": []string{p.key.method.Alg()},
		"token_endpoint_auth_methods_supported": []string{"client_secret_post", "client_secret_basic"},
	}
	if !p.profile.hidesPKCE {
		document["code_challenge_methods_supported"] = []string{"S256"}
	}
	if p.profile.sendsIssuer {
		document["authorization_response_iss_parameter_supported"] = true
	}
	writeJSON(w, http.StatusOK, applyEdit(document, now.EditDiscovery))
}

func (p *Provider) serveKeys(w http.ResponseWriter, _ *http.Request, _ Behavior) {
	key := p.key.publicJWK()
	if p.Shape == Entra {
		delete(key, "alg")
	}
	writeJSON(w, http.StatusOK, Claims{"keys": []Claims{key}})
}

// releasedClaims returns those of the user's claims that the grant's scopes cover. It needs p.mu.
func (p *Provider) releasedClaims(g *grant) Claims {
	claims := maps.Clone(g.account.claims)
	claims["sub"] = p.Subject(g.account.name)
	if !slices.Contains(g.scopes, "email") {
		deleteClaims(claims, "email", "email_verified")
	}
	if !slices.Contains(g.scopes, "profile") {
		deleteClaims(claims, "name", "preferred_username")
	}
	switch {
	case p.Shape == Google:
		deleteClaims(claims, "groups", "preferred_username")
	case p.Shape == Entra:
		deleteClaims(claims, "email_verified")
	case p.Shape == Okta && !slices.Contains(g.scopes, "groups"):
		deleteClaims(claims, "groups")
	}
	return claims
}

// idTokenClaims needs p.mu.
func (p *Provider) idTokenClaims(g *grant) Claims {
	claims, now := p.releasedClaims(g), time.Now()
	maps.Copy(claims, Claims{"iss": p.Issuer(), "aud": p.ClientID, "iat": now.Unix(), "exp": now.Add(time.Hour).Unix()})
	groups, _ := claims["groups"].([]string)
	switch p.Shape {
	case Google:
		claims["azp"] = p.ClientID
	case Okta:
		deleteClaims(claims, "email_verified", "groups")
	case Cognito:
		deleteClaims(claims, "groups", "preferred_username")
		claims["token_use"], claims["cognito:username"] = "id", g.account.name
		if len(groups) > 0 {
			claims["cognito:groups"] = groups
		}
	case Entra:
		claims["tid"], claims["ver"], claims["nbf"] = entraTenant, "2.0", now.Unix()
		if slices.Contains(g.scopes, "profile") {
			claims["oid"] = ObjectID(g.account.name)
		}
		if len(groups) > entraMaxGroups {
			deleteClaims(claims, "groups")
			claims["_claim_names"] = Claims{"groups": "src1"}
			claims["_claim_sources"] = Claims{"src1": Claims{"endpoint": p.URL + "/v1.0/me/getMemberObjects"}}
		}
	}
	return claims
}

func (p *Provider) serveUserInfo(w http.ResponseWriter, r *http.Request, now Behavior) {
	var claims Claims
	p.withBearerGrant(r, func(g *grant) {
		claims = p.releasedClaims(g)
		switch p.Shape {
		case Entra:
			maps.DeleteFunc(claims, func(name string, _ any) bool { return name != "sub" && name != "name" && name != "email" })
		case Cognito:
			deleteClaims(claims, "groups", "preferred_username")
			claims["username"] = g.account.name
			if verified, present := claims["email_verified"]; present {
				claims["email_verified"] = fmt.Sprint(verified)
			}
		}
	})
	if claims == nil {
		w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
		writeJSON(w, http.StatusUnauthorized, Claims{"error": "invalid_token"})
		return
	}
	writeJSON(w, http.StatusOK, applyEdit(claims, now.EditUserInfo))
}

// withBearerGrant calls use, under p.mu, if the request has a live access token.
func (p *Provider) withBearerGrant(r *http.Request, use func(*grant)) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	p.mu.Lock()
	defer p.mu.Unlock()
	if t, ok := p.decodeToken(AccessPrefix, token); ok && strings.EqualFold(scheme, "Bearer") && p.isAccessTokenActive(t) {
		use(t.grant)
	}
}

func deleteClaims(claims Claims, names ...string) {
	for _, name := range names {
		delete(claims, name)
	}
}
