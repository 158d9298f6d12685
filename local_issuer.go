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
	_ "github.com/caddymcpauth/caddy-mcp-auth/login" // Makes one xcaddy --with build both modules.
)

// attachLocalIssuers finds the issuers that are an mcp_login in the same config, and registers the
// block with each of them as a resource. The result has an entry for each of h.Issuers, which is
// nil if that issuer is not local.
func (h *Handler) attachLocalIssuers(ctx caddy.Context) ([]localissuer.Issuer, error) {
	registry, err := localissuer.Load(ctx)
	if err != nil {
		return nil, err
	}
	resource := h.localIssuerResource()

	// `caddy mcp-auth explain` loads a block outside its server, where no issuer can be local.
	_, inServer := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	mustBeLocal := resource.ForwardsProviderToken && inServer

	localIssuers := make([]localissuer.Issuer, len(h.Issuers))
	for i, iss := range h.Issuers {
		resource.IndirectlyReadClaims = h.indirectlyReadClaims(iss)
		local, err := registry.Attach(iss.URL, resource)
		switch {
		case err != nil:
			return nil, iss.wrapError(err)
		case local != nil && iss.hasRemoteOptions():
			return nil, iss.wrapError(errors.New("it is an mcp_login of this config, which is called without HTTP; " +
				"remove the options for its keys, introspection and exchange"))
		case local == nil && mustBeLocal:
			return nil, iss.wrapError(errors.New("upstream_token provider needs each issuer to be an mcp_login of this config"))
		}
		localIssuers[i] = local
	}
	return localIssuers, nil
}

// localIssuerResource describes the block to a local issuer, so that the issuer can put the scopes
// and claims that the block needs in its access tokens. IndirectlyReadClaims is left empty, because it
// differs for each issuer.
func (h *Handler) localIssuerResource() localissuer.Resource {
	resource := localissuer.Resource{
		URL:                   h.Resource,
		Scopes:                h.Scopes,
		NamedScopes:           slices.Sorted(maps.Keys(h.namedScopes())),
		ScopeImplies:          h.ScopeImplies,
		Claims:                policyClaims(h.Claims, h.ClaimsLike),
		ForwardsProviderToken: h.UpstreamToken.hasMode(upstreamTokenProvider),
		RequiresDPoP:          h.DPoP.isRequired(),
	}
	for _, rule := range h.Policy.allRules() {
		resource.Claims = append(resource.Claims, policyClaims(rule.Claims, rule.ClaimsLike)...)
	}
	return resource
}

// claimPlaceholder matches {http.mcp_auth.claims.<name>} and captures the name.
var claimPlaceholder = regexp.MustCompile(`\{http\.mcp_auth\.claims\.([^{}"]+)\}`)

// indirectlyReadClaims returns the names of the claims that the block reads from an issuer's access
// tokens through claim_header, subject_claim or a placeholder in the policy. It does not cover
// claim, claim_like or the fallback of subject_claim.
func (h *Handler) indirectlyReadClaims(iss *Issuer) []string {
	names := slices.Sorted(maps.Values(h.ClaimHeaders))
	if iss.SubjectClaim != "" {
		names = append(names, iss.SubjectClaim)
	}

	// Encoding fails only if a matcher is invalid, which Policy.load reports.
	policyJSON, _ := json.Marshal(h.Policy)
	for _, submatches := range claimPlaceholder.FindAllSubmatch(policyJSON, -1) {
		names = append(names, string(submatches[1]))
	}
	return names
}
