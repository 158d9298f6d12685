package mcpauth

import (
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// What is here loads, since it may be meant, but most often is not.

// minSecretSize is the length below which a secret could be guessed from a sealed ID.
const minSecretSize = 16

func (h *Handler) warn(logger *zap.Logger) {
	warnings := claimWarnings(h.Claims)
	if strings.Contains(h.Resource, "*") {
		warnings = append(warnings, "resource has a *, which is no wildcard; give each URL a block of its own")
	}
	if h.Secret != "" && len(h.Secret) < minSecretSize {
		warnings = append(warnings, "secret is short enough to guess; use 16 or more random characters")
	}
	for _, iss := range h.Issuers {
		iss.warn(logger)
		if strings.Contains(iss.URL+strings.Join(iss.Audience, ""), "*") {
			warnings = append(warnings, "issuer "+iss.URL+" has a * in its URL or audience, which is no wildcard; name each value")
		}
	}
	for _, implied := range slices.Concat(slices.Collect(maps.Values(h.ScopeImplies))...) {
		if strings.Contains(implied, "*") && h.ScopeImplies[implied] == nil {
			warnings = append(warnings, "scope_implies grants "+implied+", in which * is no wildcard; name each scope")
		}
	}
	for _, warning := range warnings {
		logger.Warn(warning)
	}
}

func (i *Issuer) warn(logger *zap.Logger) {
	addresses := []string{i.URL, i.DiscoveryURL, i.JWKSURL}
	if i.Introspection != nil {
		addresses = append(addresses, i.Introspection.URL)
	}
	for _, address := range addresses {
		if u, err := weburl.Parse(address); err == nil && u.Scheme == "http" && !weburl.IsLoopback(u) {
			logger.Warn("an issuer is reached over plain http, so anyone on the way can forge tokens; use https", zap.String("url", weburl.WithoutQuery(address)))
		}
	}
	if settings := i.settings(); settings.Cooldown > settings.Refresh {
		logger.Warn("jwks_cooldown is longer than jwks_refresh, so a removed key serves until the cooldown has passed", zap.String("issuer", i.URL))
	}
}

func claimWarnings(claims []Claim) (warnings []string) {
	for _, claim := range claims {
		if strings.Contains(strings.Join(claim.Values, ""), "*") {
			warnings = append(warnings, "claim "+claim.Name+" has a *, which is no wildcard; list the values, or in a rule use match, "+
				"as in `expression {http.mcp_auth.claims.email}.endsWith(\"@example.com\")`")
		}
	}
	return warnings
}

// patternSyntax has what other patterns give a meaning, and no name of a tool, prompt or method should have.
var patternSyntax = regexp.MustCompile(`[?\[\](){}|^$+,\\]|[_/-]\.\*|^\.\*`)

func (r *Rule) warnings(kind message.Kind) []string {
	warnings := claimWarnings(r.Claims)
	switch {
	case kind != message.Resource && patternSyntax.MatchString(r.Pattern):
		warnings = append(warnings, "only * is special in a pattern; write a rule for each name")
	case kind == message.Resource && strings.HasPrefix(r.Pattern, "/"):
		warnings = append(warnings, "the pattern is compared with whole URIs; begin it with the scheme, such as file://")
	case kind == message.Method && slices.Contains([]string{http.MethodGet, http.MethodPost, http.MethodDelete}, r.Pattern):
		warnings = append(warnings, "a method rule is for a JSON-RPC method, such as tools/call; refuse an HTTP method in Caddy's routes")
	}
	lists := [][]string{r.Scopes}
	for _, claim := range r.Claims {
		lists = append(lists, claim.Values)
	}
	if slices.ContainsFunc(lists, func(values []string) bool { return len(values) > 1 && values[len(values)-1] == "deny" }) {
		warnings = append(warnings, "deny is taken as a value here; to refuse by a claim use match, and if it is a value, put it first")
	}
	return warnings
}
