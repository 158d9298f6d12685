package mcpauth

import (
	"cmp"
	"encoding/json"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/dustin/go-humanize"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/match"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/metadata"
)

func init() {
	httpcaddyfile.RegisterDirective("mcp_auth", parseDirective)
	httpcaddyfile.RegisterDirectiveOrder("mcp_auth", httpcaddyfile.Before, "basic_auth")
}

func parseDirective(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	h.Next() // the directive's name
	matchers, err := h.ExtractMatcherSet()
	if err != nil {
		return nil, err
	}
	handler := new(Handler)
	if err := handler.UnmarshalCaddyfile(h.Dispenser); err != nil {
		return nil, err
	}

	// The app makes this check too, but no longer knows the line.
	declared, _ := h.State["mcp_auth"].(metadata.Documents)
	if declared == nil {
		declared = metadata.Documents{}
		h.State["mcp_auth"] = declared
	}
	if err := declared.Add(handler.metadataDescription()); err != nil {
		return nil, config.WrapWithLine(h.Dispenser, fmt.Errorf("mcp_auth %s: %w", handler.Resource, err))
	}

	routes := h.NewRoute(matchers, handler)
	if matchers != nil {
		// The matcher would keep the metadata's path from the handler.
		routes = append(h.NewRoute(nil, new(MetadataHandler)), routes...)
	}
	return routes, nil
}

// UnmarshalCaddyfile sets up the handler from Caddyfile tokens. Syntax:
//
//	mcp_auth [<matcher>] {
//		resource <url>
//		issuer <url> [{ ... }]
//		api_key <name> { ... }
//		scopes <scope...>
//		scopes_supported <scope...>
//		scope_implies <scope> <scope...>
//		claim <name> <value...>
//		claim_like <name> <pattern...>
//		leeway <duration>
//		allow_origins <origin...>
//		metadata <field> <value...>
//		claim_header <header> <claim>
//		upstream_token strip|forward|exchange|provider [{
//			audience <value>
//			resource <url>
//			scopes <scope...>
//		}]
//		dpop optional|required [{
//			nonce
//		}]
//		session_binding on|off
//		end_streams_at_expiry
//		secret <secret>
//		max_body_size <size>
//		policy { ... }
//	}
func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next() // the directive's name
	if d.NextArg() {
		return d.Err("mcp_auth takes only a matcher on its first line; put resource and issuer in its block")
	}
	err := config.ParseBlock(d, "mcp_auth", h.checkOptions, config.Options{
		"resource":              config.String(&h.Resource),
		"issuer":                config.Repeated(h.parseIssuer),
		"api_key":               h.apiKeyOption(),
		"scopes":                config.Strings(&h.Scopes),
		"scopes_supported":      config.Strings(&h.ScopesSupported),
		"scope_implies":         config.Repeated(h.parseScopeImplies),
		"claim":                 claimsOption(&h.Claims),
		"claim_like":            claimsOption(&h.ClaimsLike),
		"leeway":                config.OptionalDuration(&h.Leeway),
		"allow_origins":         config.Strings(&h.AllowOrigins),
		"metadata":              config.Repeated(h.parseMetadata),
		"claim_header":          config.Repeated(h.parseClaimHeader),
		"upstream_token":        config.Once(h.parseUpstreamToken),
		"dpop":                  config.Once(h.parseDPoP),
		"session_binding":       config.String(&h.SessionBinding),
		"end_streams_at_expiry": config.Flag(&h.EndStreamsAtExpiry),
		"secret":                config.String(&h.Secret),
		"max_body_size":         config.Once(h.parseMaxBodySize),
		"policy":                config.Once(h.parsePolicy),
	})
	return cmp.Or(err, config.WrapWithLine(d, h.checkComplete()))
}

