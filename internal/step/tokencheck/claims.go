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

// These are the members of the cnf claim that the plugin understands.
const (
	// cnfDPoPKey is the thumbprint of a DPoP key (RFC 9449 section 6.1).
	cnfDPoPKey = "jkt"
	// cnfCertificate is the thumbprint of a client certificate (RFC 8705 section 3.1).
	cnfCertificate = "x5t#S256"
	// cnfKeycloakNote is Keycloak's note on how it got the jkt. It binds the token to nothing.
	cnfKeycloakNote = "kc-jkt-type"
)

// checkTime refuses a token that has no exp, has expired or is not valid yet, allowing for the
// leeway (RFC 7519 sections 4.1.4 and 4.1.5). It sets the caller's Expiry, ValidFrom and ValidUntil
// from the caller's claims.
func (c *Checker) checkTime(caller *identity.Identity) *refusal.Refusal {
	expiry, err := caller.Claims.Time("exp")
	if err != nil {
		return malformedToken.WithError(err)
	}
	notBefore, err := caller.Claims.Time("nbf")
	if err != nil {
		return malformedToken.WithError(err)
	}

	caller.Expiry = expiry
	caller.ValidFrom = notBefore.Add(-c.Leeway)
	caller.ValidUntil = expiry.Add(c.Leeway)

	now := time.Now()
	switch {
	case expiry.IsZero():
		return noExpiry.With("exp", "none")
	case !now.Before(caller.ValidUntil):
		return Expired.With("exp after "+formatTime(now.Add(-c.Leeway)), formatTime(expiry))
	case now.Before(caller.ValidFrom):
		return notYetValid.With("nbf by "+formatTime(now.Add(c.Leeway)), formatTime(notBefore))
	}
	return nil
}

// formatTime formats a time for a refusal or a stage, as RFC 3339 in UTC.
func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// checkClaims refuses a token that shows signs of not being an access token, is for another
// audience, has no subject, or has a cnf claim that the plugin can't enforce. It fills in the
// caller's subject, client ID, thumbprints and scopes. The claims must already be known to come
// from the issuer, by signature or by introspection. jwtType is the JWT's typ, or "" for an opaque
// token.
func (c *Checker) checkClaims(caller *identity.Identity, iss *Issuer, jwtType string) *refusal.Refusal {
	if sign := token.NonAccessTokenEvidence(jwtType, caller.Claims); sign != "" {
		return notAccessToken.With("an access token", sign)
	}

	audiences := iss.audienceOf(caller.Claims)
	isAccepted := func(audience rawjson.Value) bool { return c.acceptsAudience(iss, audience) }
	if !slices.ContainsFunc(audiences.Items(), isAccepted) {
		return wrongAudience.With(c.describeAudiences(iss), cmp.Or(string(audiences), "none"))
	}

	caller.Subject = iss.subjectOf(caller.Claims)
	caller.ClientID = caller.Claims.ClientID()
	if caller.Subject == "" {
		claimNames := cmp.Or(strings.Join(iss.SubjectClaims, " or "), "sub, client_id, azp, cid or appid")
		return noSubject.With("a string in "+claimNames, "none")
	}

	if refused := readConfirmation(caller); refused != nil {
		return refused
	}

	caller.GrantedScopes = iss.scopesOf(caller.Claims)
	caller.Scopes = c.withImpliedScopes(caller.GrantedScopes)
	return nil
}

// audienceOf returns the claim that has a token's audience, which is a string or an array.
func (iss *Issuer) audienceOf(claims token.Claims) rawjson.Value {
	return claims.Find(iss.AudienceClaim)
}

// subjectOf returns a token's subject, or "" if it has none. Without subject_claim, that is sub or
// else the client ID. With it, that is the first of the named claims that is present and not empty,
// which must be a string. No other claim is tried then, because falling back on the client ID would
// make all users of a client one subject.
func (iss *Issuer) subjectOf(claims token.Claims) string {
	if len(iss.SubjectClaims) == 0 {
		return claims.Subject()
	}

	for _, name := range iss.SubjectClaims {
		value := claims.Find(name)
		subject, isString := value.Text()
		if subject != "" {
			return subject
		}
		if !isString && !value.Absent() {
			return ""
		}
	}
	return ""
}

// describeAudiences returns the audiences that are accepted in an issuer's tokens, separated by
// spaces, for a log.
func (c *Checker) describeAudiences(iss *Issuer) string {
	return strings.Join(append([]string{c.Resource}, iss.Audience...), " ")
}

// acceptsAudience reports whether one of a token's audiences names this resource. It must be the
// resource URL, in any form that weburl.SameResource accepts, or exactly one of iss.Audience.
func (c *Checker) acceptsAudience(iss *Issuer, value rawjson.Value) bool {
	audience, isString := value.Text()
	if !isString {
		return false
	}
	return audience == c.Resource || slices.Contains(iss.Audience, audience) || weburl.SameResource(c.URL, audience)
}

// readConfirmation copies the DPoP and certificate thumbprints from the token's cnf claim (RFC 7800)
// to caller, for package step/possession to check. It refuses a token that is bound in any other
// way, because that token would otherwise be accepted without proof of possession.
func readConfirmation(caller *identity.Identity) *refusal.Refusal {
	const expected = "cnf with jkt or x5t#S256"

	if cnf := caller.Claims.Get("cnf"); !cnf.Absent() {
		// A cnf that is not an object has no members, and is refused below.
		members, _ := token.ParseClaims(cnf)
		caller.DPoPThumbprint = members.FirstString(cnfDPoPKey)
		caller.CertificateThumbprint = members.FirstString(cnfCertificate)

		for _, member := range members {
			name := string(member.Name)
			isKnown := name == cnfDPoPKey || name == cnfCertificate || name == cnfKeycloakNote
			if !isKnown || members.FirstString(name) == "" {
				return UnknownBinding.With(expected, "cnf with "+name)
			}
		}
		if caller.DPoPThumbprint == "" && caller.CertificateThumbprint == "" {
			return UnknownBinding.With(expected, "cnf with neither")
		}
	}

	// An introspection response marks a DPoP-bound token with token_type (RFC 9449 section 6.2).
	if caller.DPoPThumbprint == "" && strings.EqualFold(caller.Claims.FirstString("token_type"), "DPoP") {
		return UnknownBinding.With(expected, "token_type DPoP without jkt")
	}
	return nil
}
