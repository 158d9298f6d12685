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

// explanation gathers what the routes, and each block on a request's way, make of it.
type explanation struct {
	loader caddy.Context
	ask    ExplainFunc
	steps  []report.Step
	asked  int
	last   report.Report
	err    error
}

func (e *explanation) load(config json.RawMessage) (caddy.Module, error) {
	module, err := e.loader.LoadModuleByID("http.handlers.mcp_auth", config)
	if err != nil {
		return nil, err
	}
	return module.(caddy.Module), nil
}

// follow reports whether the routes lead r to a block of the resource.
func (e *explanation) follow(config []byte, resource string, r *http.Request) bool {
	atlas, err := routes.LoadRoutesOnly(e.loader, config, resourceOf)
	if err != nil {
		e.steps = append(e.steps, report.Step{Name: "route", Status: report.Warning, Detail: "the routes don't load here: " + err.Error(), Remedy: "run caddy validate where Caddy runs"})
		return false
	}
	for _, f := range atlas.CheckLayout() {
		if f.Resource == resource {
			e.steps = append(e.steps, report.Step{Name: "route", Status: report.Warning, Detail: f.Problem, Remedy: f.Remedy})
		}
	}
	findings := len(e.steps)
	reached, open := atlas.Follow(resource, r, func(b *routes.Block, r *http.Request, of int) {
		e.addBlock(b.Handler.(*routes.UnloadedHandler).Config, r, of)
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

// addBlock adds a block's steps, unless an earlier one has refused.
func (e *explanation) addBlock(config json.RawMessage, r *http.Request, of int) {
	if e.err != nil || e.asked > 0 && !e.last.OK {
		return
	}
	var block caddy.Module
	if block, e.err = e.load(config); e.err != nil {
		return
	}
	verdict := e.ask(block, r)
	if e.asked++; of > 1 {
		e.steps = append(e.steps, report.Step{Name: "block", Status: report.Pass, Detail: fmt.Sprintf("%d of %d, for %s", e.asked, of, verdict.Resource)})
	}
	e.last = verdict.report()
	e.steps = append(e.steps, e.last.Steps...)
}

// report tells how far the request got.
func (v Explanation) report() report.Report {
	var steps []report.Step
	for _, s := range v.Stages {
		if v.Refusal != nil && slices.Contains(s.Reasons, v.Refusal.Reason) {
			failure := stepOf(v.Refusal, s.Name, report.Failure)
			if v.Refusal.Reason == authorize.MatchFailed {
				failure.Detail += " (matchers saw a request for the resource's URL, with no header or query of a client)"
			}
			steps = append(steps, failure)
			break
		}
		step := report.Step{Name: s.Name, Status: report.Pass, Expected: s.Expected, Received: s.Received}
		if v.ReportOnlyRefusal != nil && slices.Contains(s.Reasons, v.ReportOnlyRefusal.Reason) {
			step = stepOf(v.ReportOnlyRefusal, s.Name, report.Warning)
			step.Detail += " (report_only lets it through)"
		}
		steps = append(steps, step)
	}
	found := report.New(v.Resource, steps)
	if v.Refusal != nil {
		if found.OK { // a check that has no stage
			found = report.New(v.Resource, []report.Step{stepOf(v.Refusal, "request", report.Failure)})
		}
		found.HTTPStatus = v.Refusal.Status
	}
	found.Outcome, found.Reason = string(v.Record.Outcome), v.Record.Reason.Code
	if v.Record.Rule != nil {
		found.Rule = v.Record.Rule.String()
	}
	return found
}

func stepOf(refused *refusal.Refusal, name string, status report.Status) report.Step {
	return report.Step{Name: name, Status: status, Detail: refused.Description, Expected: refused.Expected, Received: refused.Received, Remedy: refused.Remedy}
}
