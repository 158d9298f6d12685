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
	found, no := c.opaque.introspect(ctx, sent, false)
	if no != nil {
		return nil, no
	}
	if named := found.Claims.Get("iss"); !named.Absent() && found.Claims.Text("iss") != c.opaque.URL {
		return nil, unknownIssuer.With(c.opaque.URL, named.String())
	}
	who := &identity.Identity{Issuer: c.opaque.URL, SourceSize: found.Size, Caller: policy.Caller{Claims: found.Claims}}
	if no := c.checkTime(who); no != nil {
		return nil, no
	}
	if no := c.identify(who, c.opaque, ""); no != nil {
		return nil, no
	}
	who.EndBy(found.Until)
	return who, nil
}

func (i *Issuer) introspect(ctx context.Context, sent credential.Credential, signed bool) (*issuer.Introspection, *refusal.Refusal) {
	found, err := i.Client.Introspect(ctx, sent.Token, sent.Digest, signed)
	if err == nil {
		return found, nil
	}
	no := IssuerFailure(introspectionFailed, err)
	var code string
	if answer, ok := errors.AsType[*issuer.EndpointError](err); ok {
		code = answer.Code
	}
	switch {
	case errors.Is(err, issuer.ErrInactive):
		no = inactiveToken.Because(err)
	case code == "unauthorized_client": // Zitadel's word for a wrong secret
		no = CredentialsRefused.Because(err)
	}
	if signed && (no.Reason == inactiveToken || code == "unsupported_token_type" || code == "invalid_request") {
		no.Remedy = "some issuers won't introspect a JWT; if every token fails so, remove `always`"
	}
	return nil, no
}
