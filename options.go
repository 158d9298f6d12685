package mcpauth

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/cors"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/forward"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/metadata"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

const (
	defaultLeeway = 30 * time.Second
	maxLeeway     = 24 * time.Hour // more would turn the expiry check off in all but name

	defaultMaxBodySize = 16 << 20
	maxBodySizeLimit   = 1 << 30
)

// Claim requires that a token have a claim with one of some values.
type Claim struct {
	// The claim's name, which is tried whole and then as a dotted path.
	Name string `json:"name,omitempty"`

	// The claim must be one of these, or an array that holds one.
	Values []string `json:"values,omitempty"`
}

// UpstreamToken says which token the upstream gets in `Authorization`.
type UpstreamToken struct {
	// `strip` for none, `forward` for the client's, `exchange` for one of its own (RFC 8693),
	// or `provider` for the user's own at the provider of an `mcp_login` in the same config.
	Mode string `json:"mode,omitempty"`

	// For `exchange`: the `audience` to ask for.
	Audience string `json:"audience,omitempty"`

	// For `exchange`: the `resource` to ask for.
	Resource string `json:"resource,omitempty"`

	// For `exchange`: the scopes to ask for.
	Scopes []string `json:"scopes,omitempty"`
}

func (u *UpstreamToken) hasMode(mode string) bool { return u != nil && u.Mode == mode }

// DPoP configures tokens that are bound to a client's key (RFC 9449).
type DPoP struct {
	// `optional` takes bearer tokens too, and `required` does not.
	Mode string `json:"mode,omitempty"`

	// Makes each proof carry a recent nonce, so that proofs can't be made ahead of time.
	Nonce bool `json:"nonce,omitempty"`
}

func (d *DPoP) isRequired() bool { return d != nil && d.Mode == "required" }

// checkOptions checks the options that are set, but for the policy's and the keys', which may be many. The
// Caddyfile parser calls it after each line, which gives a mistake its line number.
func (h *Handler) checkOptions() error {
	_, badOrigin := cors.New("", h.AllowOrigins)
	err := cmp.Or(
		config.CheckURL("resource", h.Resource, weburl.ParseIdentifier),
		h.checkIssuers(),
		config.CheckScopes("scopes", h.Scopes),
		config.CheckScopes("scopes_supported", h.ScopesSupported),
		checkClaims("claim", h.Claims),
		checkClaims("claim_like", h.ClaimsLike),
		badOrigin,
		metadata.CheckFields(h.Metadata),
		forward.CheckClaimHeaders(h.ClaimHeaders),
		h.UpstreamToken.check(),
		config.CheckChoice("session_binding", cmp.Or(h.SessionBinding, "on"), "on", "off"),
	)
	for _, scope := range slices.Sorted(maps.Keys(h.ScopeImplies)) {
		err = cmp.Or(err, config.CheckScopes("scope_implies", append([]string{scope}, h.ScopeImplies[scope]...)))
	}
	switch leeway := h.leeway(); {
	case err != nil:
		return err
	case leeway < 0 || leeway > maxLeeway:
		return errors.New("leeway must be from 0 to 24h; clocks that differ by more need setting")
	case h.MaxBodySize < 0 || h.MaxBodySize > maxBodySizeLimit:
		return errors.New("max_body_size must be from 1 byte to 1GiB")
	case h.DPoP.isRequired() && len(h.APIKeys) > 0:
		return errors.New("an api_key is a bearer token, which dpop required refuses; use `dpop optional`, or give the keys a resource of their own")
	case h.DPoP != nil:
		return config.CheckChoice("dpop", h.DPoP.Mode, "optional", "required")
	}
	return nil
}

// checkComplete checks what can be missing only once all options are known.
func (h *Handler) checkComplete() error {
	switch {
	case h.Resource == "":
		return errors.New("resource is missing; add the MCP server's public URL, such as: resource https://mcp.example.com/mcp")
	case len(h.Issuers) == 0 && len(h.APIKeys) == 0:
		return errors.New("issuer is missing; add an api_key, or the authorization server, such as: issuer https://auth.example.com")
	}
	for _, iss := range h.Issuers {
		if h.UpstreamToken.hasMode("exchange") && iss != nil && iss.ClientID == "" {
			return fmt.Errorf("upstream_token exchange needs client_id and client_secret in issuer %s", iss.URL)
		}
	}
	return nil
}

func (h *Handler) checkIssuers() error {
	var introspecting *Issuer
	for i, iss := range h.Issuers {
		if iss == nil || iss.URL == "" {
			return errors.New("an issuer has no url")
		}
		if err := cmp.Or(iss.checkOptions(), iss.checkComplete()); err != nil {
			return err
		}
		if slices.ContainsFunc(h.Issuers[:i], func(other *Issuer) bool { return other.URL == iss.URL }) {
			return fmt.Errorf("issuer %s is given twice; merge the two", iss.URL)
		}
		if iss.Introspection != nil {
			if introspecting != nil {
				return fmt.Errorf("both %s and %s have introspection, so one would be shown the other's opaque tokens; keep it on one",
					introspecting.URL, iss.URL)
			}
			introspecting = iss
		}
	}
	return nil
}

func (u *UpstreamToken) check() error {
	if u == nil {
		return nil
	}
	if u.Mode != "exchange" && (u.Audience != "" || u.Resource != "" || u.Scopes != nil) {
		return errors.New("upstream_token takes audience, resource and scopes only with exchange")
	}
	if target, err := url.Parse(u.Resource); u.Resource != "" && !config.HasPlaceholder(u.Resource) &&
		(err != nil || !target.IsAbs() || strings.Contains(u.Resource, "#")) {
		return errors.New("upstream_token's resource must be an absolute URI without a fragment; for another name, use audience")
	}
	return cmp.Or(config.CheckChoice("upstream_token", u.Mode, "strip", "forward", "exchange", "provider"), config.CheckScopes("scopes", u.Scopes))
}

func checkClaims(option string, claims []Claim) error {
	for _, claim := range claims {
		if claim.Name == "" || len(claim.Values) == 0 {
			return errors.New(option + " needs a name and at least one value")
		}
		if err := config.CheckLiteral(option, append([]string{claim.Name}, claim.Values...)...); err != nil {
			return err
		}
	}
	return nil
}

func policyClaims(claims, like []Claim) []policy.Claim {
	var converted []policy.Claim
	for _, claim := range claims {
		converted = append(converted, policy.Claim{Name: claim.Name, Values: claim.Values})
	}
	for _, claim := range like {
		converted = append(converted, policy.ClaimLike(claim.Name, claim.Values))
	}
	return converted
}
