package tokencheck

import (
	"context"
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// checkOpaque verifies an opaque or encrypted token by introspection (RFC 7662), and applies the
// same checks to the returned claims as to a JWT's, except that iss may be absent. A token with a
// refresh token's prefix is refused without a call. The identity is valid only for as long as the
// introspection result may be cached. c.opaqueIssuer must not be nil.
func (c *Checker) checkOpaque(ctx context.Context, cred credential.Credential) (*identity.Identity, *refusal.Refusal) {
	if token.HasRefreshTokenPrefix(cred.Token) {
		return nil, notAccessToken.With("an access token", "a refresh token, by its prefix")
	}

	iss := c.opaqueIssuer
	result, refused := iss.introspect(ctx, cred, false)
	if refused != nil {
		return nil, refused
	}
	// iss is optional in an introspection response (RFC 7662 section 2.2).
	if issClaim := result.Claims.Get("iss"); !issClaim.Absent() && result.Claims.FirstString("iss") != iss.URL {
		return nil, unknownIssuer.With(iss.URL, issClaim.String())
	}

	caller := &identity.Identity{
		Caller:     policy.Caller{Claims: result.Claims},
		Issuer:     iss.URL,
		SourceSize: result.Size,
	}
	if refused := c.checkTime(caller); refused != nil {
		return nil, refused
	}
	if refused := c.checkClaims(caller, iss, ""); refused != nil {
		return nil, refused
	}
	caller.LimitValidity(result.ValidUntil)
	return caller, nil
}

// introspect returns the issuer's introspection result for an active token. It returns a refusal if
// the token is inactive or the call fails. isVerifiedJWT is true if the token's signature has been
// verified, so that the token is known to come from this issuer.
func (iss *Issuer) introspect(
	ctx context.Context,
	cred credential.Credential,
	isVerifiedJWT bool,
) (*issuer.Introspection, *refusal.Refusal) {
	result, err := iss.Client.Introspect(ctx, cred.Token, cred.Digest, isVerifiedJWT)
	if err == nil {
		return result, nil
	}

	var errorCode string
	if endpointErr, ok := errors.AsType[*issuer.EndpointError](err); ok {
		errorCode = endpointErr.Code
	}

	var refused *refusal.Refusal
	switch {
	case errors.Is(err, issuer.ErrInactive):
		refused = inactiveToken.WithError(err)
	case errorCode == "unauthorized_client":
		// Zitadel reports a wrong client secret with this code.
		refused = CredentialsRefused.WithError(err)
	default:
		refused = RefusalForIssuerError(introspectionFailed, err)
	}

	// An issuer that does not introspect JWTs responds in one of these ways.
	mayNotSupportJWTs := refused.Reason == inactiveToken ||
		errorCode == "unsupported_token_type" ||
		errorCode == "invalid_request"
	if isVerifiedJWT && mayNotSupportJWTs {
		refused.Remedy = "some issuers do not introspect JWTs; if every token fails this way, remove `always` from introspection"
	}
	return nil, refused
}
