package mcpauth

import (
	"context"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/possession"
)

func init() {
	caddycmd.RegisterCommand(cli.Command(func(block caddy.Module, r *http.Request) cli.Explanation {
		return block.(*Handler).steps.explain(r)
	}))
}

// explain returns the block's decision on a request for `caddy mcp-auth explain`, and writes no
// response. It calls admit, as serve does, so it runs the real checks. It skips the checks of the
// path and the Origin header that serve makes before admit. If the request is admitted, explain
// rewrites r as the next block would receive it.
func (s *steps) explain(r *http.Request) cli.Explanation {
	state := newRequestState(nil, r, &s.responseSettings)
	result, refused := s.admit(r, state)
	if refused != nil {
		s.audit.RecordRefusal(r, &state.record, refused)
	} else {
		s.audit.RecordAdmission(r, &state.record, result.decision.ReportOnlyRefusal)
		s.prepareForUpstream(r, state, &result)
	}

	return cli.Explanation{
		Resource:          s.block.Resource,
		Record:            &state.record,
		Refusal:           refused,
		ReportOnlyRefusal: result.decision.ReportOnlyRefusal,
		Stages:            s.describeStages(r.Context(), state, &result, refused),
	}
}

// describeStages asks each step to describe what it checked, in the order of admit. The list ends
// after authentication if there is no caller, and after the body if that could not be read.
func (s *steps) describeStages(ctx context.Context, state *requestState, result *admission, refused *refusal.Refusal) []refusal.Stage {
	var tokenFailure *refusal.Reason
	if refused != nil && result.caller == nil {
		tokenFailure = refused.Reason
	}
	stages := s.verifier.tokens.Stages(ctx, result.credential, tokenFailure)
	stages = append(stages, possession.Stage())
	if result.caller == nil {
		return stages
	}

	if bodyFailure := s.calls.Stages(result.call); bodyFailure != nil {
		return append(stages, bodyFailure...)
	}
	stages = append(stages, s.rules.Stages(&state.record.Values, result.decision)...)
	return append(stages, s.forwarder.Stages(result.caller)...)
}
