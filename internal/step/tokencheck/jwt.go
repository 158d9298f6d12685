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
	iss := c.byURL[t.Claims.Text("iss")]
	if iss == nil {
		return nil, c.unknownIssuer(t.Claims)
	}
	if no := iss.checkHeader(t); no != nil {
		return nil, no
	}
	// Time comes before the keys: an expired token is no reason to wait for a fetch, and needs a 401 even in an outage.
	who := &identity.Identity{Issuer: iss.URL, Signer: iss.Remote, SourceSize: len(sent.Token), Caller: policy.Caller{Claims: t.Claims}}
	if no := c.checkTime(who); no != nil {
		return nil, no
	}
	if no := checkSignature(ctx, who, t); no != nil {
		if no.Reason == unknownKey && iss.Sibling != nil {
			no.Remedy = "mcp_login keeps its keys in Caddy's storage, which must persist across restarts and be the same for all instances; " +
				"none if you have just ended all logins or changed secret"
		}
		return nil, no
	}
	if no := c.identify(who, iss, t.Type); no != nil {
		return nil, no
	}
	if iss.Sibling != nil {
		if no := iss.Sibling.Vouch(ctx, who, c.ActsForUser); no != nil {
			return nil, no
		}
	}
	if iss.IntrospectJWTs {
		found, no := iss.introspect(ctx, sent, true)
		if no != nil {
			return nil, no
		}
		who.EndBy(found.Until)
	}
	return who, nil
}

func (c *Checker) unknownIssuer(claims token.Claims) *refusal.Refusal {
	named := claims.Text("iss")
	no := unknownIssuer.With(c.issuerURLs(), cmp.Or(named, "no iss"))
	if c.byURL[named+"/"] != nil || c.byURL[strings.TrimSuffix(named, "/")] != nil {
		no.Remedy = "the two differ by a final slash; write issuer exactly as the token does"
	}
	return no
}

func (i *Issuer) checkHeader(t *token.JWT) *refusal.Refusal {
	switch {
	case !slices.Contains(i.Algorithms, t.Algorithm):
		return wrongAlgorithm.With(strings.Join(i.Algorithms, " "), t.Algorithm)
	case t.Critical() != nil:
		return criticalHeader.With("no crit", t.Critical().String())
	case i.RequireATJWT && t.Type != "at+jwt":
		return notATJWT.With("at+jwt", cmp.Or(t.Type, "no typ"))
	}
	return nil
}

// checkSignature notes in who the keys that it went by.
func checkSignature(ctx context.Context, who *identity.Identity, t *token.JWT) *refusal.Refusal {
	var err error
	switch who.Keys, err = who.Signer.Verify(ctx, t); {
	case err == nil:
		return nil
	case errors.Is(err, issuer.ErrBadSignature), errors.Is(err, issuer.ErrUnknownKey) && t.KeyID == "":
		return badSignature.With("a signature by one of the issuer's keys", t.Algorithm+" by "+cmp.Or(t.KeyID, "an unnamed key"))
	case errors.Is(err, issuer.ErrUnknownKey):
		return unknownKey.With(strings.Join(who.Keys.IDs, " "), t.KeyID)
	case errors.Is(err, issuer.ErrBusy):
		return IssuerBusy.Because(err)
	case errors.Is(err, issuer.ErrCooldown):
		return keysUnavailable.Because(err).WithRemedy("lower jwks_cooldown to 30s or less, so that a new key can be waited for")
	}
	// Clients answer a 401 with a login, so an outage must not look like a bad token.
	return keysUnavailable.Because(err)
}
