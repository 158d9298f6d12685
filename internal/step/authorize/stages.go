package authorize

import (
	"cmp"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/placeholder"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/call"
)

// Stages describes Decide for explain. about has the caller, and the message that decided.
func (rules *Rules) Stages(about *placeholder.Values, d Decision) (stages []refusal.Stage) {
	caller := about.Identity
	for i := range rules.Claims {
		values := refuseForClaim(caller, &rules.Claims[i])
		if &rules.Claims[i] == caller.UnmetClaim {
			return append(stages, refusal.NewStage("claim", values.Expected, values.Received, wrongClaim))
		}
		stages = append(stages, refusal.NewStage("claim", values.Expected, values.Received))
	}
	if rules.Policy != nil {
		rule := "no rule applies"
		if d.Rule != nil {
			rule = d.Rule.String()
		}
		stages = append(stages, refusal.NewStage("rule", rule, strings.TrimSpace(about.Message.Method+" "+about.Name),
			denied, wrongClaim, MatchFailed, call.BadMessage, call.UnknownMethod))
	}
	return append(stages, refusal.NewStage("scopes", cmp.Or(strings.Join(token.UnionScopes(rules.Scopes, d.RequiredScopes), " "), "none"),
		cmp.Or(strings.Join(caller.Scopes, " "), "none"), insufficientScope))
}
