package cli

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/authorize"
)

// ExplainFunc runs a request through the checks of a loaded mcp_auth handler. Only that module's package can.
type ExplainFunc func(block caddy.Module, r *http.Request) Explanation

// Explanation is what one block made of a request.
type Explanation struct {
	Resource                   string
	Stages                     []refusal.Stage
	Record                     *audit.Record
	Refusal, ReportOnlyRefusal *refusal.Refusal
}

// explainer gathers what the routes, and each block on a request's way, make of it.
type explainer struct {
	caddyCtx   caddy.Context
	explain    ExplainFunc
	steps      []report.Step
	blocksRun  int
	lastReport report.Report
	err        error
}

func (e *explainer) loadBlock(config json.RawMessage) (caddy.Module, error) {
	module, err := e.caddyCtx.LoadModuleByID("http.handlers.mcp_auth", config)
	if err != nil {
		return nil, err
	}
	return module.(caddy.Module), nil
}

// followRoutes reports whether the routes lead r to a block of the resource.
func (e *explainer) followRoutes(config []byte, resource string, r *http.Request) bool {
	servers, err := routes.LoadRoutesOnly(e.caddyCtx, config, resourceOf)
	if err != nil {
		e.steps = append(e.steps, report.Step{Name: "route", Status: report.Warning, Detail: "the routes don't load here: " + err.Error(), Remedy: "run caddy validate where Caddy runs"})
		return false
	}
	for _, f := range servers.CheckLayout() {
		if f.Resource == resource {
			e.steps = append(e.steps, report.Step{Name: "route", Status: report.Warning, Detail: f.Problem, Remedy: f.Remedy})
		}
	}
	findings := len(e.steps)
	reached, open := servers.Follow(resource, r, func(b *routes.Block, r *http.Request, of int) {
		e.runBlock(b.Handler.(*routes.UnloadedHandler).Config, r, of)
	})
	switch {
	case reached:
		e.steps = slices.Insert(e.steps, findings, report.Step{Name: "route", Status: report.Pass, Detail: "this request reaches the block"})
	case open:
		e.steps = append(e.steps, report.Step{Name: "route", Status: report.Failure, Detail: "this request reaches the upstream with no check; the block would have said what follows"})
	default:
		e.steps = append(e.steps, report.Step{Name: "route", Status: report.Warning, Detail: "this request does not reach the block, which would have said what follows"})
	}
	return reached
}

// runBlock adds a block's steps, unless an earlier one has refused.
func (e *explainer) runBlock(config json.RawMessage, r *http.Request, of int) {
	if e.err != nil || e.blocksRun > 0 && !e.lastReport.OK {
		return
	}
	var block caddy.Module
	if block, e.err = e.loadBlock(config); e.err != nil {
		return
	}
	explanation := e.explain(block, r)
	if e.blocksRun++; of > 1 {
		e.steps = append(e.steps, report.Step{Name: "block", Status: report.Pass, Detail: fmt.Sprintf("%d of %d, for %s", e.blocksRun, of, explanation.Resource)})
	}
	e.lastReport = explanation.toReport()
	e.steps = append(e.steps, e.lastReport.Steps...)
}

// toReport tells how far the request got.
func (e Explanation) toReport() report.Report {
	var steps []report.Step
	for _, s := range e.Stages {
		if e.Refusal != nil && slices.Contains(s.Reasons, e.Refusal.Reason) {
			failure := refusalStep(e.Refusal, s.Name, report.Failure)
			if e.Refusal.Reason == authorize.MatchFailed {
				failure.Detail += " (matchers saw a request for the resource's URL, with no header or query of a client)"
			}
			steps = append(steps, failure)
			break
		}
		step := report.Step{Name: s.Name, Status: report.Pass, Expected: s.Expected, Received: s.Received}
		if e.ReportOnlyRefusal != nil && slices.Contains(s.Reasons, e.ReportOnlyRefusal.Reason) {
			step = refusalStep(e.ReportOnlyRefusal, s.Name, report.Warning)
			step.Detail += " (report_only lets it through)"
		}
		steps = append(steps, step)
	}
	found := report.New(e.Resource, steps)
	if e.Refusal != nil {
		if found.OK { // a check that has no stage
			found = report.New(e.Resource, []report.Step{refusalStep(e.Refusal, "request", report.Failure)})
		}
		found.HTTPStatus = e.Refusal.Status
	}
	found.Outcome, found.Reason = string(e.Record.Outcome), e.Record.Reason.Code
	if e.Record.Rule != nil {
		found.Rule = e.Record.Rule.String()
	}
	return found
}

func refusalStep(refused *refusal.Refusal, name string, status report.Status) report.Step {
	return report.Step{Name: name, Status: status, Detail: refused.Description, Expected: refused.Expected, Received: refused.Received, Remedy: refused.Remedy}
}
