package mcpauth

import (
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/match"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
)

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
	if _, err := arguments(d, 0, 0, "only a block"); err != nil {
		return err
	}
	known := options{"default": word(&p.Default), "list": word(&p.List), "report_only": flag(&p.ReportOnly)}
	soFar := policy.New() // finds a hidden rule while its line is known
	for _, list := range p.ruleLists() {
		known[string(list.kind)] = repeated(func(d *caddyfile.Dispenser) error {
			rule := new(Rule)
			if err := rule.parse(d); err != nil {
				return err
			}
			*list.rules = append(*list.rules, rule)
			if _, err := rule.addTo(soFar, list.kind); err != nil {
				return atFirstLine(d, err)
			}
			return nil
		})
	}
	return parseBlock(d, "policy", p.checkOptions, known)
}

// parse reads a pattern, and one requirement on its line or several in a block:
//
//	public | allow | deny | scopes <scope...> | claim <name> <value...> | match { <matchers> }
func (r *Rule) parse(d *caddyfile.Dispenser) error {
	kind := d.Val()
	if !d.Args(&r.Pattern) {
		return d.Errf("%s takes a pattern and a requirement, such as: %s * allow", kind, kind)
	}
	requirements := options{
		"public": flag(&r.Public),
		"allow":  flag(&r.Allow),
		"deny":   flag(&r.Deny),
		"scopes": words(&r.Scopes),
		"claim":  claims(&r.Claims),
		"match": once(func(d *caddyfile.Dispenser) (err error) {
			r.MatchRaw, err = match.Parse(d)
			return err
		}),
	}
	if d.NextArg() {
		return requirements.parseOne(d, "a rule")
	}
	return parseBlock(d, "a rule", nil, requirements)
}
