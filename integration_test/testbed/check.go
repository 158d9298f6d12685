package testbed

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// CheckReport is the report of one run.
type CheckReport struct {
	report.Report
	t    *testing.T
	Text string
}

// RunCheck runs the command, and checks what must hold of every report.
func RunCheck(t *testing.T, b *Bed, url, token string, flags ...string) CheckReport {
	t.Helper()
	if token != "" {
		flags = append(flags, "--token-file", "-")
	}
	got := b.RunCommand(token, append([]string{"mcp-auth", "check", url, "--json"}, flags...)...)
	r := CheckReport{t: t, Text: got.Stdout}
	if err := json.Unmarshal([]byte(got.Stdout), &r.Report); err != nil {
		t.Fatalf("%v: %+v", err, got)
	}
	code := 0
	for _, step := range r.Steps {
		if step.Status == report.Failure {
			code = 1
		}
		if step.Status != report.Pass && step.Remedy == "" {
			t.Errorf("no remedy: %+v", step)
		}
	}
	assert.Equal(t, "exit code", got.Code, code)
	assert.Equal(t, "ok", r.OK, code == 0)
	assert.Equal(t, "standard error", got.Stderr, "")
	if token != "" {
		assert.NotContains(t, "the report", got.Stdout, token[max(0, len(token)-20):], token[:min(len(token), 20)])
	}
	return r
}

// WantStep wants a step with this status and name, and with all of parts.
func (r CheckReport) WantStep(status report.Status, name string, parts ...string) CheckReport {
	r.t.Helper()
	if !slices.ContainsFunc(r.Steps, func(s report.Step) bool {
		return s.Status == status && s.Name == name && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(fmt.Sprint(s), part) })
	}) {
		r.t.Errorf("no %s of %s with %q:\n%s", status, name, parts, r.Text)
	}
	return r
}

// Step returns the first step with this name.
func (r CheckReport) Step(name string) report.Step {
	r.t.Helper()
	i := slices.IndexFunc(r.Steps, func(s report.Step) bool { return s.Name == name })
	if i < 0 {
		r.t.Fatalf("no step %s:\n%s", name, r.Text)
	}
	return r.Steps[i]
}

// WantProblemsAt wants the steps that are not a pass to have exactly these names.
func (r CheckReport) WantProblemsAt(names ...string) CheckReport {
	r.t.Helper()
	var got []string
	for _, step := range r.Steps {
		if step.Status != report.Pass {
			got = append(got, step.Name)
		}
	}
	if !slices.Equal(got, names) {
		r.t.Errorf("flagged %q, want %q:\n%s", got, names, r.Text)
	}
	return r
}

// QuotedLine returns the config line that the remedy of this step quotes.
func (r CheckReport) QuotedLine(name string) string {
	r.t.Helper()
	quoted := regexp.MustCompile("`(.+?)`").FindStringSubmatch(r.Step(name).Remedy)
	if quoted == nil {
		r.t.Fatalf("the remedy of %s quotes no line:\n%s", name, r.Text)
	}
	return quoted[1]
}
