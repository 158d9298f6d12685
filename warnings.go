package mcpauth

import (
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// What is here loads, since it may be meant, but most often is not.

// minSecretSize is the length below which a secret could be guessed from a sealed ID.
const minSecretSize = 16

func (h *Handler) logWarnings(logger *zap.Logger, s *steps) {
	warnings := slices.Concat(claimWarnings(h.Claims, h.ClaimsLike), s.origins.Warnings, h.apiKeyWarnings(s))
	warnings = append(warnings, config.CommaWarnings("scopes", slices.Concat(h.Scopes, h.ScopesSupported))...)
	if strings.Contains(h.Resource, "*") {
		warnings = append(warnings, "resource has a *, which is no wildcard; give each URL a block of its own")
	}
	if h.Secret != "" && len(h.Secret) < minSecretSize {
		warnings = append(warnings, "secret is short enough to guess; use 16 or more random characters")
	}
	for _, iss := range h.Issuers {
		iss.logWarnings(logger)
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

func (i *Issuer) logWarnings(logger *zap.Logger) {
	addresses := []string{i.URL, i.DiscoveryURL, i.JWKSURL}
	if i.Introspection != nil {
		addresses = append(addresses, i.Introspection.URL)
	}
	for _, address := range addresses {
		if u, err := weburl.Parse(address); err == nil && u.Scheme == "http" && !weburl.IsLoopback(u) {
			logger.Warn("an issuer is reached over plain http, so anyone on the way can forge tokens; use https", zap.String("url", weburl.WithoutQuery(address)))
		}
	}
	if i.SubjectClaim == "email" || i.SubjectClaim == "preferred_username" {
		logger.Warn("subject_claim "+i.SubjectClaim+" may be unverified, and can pass from one person to another; use an ID", zap.String("issuer", i.URL))
	}
	if settings := i.keySettings(); settings.Cooldown > settings.Refresh {
		logger.Warn("jwks_cooldown is longer than jwks_refresh, so a removed key serves until the cooldown has passed", zap.String("issuer", i.URL))
	}
}

// apiKeyWarnings has one line for each fault, however many keys have it. None stops the load, which may be withdrawing another key.
func (h *Handler) apiKeyWarnings(s *steps) (warnings []string) {
	if len(h.APIKeys) > 0 && h.UpstreamToken != nil && !h.UpstreamToken.hasMode("strip") {
		warnings = append(warnings, "upstream_token "+h.UpstreamToken.Mode+" does not apply to an api_key, whose requests reach the upstream with no token")
	}
	faulty, tokens, now := map[string][]string{}, s.verifier.tokens, time.Now()
	for _, key := range tokens.APIKeys {
		var fault string
		switch caller := tokens.APIKeyIdentity(key); {
		case !caller.IsValidAt(now):
			fault = "has expired; remove it, or move its expires"
		case caller.MissingScopes(s.rules.Scopes) != nil:
			fault = "lacks one of the block's scopes, so all its requests are refused; add to its scopes"
		case caller.FirstUnmetClaim(s.rules.Claims) != nil:
			fault = "lacks one of the block's claims, so all its requests are refused; give it the claim"
		default:
			continue
		}
		faulty[fault] = append(faulty[fault], key.Name)
	}
	for _, fault := range slices.Sorted(maps.Keys(faulty)) {
		which := slices.Min(faulty[fault])
		if others := len(faulty[fault]) - 1; others > 0 {
			which += fmt.Sprintf(" (and %d more)", others)
		}
		warnings = append(warnings, "api_key "+which+" "+fault)
	}
	return warnings
}

var (
	regexpSyntax = regexp.MustCompile(`^\^|\$$|^\.[*+]|\\\.`)
	// fixedDomain ends an address pattern whose * can't reach into another's domain.
	fixedDomain = regexp.MustCompile(`(@|\.[^.*@]+\.)[^*@]+$`)
)

func claimWarnings(claims, like []Claim) (warnings []string) {
	for _, claim := range slices.Concat(claims, like) {
		warnings = append(warnings, config.CommaWarnings("the claim "+claim.Name, claim.Values)...)
	}
	for _, claim := range claims {
		if strings.Contains(strings.Join(claim.Values, ""), "*") {
			warnings = append(warnings, "claim "+claim.Name+" has a *, which is no wildcard; list the values, or use claim_like, "+
				"as in `claim_like email *@example.com`")
		}
	}
	for _, claim := range like {
		for _, pattern := range claim.Values {
			switch {
			case regexpSyntax.MatchString(pattern):
				warnings = append(warnings, "claim_like "+claim.Name+" has "+pattern+", but only * is special in a pattern")
			case claim.Name == "email" && pattern != "*" && strings.Contains(pattern, "*") && !fixedDomain.MatchString(pattern):
				warnings = append(warnings, "claim_like email has "+pattern+", which matches addresses at others' domains; end it with @ and your domain")
			}
		}
	}
	return warnings
}

// patternSyntax has what other patterns give a meaning, and no name of a tool, prompt or method should have.
var patternSyntax = regexp.MustCompile(`[?\[\](){}|^$+,\\]|[_/-]\.\*|^\.\*`)

func (r *Rule) warnings(kind message.Kind) []string {
	warnings := claimWarnings(r.Claims, r.ClaimsLike)
	switch {
	case kind != message.Resource && patternSyntax.MatchString(r.Pattern):
		warnings = append(warnings, "only * is special in a pattern; write a rule for each name")
	case kind == message.Resource && strings.HasPrefix(r.Pattern, "/"):
		warnings = append(warnings, "the pattern is compared with whole URIs; begin it with the scheme, such as file://")
	case kind == message.Method && slices.Contains([]string{http.MethodGet, http.MethodPost, http.MethodDelete}, r.Pattern):
		warnings = append(warnings, "a method rule is for a JSON-RPC method, such as tools/call; refuse an HTTP method in Caddy's routes")
	}
	warnings = append(warnings, config.CommaWarnings("scopes", r.Scopes)...)
	lists := [][]string{r.Scopes}
	for _, claim := range slices.Concat(r.Claims, r.ClaimsLike) {
		lists = append(lists, claim.Values)
	}
	if slices.ContainsFunc(lists, func(values []string) bool { return len(values) > 1 && values[len(values)-1] == "deny" }) {
		warnings = append(warnings, "deny is taken as a value here; to refuse by a claim use match, and if it is a value, put it first")
	}
	return warnings
}
