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

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/issuerpool"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/session"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/authorize"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/call"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/cors"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/forward"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/metadata"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/possession"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/response"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/tokencheck"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// resolved returns a copy of the config with its placeholders resolved. Only the steps keep what that finds, so that
// no secret is in a field that Caddy could write out.
func (h *Handler) resolved() (*Handler, error) {
	c := *h
	var r config.Resolver
	r.Resolve("resource", &c.Resource)
	r.Resolve("secret", &c.Secret)
	r.ResolveAll("allow_origins", &c.AllowOrigins)
	c.Metadata = maps.Clone(c.Metadata)
	for field, value := range c.Metadata {
		if text, ok := rawjson.Value(value).Text(); ok {
			r.Resolve("metadata "+field, &text)
			c.Metadata[field] = jsonString(text)
		} else {
			r.Err = cmp.Or(r.Err, config.CheckLiteral("metadata "+field, string(value)))
		}
	}
	if c.UpstreamToken != nil {
		c.UpstreamToken = new(*c.UpstreamToken)
		r.Resolve("audience", &c.UpstreamToken.Audience)
		r.Resolve("resource", &c.UpstreamToken.Resource)
	}
	c.Issuers = slices.Clone(c.Issuers)
	for i, iss := range c.Issuers {
		if iss != nil { // checkOptions refuses it
			c.Issuers[i] = iss.resolved(&r)
		}
	}
	c.APIKeys = slices.Clone(c.APIKeys)
	for i, key := range c.APIKeys {
		if key != nil { // apiKeys refuses it
			c.APIKeys[i] = new(*key)
			r.Resolve("an api_key's sha256", &c.APIKeys[i].SHA256)
		}
	}
	return &c, r.Err
}

// buildSteps turns a resolved config into steps. If it fails, they hold what there is to release.
func (h *Handler) buildSteps(ctx caddy.Context, s *steps) (err error) {
	if err := errors.Join(h.checkOptions(), h.checkComplete()); err != nil {
		return err
	}
	keys, err := h.loadAPIKeys()
	if err != nil {
		return err
	}
	shared, err := loadApp(ctx)
	if err != nil {
		return err
	}
	if s.block.URL, err = weburl.ParseIdentifier(h.Resource); err != nil {
		return fmt.Errorf("resource %w", err)
	}
	logger, origin := ctx.Logger().With(zap.String("resource", h.Resource)), weburl.Origin(s.block.URL)
	s.routes, s.metadata, s.audit = shared.servers.TableFor(ctx), shared.metadata, audit.New(h.Resource, logger)
	if s.origins, err = cors.New(origin, h.AllowOrigins); err != nil {
		return err
	}
	siblings, err := h.attachLocalIssuers(ctx)
	if err != nil {
		return err
	}
	s.leases = make([]*issuerpool.Lease, len(h.Issuers))
	for i, iss := range h.Issuers {
		if siblings[i] == nil {
			if s.leases[i], err = iss.acquireLease(); err != nil {
				return iss.wrapError(err)
			}
		}
	}
	s.forwarder = h.newForwarder(s.leases)
	s.rules = &authorize.Rules{Scopes: h.Scopes, Claims: policyClaims(h.Claims, h.ClaimsLike), Routes: s.routes, Forwarder: s.forwarder}
	if h.Policy != nil {
		if s.rules.Policy, err = h.Policy.load(ctx, logger); err != nil {
			return fmt.Errorf("policy: %w", err)
		}
		s.rules.ReportOnly, s.calls = h.Policy.ReportOnly, &call.Reader{MaxBodySize: cmp.Or(h.MaxBodySize, defaultMaxBodySize), KeepArguments: s.routes.MayReadArguments()}
	}
	if h.SessionBinding != "off" {
		s.sessions = session.NewBinder(shared.secretSource(h.Secret), h.Resource)
	}
	s.verifier = h.newVerifier(s, shared, keys, siblings)
	if s.responseSettings, err = h.newResponseSettings(s); err != nil {
		return err
	}
	if err := shared.metadata.Add(h.metadataDescription()); err != nil {
		return err
	}
	h.logWarnings(logger, s)
	s.routes.AddBlock(s.block)
	shared.blocks = append(shared.blocks, s)
	return nil
}

