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

const addIntrospectionRemedy = "add introspection to the issuer block, with client_id and client_secret"

// tokenClaims returns the unverified claims of the user's token, or nil if the token is not a JWT.
func (c *checker) tokenClaims() token.Claims {
	jwt, err := token.Parse(c.Token)
	if err != nil {
		return nil
	}
	return jwt.Claims
}

// serverTime returns the current time by the server's clock, as estimated from its Date header.
func (c *checker) serverTime() time.Time { return time.Now().Add(c.serverClockSkew) }

// isTokenExpired reports whether the user's token is a JWT whose exp has passed by the server's
// clock.
func (c *checker) isTokenExpired() bool {
	expiry, _ := c.tokenClaims().Time("exp") // The time is zero if exp is absent or malformed.
	return !expiry.IsZero() && expiry.Before(c.serverTime())
}

// tokenCauses inspects the user's token, and returns a failed step for each thing that may have
// caused its 401, with the most certain first. The result is empty if the token looks valid.
func (c *checker) tokenCauses() []report.Step {
	if mistake := token.DescribeMistake(c.Token); mistake != "" {
		return []report.Step{failure(
			"the token file does not contain just a token; found "+mistake,
			"save only the access token in the file, and fix whatever wrote this value")}
	}

	jwt, err := token.Parse(c.Token)
	if err != nil {
		return []report.Step{parseErrorCause(err)}
	}
	causes := []report.Step{
		c.validityCause(jwt.Claims),
		c.signatureCause(jwt),
		c.usageCause(jwt),
		c.issuerCause(jwt.Claims.FirstString("iss")),
		c.audienceCause(jwt.Claims.Get("aud")),
	}
	return slices.DeleteFunc(causes, func(step report.Step) bool { return step == report.Step{} })
}

// parseErrorCause returns the failed step for a token that is opaque, encrypted or malformed,
// according to the error from token.Parse.
func parseErrorCause(err error) report.Step {
	switch {
	case errors.Is(err, token.ErrOpaque):
		return failure(
			"the token is opaque, not a JWT",
			addIntrospectionRemedy+", or have the issuer use JWT access tokens; if introspection is already on, get a new token")
	case errors.Is(err, token.ErrEncrypted):
		return failure(
			"the token is encrypted (a JWE)",
			"have the issuer honour the resource parameter or set a default audience (Auth0 issues a JWE without one), or "+
				addIntrospectionRemedy)
	}
	return failure("the token is malformed: "+err.Error(), "save the complete token, with nothing added to it")
}

// validityCause returns a failed step if the user's token has no expiry, has expired or will not be
// valid within maxClockSkew, by the server's clock. Otherwise it returns the zero step.
func (c *checker) validityCause(claims token.Claims) report.Step {
	format := func(t time.Time) string { return t.UTC().Format(time.RFC3339) }
	expected := "valid at " + format(c.serverTime()) + ", the server's time"
	expiry, _ := claims.Time("exp")
	notBefore, _ := claims.Time("nbf")

	switch {
	case expiry.IsZero():
		return failure("the token has no expiry", "set a lifetime for access tokens at the issuer")
	case c.isTokenExpired():
		return mismatch("the token has expired", expected, "exp "+format(expiry),
			"get a new token; if that one fails too, synchronize the server's clock and the issuer's")
	case notBefore.After(c.serverTime().Add(maxClockSkew)):
		return mismatch("the token is not valid yet", expected, "nbf "+format(notBefore), clockRemedy(notBefore.Sub(c.serverTime())))
	}
	return report.Step{}
}

// signatureCause returns a failed step if the JWT's algorithm is not accepted, or if its issuer's
// keys were fetched and do not verify it. Otherwise it returns the zero step.
func (c *checker) signatureCause(jwt *token.JWT) report.Step {
	if !slices.Contains(token.Algorithms, jwt.Algorithm) {
		return mismatch("the token is not signed with a supported asymmetric algorithm", strings.Join(token.Algorithms, " "), jwt.Algorithm,
			"give the issuer an asymmetric signing key")
	}

	keys := c.keysByIssuer[jwt.Claims.FirstString("iss")]
	if keys == nil {
		return report.Step{}
	}
	if err := keys.Verify(jwt); err != nil {
		return mismatch(err.Error(), "signed by one of: "+strings.Join(keys.IDs, " "), "kid "+cmp.Or(jwt.KeyID, "absent"),
			"get a new token: this one was altered, or the issuer does not publish the key that signed it")
	}
	return report.Step{}
}

// usageCause returns a failed step if the JWT can't be used as a plain bearer access token: it is
// another kind of token, it or the server requires proof of possession, or it has no subject.
// Otherwise it returns the zero step.
func (c *checker) usageCause(jwt *token.JWT) report.Step {
	if evidence := token.NonAccessTokenEvidence(jwt.Type, jwt.Claims); evidence != "" {
		return mismatch("the token is not an access token", "", evidence, "use the access token, not the ID or refresh token")
	}
	if !jwt.Claims.Get("cnf").Absent() || c.metadata.DPoPRequired {
		return failure(
			"the token or the server requires DPoP or a client certificate, but this command sends only a bearer token",
			"test with a client that has the private key")
	}
	if jwt.Claims.Subject() == "" {
		return failure(
			"the token has no subject",
			"have the issuer put sub in access tokens, or set subject_claim to the claim that identifies the caller")
	}
	return report.Step{}
}

// issuerCause returns a failed step if the metadata lists authorization servers, and the token's
// iss claim is none of them. Otherwise it returns the zero step.
func (c *checker) issuerCause(iss string) report.Step {
	issuers := c.metadata.Issuers
	if len(issuers) == 0 || slices.Contains(issuers, iss) {
		return report.Step{}
	}

	detail := "the token is from another issuer"
	if slices.Contains(issuers, iss+"/") || slices.Contains(issuers, strings.TrimSuffix(iss, "/")) {
		detail = "the token's issuer differs from the advertised issuer by a final slash"
	}
	return mismatch(detail, strings.Join(issuers, " "), cmp.Or(iss, "no iss"), tokenIssuerRemedy(iss))
}

// audienceCause returns the zero step if the token's aud claim names the metadata's resource (or the
// target URL, if the metadata has no valid resource). Otherwise it returns a failed step.
func (c *checker) audienceCause(aud rawjson.Value) report.Step {
	resource, err := weburl.Parse(c.metadata.Resource)
	if err != nil {
		resource = c.target
	}
	audiences := aud.Items()
	if slices.ContainsFunc(audiences, func(item rawjson.Value) bool { return weburl.SameResource(resource, item.String()) }) {
		return report.Step{}
	}

	alternative := "add the issuer's name for this server to the audience option"
	if len(audiences) == 0 {
		alternative = "set audience_claim to a claim that identifies this server, and put that claim's value in audience"
	}
	return mismatch("the token's audience is not this resource", resource.String(), cmp.Or(string(aud), "no aud"),
		"have the issuer put the resource URL in aud (Keycloak needs an audience mapper), or "+alternative)
}
