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

func (c *Checker) checkJWT(ctx context.Context, sent credential.Credential, t *token.JWT) (*identity.Identity, *refusal.Refusal) {
	// The unverified iss only picks among the configured issuers.
	iss := c.issuersByURL[t.Claims.FirstString("iss")]
	if iss == nil {
		return nil, c.refuseUnknownIssuer(t.Claims)
	}
	if refused := iss.checkHeader(t); refused != nil {
		return nil, refused
	}
	// Time comes before the keys: an expired token is no reason to wait for a fetch, and needs a 401 even in an outage.
	caller := &identity.Identity{Issuer: iss.URL, Verifier: iss.Verifier, SourceSize: len(sent.Token), Caller: policy.Caller{Claims: t.Claims}}
	if refused := c.checkTime(caller); refused != nil {
		return nil, refused
	}
	if refused := checkSignature(ctx, caller, t); refused != nil {
		if refused.Reason == unknownKey && iss.Local != nil {
			refused.Remedy = "mcp_login keeps its keys in Caddy's storage, which must persist across restarts and be the same for all instances; " +
				"none if you have just ended all logins or changed secret"
		}
		return nil, refused
	}
	if refused := c.checkClaims(caller, iss, t.Type); refused != nil {
		return nil, refused
	}
	if iss.Local != nil {
		if refused := iss.Local.CheckLogin(ctx, caller, c.ForwardsProviderToken); refused != nil {
			return nil, refused
		}
	}
	if iss.IntrospectJWTs {
		found, refused := iss.introspect(ctx, sent, true)
		if refused != nil {
			return nil, refused
		}
		caller.LimitValidity(found.Until)
	}
	return caller, nil
}

func (c *Checker) refuseUnknownIssuer(claims token.Claims) *refusal.Refusal {
	named := claims.FirstString("iss")
	refused := unknownIssuer.With(c.describeIssuers(), cmp.Or(named, "no iss"))
	if c.issuersByURL[named+"/"] != nil || c.issuersByURL[strings.TrimSuffix(named, "/")] != nil {
		refused.Remedy = "the two differ by a final slash; write issuer exactly as the token does"
	}
	return refused
}

func (iss *Issuer) checkHeader(t *token.JWT) *refusal.Refusal {
	switch {
	case !slices.Contains(iss.Algorithms, t.Algorithm):
		return wrongAlgorithm.With(strings.Join(iss.Algorithms, " "), t.Algorithm)
	case t.Critical() != nil:
		return criticalHeader.With("no crit", t.Critical().String())
	case iss.RequireATJWT && t.Type != "at+jwt":
		return notATJWT.With("at+jwt", cmp.Or(t.Type, "no typ"))
	}
	return nil
}

// checkSignature notes in who the keys that it went by.
func checkSignature(ctx context.Context, caller *identity.Identity, t *token.JWT) *refusal.Refusal {
	var err error
	switch caller.Keys, err = caller.Verifier.Verify(ctx, t); {
	case err == nil:
		return nil
	case errors.Is(err, issuer.ErrBadSignature), errors.Is(err, issuer.ErrUnknownKey) && t.KeyID == "":
		return badSignature.With("a signature by one of the issuer's keys", t.Algorithm+" by "+cmp.Or(t.KeyID, "an unnamed key"))
	case errors.Is(err, issuer.ErrUnknownKey):
		return unknownKey.With(strings.Join(caller.Keys.IDs, " "), t.KeyID)
	case errors.Is(err, issuer.ErrBusy):
		return IssuerBusy.WithError(err)
	case errors.Is(err, issuer.ErrCooldown):
		return keysUnavailable.WithError(err).WithRemedy("lower jwks_cooldown to 30s or less, so that a new key can be waited for")
	}
	// Clients answer a 401 with a login, so an outage must not look like a bad token.
	return keysUnavailable.WithError(err)
}