func (s *steps) release() error {
	if s == nil {
		return nil
	}
	var errs []error
	for _, lease := range s.leases {
		if lease != nil {
			errs = append(errs, lease.Release())
		}
	}
	if s.verifier != nil {
		s.verifier.cache.StopAllGoroutines()
	}
	if s.audit != nil {
		errs = append(errs, s.audit.Close())
	}
	return errors.Join(errs...)
}

func (h *Handler) leeway() time.Duration { return config.DurationOr(h.Leeway, defaultLeeway) }

func (h *Handler) newVerifier(s *steps, shared *app, keys map[token.Digest]*tokencheck.APIKey, siblings []localissuer.Issuer) *verifier {
	tokens := tokencheck.Settings{
		Resource: h.Resource, URL: s.block.URL, APIKeys: keys, Leeway: h.leeway(), ScopeImplies: h.ScopeImplies, ForwardsProviderToken: h.UpstreamToken.hasMode("provider"),
	}
	for i, iss := range h.Issuers {
		tokens.Issuers = append(tokens.Issuers, iss.tokenCheckSettings(s.leases[i], siblings[i]))
	}
	v := &verifier{
		acceptsDPoP: h.DPoP != nil, tokens: tokencheck.New(tokens),
		possession: possession.Checker{Origin: weburl.Origin(s.block.URL), RequireDPoP: h.DPoP.isRequired()},
		rules:      s.rules, forwarder: s.forwarder, cache: newTokenCache(), counters: s.audit.Counters,
	}
	if h.DPoP != nil && h.DPoP.Nonce {
		v.possession.NonceSecret = shared.secretSource(h.Secret)
	}
	return v
}

func (h *Handler) newForwarder(leases []*issuerpool.Lease) *forward.Forwarder {
	settings := forward.Settings{ClaimHeaders: h.ClaimHeaders, ForwardToken: h.UpstreamToken.hasMode("forward")}
	if u := h.UpstreamToken; u.hasMode("exchange") {
		settings.Exchange = &forward.Exchange{
			Target:  issuer.ExchangeTarget{Audience: u.Audience, Resource: u.Resource, Scope: strings.Join(u.Scopes, " ")},
			Clients: map[string]*issuer.Client{},
		}
		for i, iss := range h.Issuers {
			settings.Exchange.Clients[iss.URL] = leases[i].Client
		}
	}
	return forward.New(settings)
}

func (h *Handler) newResponseSettings(s *steps) (settings response.Settings, err error) {
	settings = response.Settings{
		Audit: s.audit, EndAtExpiry: h.EndStreamsAtExpiry, Leeway: h.leeway(), Routes: s.routes,
		Responder: refusal.Responder{
			MetadataURL: weburl.MetadataURL(s.block.URL), LoginScopes: token.UnionScopes(h.scopesSupported(), h.Scopes), NamedScopes: h.namedScopes(), DPoP: h.DPoP != nil,
		},
	}
	if h.Policy != nil {
		// A small max_body_size is about requests, and does not lower the bound on a list.
		settings.Lists = &response.ListSettings{Policy: s.rules.Policy, Listing: h.Policy.listing(), ReportOnly: h.Policy.ReportOnly, MaxSize: int(max(h.MaxBodySize, defaultMaxBodySize))}
	}
	settings.Metadata, err = url.Parse(settings.Responder.MetadataURL)
	return settings, err
}

func (h *Handler) metadataDescription() metadata.Description {
	d := metadata.Description{Resource: h.Resource, Scopes: h.scopesSupported(), DPoP: h.DPoP != nil, DPoPRequired: h.DPoP.isRequired(), Fields: h.Metadata}
	for _, iss := range h.Issuers {
		d.Issuers = append(d.Issuers, cmp.Or(iss.Advertise, iss.URL))
	}
	return d
}

func (h *Handler) scopesSupported() []string {
	if len(h.ScopesSupported) > 0 {
		return h.ScopesSupported
	}
	return h.Scopes
}

// namedScopes returns every scope that the handler names for clients' tokens.
func (h *Handler) namedScopes() map[string]bool {
	scopes := slices.Concat(h.Scopes, h.ScopesSupported)
	for scope, implied := range h.ScopeImplies {
		scopes = append(append(scopes, scope), implied...)
	}
	for _, rule := range h.Policy.allRules() {
		scopes = append(scopes, rule.Scopes...)
	}
	named := map[string]bool{}
	for _, scope := range scopes {
		named[scope] = true
	}
	return named
}
