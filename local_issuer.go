package mcpauth

import (
	"encoding/json"
	"errors"
	"maps"
	"regexp"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	_ "github.com/caddymcpauth/caddy-mcp-auth/login" // so that one --with builds both modules
)

// attachLocalIssuers returns, for each issuer, the mcp_login of the same config that it is, or nil.
func (h *Handler) attachLocalIssuers(ctx caddy.Context) ([]localissuer.Issuer, error) {
	directory, err := localissuer.Load(ctx)
	if err != nil {
		return nil, err
	}
	resource := localissuer.Resource{
		URL: h.Resource, Scopes: h.Scopes, NamedScopes: slices.Sorted(maps.Keys(h.namedScopes())), Implies: h.ScopeImplies,
		Claims: policyClaims(h.Claims, h.ClaimsLike), ForwardsProviderToken: h.UpstreamToken.hasMode("provider"), RequiresDPoP: h.DPoP.isRequired(),
	}
	for _, rule := range h.Policy.allRules() {
		resource.Claims = append(resource.Claims, policyClaims(rule.Claims, rule.ClaimsLike)...)
	}
	// explain loads a block outside its config.
	_, inConfig := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	found := make([]localissuer.Issuer, len(h.Issuers))
	for i, iss := range h.Issuers {
		resource.ReadClaims = h.indirectlyReadClaims(iss)
		found[i], err = directory.Attach(iss.URL, resource)
		if found[i] != nil && (iss.DiscoveryURL+iss.JWKSURL+iss.JWKSFile+iss.CAFile+iss.ClientID != "" || iss.Introspection != nil) {
			err = errors.New("it is an mcp_login of this config, and is asked in the process; remove the options for its keys, introspection and exchange")
		} else if err == nil && found[i] == nil && resource.ForwardsProviderToken && inConfig {
			err = errors.New("upstream_token provider needs each issuer to be an mcp_login of this config")
		}
		if err != nil {
			return nil, iss.wrapError(err)
		}
	}
	return found, nil
}

var claimPlaceholder = regexp.MustCompile(`\{http\.mcp_auth\.claims\.([^{}"]+)\}`)

// indirectlyReadClaims returns the claims that the block reads from an issuer's tokens, other than in claim and claim_like.
func (h *Handler) indirectlyReadClaims(iss *Issuer) []string {
	names := slices.Sorted(maps.Values(h.ClaimHeaders))
	if iss.SubjectClaim != "" {
		names = append(names, iss.SubjectClaim)
	}
	// A policy that does not encode has a broken matcher, which its own load reports.
	rules, _ := json.Marshal(h.Policy)
	for _, found := range claimPlaceholder.FindAllSubmatch(rules, -1) {
		names = append(names, string(found[1]))
	}
	return names
}
