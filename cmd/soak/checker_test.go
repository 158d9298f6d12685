package main

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

func spanOfSeconds(from, to int64) timeSpan { return timeSpan{time.Unix(from, 0), time.Unix(to, 0)} }

func TestClassifyAcceptsOnlyFailuresThatAFaultExplains(t *testing.T) {
	inReload, inKill, inOutage, inCalm := spanOfSeconds(9, 10), spanOfSeconds(19, 20), spanOfSeconds(31, 32), spanOfSeconds(50, 51)
	h := timeline{reloads: map[string][]timeSpan{"a": {spanOfSeconds(10, 11)}}, kills: map[string][]timeSpan{"b": {spanOfSeconds(20, 21)}}, outage: spanOfSeconds(30, 40)}
	good, bad, junk := repeatedTokenKind, &requestKind{wantStatus: 401}, &requestKind{wantStatus: 401, needsIssuer: true}
	status := func(code int) response { return response{status: code} }
	silence := func(instance string) response { return response{status: 502, failedInstance: instance} }

	for name, c := range map[string]struct {
		entry requestRecord
		want  outcome
	}{
		"good":                           {requestRecord{kind: good, response: status(200), reachedUpstream: true}, outcomeServed},
		"good, answered by someone else": {requestRecord{kind: good, response: status(200)}, outcomeLost},
		"good, as another user":          {requestRecord{kind: good, response: status(200), reachedUpstream: true, hadWrongIdentity: true}, outcomeWrongIdentity},
		"good, refused in a reload":      {requestRecord{kind: good, timeSpan: inReload, response: status(401)}, outcomeWronglyRefused},
		"good, refused at the kill":      {requestRecord{kind: good, timeSpan: inKill, response: status(404)}, outcomeWronglyRefused},
		"good, 503 in the outage":        {requestRecord{kind: good, timeSpan: inOutage, response: status(503)}, outcomeWronglyRefused},
		"good, no answer at all":         {requestRecord{kind: good, timeSpan: inKill}, outcomeLost},
		"bad":                            {requestRecord{kind: bad, response: status(401)}, outcomeRefused},
		"bad, refused but passed on":     {requestRecord{kind: bad, response: status(401), reachedUpstream: true}, outcomeWronglyAdmitted},
		"bad, passed on at the kill":     {requestRecord{kind: bad, timeSpan: inKill, response: silence("b"), reachedUpstream: true}, outcomeWronglyAdmitted},
		"bad, 503 in the outage":         {requestRecord{kind: bad, timeSpan: inOutage, response: status(503)}, outcomeWrongStatus},
		"junk kid, 503 in the outage":    {requestRecord{kind: junk, timeSpan: inOutage, response: status(503)}, outcomeIssuerUnavailable},
		"junk kid, 503 at another time":  {requestRecord{kind: junk, timeSpan: inCalm, response: status(503)}, outcomeWrongStatus},
		"on the killed instance":         {requestRecord{kind: good, timeSpan: inKill, response: silence("b"), reachedInstance: true}, outcomeInFlightAtKill},
		"on the other instance":          {requestRecord{kind: good, timeSpan: inKill, response: silence("a")}, outcomeLost},
		"long after the kill":            {requestRecord{kind: good, timeSpan: inCalm, response: silence("b")}, outcomeLost},
		"in a reload, before the door":   {requestRecord{kind: good, timeSpan: inReload, response: silence("a")}, outcomeDroppedInReload},
		"in a reload, past the door":     {requestRecord{kind: good, timeSpan: inReload, response: silence("a"), reachedInstance: true}, outcomeLost},
		"in the other instance's reload": {requestRecord{kind: good, timeSpan: inReload, response: silence("b")}, outcomeLost},
	} {
		if got := h.classify(&c.entry); got != c.want {
			t.Errorf("%s: judged %q, want %q", name, got.name, c.want.name)
		}
	}
}

func TestSummaryReportsEachViolation(t *testing.T) {
	var l requestLog
	expired := &requestKind{name: "expired", wantStatus: 401}
	for _, k := range []*requestKind{repeatedTokenKind, expired} {
		requestID := l.begin(k, "user")
		l.recordAtUpstream(requestID, func(string) bool { return true })
		l.finish(requestID, response{status: 200})
	}
	l.recordAtUpstream(99, nil)

	got := l.summarize(0, timeline{}, []*requestKind{repeatedTokenKind, expired}).violations
	want := []string{"wrongly let in: 1", `no request of the kind "expired"`, "1 requests reached the upstream without a mark"}
	if len(got) != len(want) {
		t.Fatalf("got the breaches %q, want %q", got, want)
	}
	for i := range want {
		if !strings.HasPrefix(got[i], want[i]) {
			t.Errorf("got the breach %q, want %q", got[i], want[i])
		}
	}
}

func TestUpstreamNoticesAWrongIdentity(t *testing.T) {
	right := http.Header{"X-Auth-Subject": {"user"}, "X-Auth-Issuer": {"issuer"}, "X-Auth-Scopes": {loadtest.Scopes}, sessionHeader: {"user@a"}}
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
		if wrong[name] = values; hasCorrectIdentity(wrong, "issuer", "user") {
			t.Errorf("%s: %q passed", name, values)
		}
	}
}
