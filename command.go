package mcpauth

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/possession"
)

func init() {
	caddycmd.RegisterCommand(cli.Command(func(block caddy.Module, r *http.Request) cli.Explanation { return block.(*Handler).steps.explain(r) }))
}

// explain runs a request through admit itself, and has each step describe what it looked at.
func (s *steps) explain(r *http.Request) cli.Explanation {
	p := newRequestState(nil, r, &s.responseSettings)
	a, refused := s.admit(r, p.shared, &p.record)
	if refused != nil {
		s.audit.RecordRefusal(r, &p.record, refused)
	} else {
		s.audit.RecordAdmission(r, &p.record, a.decision.ReportOnlyRefusal)
		s.forwarder.Prepare(r, &p.shared.original, a.caller, a.session.ID, a.upstreamToken, &p.headerBuffer) // for the next block
	}

	verdict := cli.Explanation{Resource: s.block.Resource, Record: &p.record, Refusal: refused, ReportOnlyRefusal: a.decision.ReportOnlyRefusal}
	var tokenFault *refusal.Reason
	if refused != nil && a.caller == nil {
		tokenFault = refused.Reason
	}
	verdict.Stages = append(s.verifier.tokens.Stages(r.Context(), a.credential, tokenFault), possession.Stage())
	if unread := s.calls.Stages(a.call); a.caller != nil && unread != nil {
		verdict.Stages = append(verdict.Stages, unread...)
	} else if a.caller != nil {
		verdict.Stages = slices.Concat(verdict.Stages, s.rules.Stages(&p.record.Values, a.decision), s.forwarder.Stages(a.caller))
	}
	return verdict
}
