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

// Stages describes Check for explain, as far as the token can be read. failed is the reason for which it was refused, or nil.
func (c *Checker) Stages(ctx context.Context, sent credential.Credential, failed *refusal.Reason) []refusal.Stage {
	format := refusal.NewStage("format", "a signed JWT", "a signed JWT", credential.TooLarge, malformedToken, opaqueToken, encryptedToken)
	introspection := refusal.NewStage("introspection", "active", "active")
	if failed != nil { // or else the exchange may have one of these
		introspection.Reasons = []*refusal.Reason{inactiveToken, introspectionFailed, CredentialsRefused, IssuerBusy}
	}

	t, err := token.Parse(sent.Token)
	if c.isAPIKeyCandidate(sent, err == nil) {
		return c.apiKeyStages(sent)
	}
	if err != nil {
		format.Expected, format.Received = "a signed JWT, or a token to introspect", err.Error()
		if token.IsMarkedAsRefresh(sent.Token) {
			format.Reasons = append(format.Reasons, notAccessToken)
		}
		stages := []refusal.Stage{format, introspection}
		if c.opaqueIssuer == nil || slices.Contains(format.Reasons, failed) || slices.Contains(introspection.Reasons, failed) {
			return stages
		}
		found, refused := c.opaqueIssuer.introspect(ctx, sent, false)
		if refused != nil {
			return nil
		}
		return append(append(stages, c.issuerStage(found.Claims), c.timeStage(found.Claims)), c.claimStages(c.opaqueIssuer, found.Claims)...)
	}

	stages := []refusal.Stage{format, c.issuerStage(t.Claims)}
	iss := c.issuersByURL[t.Claims.FirstString("iss")]
	if iss == nil {
		return stages
	}
	var keyIDs []string
	if keys := iss.Verifier.Keys(); keys != nil {
		keyIDs = keys.IDs
	}
	stages = append(append(stages,
		refusal.NewStage("header", strings.Join(iss.Algorithms, " "), t.Algorithm+", typ "+cmp.Or(t.Type, "absent"), wrongAlgorithm, criticalHeader, notATJWT),
		c.timeStage(t.Claims),
		refusal.NewStage("signature", "by one of: "+strings.Join(keyIDs, " "), "by "+cmp.Or(t.KeyID, "an unnamed key"), unknownKey, badSignature, keysUnavailable),
	), c.claimStages(iss, t.Claims)...)
	if iss.IntrospectJWTs {
		stages = append(stages, introspection)
	}
	return stages
}

func (c *Checker) issuerStage(claims token.Claims) refusal.Stage {
	return refusal.NewStage("issuer", c.describeIssuers(), cmp.Or(claims.FirstString("iss"), "no iss"), unknownIssuer)
}

func (c *Checker) timeStage(claims token.Claims) refusal.Stage {
	expiry, _ := claims.Time("exp")
	received := "exp " + formatTime(expiry)
	if start, _ := claims.Time("nbf"); !start.IsZero() {
		received += ", nbf " + formatTime(start)
	}
	return refusal.NewStage("time", "valid at "+formatTime(time.Now())+", give or take "+c.Leeway.String(), received, noExpiry, Expired, notYetValid)
}

// claimStages follows identify.
func (c *Checker) claimStages(iss *Issuer, claims token.Claims) []refusal.Stage {
	return []refusal.Stage{
		refusal.NewStage("purpose", "an access token", "nothing that says otherwise", notAccessToken),
		refusal.NewStage("audience", c.describeAudiences(iss), iss.audienceOf(claims).String(), wrongAudience),
		refusal.NewStage("subject", cmp.Or(strings.Join(iss.SubjectClaims, " or "), "sub, or a client ID"), iss.subjectOf(claims), noSubject),
	}
}
