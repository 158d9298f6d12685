package login

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/issuerpool"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// resolvedCopy returns a copy of the config with its placeholders resolved, so that no secret is in a field that Caddy could write out.
func (h *Handler) resolvedCopy() (*Handler, error) {
	c := *h
	var r config.Resolver
	r.Resolve("issuer", &c.Issuer)
	r.Resolve("name", &c.Name)
	r.Resolve("secret", &c.Secret)
	r.ResolveAll("redirect_uris", &c.RedirectURIs)
	c.Resources = slices.Clone(c.Resources)
	for i := range c.Resources {
		r.Resolve("resource", &c.Resources[i].URL)
	}
	if c.Provider != nil {
		p := new(*c.Provider)
		r.Resolve("provider", &p.URL)
		r.Resolve("client_id", &p.ClientID)
		r.Resolve("client_secret", &p.ClientSecret)
		r.Resolve("discovery_url", &p.DiscoveryURL)
		r.Resolve("ca_file", &p.CAFile)
		c.Provider, p.Params = p, maps.Clone(p.Params)
		for name, value := range p.Params {
			r.Resolve("param "+name, &value)
			p.Params[name] = value
		}
	}
	return &c, r.Err
}

// joinServer gives a resolved config to its issuer's server. A site with several addresses has the same handler several times.
func (h *Handler) joinServer(ctx caddy.Context, loaded *Handler) (*server, error) {
	if err := errors.Join(h.checkOptions(), h.checkRequiredOptions()); err != nil {
		return nil, err
	}
	shared, err := loadApp(ctx)
	if err != nil {
		return nil, err
	}
	s := shared.findOrAddServer(h.Issuer)
	loaded.routeTable = shared.routeTables.TableFor(ctx)
	s.handlers = append(s.handlers, loaded)
	if s.config != nil && !reflect.DeepEqual(s.config, h) {
		return nil, errors.New("another mcp_login has this issuer and other options; keep one, or give each an issuer of its own")
	} else if s.config != nil {
		return s, nil
	}

	s.logger, s.maxTokenSize = ctx.Logger().With(zap.String("issuer", h.Issuer)), token.MaxSize
	if own, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok && own.MaxHeaderBytes > 0 {
		s.maxTokenSize = min(own.MaxHeaderBytes/4*3, token.MaxSize) // the rest is for a request's other headers
	}
	if err := s.setUpProviderClient(h.Provider); err != nil {
		return nil, err
	}
	return s, s.configure(h)
}

// baseURL returns the provider's issuer, or GitHub's URL.
func (p *Provider) baseURL() string {
	switch p.Type {
	case "google":
		return provider.GoogleIssuer
	case "github":
		return strings.TrimSuffix(cmp.Or(p.URL, provider.GitHubURL), "/")
	}
	return p.URL
}

func (p *Provider) displayName() string {
	switch p.baseURL() {
	case provider.GoogleIssuer:
		return "Google"
	case provider.GitHubURL:
		return "GitHub"
	}
	u, _ := url.Parse(p.baseURL()) // checked at load
	return u.Host
}

// setUpProviderClient sets up the calls to the provider. An OpenID provider's metadata and keys are shared with the next config.
func (s *server) setUpProviderClient(p *Provider) error {
	lease, err := issuerpool.Acquire(p.CAFile, issuer.Settings{
		// Where a provider has RFC 8414's document too, as Okta does, that one lacks userinfo.
		URL: p.baseURL(), DiscoveryURL: cmp.Or(p.DiscoveryURL, strings.TrimSuffix(p.baseURL(), "/")+"/.well-known/openid-configuration"),
		Refresh: 10 * time.Minute, Cooldown: 2 * time.Second, MaxStale: day,
	}, nil)
	if err != nil {
		return err
	}
	if s.providerClient = lease.Issuer.HTTPClient(); p.hasType("github") {
		return lease.Release() // it has neither
	}
	s.providerLease = lease
	return nil
}

// gitHubMemberships returns the GitHub orgs and teams that the config names: here, or as claims in blocks.
func (h *Handler) gitHubMemberships(blocks []localissuer.Resource) (names []string) {
	conditions := h.conditions()
	for _, block := range blocks {
		for _, claim := range block.Claims {
			if slices.Contains(h.copiedClaims(), claim.Name) {
				conditions = append(conditions, access.Condition{Claim: claim.Name, Patterns: claim.Values})
			}
		}
	}
	for _, c := range conditions {
		if syntax := membershipSyntax[c.Claim]; syntax != nil && h.Provider.hasType("github") {
			names = append(names, slices.DeleteFunc(slices.Clone(c.Patterns), func(name string) bool { return !syntax.MatchString(name) })...)
		}
	}
	return token.UnionScopes(names)
}