// parseIssuer reads:
//
//	issuer <url> [{
//		discovery_url <url>
//		jwks_url <url>
//		jwks_file <path>
//		advertise <url>
//		audience <value...>
//		audience_claim <name>
//		subject_claim <name> [<fallback>]
//		scope_claims <name...>
//		scope_prefix <prefix>
//		algorithms <alg...>
//		require_at_jwt
//		ca_file <path>
//		jwks_refresh <duration>
//		jwks_cooldown <duration>
//		jwks_max_stale <duration>
//		client_id <id>
//		client_secret <secret>
//		introspection [<url>] [{
//			always
//			cache <duration>
//		}]
//	}]
func (h *Handler) parseIssuer(d *caddyfile.Dispenser) error {
	i := new(Issuer)
	h.Issuers = append(h.Issuers, i)
	if err := config.String(&i.URL).Parse(d); err != nil {
		return err
	}
	if err := i.checkOptions(); err != nil {
		return d.WrapErr(err)
	}
	return config.ParseBlock(d, "issuer", i.checkOptions, config.Options{
		"discovery_url":  config.String(&i.DiscoveryURL),
		"jwks_url":       config.String(&i.JWKSURL),
		"jwks_file":      config.String(&i.JWKSFile),
		"advertise":      config.String(&i.Advertise),
		"audience":       config.Strings(&i.Audience),
		"audience_claim": config.String(&i.AudienceClaim),
		"subject_claim":  config.Once(i.parseSubjectClaim),
		"scope_claims":   config.Strings(&i.ScopeClaims),
		"scope_prefix":   config.String(&i.ScopePrefix),
		"algorithms":     config.Strings(&i.Algorithms),
		"require_at_jwt": config.Flag(&i.RequireATJWT),
		"ca_file":        config.String(&i.CAFile),
		"jwks_refresh":   config.PositiveDuration(&i.JWKSRefresh),
		"jwks_cooldown":  config.PositiveDuration(&i.JWKSCooldown),
		"jwks_max_stale": config.PositiveDuration(&i.JWKSMaxStale),
		"client_id":      config.String(&i.ClientID),
		"client_secret":  config.String(&i.ClientSecret),
		"introspection":  config.Once(i.parseIntrospection),
	})
}

func (i *Issuer) parseSubjectClaim(d *caddyfile.Dispenser) error {
	args, err := config.Arguments(d, 1, 2, "a claim, and perhaps another for tokens that lack it")
	if err != nil {
		return err
	}
	if i.SubjectClaim = args[0]; len(args) > 1 {
		i.SubjectFallback = args[1]
	}
	return nil
}

func (i *Issuer) parseIntrospection(d *caddyfile.Dispenser) error {
	i.Introspection = new(Introspection)
	if d.CountRemainingArgs() > 0 {
		if err := config.String(&i.Introspection.URL).Parse(d); err != nil {
			return err
		}
	}
	return config.ParseBlock(d, "introspection", nil, config.Options{
		"always": config.Flag(&i.Introspection.Always),
		"cache":  config.OptionalDuration(&i.Introspection.Cache),
	})
}

func (h *Handler) parseUpstreamToken(d *caddyfile.Dispenser) error {
	u := new(UpstreamToken)
	h.UpstreamToken = u
	if err := config.String(&u.Mode).Parse(d); err != nil {
		return err
	}
	return config.ParseBlock(d, "upstream_token", u.check, config.Options{
		"audience": config.String(&u.Audience),
		"resource": config.String(&u.Resource),
		"scopes":   config.Strings(&u.Scopes),
	})
}

func (h *Handler) parseDPoP(d *caddyfile.Dispenser) error {
	h.DPoP = new(DPoP)
	if err := config.String(&h.DPoP.Mode).Parse(d); err != nil {
		return err
	}
	return config.ParseBlock(d, "dpop", nil, config.Options{"nonce": config.Flag(&h.DPoP.Nonce)})
}

func (h *Handler) parseScopeImplies(d *caddyfile.Dispenser) error {
	args, err := config.Arguments(d, 2, config.Unlimited, "a scope and the scopes that it grants")
	if err != nil {
		return err
	}
	if h.ScopeImplies == nil {
		h.ScopeImplies = map[string][]string{}
	}
	h.ScopeImplies[args[0]] = append(h.ScopeImplies[args[0]], args[1:]...)
	return nil
}

