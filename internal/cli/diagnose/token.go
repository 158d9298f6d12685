package diagnose

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

const addIntrospectionRemedy = "add introspection to the issuer, with client_id and client_secret"

// tokenClaims is nil unless the token is a JWT.
func (c *checker) tokenClaims() token.Claims {
	if t, err := token.Parse(c.Token); err == nil {
		return t.Claims
	}
	return nil
}

func (c *checker) serverTime() time.Time { return time.Now().Add(c.serverClockSkew) }

func (c *checker) isTokenExpired() bool {
	expiry, _ := c.tokenClaims().Time("exp") // zero if it can't be read
	return !expiry.IsZero() && expiry.Before(c.serverTime())
}

// tokenCauses returns what may have earned the token a 401, the surest first.
func (c *checker) tokenCauses() []report.Step {
	if slip := token.DescribeMistake(c.Token); slip != "" {
		return []report.Step{failure("what was sent is no token, but "+slip, "save the access token itself, and repair whatever wrote this in its place")}
	}
	t, err := token.Parse(c.Token)
	switch {
	case errors.Is(err, token.ErrOpaque):
		return []report.Step{failure("the token is opaque, not a JWT", addIntrospectionRemedy+", or have it issue JWT access tokens; if introspection is on, get a new token")}
	case errors.Is(err, token.ErrEncrypted):
		return []report.Step{failure("the token is encrypted (a JWE)", "have the issuer honour the resource parameter or set a default audience (Auth0 issues a JWE without one), or "+addIntrospectionRemedy)}
	case err != nil:
		return []report.Step{failure("the token is malformed: "+err.Error(), "save the token whole")}
	}
	causes := []report.Step{c.validityCause(t.Claims), c.signatureCause(t), c.usageCause(t), c.issuerCause(t.Claims.FirstString("iss")), c.audienceCause(t.Claims.Get("aud"))}
	return slices.DeleteFunc(causes, func(s report.Step) bool { return s.Status == "" })
}

// Each judgement below is the zero step if it finds nothing wrong.

func (c *checker) validityCause(claims token.Claims) report.Step {
	stamp := func(t time.Time) string { return t.UTC().Format(time.RFC3339) }
	now := "valid at " + stamp(c.serverTime()) + ", the server's time"
	expiry, _ := claims.Time("exp")
	start, _ := claims.Time("nbf")
	switch {
	case expiry.IsZero():
		return failure("the token has no expiry", "give tokens a lifetime at the issuer")
	case c.isTokenExpired():
		return mismatch("the token has expired", now, "exp "+stamp(expiry), "get a new token; if that fails too, set both clocks")
	case start.After(c.serverTime().Add(maxClockSkew)):
		return mismatch("the token is not valid yet", now, "nbf "+stamp(start), clockRemedy(start.Sub(c.serverTime())))
	}
	return report.Step{}
}

func (c *checker) signatureCause(t *token.JWT) report.Step {
	if !slices.Contains(token.Algorithms, t.Algorithm) {
		return mismatch("the token is not signed with a public key", strings.Join(token.Algorithms, " "), t.Algorithm, "give the issuer an asymmetric signing key")
	}
	if keys := c.keysByIssuer[t.Claims.FirstString("iss")]; keys != nil {
		if err := keys.Verify(t); err != nil {
			return mismatch(err.Error(), "signed by one of: "+strings.Join(keys.IDs, " "), "kid "+cmp.Or(t.KeyID, "absent"),
				"get a new token: this one was altered, or its key is not published")
		}
	}
	return report.Step{}
}

func (c *checker) usageCause(t *token.JWT) report.Step {
	switch purpose := token.NonAccessTokenSign(t.Type, t.Claims); {
	case purpose != "":
		return mismatch("the token is not an access token", "", purpose, "use the access token, not the ID or refresh token")
	case !t.Claims.Get("cnf").Absent(), c.metadata.DPoPRequired:
		return failure("the token or the server needs DPoP or a client certificate, and this command sends a bare bearer token", "try a client that holds the key")
	case t.Claims.Subject() == "":
		return failure("the token names no subject", "have the issuer put sub in access tokens, or name the claim that has the caller in subject_claim")
	}
	return report.Step{}
}

func (c *checker) issuerCause(named string) report.Step {
	issuers := c.metadata.Issuers
	if len(issuers) == 0 || slices.Contains(issuers, named) {
		return report.Step{}
	}
	step := mismatch("the token is from another issuer", strings.Join(issuers, " "), cmp.Or(named, "no iss"), tokenIssuerRemedy(named))
	if slices.Contains(issuers, named+"/") || slices.Contains(issuers, strings.TrimSuffix(named, "/")) {
		step.Detail = "the token's issuer differs by a final slash"
	}
	return step
}

func (c *checker) audienceCause(audience rawjson.Value) report.Step {
	resource, err := weburl.Parse(c.metadata.Resource)
	if err != nil {
		resource = c.target
	}
	if slices.ContainsFunc(audience.Items(), func(item rawjson.Value) bool { return weburl.SameResource(resource, item.String()) }) {
		return report.Step{}
	}
	otherwise := "add its name for this server to audience"
	if len(audience.Items()) == 0 {
		otherwise = "name in audience_claim a claim that stands for this server, and put its value in audience"
	}
	return mismatch("the token's audience is not this resource", resource.String(), cmp.Or(string(audience), "no aud"),
		"have the issuer put the resource URL in aud (Keycloak needs an audience mapper), or "+otherwise)
}
