package main

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

func seconds(from, to int64) span { return span{time.Unix(from, 0), time.Unix(to, 0)} }

func TestJudgeExcusesOnlyWhatAnEventExplains(t *testing.T) {
	inReload, inKill, inOutage, inCalm := seconds(9, 10), seconds(19, 20), seconds(31, 32), seconds(50, 51)
	h := history{reloads: map[string][]span{"a": {seconds(10, 11)}}, kills: map[string][]span{"b": {seconds(20, 21)}}, outage: seconds(30, 40)}
	good, bad, junk := repeatedToken, &kind{want: 401}, &kind{want: 401, needsIssuer: true}
	status := func(code int) answer { return answer{status: code} }
	silence := func(instance string) answer { return answer{status: 502, silent: instance} }

	for name, c := range map[string]struct {
		entry entry
		want  outcome
	}{
		"good":                           {entry{kind: good, answer: status(200), arrived: true}, served},
		"good, answered by someone else": {entry{kind: good, answer: status(200)}, lost},
		"good, as another user":          {entry{kind: good, answer: status(200), arrived: true, misidentified: true}, wrongIdentity},
		"good, refused in a reload":      {entry{kind: good, span: inReload, answer: status(401)}, goodRefused},
		"good, refused at the kill":      {entry{kind: good, span: inKill, answer: status(404)}, goodRefused},
		"good, 503 in the outage":        {entry{kind: good, span: inOutage, answer: status(503)}, goodRefused},
		"good, no answer at all":         {entry{kind: good, span: inKill}, lost},
		"bad":                            {entry{kind: bad, answer: status(401)}, refused},
		"bad, refused but passed on":     {entry{kind: bad, answer: status(401), arrived: true}, letIn},
		"bad, passed on at the kill":     {entry{kind: bad, span: inKill, answer: silence("b"), arrived: true}, letIn},
		"bad, 503 in the outage":         {entry{kind: bad, span: inOutage, answer: status(503)}, wrongStatus},
		"junk kid, 503 in the outage":    {entry{kind: junk, span: inOutage, answer: status(503)}, noVerdict},
		"junk kid, 503 at another time":  {entry{kind: junk, span: inCalm, answer: status(503)}, wrongStatus},
		"on the killed instance":         {entry{kind: good, span: inKill, answer: silence("b"), entered: true}, killed},
		"on the other instance":          {entry{kind: good, span: inKill, answer: silence("a")}, lost},
		"long after the kill":            {entry{kind: good, span: inCalm, answer: silence("b")}, lost},
		"in a reload, before the door":   {entry{kind: good, span: inReload, answer: silence("a")}, dropped},
		"in a reload, past the door":     {entry{kind: good, span: inReload, answer: silence("a"), entered: true}, lost},
		"in the other instance's reload": {entry{kind: good, span: inReload, answer: silence("b")}, lost},
	} {
		if got := h.judge(&c.entry); got != c.want {
			t.Errorf("%s: judged %q, want %q", name, got.name, c.want.name)
		}
	}
}

func TestTallyReportsEachBreach(t *testing.T) {
	var l ledger
	expired := &kind{name: "expired", want: 401}
	for _, k := range []*kind{repeatedToken, expired} {
		mark := l.open(k, "user")
		l.arrive(mark, func(string) bool { return true })
		l.close(mark, answer{status: 200})
	}
	l.arrive(99, nil)

	got := l.tally(0, history{}, []*kind{repeatedToken, expired}).breaches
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
	if !identifies(right, "issuer", "user") {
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
		if wrong[name] = values; identifies(wrong, "issuer", "user") {
			t.Errorf("%s: %q passed", name, values)
		}
	}
}
