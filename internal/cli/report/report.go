// Package report holds the findings of a command, and prints them for people and for programs.
package report

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
)

// maxFieldSize bounds each field, since a server or a token chose some of it.
const maxFieldSize = 1000

// Status is how a step ended.
type Status string

// The statuses. Only Failure fails a report.
const (
	Pass    Status = "pass"
	Warning Status = "warning"
	Failure Status = "failure"
)

// Step is one thing that was checked.
type Step struct {
	Name     string `json:"step"`
	Status   Status `json:"status"`
	Detail   string `json:"detail,omitempty"`
	Expected string `json:"expected,omitempty"`
	Received string `json:"received,omitempty"`
	Remedy   string `json:"remedy,omitempty"`
}

// Report is all that a command found.
type Report struct {
	URL   string `json:"url"`
	OK    bool   `json:"ok"`
	Steps []Step `json:"steps"`

	// The decision, for a command that makes one.
	Outcome    string `json:"outcome,omitempty"`
	Reason     string `json:"reason,omitempty"`
	HTTPStatus int    `json:"http_status,omitempty"`
	Rule       string `json:"rule,omitempty"`
}

// New returns a report that is OK unless a step failed.
func New(url string, steps []Step) Report {
	return Report{URL: url, Steps: steps, OK: !slices.ContainsFunc(steps, func(s Step) bool { return s.Status == Failure })}
}

// WriteText prints a line for each step, with its values and remedy below it.
func (r Report) WriteText(w io.Writer) error {
	var out strings.Builder
	labels := map[Status]string{Pass: "pass", Warning: "WARN", Failure: "FAIL"}
	counts, width := map[Status]int{}, 0
	for _, step := range r.Steps {
		width = max(width, len(Printable(step.Name)))
	}
	fmt.Fprintf(&out, "%s\n", Printable(r.URL))
	for _, step := range r.Steps {
		counts[step.Status]++
		lead := fmt.Sprintf("%s  %-*s", labels[step.Status], width, Printable(step.Name))
		for _, line := range [][2]string{{"", step.Detail}, {"expected: ", step.Expected}, {"received: ", step.Received}, {"remedy: ", step.Remedy}} {
			if line[1] != "" {
				fmt.Fprintf(&out, "%s  %s%s\n", lead, line[0], Printable(line[1]))
				lead = strings.Repeat(" ", len(lead))
			}
		}
		if strings.TrimSpace(lead) != "" {
			fmt.Fprintln(&out, strings.TrimSpace(lead))
		}
	}
	if r.Outcome == "" {
		fmt.Fprintf(&out, "passed: %d, warnings: %d, failures: %d\n", counts[Pass], counts[Warning], counts[Failure])
	} else {
		fmt.Fprintf(&out, "%s (%s)\n", r.Outcome, r.decisionDetails())
	}
	_, err := io.WriteString(w, out.String())
	return err
}

func (r Report) decisionDetails() string {
	grounds := "reason: " + r.Reason
	if r.HTTPStatus != 0 {
		grounds += ", HTTP " + strconv.Itoa(r.HTTPStatus)
	}
	if r.Rule != "" {
		grounds += ", rule: " + Printable(r.Rule)
	}
	return grounds
}

// WriteJSON prints the report as one object. JSON may hold some control characters
// as they are, so these are escaped too: it may be read on a terminal.
func (r Report) WriteJSON(w io.Writer) error {
	r.Steps = slices.Clone(r.Steps)
	for i := range r.Steps {
		s := &r.Steps[i]
		s.Detail, s.Expected, s.Received, s.Remedy = truncate(s.Detail), truncate(s.Expected), truncate(s.Received), truncate(s.Remedy)
	}
	data, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(w, PrintableJSON(data))
	return err
}

// PrintableJSON returns the same JSON, with nothing in it that could drive a terminal.
func PrintableJSON(data []byte) string {
	var out strings.Builder
	for _, c := range string(data) {
		if c == '\n' || unicode.IsPrint(c) {
			out.WriteRune(c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}

// Printable returns text on one line, and with nothing in it that could drive a terminal.
func Printable(text string) string {
	var out strings.Builder
	for _, c := range truncate(text) {
		if unicode.IsPrint(c) {
			out.WriteRune(c)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(c), "'"))
		}
	}
	return out.String()
}

func truncate(text string) string {
	if len(text) <= maxFieldSize {
		return text
	}
	return strings.ToValidUTF8(text[:maxFieldSize], "") + "…"
}
