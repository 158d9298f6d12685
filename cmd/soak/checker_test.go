package main

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// atSecond returns the time that is the given number of seconds into a test's timeline.
func atSecond(second int) time.Time { return time.Unix(int64(1000+second), 0) }

// spanOfSeconds returns the span between two seconds of a test's timeline.
func spanOfSeconds(from, to int) timeSpan { return timeSpan{from: atSecond(from), to: atSecond(to)} }

func TestClassifyAcceptsOnlyFailuresThatAFaultExplains(t *testing.T) {
	faults := timeline{
		reloads: map[string][]timeSpan{"a": {spanOfSeconds(10, 11)}},
		kills:   map[string][]timeSpan{"b": {spanOfSeconds(20, 21)}},
		outage:  spanOfSeconds(30, 40),
	}
	inReload := spanOfSeconds(9, 10)
	inKill := spanOfSeconds(19, 20)
	inOutage := spanOfSeconds(31, 32)
	afterFaults := spanOfSeconds(50, 51)

	valid := repeatedTokenKind
	invalid := &requestKind{wantStatus: 401}
	unknownKey := &requestKind{wantStatus: 401, needsIssuer: true}
	status := func(code int) response { return response{status: code} }
	failedAt := func(instance string) response { return response{status: 502, failedInstance: instance} }

	for name, test := range map[string]struct {
		record requestRecord
		want   outcome
	}{
		"valid": {
			record: requestRecord{kind: valid, response: status(200), reachedUpstream: true},
			want:   outcomeServed,
		},
		"valid, with a 200 that the upstream did not send": {
			record: requestRecord{kind: valid, response: status(200)},
			want:   outcomeLost,
		},
		"valid, as another user": {
			record: requestRecord{kind: valid, response: status(200), reachedUpstream: true, hadWrongIdentity: true},
			want:   outcomeWrongIdentity,
		},
		"valid, refused in a reload": {
			record: requestRecord{kind: valid, timeSpan: inReload, response: status(401)},
			want:   outcomeWronglyRefused,
		},
		"valid, refused at the kill": {
			record: requestRecord{kind: valid, timeSpan: inKill, response: status(404)},
			want:   outcomeWronglyRefused,
		},
		"valid, 503 in the outage": {
			record: requestRecord{kind: valid, timeSpan: inOutage, response: status(503)},
			want:   outcomeWronglyRefused,
		},
		"valid, no response at all": {
			record: requestRecord{kind: valid, timeSpan: inKill},
			want:   outcomeLost,
		},
		"invalid": {
			record: requestRecord{kind: invalid, response: status(401)},
			want:   outcomeRefused,
		},
		"invalid, refused but forwarded": {
			record: requestRecord{kind: invalid, response: status(401), reachedUpstream: true},
			want:   outcomeWronglyAdmitted,
		},
		"invalid, forwarded at the kill": {
			record: requestRecord{kind: invalid, timeSpan: inKill, response: failedAt("b"), reachedUpstream: true},
			want:   outcomeWronglyAdmitted,
		},
		"invalid, 503 in the outage": {
			record: requestRecord{kind: invalid, timeSpan: inOutage, response: status(503)},
			want:   outcomeWrongStatus,
		},
		"unknown key, 503 in the outage": {
			record: requestRecord{kind: unknownKey, timeSpan: inOutage, response: status(503)},
			want:   outcomeIssuerUnavailable,
		},
		"unknown key, 503 at another time": {
			record: requestRecord{kind: unknownKey, timeSpan: afterFaults, response: status(503)},
			want:   outcomeWrongStatus,
		},
		"on the killed instance": {
			record: requestRecord{kind: valid, timeSpan: inKill, response: failedAt("b"), reachedInstance: true},
			want:   outcomeInFlightAtKill,
		},
		"on the other instance": {
			record: requestRecord{kind: valid, timeSpan: inKill, response: failedAt("a")},
			want:   outcomeLost,
		},
		"long after the kill": {
			record: requestRecord{kind: valid, timeSpan: afterFaults, response: failedAt("b")},
			want:   outcomeLost,
		},
		"in a reload, before any handler": {
			record: requestRecord{kind: valid, timeSpan: inReload, response: failedAt("a")},
			want:   outcomeDroppedInReload,
		},
		"in a reload, after reaching a handler": {
			record: requestRecord{kind: valid, timeSpan: inReload, response: failedAt("a"), reachedInstance: true},
			want:   outcomeLost,
		},
		"in the other instance's reload": {
			record: requestRecord{kind: valid, timeSpan: inReload, response: failedAt("b")},
			want:   outcomeLost,
		},
	} {
		if got := faults.classify(&test.record); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got.name, test.want.name)
		}
	}
}

func TestSummaryReportsEachViolation(t *testing.T) {
	var requests requestLog
	expired := &requestKind{name: "expired", wantStatus: 401}
	for _, kind := range []*requestKind{repeatedTokenKind, expired} {
		requestID := requests.begin(kind, "user")
		requests.recordAtUpstream(requestID, func(string) bool { return true })
		requests.finish(requestID, response{status: 200})
	}
	requests.recordAtUpstream(99, nil)

	got := requests.summarize(0, timeline{}, []*requestKind{repeatedTokenKind, expired}).violations
	want := []string{"wrongly let in: 1", `no request of the kind "expired"`, "1 requests reached the upstream without a known ID"}
	if len(got) != len(want) {
		t.Fatalf("got the violations %q, want %q", got, want)
	}
	for i := range want {
		if !strings.HasPrefix(got[i], want[i]) {
			t.Errorf("got the violation %q, want %q", got[i], want[i])
		}
	}
}

func TestUpstreamNoticesAWrongIdentity(t *testing.T) {
	right := http.Header{
		"X-Auth-Subject": {"user"},
		"X-Auth-Issuer":  {"issuer"},
		"X-Auth-Scopes":  {loadtest.Scopes},
		sessionHeader:    {"user@a"},
	}
	if !hasCorrectIdentity(right, "issuer", "user") {
		t.Error("the right identity did not pass")
	}

	for name, values := range map[string][]string{
		"X-Auth-Subject": {"user", "other"},
		"X-Auth-Issuer":  nil,
		"X-Auth-Scopes":  {loadtest.Scopes + " files:write"},
		"X_auth_subject": {forgedValue},
		"Authorization":  {"Bearer token"},
		sessionHeader:    {"other@a"},
	} {
		wrong := right.Clone()
		wrong[name] = values
		if hasCorrectIdentity(wrong, "issuer", "user") {
			t.Errorf("%s: %q passed", name, values)
		}
	}
}
