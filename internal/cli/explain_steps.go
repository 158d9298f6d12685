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

// ExplainFunc runs a request through the checks of a provisioned mcp_auth handler. The top-level
// package supplies it, because this package can't import the handler's type without a cycle.
type ExplainFunc func(block caddy.Module, r *http.Request) Explanation

// Explanation describes how one mcp_auth block evaluated a request.
type Explanation struct {
	Resource string

	// Stages describes the block's checks in order. It may include checks after the one that
	// refused.
	Stages []refusal.Stage

	// Record has the outcome, reason and rule that the block would log.
	Record *audit.Record

	// Refusal is nil if the block admitted the request.
	Refusal *refusal.Refusal

	// ReportOnlyRefusal is the refusal that report_only kept from taking effect, or nil.
	ReportOnlyRefusal *refusal.Refusal
}

// explainer collects the report steps for one request, as it passes through a config's routes and
// mcp_auth blocks.
type explainer struct {
	caddyCtx caddy.Context
	explain  ExplainFunc
	steps    []report.Step

	blocksRun int

	// lastReport is the report of the last block that ran, whose decision is the final one.
	lastReport report.Report

	// err is the error of a block that failed to load. No further block runs after it.
	err error
}

// newExplainer returns an explainer with an empty Caddy context whose log is discarded. Only routes
// and mcp_auth blocks are loaded into it, so explain opens no log file and obtains no certificate.
func newExplainer(explain ExplainFunc) (*explainer, error) {
	discardLog := &caddy.CustomLog{BaseLog: caddy.BaseLog{WriterRaw: json.RawMessage(`{"output":"discard"}`)}}
	logging := &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": discardLog}}
	caddyCtx, err := caddy.ProvisionContext(&caddy.Config{Logging: logging})
	if err != nil {
		return nil, err
	}
	return &explainer{caddyCtx: caddyCtx, explain: explain}, nil
}

// loadBlock provisions and validates an mcp_auth handler from its JSON config.
func (e *explainer) loadBlock(blockConfig json.RawMessage) (caddy.Module, error) {
	module, err := e.caddyCtx.LoadModuleByID("http.handlers.mcp_auth", blockConfig)
	if err != nil {
		return nil, err
	}
	return module.(caddy.Module), nil
}

// followRoutes takes r through the routes of a Caddy config, and reports whether r reaches an
// mcp_auth block of the resource. If it does, the blocks on the way are run until one refuses r or
// fails to load. The result is false if the routes can't be loaded. It adds "route" steps for that
// result, and for any warnings about the resource's routes.
func (e *explainer) followRoutes(caddyConfig []byte, resource string, r *http.Request) bool {
	servers, err := routes.LoadRoutesOnly(e.caddyCtx, caddyConfig, resourceOf)
	if err != nil {
		e.steps = append(e.steps, routeStep(report.Warning,
			"the routes could not be loaded on this machine: "+err.Error(),
			"run caddy validate on the machine where Caddy runs"))
		return false
	}
	for _, warning := range servers.CheckLayout() {
		if warning.Resource == resource {
			e.steps = append(e.steps, routeStep(report.Warning, warning.Problem, warning.Remedy))
		}
	}

	firstBlockStep := len(e.steps)
	reached, reachesUpstream := servers.Follow(resource, r, func(block *routes.Block, r *http.Request, blockCount int) {
		e.runBlock(block.Handler.(*routes.UnloadedHandler).Config, r, blockCount)
	})
	switch {
	case reached:
		e.steps = slices.Insert(e.steps, firstBlockStep, routeStep(report.Pass, "this request reaches the block", ""))
	case reachesUpstream:
		e.steps = append(e.steps, routeStep(report.Failure,
			"this request reaches the upstream with no check; the steps below show what the mcp_auth block would have decided", ""))
	default:
		e.steps = append(e.steps, routeStep(report.Warning,
			"this request does not reach the block; the steps below show what the block would have decided", ""))
	}
	return reached
}

func routeStep(status report.Status, detail, remedy string) report.Step {
	return report.Step{Name: "route", Status: status, Detail: detail, Remedy: remedy}
}

// runBlock loads an mcp_auth block, runs r through it, and adds its steps. It does nothing if an
// earlier block refused r or failed to load. blockCount is the number of blocks on r's way: if there
// are several, each block's steps get a heading.
func (e *explainer) runBlock(blockConfig json.RawMessage, r *http.Request, blockCount int) {
	alreadyRefused := e.blocksRun > 0 && !e.lastReport.OK
	if e.err != nil || alreadyRefused {
		return
	}
	block, err := e.loadBlock(blockConfig)
	if err != nil {
		e.err = err
		return
	}

	explanation := e.explain(block, r)
	e.blocksRun++
	if blockCount > 1 {
		e.steps = append(e.steps, report.Step{
			Name:   "block",
			Status: report.Pass,
			Detail: fmt.Sprintf("%d of %d, for %s", e.blocksRun, blockCount, explanation.Resource),
		})
	}
	e.lastReport = explanation.toReport()
	e.steps = append(e.steps, e.lastReport.Steps...)
}

// finalReport returns all the steps that were collected, together with the last block's decision.
// The error is that of a block that failed to load.
func (e *explainer) finalReport(resource string) (report.Report, error) {
	final := e.lastReport
	final.URL = resource
	final.Steps = e.steps
	final.OK = report.New(resource, e.steps).OK
	return final, e.err
}

// toReport converts the explanation to a report with the block's steps and its decision.
func (e Explanation) toReport() report.Report {
	result := report.New(e.Resource, e.stageSteps())
	if e.Refusal != nil {
		if result.OK {
			// The refusal came from a check that has no stage, so it gets a step of its own.
			result = report.New(e.Resource, []report.Step{refusalStep(e.Refusal, "request", report.Failure)})
		}
		result.HTTPStatus = e.Refusal.Status
	}

	result.Outcome = string(e.Record.Outcome)
	result.Reason = e.Record.Reason.Code
	if e.Record.Rule != nil {
		result.Rule = e.Record.Rule.String()
	}
	return result
}

// stageSteps returns a step for each stage, up to and including the stage that refused the request.
// A stage that would have refused but for report_only is a warning.
func (e Explanation) stageSteps() []report.Step {
	var steps []report.Step
	for _, stage := range e.Stages {
		if e.Refusal != nil && slices.Contains(stage.Reasons, e.Refusal.Reason) {
			step := refusalStep(e.Refusal, stage.Name, report.Failure)
			if e.Refusal.Reason == authorize.MatchFailed {
				step.Detail += " (matchers saw a request for the resource's URL, without the headers or query that a real client adds)"
			}
			return append(steps, step)
		}

		step := report.Step{Name: stage.Name, Status: report.Pass, Expected: stage.Expected, Received: stage.Received}
		if e.ReportOnlyRefusal != nil && slices.Contains(stage.Reasons, e.ReportOnlyRefusal.Reason) {
			step = refusalStep(e.ReportOnlyRefusal, stage.Name, report.Warning)
			step.Detail += " (report_only lets it through)"
		}
		steps = append(steps, step)
	}
	return steps
}

// refusalStep returns a step with the refusal's description, values and remedy.
func refusalStep(refused *refusal.Refusal, name string, status report.Status) report.Step {
	return report.Step{
		Name:     name,
		Status:   status,
		Detail:   refused.Description,
		Expected: refused.Expected,
		Received: refused.Received,
		Remedy:   refused.Remedy,
	}
}
