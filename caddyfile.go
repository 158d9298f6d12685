package mcpauth

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/dustin/go-humanize"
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
	document, err := handler.buildDocument()
	key := "mcp_auth " + handler.Resource
	if earlier, ok := h.State[key].([]byte); ok && err == nil && !bytes.Equal(earlier, document) {
		err = errDeclaredTwice
	}
	if err != nil {
		return nil, atFirstLine(h.Dispenser, fmt.Errorf("%s: %w", key, err))
	}
	h.State[key] = document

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
//		scopes <scope...>
//		scopes_supported <scope...>
//		scope_implies <scope> <scope...>
//		claim <name> <value...>
//		leeway <duration>
//		allow_origins <origin...>
//		metadata <field> <value...>
//		claim_header <header> <claim>
//		upstream_token strip|forward|exchange [{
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
	err := parseBlock(d, "mcp_auth", h.checkOptions, options{
		"resource":              word(&h.Resource),
		"issuer":                repeated(h.parseIssuer),
		"scopes":                words(&h.Scopes),
		"scopes_supported":      words(&h.ScopesSupported),
		"scope_implies":         repeated(h.parseScopeImplies),
		"claim":                 claims(&h.Claims),
		"leeway":                optionalDuration(&h.Leeway),
		"allow_origins":         words(&h.AllowOrigins),
		"metadata":              repeated(h.parseMetadata),
		"claim_header":          repeated(h.parseClaimHeader),
		"upstream_token":        once(h.parseUpstreamToken),
		"dpop":                  once(h.parseDPoP),
		"session_binding":       word(&h.SessionBinding),
		"end_streams_at_expiry": flag(&h.EndStreamsAtExpiry),
		"secret":                word(&h.Secret),
		"max_body_size":         once(h.parseMaxBodySize),
		"policy":                once(h.parsePolicy),
	})
	return cmp.Or(err, atFirstLine(d, h.checkComplete()))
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
	if err := word(&i.URL).parse(d); err != nil {
		return err
	}
	if err := i.checkOptions(); err != nil {
		return d.WrapErr(err)
	}
	return parseBlock(d, "issuer", i.checkOptions, options{
		"discovery_url":  word(&i.DiscoveryURL),
		"jwks_url":       word(&i.JWKSURL),
		"jwks_file":      word(&i.JWKSFile),
		"advertise":      word(&i.Advertise),
		"audience":       words(&i.Audience),
		"audience_claim": word(&i.AudienceClaim),
		"scope_claims":   words(&i.ScopeClaims),
		"scope_prefix":   word(&i.ScopePrefix),
		"algorithms":     words(&i.Algorithms),
		"require_at_jwt": flag(&i.RequireATJWT),
		"ca_file":        word(&i.CAFile),
		"jwks_refresh":   positiveDuration(&i.JWKSRefresh),
		"jwks_cooldown":  positiveDuration(&i.JWKSCooldown),
		"jwks_max_stale": positiveDuration(&i.JWKSMaxStale),
		"client_id":      word(&i.ClientID),
		"client_secret":  word(&i.ClientSecret),
		"introspection":  once(i.parseIntrospection),
	})
}

func (i *Issuer) parseIntrospection(d *caddyfile.Dispenser) error {
	i.Introspection = new(Introspection)
	if d.CountRemainingArgs() > 0 {
		if err := word(&i.Introspection.URL).parse(d); err != nil {
			return err
		}
	}
	return parseBlock(d, "introspection", nil, options{
		"always": flag(&i.Introspection.Always),
		"cache":  optionalDuration(&i.Introspection.Cache),
	})
}

func (h *Handler) parseUpstreamToken(d *caddyfile.Dispenser) error {
	u := new(UpstreamToken)
	h.UpstreamToken = u
	if err := word(&u.Mode).parse(d); err != nil {
		return err
	}
	return parseBlock(d, "upstream_token", u.check, options{
		"audience": word(&u.Audience),
		"resource": word(&u.Resource),
		"scopes":   words(&u.Scopes),
	})
}

func (h *Handler) parseDPoP(d *caddyfile.Dispenser) error {
	h.DPoP = new(DPoP)
	if err := word(&h.DPoP.Mode).parse(d); err != nil {
		return err
	}
	return parseBlock(d, "dpop", nil, options{"nonce": flag(&h.DPoP.Nonce)})
}

func (h *Handler) parseScopeImplies(d *caddyfile.Dispenser) error {
	args, err := arguments(d, 2, many, "a scope and the scopes that it grants")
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
	args, err := arguments(d, 2, many, "a field and its values")
	if err != nil {
		return err
	}
	if h.Metadata[args[0]] != nil {
		return d.Errf("metadata %s is given twice; put all its values on one line", args[0])
	}
	if h.Metadata == nil {
		h.Metadata = map[string]json.RawMessage{}
	}
	h.Metadata[args[0]], err = metadataValue(args[0], args[1:])
	return atFirstLine(d, err)
}

func (h *Handler) parseClaimHeader(d *caddyfile.Dispenser) error {
	args, err := arguments(d, 2, 2, "a header and a claim")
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
	if err := word(&text).parse(d); err != nil {
		return err
	}
	size, err := humanize.ParseBytes(text)
	if err != nil || size == 0 || size > maxBodySizeLimit {
		return d.Errf("max_body_size is %q; it must be a size from 1 byte to 1GiB, such as 16MiB", text)
	}
	h.MaxBodySize = int64(size)
	return nil
}

// Interface guard
var _ caddyfile.Unmarshaler = (*Handler)(nil)
