package access

import (
	"net/url"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
)

// Resource is a server that tokens can be for.
type Resource struct {
	Name                  string // as its tokens' audience
	URL                   *url.URL
	Scopes                []string // that any of its blocks requires
	ForwardsProviderToken bool     // one of its blocks does

	blocks []Block
}

// Block is an mcp_auth block that guards a resource. A resource line counts as one.
type Block struct {
	Scopes                []string            // that it requires of every token
	Implies               map[string][]string // for each scope, those that it grants as well
	ForwardsProviderToken bool                // it has upstream_token provider
}

func (b Block) accepts(scopes []string) bool {
	scopes = token.WithImpliedScopes(scopes, b.Implies)
	return !slices.ContainsFunc(b.Scopes, func(required string) bool { return !slices.Contains(scopes, required) })
}

// AddBlock adds a block to the resource with this URL. A token is for a URL, so blocks with one URL share a resource.
func (r *Rules) AddBlock(resourceURL string, block Block) {
	resource, unknown := r.FindResource(resourceURL)
	if unknown != nil {
		u, _ := weburl.ParseIdentifier(resourceURL) // It was checked at load.
		resource = &Resource{Name: resourceURL, URL: u}
		r.Resources = append(r.Resources, resource)
	}
	resource.blocks = append(resource.blocks, block)
	resource.Scopes = token.UnionScopes(resource.Scopes, block.Scopes)
	resource.ForwardsProviderToken = resource.ForwardsProviderToken || block.ForwardsProviderToken
}

// FindResource returns the one that a request's resource parameter names or, for "", the only one.
func (r *Rules) FindResource(requestedURL string) (*Resource, *refusal.Refusal) {
	for _, known := range r.Resources {
		if known.Matches(requestedURL) || requestedURL == "" && len(r.Resources) == 1 {
			return known, nil
		}
	}
	return nil, event.UnknownResource.With("resource, with the URL of an MCP server that uses this issuer", weburl.WithoutQuery(requestedURL))
}

// Matches ignores a query, which some users have in their client's URL.
func (r *Resource) Matches(requestedURL string) bool {
	return !strings.Contains(requestedURL, "#") && weburl.SameResource(r.URL, weburl.WithoutQuery(requestedURL))
}

// Accepts reports whether a token with these scopes would pass at least one of the resource's blocks.
func (r *Resource) Accepts(scopes []string) bool {
	return slices.ContainsFunc(r.blocks, func(b Block) bool { return b.accepts(scopes) })
}
