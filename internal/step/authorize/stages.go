package authorize

import (
	"cmp"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/placeholder"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/call"
)

// Stages describes the checks of Decide for the explain command: one stage for each claim that the
// mcp_auth block requires, then the policy's rule, then the scopes. It ends at the first unmet
// claim. decision is what Decide returned, and values has the caller and the JSON-RPC message that
// the decision was about.
func (rules *Rules) Stages(values *placeholder.Values, decision Decision) []refusal.Stage {
	caller := values.Identity
	var stages []refusal.Stage

	for i := range rules.Claims {
		claim := &rules.Claims[i]
		// The refusal serves only to describe the requirement and the caller's value.
		described := refuseForClaim(caller, claim)
		if claim == caller.UnmetClaim {
			return append(stages, refusal.NewStage("claim", described.Expected, described.Received, wrongClaim))
		}
		stages = append(stages, refusal.NewStage("claim", described.Expected, described.Received))
	}

	if rules.Policy != nil {
		rule := "no rule applies"
		if decision.Rule != nil {
			rule = decision.Rule.String()
		}
		methodAndName := strings.TrimSpace(values.Message.Method + " " + values.Name)
		stages = append(stages, refusal.NewStage("rule", rule, methodAndName,
			denied, wrongClaim, MatchFailed, call.BadMessage, call.UnknownMethod))
	}

	required := cmp.Or(strings.Join(token.Union(rules.Scopes, decision.RequiredScopes), " "), "none")
	granted := cmp.Or(strings.Join(caller.Scopes, " "), "none")
	return append(stages, refusal.NewStage("scopes", required, granted, insufficientScope))
}
