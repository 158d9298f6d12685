package login

import (
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/sibling"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
)

// What is here loads, since it may be meant, but most often is not.

// minSecretSize is the length below which a secret could be guessed from a client ID, which anyone can get.
const minSecretSize = 24

// announce is for when all of the config is loaded.
func (s *server) announce() {
	s.logger.Info("register this callback URL in your app at the provider", zap.String("callback_url", s.base+callbackPath))
	warnings := slices.Concat(s.config.warnings(), s.layoutWarnings())
	for _, block := range s.blocks {
		warnings = append(warnings, s.blockWarnings(block)...)
	}
	for _, warning := range token.Union(warnings) {
		s.logger.Warn(warning)
	}
}

func (h *Handler) warnings() (warnings []string) {
	add := func(holds bool, warning string) {
		if holds {
			warnings = append(warnings, warning)
		}
	}
	p := h.Provider
	isPublic := p.address() == provider.GoogleIssuer || p.address() == provider.GitHubURL
	for _, a := range h.Allow {
		add(isPublic && (a.Anyone || slices.Contains(a.Patterns, "*") && a.Claim != "hd"),
			"allow anyone admits everyone with an account at "+p.displayName()+"; name an org, a domain or some users")
	}
	for _, c := range h.conditions() {
		add(c.Claim == "preferred_username", "a user name can pass to another person, who then meets the condition on preferred_username; name users by sub")
		for _, pattern := range c.Patterns {
			_, domain, hasDomain := strings.Cut(pattern, "@")
			add(c.Claim == "email" && pattern != "*" && (!hasDomain || strings.HasSuffix(domain, "*") || strings.HasPrefix(domain, "*") && !strings.HasPrefix(domain, "*.")),
				"the email pattern "+pattern+" matches no address, or addresses at domains that anyone can own; write it as *@example.com")
			add(c.Claim == "email" && p.is("google") && strings.HasPrefix(pattern, "*@"),
				"a personal Google account can have an address that matches "+pattern+", and outlives its owner's job; admit a company by its domain in the claim hd")
		}
	}
	add(p.SubjectClaim == "email" || p.SubjectClaim == "preferred_username",
		"subject_claim "+p.SubjectClaim+" can pass from one person to another, with all that the MCP server keeps under it; use an ID")
	add(h.Secret != "" && len(h.Secret) < minSecretSize, "secret is short enough to guess; use 24 or more random characters")
	add(h.maxIdle() <= h.tokenLifetime(), "max_idle is no longer than access_token_lifetime, so logins end before clients refresh them")
	if u, err := weburl.Parse(p.DiscoveryURL); err == nil {
		add(u.Scheme == "http" && !weburl.IsLoopback(u), "discovery_url is reached over plain http, so anyone on the way can sign in as anyone; use https")
	}
	return warnings
}

func (s *server) layoutWarnings() (warnings []string) {
	if len(s.blocks)+len(s.config.Resources) == 0 {
		warnings = append(warnings, "no mcp_auth block names this issuer and there is no resource line, so no login can succeed")
	}
	for _, path := range [...]string{s.metadataPath(), s.basePath + authorizePath} {
		target := *s.url
		target.Path, target.RawPath = weburl.Unescape(path), path
		if !slices.ContainsFunc(s.places, func(p place) bool { return p.routes.Reaches(p.handler, &target) }) {
			return append(warnings, "no request for "+path+" reaches mcp_login before a block asks for a token; "+
				"put it in the issuer's site with no matcher, outside any handle, and in a route or in JSON before mcp_auth")
		}
	}
	return warnings
}

func (s *server) blockWarnings(block sibling.Resource) (warnings []string) {
	h := s.config
	resource, _ := h.rules(s.blocks).Resource(block.URL) // it is one of them
	granted := append(slices.Clone(resource.Scopes), "offline_access")
	for _, scope := range h.Scopes {
		if granted = append(granted, scope.Name); scope.Claim != "" && slices.Contains(resource.Scopes, scope.Name) {
			warnings = append(warnings, "every admitted user has "+scope.Name+" at "+block.URL+", whatever its scope line says, as it is in that block's scopes; ask for it in a rule")
		}
	}
	for i := 0; i < len(granted); i++ {
		granted = token.Union(granted, block.Implies[granted[i]])
	}
	for _, scope := range block.NamedScopes {
		if !slices.Contains(granted, scope) {
			warnings = append(warnings, block.URL+" names the scope "+scope+", which nothing grants; add to mcp_login: scope "+scope+", and then who may have it")
		}
	}
	for _, claim := range block.Claims {
		copied := slices.ContainsFunc(h.claims(), func(name string) bool {
			return claim.Name == name || strings.HasPrefix(claim.Name, name+".") || claim.Name == "email_verified" && name == "email"
		})
		if syntax := membershipSyntax[claim.Name]; syntax != nil && h.Provider.is("github") && slices.ContainsFunc(claim.Values, func(name string) bool { return !syntax.MatchString(name) }) {
			warnings = append(warnings, block.URL+" has a pattern for "+claim.Name+", which matches only the memberships that the config names elsewhere, as GitHub is asked about each by name")
		}
		if !copied && !slices.Contains([]string{"iss", "sub", "aud", "client_id"}, claim.Name) {
			warnings = append(warnings, block.URL+" asks for the claim "+claim.Name+", which this issuer's tokens lack; add it to claims in mcp_login")
		}
	}
	if block.NeedsDPoP {
		warnings = append(warnings, block.URL+" has dpop required, but mcp_login issues only bearer tokens")
	}
	return warnings
}