func (h *Handler) newRules(blocks []localissuer.Resource) *access.Rules {
	conditions := h.conditions()
	rules := &access.Rules{Allow: conditions[:len(h.Allow)]}
	for i, scope := range h.Scopes {
		rules.Scopes = append(rules.Scopes, access.Scope{Name: scope.Name, Condition: conditions[len(h.Allow)+i]})
	}
	for _, block := range blocks {
		rules.AddBlock(block.URL, access.Block{Scopes: block.Scopes, Implies: block.Implies, ForwardsProviderToken: block.ForwardsProviderToken})
	}
	for _, r := range h.Resources {
		rules.AddBlock(r.URL, access.Block{Scopes: r.Scopes})
	}
	if h.Provider.hasType("github") {
		rules.CaseInsensitiveClaims = provider.GitHubNameClaims
	}
	return rules
}

// accessClaims returns the claims in tokens that a block or an MCP server may
// decide by: all that the operator named in claims, and those that a block looks at.
func (h *Handler) accessClaims(blocks []localissuer.Resource) []string {
	names := slices.Clone(h.Claims)
	for _, block := range blocks {
		names = append(names, slices.DeleteFunc(claimsUsedBy(block), func(name string) bool { return !h.copiesClaim(name) })...)
	}
	return token.UnionScopes(names)
}

// claimsUsedBy returns the name of each claim that a block looks at.
func claimsUsedBy(block localissuer.Resource) []string {
	names := slices.Clone(block.ReadClaims)
	for _, claim := range block.Claims {
		names = append(names, claim.Name)
	}
	return names
}

// copiesClaim reports whether tokens have a claim of the user's, or the claim that it is a part of.
func (h *Handler) copiesClaim(claim string) bool {
	return slices.ContainsFunc(h.copiedClaims(), func(name string) bool {
		return claim == name || strings.HasPrefix(claim, name+".") || claim == "email_verified" && name == "email"
	})
}

// newAuthority is for when all of the config is loaded, since the server's blocks may come after it.
func (s *server) newAuthority() *grant.Authority {
	h, p := s.config, s.config.Provider
	app := provider.App{
		ID: p.ClientID, Secret: p.ClientSecret, CallbackURL: s.endpointsURL + callbackPath, Scopes: p.Scopes, Params: p.Params,
		SubjectClaim: cmp.Or(p.SubjectClaim, "sub"), TrustEmail: p.TrustEmail,
		AuthMethod: p.TokenEndpointAuthMethod, NoOfflineAccess: p.OfflineAccess == "off",
	}
	var from provider.Provider
	if p.hasType("github") {
		from = provider.NewGitHub(app, p.baseURL(), s.providerClient, h.gitHubMemberships(s.blocks))
	} else {
		from = provider.NewOpenID(app, p.baseURL(), s.providerLease.Issuer)
	}
	redirects, _ := client.NewRedirectPolicy(h.RedirectURIs) // checked at load
	return grant.New(grant.Settings{
		Issuer: h.Issuer, Provider: from, Rules: h.newRules(s.blocks), Redirects: redirects, Log: event.NewLog(h.Issuer, s.logger),
		ForwardingConsent: seal.Digest(strings.Join(slices.Sorted(slices.Values(p.Scopes)), " ")),
		TrustEmail:        p.TrustEmail, Claims: h.copiedClaims(), AccessClaims: h.accessClaims(s.blocks),
		MaxTokenSize: s.maxTokenSize, RefreshGrace: h.refreshGrace(), RecheckInterval: h.recheckInterval(),
		IsRunning: func() bool { return runningServer(s.issuer) == s },
		Store: store.New(store.Settings{
			Storage: s.app.ctx.Storage(), Process: &processState, Issuer: h.Issuer, Secret: h.Secret, TokenLifetime: h.tokenLifetime(),
			Provider: fmt.Sprintf("%s %s", p.baseURL(), app.SubjectClaim), Limits: store.Limits{MaxAge: h.maxAge(), MaxIdle: h.maxIdle()},
		}),
	})
}
