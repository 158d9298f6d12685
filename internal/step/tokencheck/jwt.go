package tokencheck

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// checkJWT verifies a JWT access token, and returns the caller's identity or a refusal. It checks
// the issuer, header, time, signature and claims, in that order. Then it checks the login if the
// issuer is a local one, and introspects the token if the issuer is configured for that.
func (c *Checker) checkJWT(ctx context.Context, cred credential.Credential, jwt *token.JWT) (*identity.Identity, *refusal.Refusal) {
	// The iss claim is not verified yet, so it only selects one of the configured issuers.
	iss := c.issuersByURL[jwt.Claims.FirstString("iss")]
	if iss == nil {
		return nil, c.refuseUnknownIssuer(jwt.Claims)
	}
	if refused := iss.checkHeader(jwt); refused != nil {
		return nil, refused
	}

	caller := &identity.Identity{
		Caller:     policy.Caller{Claims: jwt.Claims},
		Issuer:     iss.URL,
		Verifier:   iss.Verifier,
		SourceSize: len(cred.Token),
	}
	// The time is checked before the signature. An expired token should not wait for keys to be
	// fetched, and needs its 401 even while the issuer is down.
	if refused := c.checkTime(caller); refused != nil {
		return nil, refused
	}
	if refused := checkSignature(ctx, caller, jwt); refused != nil {
		if refused.Reason == unknownKey && iss.Local != nil {
			refused.Remedy = "mcp_login keeps its keys in Caddy's storage, " +
				"which must persist across restarts and be the same for all instances; " +
				"do nothing if you have just revoked all logins or changed the secret"
		}
		return nil, refused
	}
	if refused := c.checkClaims(caller, iss, jwt.Type); refused != nil {
		return nil, refused
	}

	if iss.Local != nil {
		if refused := iss.Local.CheckLogin(ctx, caller, c.ForwardsProviderToken); refused != nil {
			return nil, refused
		}
	}
	if iss.IntrospectJWTs {
		result, refused := iss.introspect(ctx, cred, true)
		if refused != nil {
			return nil, refused
		}
		caller.LimitValidity(result.ValidUntil)
	}
	return caller, nil
}

// refuseUnknownIssuer returns the refusal for a JWT whose iss is not a configured issuer. Its remedy
// points out if the only difference is a final slash.
func (c *Checker) refuseUnknownIssuer(claims token.Claims) *refusal.Refusal {
	issClaim := claims.FirstString("iss")
	refused := unknownIssuer.With(c.describeIssuers(), cmp.Or(issClaim, "no iss"))
	if c.issuersByURL[issClaim+"/"] != nil || c.issuersByURL[strings.TrimSuffix(issClaim, "/")] != nil {
		refused.Remedy = "the configured issuer and the token's iss differ by a final slash; write issuer exactly as the token does"
	}
	return refused
}

// checkHeader refuses a JWT whose algorithm is not accepted for this issuer, that has a crit header
// (RFC 7515 section 4.1.11), or whose typ is not at+jwt although require_at_jwt is set.
func (iss *Issuer) checkHeader(jwt *token.JWT) *refusal.Refusal {
	switch {
	case !slices.Contains(iss.Algorithms, jwt.Algorithm):
		return wrongAlgorithm.With(strings.Join(iss.Algorithms, " "), jwt.Algorithm)
	case jwt.Critical() != nil:
		return criticalHeader.With("no crit", jwt.Critical().String())
	case iss.RequireATJWT && jwt.Type != "at+jwt":
		return notATJWT.With("at+jwt", cmp.Or(jwt.Type, "no typ"))
	}
	return nil
}

// checkSignature verifies the JWT's signature with caller.Verifier. It stores the key set that was
// used in caller.Keys, so that a cached identity can be discarded when the issuer's keys change.
//
// If the keys are unavailable, the refusal is a 503 and not a 401. Clients react to a 401 with a
// new login, so an outage must not look like an invalid token.
func checkSignature(ctx context.Context, caller *identity.Identity, jwt *token.JWT) *refusal.Refusal {
	keys, err := caller.Verifier.Verify(ctx, jwt)
	caller.Keys = keys
	if err == nil {
		return nil
	}

	isUnknownKey := errors.Is(err, issuer.ErrUnknownKey)
	switch {
	case errors.Is(err, issuer.ErrBadSignature), isUnknownKey && jwt.KeyID == "":
		received := jwt.Algorithm + " by " + cmp.Or(jwt.KeyID, "an unnamed key")
		return badSignature.With("a signature by one of the issuer's keys", received)
	case isUnknownKey:
		return unknownKey.With(strings.Join(keys.IDs, " "), jwt.KeyID)
	case errors.Is(err, issuer.ErrBusy):
		return IssuerBusy.WithError(err)
	case errors.Is(err, issuer.ErrCooldown):
		return keysUnavailable.WithError(err).
			WithRemedy("lower jwks_cooldown to 30s or less, so that a request can wait for a new key to be fetched")
	}
	return keysUnavailable.WithError(err)
}
