package tokencheck

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// Stages describes the checks of Check for the explain command, in order and as far as the token
// can be read. failed is the reason for which the token was refused, or nil if it was accepted.
// Stages may introspect an opaque token, to show its claims.
func (c *Checker) Stages(ctx context.Context, cred credential.Credential, failed *refusal.Reason) []refusal.Stage {
	jwt, err := token.Parse(cred.Token)
	isJWT := err == nil
	switch {
	case c.isAPIKeyCandidate(cred, isJWT):
		return c.apiKeyStages(cred)
	case isJWT:
		return c.jwtStages(jwt, failed)
	}
	return c.opaqueStages(ctx, cred, err, failed)
}

// jwtStages describes the checks of checkJWT. It stops after the issuer if that is unknown.
func (c *Checker) jwtStages(jwt *token.JWT, failed *refusal.Reason) []refusal.Stage {
	stages := []refusal.Stage{formatStage("a signed JWT", "a signed JWT"), c.issuerStage(jwt.Claims)}
	iss := c.issuersByURL[jwt.Claims.FirstString("iss")]
	if iss == nil {
		return stages
	}

	stages = append(stages, iss.headerStage(jwt), c.timeStage(jwt.Claims), iss.signatureStage(jwt))
	stages = append(stages, c.claimStages(iss, jwt.Claims)...)
	if iss.IntrospectJWTs {
		stages = append(stages, introspectionStage(failed))
	}
	return stages
}

// opaqueStages describes the checks on a token that is not a JWT. parseErr says why it is not one,
// and failed is the reason for which it was refused, or nil. If the token got past introspection,
// opaqueStages introspects it again to describe its claims, and returns nil if that fails.
func (c *Checker) opaqueStages(ctx context.Context, cred credential.Credential, parseErr error, failed *refusal.Reason) []refusal.Stage {
	format := formatStage("a signed JWT, or a token to introspect", parseErr.Error())
	if token.HasRefreshTokenPrefix(cred.Token) {
		format.Reasons = append(format.Reasons, notAccessToken)
	}
	introspection := introspectionStage(failed)
	stages := []refusal.Stage{format, introspection}

	failedEarly := slices.Contains(format.Reasons, failed) || slices.Contains(introspection.Reasons, failed)
	if c.opaqueIssuer == nil || failedEarly {
		return stages
	}
	result, refused := c.opaqueIssuer.introspect(ctx, cred, false)
	if refused != nil {
		return nil
	}

	stages = append(stages, c.issuerStage(result.Claims), c.timeStage(result.Claims))
	return append(stages, c.claimStages(c.opaqueIssuer, result.Claims)...)
}

// formatStage describes the check that the token is in a form which the mcp_auth block can verify.
func formatStage(expected, received string) refusal.Stage {
	return refusal.NewStage("format", expected, received, credential.TooLarge, malformedToken, opaqueToken, encryptedToken)
}

// introspectionStage describes the introspection of a token. The stage lists its reasons only if
// the token was refused, because a token exchange can later fail for some of the same reasons and
// must not be reported here.
func introspectionStage(failed *refusal.Reason) refusal.Stage {
	stage := refusal.NewStage("introspection", "active", "active")
	if failed != nil {
		stage.Reasons = []*refusal.Reason{inactiveToken, introspectionFailed, CredentialsRefused, IssuerBusy}
	}
	return stage
}

// issuerStage describes the check that the token's iss is a configured issuer.
func (c *Checker) issuerStage(claims token.Claims) refusal.Stage {
	return refusal.NewStage("issuer", c.describeIssuers(), cmp.Or(claims.FirstString("iss"), "no iss"), unknownIssuer)
}

// headerStage describes checkHeader for the explain command: the algorithms that the issuer
// accepts, and the JWT's alg and typ. It checks nothing itself.
func (iss *Issuer) headerStage(jwt *token.JWT) refusal.Stage {
	expected := strings.Join(iss.Algorithms, " ")
	received := jwt.Algorithm + ", typ " + cmp.Or(jwt.Type, "absent")
	return refusal.NewStage("header", expected, received, wrongAlgorithm, criticalHeader, notATJWT)
}

// timeStage describes checkTime.
func (c *Checker) timeStage(claims token.Claims) refusal.Stage {
	expected := "valid at " + formatTime(time.Now()) + ", give or take " + c.Leeway.String()

	expiry, _ := claims.Time("exp")
	received := "exp " + formatTime(expiry)
	if notBefore, _ := claims.Time("nbf"); !notBefore.IsZero() {
		received += ", nbf " + formatTime(notBefore)
	}
	return refusal.NewStage("time", expected, received, noExpiry, Expired, notYetValid)
}

// signatureStage describes checkSignature, with the IDs of the issuer's keys that are loaded.
func (iss *Issuer) signatureStage(jwt *token.JWT) refusal.Stage {
	var keyIDs []string
	if keys := iss.Verifier.Keys(); keys != nil {
		keyIDs = keys.IDs
	}

	expected := "by one of: " + strings.Join(keyIDs, " ")
	received := "by " + cmp.Or(jwt.KeyID, "an unnamed key")
	return refusal.NewStage("signature", expected, received, unknownKey, badSignature, keysUnavailable)
}

// claimStages describes the checks of checkClaims on purpose, audience and subject. The check on
// the token's binding is part of possession.Stage.
func (c *Checker) claimStages(iss *Issuer, claims token.Claims) []refusal.Stage {
	subjectClaims := cmp.Or(strings.Join(iss.SubjectClaims, " or "), "sub, or a client ID")
	return []refusal.Stage{
		refusal.NewStage("purpose", "an access token", "nothing that says otherwise", notAccessToken),
		refusal.NewStage("audience", c.describeAudiences(iss), iss.audienceOf(claims).String(), wrongAudience),
		refusal.NewStage("subject", subjectClaims, iss.subjectOf(claims), noSubject),
	}
}
