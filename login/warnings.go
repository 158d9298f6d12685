package login

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
)

// What is here loads, since it may be meant, but most often is not.

// minSecretSize is the length below which a secret could be guessed from a client ID, which anyone can get.
const minSecretSize = 24

// logSetupAndWarnings is for when all of the config is loaded.
func (s *server) logSetupAndWarnings() {
	s.logger.Info("register this callback URL in your app at the provider", zap.String("callback_url", s.endpointsURL+callbackPath))
	warnings := slices.Concat(s.config.optionWarnings(), s.config.commaWarnings(), s.gitHubClaimWarnings(), s.layoutWarnings(), s.hiddenRouteWarnings(), s.sharedAppWarnings())
	rules := s.config.newRules(s.blocks)
	for _, block := range s.blocks {
		warnings = append(warnings, s.config.scopeWarnings(rules, block)...)
		warnings = append(warnings, s.config.blockWarnings(block)...)
	}
	for _, warning := range token.UnionScopes(warnings) {
		s.logger.Warn(warning)
	}
}

func (h *Handler) optionWarnings() (warnings []string) {
	add := func(holds bool, warning string) {
		if holds {
			warnings = append(warnings, warning)
		}
	}
	p := h.Provider
	isPublic := p.baseURL() == provider.GoogleIssuer || p.baseURL() == provider.GitHubURL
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
			add(c.Claim == "email" && p.hasType("google") && strings.HasPrefix(pattern, "*@"),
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

// commaWarnings covers each option that takes a list.
func (h *Handler) commaWarnings() []string {
	warnings := slices.Concat(config.CommaWarnings("claims", h.Claims), config.CommaWarnings("redirect_uris", h.RedirectURIs))
	for _, c := range h.conditions() {
		warnings = append(warnings, config.CommaWarnings("the condition on "+c.Claim, c.Patterns)...)
	}
	for _, scope := range h.Scopes {
		warnings = append(warnings, config.CommaWarnings("scope", []string{scope.Name})...)
	}
	for _, resource := range h.Resources {
		warnings = append(warnings, config.CommaWarnings("resource", resource.Scopes)...)
	}
	if !h.Provider.hasType("github") { // GitHub takes commas between scopes.
		warnings = append(warnings, config.CommaWarnings("the provider's scopes", h.Provider.Scopes)...)
	}
	return warnings
}

// gitHubClaimWarnings names the claims that the config copies into tokens, but that no GitHub user can have.
func (s *server) gitHubClaimWarnings() (warnings []string) {
	if !s.config.Provider.hasType("github") {
		return nil
	}
	memberships := s.config.gitHubMemberships(s.blocks)
	for _, name := range s.config.Claims {
		isOfThisKind := func(membership string) bool { return membershipSyntax[name].MatchString(membership) }
		switch {
		case !slices.Contains(gitHubClaims, name):
			warnings = append(warnings, "claims has "+name+", which a GitHub user never has; use any of "+strings.Join(gitHubClaims[1:], ", "))
		case membershipSyntax[name] != nil && !slices.ContainsFunc(memberships, isOfThisKind):
			warnings = append(warnings, "claims has "+name+", which stays empty, as GitHub is asked only about the memberships that the config names; "+
				"name them in an allow or scope line")
		}
	}
	return warnings
}

func (s *server) sharedAppWarnings() (warnings []string) {
	own := s.config.Provider
	for _, other := range s.app.configuredServers() {
		if p := other.config.Provider; other != s && p.baseURL() == own.baseURL() && p.ClientID == own.ClientID {
			warnings = append(warnings, "the issuer "+other.issuer+" has the same client_id at the same provider; if the provider keeps one refresh token "+
				"for each user and app, as Dex does, signing in at one issuer ends the user's logins at the other; register an app for each")
		}
	}
	return warnings
}

func (s *server) hiddenRouteWarnings() []string {
	var hidden []string
	for _, path := range slices.Sorted(maps.Keys(s.endpoints())) {
		base := s.issuerURL.EscapedPath()
		if path == s.metadataPath() {
			base = "/.well-known" // A route for all of that is common, and is not meant for this path.
		}
		if slices.ContainsFunc(s.handlers, func(h *Handler) bool { return h.routeTable.ShadowsRoute(h, s.urlOf(path), base) }) {
			hidden = append(hidden, path)
		}
	}
	if hidden == nil {
		return nil
	}
	return []string{"mcp_login answers " + strings.Join(hidden, ", ") + ", which hides the site's own route for that; " +
		"to keep both, give the issuer a path, as in " + strings.TrimSuffix(s.issuer, "/") + "/login"}
}

// urlOf returns the URL of an escaped path on the issuer's host.
func (s *server) urlOf(path string) *url.URL {
	target := *s.issuerURL
	target.Path, target.RawPath = weburl.Unescape(path), path
	return &target
}

func (s *server) layoutWarnings() (warnings []string) {
	if len(s.blocks)+len(s.config.Resources) == 0 {
		warnings = append(warnings, "no mcp_auth block names this issuer and there is no resource line, so no login can succeed")
	}
	for _, path := range [...]string{s.metadataPath(), s.endpointsPath + authorizePath} {
		if !slices.ContainsFunc(s.handlers, func(h *Handler) bool { return h.routeTable.Reaches(h, s.urlOf(path)) }) {
			return append(warnings, "no request for "+path+" reaches mcp_login before a block asks for a token; "+
				"put it in the issuer's site with no matcher, outside any handle, and in a route or in JSON before mcp_auth")
		}
	}
	return warnings
}

func (h *Handler) scopeWarnings(rules *access.Rules, block localissuer.Resource) (warnings []string) {
	resource, _ := rules.FindResource(block.URL) // The rules were made from the blocks.
	grantable := append(slices.Clone(resource.Scopes), "offline_access")
	for _, scope := range h.Scopes {
		grantable = append(grantable, scope.Name)
	}
	usable := token.WithImpliedScopes(grantable, block.Implies)
	for _, scope := range block.NamedScopes {
		if !slices.Contains(usable, scope) {
			warnings = append(warnings, block.URL+" names the scope "+scope+", which nothing grants; add to mcp_login: scope "+scope+", and then who may have it")
		}
	}

	// A user without any claim gets just the scopes that have no condition.
	unconditional := rules.GrantedScopes(resource, grantable, nil)
	for _, scope := range token.WithImpliedScopes(unconditional, block.Implies) {
		if rules.WithholdsScope(scope, nil) {
			warnings = append(warnings, "every admitted user has "+scope+" at "+block.URL+", whatever its scope line says, "+
				"since scope_implies grants it with a scope that has no condition; give that scope a condition, or remove it from scope_implies")
		}
	}
	return warnings
}

// issuedClaims are in every access token.
var issuedClaims = []string{"iss", "sub", "aud", "client_id", "scope", "iat", "exp", "jti", "sid"}

func (h *Handler) blockWarnings(block localissuer.Resource) (warnings []string) {
	for _, name := range claimsUsedBy(block) {
		if !h.copiesClaim(name) && !slices.Contains(issuedClaims, name) {
			warnings = append(warnings, block.URL+" uses the claim "+name+", which this issuer's tokens lack; add it to claims in mcp_login")
		}
	}
	for _, claim := range block.Claims {
		if syntax := membershipSyntax[claim.Name]; syntax != nil && h.Provider.hasType("github") && slices.ContainsFunc(claim.Values, func(name string) bool { return !syntax.MatchString(name) }) {
			warnings = append(warnings, block.URL+" has a pattern for "+claim.Name+", which matches only the memberships that the config names elsewhere, as GitHub is asked about each by name")
		}
	}
	if block.RequiresDPoP {
		warnings = append(warnings, block.URL+" has dpop required, but mcp_login issues only bearer tokens")
	}
	return warnings
}
