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

func (p *Provider) discovery(w http.ResponseWriter, _ *http.Request, now Behavior) {
	document := Claims{
		"issuer":                                p.Issuer(),
		"authorization_endpoint":                p.URL + p.shape.authorizePath,
		"token_endpoint":                        p.URL + p.shape.tokenPath,
		"jwks_uri":                              p.URL + p.shape.keysPath,
		"userinfo_endpoint":                     p.URL + p.shape.userInfoPath,
		"scopes_supported":                      p.shape.scopes,
		"response_types_supported":              []string{"code"},
		"subject_types_supported":               []string{"public"},
		"id_token_signing_alg_values_supported": []string{p.key.method.Alg()},
		"token_endpoint_auth_methods_supported": []string{"client_secret_post", "client_secret_basic"},
	}
	if !p.shape.hidesPKCE {
		document["code_challenge_methods_supported"] = []string{"S256"}
	}
	if p.shape.sendsIssuer {
		document["authorization_response_iss_parameter_supported"] = true
	}
	writeJSON(w, http.StatusOK, edited(document, now.EditDiscovery))
}

func (p *Provider) keys(w http.ResponseWriter, _ *http.Request, _ Behavior) {
	key := p.key.public()
	if p.Shape == Entra {
		delete(key, "alg")
	}
	writeJSON(w, http.StatusOK, Claims{"keys": []Claims{key}})
}

// released returns those of the user's claims that the grant's scopes cover. It needs p.mu.
func (p *Provider) released(g *grant) Claims {
	claims := maps.Clone(g.account.claims)
	claims["sub"] = p.Subject(g.account.name)
	if !slices.Contains(g.scopes, "email") {
		remove(claims, "email", "email_verified")
	}
	if !slices.Contains(g.scopes, "profile") {
		remove(claims, "name", "preferred_username")
	}
	switch {
	case p.Shape == Google:
		remove(claims, "groups", "preferred_username")
	case p.Shape == Entra:
		remove(claims, "email_verified")
	case p.Shape == Okta && !slices.Contains(g.scopes, "groups"):
		remove(claims, "groups")
	}
	return claims
}

// idClaims needs p.mu.
func (p *Provider) idClaims(g *grant) Claims {
	claims, now := p.released(g), time.Now()
	maps.Copy(claims, Claims{"iss": p.Issuer(), "aud": p.ClientID, "iat": now.Unix(), "exp": now.Add(time.Hour).Unix()})
	groups, _ := claims["groups"].([]string)
	switch p.Shape {
	case Google:
		claims["azp"] = p.ClientID
	case Okta:
		remove(claims, "email_verified", "groups")
	case Cognito:
		remove(claims, "groups", "preferred_username")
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
			remove(claims, "groups")
			claims["_claim_names"] = Claims{"groups": "src1"}
			claims["_claim_sources"] = Claims{"src1": Claims{"endpoint": p.URL + "/v1.0/me/getMemberObjects"}}
		}
	}
	return claims
}

func (p *Provider) userInfo(w http.ResponseWriter, r *http.Request, now Behavior) {
	var claims Claims
	p.withBearer(r, func(g *grant) {
		claims = p.released(g)
		switch p.Shape {
		case Entra:
			maps.DeleteFunc(claims, func(name string, _ any) bool { return name != "sub" && name != "name" && name != "email" })
		case Cognito:
			remove(claims, "groups", "preferred_username")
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
	writeJSON(w, http.StatusOK, edited(claims, now.EditUserInfo))
}

// withBearer calls use, under p.mu, if the request has a live access token.
func (p *Provider) withBearer(r *http.Request, use func(*grant)) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	p.mu.Lock()
	defer p.mu.Unlock()
	if t, ok := p.read(AccessPrefix, token); ok && strings.EqualFold(scheme, "Bearer") && p.live(t) {
		use(t.grant)
	}
}

func remove(claims Claims, names ...string) {
	for _, name := range names {
		delete(claims, name)
	}
}