func (h *Handler) parseMetadata(d *caddyfile.Dispenser) error {
	args, err := config.Arguments(d, 2, config.Unlimited, "a field and its values")
	if err != nil {
		return err
	}
	if h.Metadata[args[0]] != nil {
		return d.Errf("metadata %s is given twice; put all its values on one line", args[0])
	}
	if h.Metadata == nil {
		h.Metadata = map[string]json.RawMessage{}
	}
	h.Metadata[args[0]], err = metadata.Value(args[0], args[1:])
	return config.WrapWithLine(d, err)
}

func (h *Handler) parseClaimHeader(d *caddyfile.Dispenser) error {
	args, err := config.Arguments(d, 2, 2, "a header and a claim")
	if err != nil {
		return err
	}
	if h.ClaimHeaders[args[0]] != "" {
		return d.Errf("claim_header %s is given twice; keep one", args[0])
	}
	if h.ClaimHeaders == nil {
		h.ClaimHeaders = map[string]string{}
	}
	h.ClaimHeaders[args[0]] = args[1]
	return nil
}

func (h *Handler) parseMaxBodySize(d *caddyfile.Dispenser) error {
	var text string
	if err := config.String(&text).Parse(d); err != nil {
		return err
	}
	size, err := humanize.ParseBytes(text)
	if err != nil || size == 0 || size > maxBodySizeLimit {
		return d.Errf("max_body_size is %q; it must be a size from 1 byte to 1GiB, such as 16MiB", text)
	}
	h.MaxBodySize = int64(size)
	return nil
}

// parsePolicy reads:
//
//	policy {
//		tool|prompt|resource|method <pattern> <requirement>
//		tool|prompt|resource|method <pattern> {
//			<requirement>
//			...
//		}
//		default allow|deny
//		list reachable|usable|all
//		report_only
//	}
func (h *Handler) parsePolicy(d *caddyfile.Dispenser) error {
	p := new(Policy)
	h.Policy = p
	if _, err := config.Arguments(d, 0, 0, "only a block"); err != nil {
		return err
	}
	known := config.Options{"default": config.String(&p.Default), "list": config.String(&p.List), "report_only": config.Flag(&p.ReportOnly)}
	soFar := policy.New() // finds a hidden rule while its line is known
	for _, list := range p.ruleLists() {
		known[string(list.kind)] = config.Repeated(func(d *caddyfile.Dispenser) error {
			rule := new(Rule)
			if err := rule.parse(d); err != nil {
				return err
			}
			*list.rules = append(*list.rules, rule)
			if _, err := rule.addTo(soFar, list.kind); err != nil {
				return config.WrapWithLine(d, err)
			}
			return nil
		})
	}
	return config.ParseBlock(d, "policy", p.checkOptions, known)
}

// parse reads a pattern, and one requirement on its line or several in a block:
//
//	public | allow | deny | scopes <scope...> | claim <name> <value...> | claim_like <name> <pattern...> | match { <matchers> }
func (r *Rule) parse(d *caddyfile.Dispenser) error {
	kind := d.Val()
	if !d.Args(&r.Pattern) {
		return d.Errf("%s takes a pattern and a requirement, such as: %s * allow", kind, kind)
	}
	requirements := config.Options{
		"public":     config.Flag(&r.Public),
		"allow":      config.Flag(&r.Allow),
		"deny":       config.Flag(&r.Deny),
		"scopes":     config.Strings(&r.Scopes),
		"claim":      claimsOption(&r.Claims),
		"claim_like": claimsOption(&r.ClaimsLike),
		"match": config.Once(func(d *caddyfile.Dispenser) (err error) {
			r.MatchRaw, err = match.Parse(d)
			return err
		}),
	}
	if d.NextArg() {
		return requirements.ParseOne(d, "a rule")
	}
	return config.ParseBlock(d, "a rule", nil, requirements)
}

func claimsOption(field *[]Claim) config.Option {
	return config.Repeated(func(d *caddyfile.Dispenser) error {
		args, err := config.Arguments(d, 2, config.Unlimited, "a name and the values to accept")
		if err == nil {
			*field = append(*field, Claim{Name: args[0], Values: args[1:]})
		}
		return err
	})
}

// Interface guard
var _ caddyfile.Unmarshaler = (*Handler)(nil)
