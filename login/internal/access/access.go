// Package access applies the config to a user: who is admitted, to which resources, and with which scopes.
package access

import (
	"net/url"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
)

// Condition holds if a claim, or an item of it, matches a pattern, as under claim_like. The zero Condition holds for all.
type Condition struct {
	Claim    string
	Patterns []string
}

func (c Condition) holds(claims token.Claims) bool {
	user := policy.Caller{Claims: claims}
	return c.Claim == "" || user.Unmet([]policy.Claim{policy.ClaimLike(c.Claim, c.Patterns)}) == nil
}

// Scope says who may have one.
type Scope struct {
	Name string
	Condition
}

// Resource is a server that tokens can be for.
type Resource struct {
	Name        string // as its tokens' audience
	URL         *url.URL
	Scopes      []string // every token has these
	ActsForUser bool
}

// Rules are one issuer's.
type Rules struct {
	Allow     []Condition
	Scopes    []Scope
	Resources []*Resource
}

// AddResource merges r with any resource of the same URL, since one token must pass all of its blocks.
func (r *Rules) AddResource(name string, scopes []string, actsForUser bool) {
	found, no := r.Resource(name)
	if no != nil {
		u, _ := weburl.ParseIdentifier(name) // checked at load
		found = &Resource{Name: name, URL: u}
		r.Resources = append(r.Resources, found)
	}
	found.Scopes, found.ActsForUser = token.Union(found.Scopes, scopes), found.ActsForUser || actsForUser
}

// Resource returns the one that a request's resource parameter names or, for "", the only one.
func (r *Rules) Resource(asked string) (*Resource, *refusal.Refusal) {
	for _, known := range r.Resources {
		if known.Is(asked) || asked == "" && len(r.Resources) == 1 {
			return known, nil
		}
	}
	return nil, event.UnknownResource.With("resource, with the URL of an MCP server that uses this issuer", weburl.WithoutQuery(asked))
}

// Is ignores a query, which some users have in their client's URL.
func (r *Resource) Is(asked string) bool {
	return !strings.Contains(asked, "#") && weburl.SameResource(r.URL, weburl.WithoutQuery(asked))
}

// Admits reports whether any allow line holds.
func (r *Rules) Admits(claims token.Claims) bool {
	return slices.ContainsFunc(r.Allow, func(c Condition) bool { return c.holds(claims) })
}

// Seen returns the claims that the allow lines look at, for the log.
func (r *Rules) Seen(claims token.Claims) string {
	var seen []string
	for _, c := range r.Allow {
		if value := claims.Find(c.Claim); !value.Absent() {
			seen = append(seen, c.Claim+" "+value.String())
		} else if c.Claim == "email" {
			seen = append(seen, "no verified email (see trust_email)")
		} else if !claims.Find("_claim_names." + c.Claim).Absent() {
			seen = append(seen, "no "+c.Claim+", as the provider found them too many and sent _claim_names in their place")
		} else {
			seen = append(seen, "no "+c.Claim)
		}
	}
	return strings.Join(token.Union(seen), "; ")
}

// Offered returns the scopes that a user is asked to allow: the resource's own, and those that were asked for and that someone may have.
func (r *Rules) Offered(resource *Resource, asked []string) []string {
	return r.scopes(resource, asked, func(Condition) bool { return true })
}

// Granted returns the scopes of a token. Of those that were asked for, the rest is dropped without an error.
func (r *Rules) Granted(resource *Resource, asked []string, claims token.Claims) []string {
	return r.scopes(resource, asked, func(c Condition) bool { return c.holds(claims) })
}

func (r *Rules) scopes(resource *Resource, asked []string, holds func(Condition) bool) []string {
	var more []string
	for _, scope := range r.Scopes {
		if slices.Contains(asked, scope.Name) && holds(scope.Condition) {
			more = append(more, scope.Name)
		}
	}
	return token.Union(resource.Scopes, more)
}

// AllScopes returns every scope that a token can have.
func (r *Rules) AllScopes() (all []string) {
	for _, resource := range r.Resources {
		all = append(all, resource.Scopes...)
	}
	for _, scope := range r.Scopes {
		all = append(all, scope.Name)
	}
	return token.Union(all)
}
