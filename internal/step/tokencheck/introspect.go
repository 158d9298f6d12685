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

func (c *Checker) checkOpaque(ctx context.Context, sent credential.Credential) (*identity.Identity, *refusal.Refusal) {
	if token.IsMarkedAsRefresh(sent.Token) {
		return nil, notAccessToken.With("an access token", "a refresh token, by its prefix")
	}
	found, refused := c.opaqueIssuer.introspect(ctx, sent, false)
	if refused != nil {
		return nil, refused
	}
	if named := found.Claims.Get("iss"); !named.Absent() && found.Claims.FirstString("iss") != c.opaqueIssuer.URL {
		return nil, unknownIssuer.With(c.opaqueIssuer.URL, named.String())
	}
	caller := &identity.Identity{Issuer: c.opaqueIssuer.URL, SourceSize: found.Size, Caller: policy.Caller{Claims: found.Claims}}
	if refused := c.checkTime(caller); refused != nil {
		return nil, refused
	}
	if refused := c.checkClaims(caller, c.opaqueIssuer, ""); refused != nil {
		return nil, refused
	}
	caller.LimitValidity(found.Until)
	return caller, nil
}

func (iss *Issuer) introspect(ctx context.Context, sent credential.Credential, signed bool) (*issuer.Introspection, *refusal.Refusal) {
	found, err := iss.Client.Introspect(ctx, sent.Token, sent.Digest, signed)
	if err == nil {
		return found, nil
	}
	refused := RefusalForIssuerError(introspectionFailed, err)
	var code string
	if answer, ok := errors.AsType[*issuer.EndpointError](err); ok {
		code = answer.Code
	}
	switch {
	case errors.Is(err, issuer.ErrInactive):
		refused = inactiveToken.WithError(err)
	case code == "unauthorized_client": // Zitadel's word for a wrong secret
		refused = CredentialsRefused.WithError(err)
	}
	if signed && (refused.Reason == inactiveToken || code == "unsupported_token_type" || code == "invalid_request") {
		refused.Remedy = "some issuers won't introspect a JWT; if every token fails so, remove `always`"
	}
	return nil, refused
}
