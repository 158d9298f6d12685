package tokencheck

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

func (c *Checker) checkTime(caller *identity.Identity) *refusal.Refusal {
	expiry, badExpiry := caller.Claims.Time("exp")
	start, badStart := caller.Claims.Time("nbf")
	caller.Expiry, caller.ValidFrom, caller.ValidUntil = expiry, start.Add(-c.Leeway), expiry.Add(c.Leeway)
	switch now := time.Now(); {
	case badExpiry != nil || badStart != nil:
		return malformedToken.WithError(cmp.Or(badExpiry, badStart))
	case expiry.IsZero():
		return noExpiry.With("exp", "none")
	case !now.Before(caller.ValidUntil):
		return Expired.With("exp after "+formatTime(now.Add(-c.Leeway)), formatTime(expiry))
	case now.Before(caller.ValidFrom):
		return notYetValid.With("nbf by "+formatTime(now.Add(c.Leeway)), formatTime(start))
	}
	return nil
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// checkClaims checks claims that the issuer has vouched for, in a JWT or by introspection, and fills in who.
func (c *Checker) checkClaims(caller *identity.Identity, iss *Issuer, typ string) *refusal.Refusal {
	if purpose := token.NonAccessTokenSign(typ, caller.Claims); purpose != "" {
		return notAccessToken.With("an access token", purpose)
	}
	if !slices.ContainsFunc(iss.audienceOf(caller.Claims).Items(), func(aud rawjson.Value) bool { return c.acceptsAudience(iss, aud) }) {
		return wrongAudience.With(c.describeAudiences(iss), cmp.Or(string(iss.audienceOf(caller.Claims)), "none"))
	}
	if caller.Subject, caller.ClientID = iss.subjectOf(caller.Claims), caller.Claims.ClientID(); caller.Subject == "" {
		return noSubject.With("a string in "+cmp.Or(strings.Join(iss.SubjectClaims, " or "), "sub, client_id, azp, cid or appid"), "none")
	}
	if refused := readConfirmation(caller); refused != nil {
		return refused
	}
	caller.GrantedScopes = iss.scopesOf(caller.Claims)
	caller.Scopes = c.withImpliedScopes(caller.GrantedScopes)
	return nil
}

func (iss *Issuer) audienceOf(claims token.Claims) rawjson.Value {
	return claims.Find(iss.AudienceClaim)
}

// subjectOf never falls back on a claim that subject_claim does not name: the client ID would make all of a client's users one.
func (iss *Issuer) subjectOf(claims token.Claims) string {
	if len(iss.SubjectClaims) == 0 {
		return claims.Subject()
	}
	for _, name := range iss.SubjectClaims {
		value := claims.Find(name)
		if text, isText := value.Text(); text != "" || !isText && !value.Absent() {
			return text
		}
	}
	return ""
}

func (c *Checker) describeAudiences(iss *Issuer) string {
	return strings.Join(append([]string{c.Resource}, iss.Audience...), " ")
}

func (c *Checker) acceptsAudience(iss *Issuer, value rawjson.Value) bool {
	audience, ok := value.Text()
	return ok && (audience == c.Resource || slices.Contains(iss.Audience, audience) || weburl.SameResource(c.URL, audience))
}

// readConfirmation refuses a token that is bound in a way that no request could prove here (RFC 7800).
func readConfirmation(caller *identity.Identity) *refusal.Refusal {
	const provable = "cnf with jkt or x5t#S256"
	if cnf := caller.Claims.Get("cnf"); !cnf.Absent() {
		members, _ := token.ParseClaims(cnf) // if it is no object, there are none
		caller.DPoPThumbprint, caller.CertificateThumbprint = members.FirstString("jkt"), members.FirstString("x5t#S256")
		for _, member := range members {
			// Keycloak adds a note on how it got the jkt, which binds nothing.
			if name := string(member.Name); name != "jkt" && name != "x5t#S256" && name != "kc-jkt-type" || members.FirstString(name) == "" {
				return UnknownBinding.With(provable, "cnf with "+name)
			}
		}
		if caller.DPoPThumbprint == "" && caller.CertificateThumbprint == "" {
			return UnknownBinding.With(provable, "cnf with neither")
		}
	}
	if caller.DPoPThumbprint == "" && strings.EqualFold(caller.Claims.FirstString("token_type"), "DPoP") {
		return UnknownBinding.With(provable, "token_type DPoP without jkt")
	}
	return nil
}
