package main

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func second(n int) time.Time { return time.Unix(int64(1000+n), 0) }

// The storm of these tests: a reload of a at 10, an outage from 20 to 25, and a kill of b at 50.
var testStorm = loginHistory{
	reloads: map[string][]span{"a": {{second(10), second(11)}}},
	faults:  []fault{{storageOutage, span{second(20), second(25)}}, {instanceKill, span{second(50), second(51)}}},
	killed:  "b", kill: span{second(50), second(51)},

	rejectedReloads: 1, rejectedStarted: true,
	provider: providerReport{
		strays: []stray{
			{strayRefresh, "ada", second(2)}, {strayUserinfo, "ada", second(2)}, {strayAfterRefresh, "ada", second(2)},
			{strayRefresh, "ada", second(32)}, {strayRefresh, "ada", second(42)},
		},
		deadGrantAnswers: map[string]int{"Zitadel": 2, "Gitea": 2, "LemonLDAP": 2},
		appRefusals:      1, goodTokenChecks: 1, killedTokens: 1,
	},
}

func tried(s step, l *login, when, status int, changes ...func(*attempt)) *attempt {
	a := &attempt{step: s, login: l, span: span{second(when), second(when).Add(time.Millisecond)}, answer: answer{status: status},
		denied: status == 400 || status == 401 || status == 403, entered: true, arrived: s == calling && status == 200}
	for _, change := range changes {
		change(a)
	}
	return a
}

func silentAt(instance string) func(*attempt) { return func(a *attempt) { a.silent = instance } }
func signedBy(key string) func(*attempt)      { return func(a *attempt) { a.detail = key } }
func unseen(a *attempt)                       { a.entered, a.arrived = false, false }
func arrived(a *attempt)                      { a.arrived = true }
func atAdminBlock(a *attempt)                 { a.toAdminBlock, a.denied = true, a.status == 401 }

func withScopes(scopes ...string) func(*attempt) { return func(a *attempt) { a.scopes = scopes } }
func answeredBy(kind configKind) func(*attempt)  { return func(a *attempt) { a.config = kind } }
func sentOnWith(token tokenState) func(*attempt) { return func(a *attempt) { a.providerToken = token } }

func TestTheLoginJudgeExcusesOnlyWhatAFaultExplains(t *testing.T) {
	good, bad := &login{user: "ada"}, &login{user: "eve", bad: true}
	ended := &login{user: "ada", ending: second(4), ended: second(5)}
	spared, later := &login{user: "ada", mustSurvive: true}, &login{user: "ada", began: second(55)}
	admin := &login{user: "root", inAdminGroup: true, consented: allScopes}
	narrow := &login{user: "ada", consented: []string{useScope, adminScope}}
	dead := &login{user: "ada", deadGrant: "Gitea", ending: second(4), ended: second(5)}
	recovered := tried(refreshing, good, 27, 200)
	inFlight := tried(refreshing, good, 50, 502, silentAt("b"))
	for _, c := range []struct {
		name     string
		attempts []*attempt // the last is judged
		want     outcome
	}{
		{"a good call", []*attempt{tried(calling, good, 1, 200)}, served},
		{"a 200 that the upstream did not send", []*attempt{tried(calling, good, 1, 200, unseen)}, lost},
		{"another user's token at the upstream", []*attempt{tried(calling, good, 1, 200, func(a *attempt) { a.misidentified = true })}, wrongIdentity},
		{"an outsider is refused", []*attempt{tried(signingIn, bad, 1, 403)}, refused},
		{"an outsider gets a code", []*attempt{tried(signingIn, bad, 22, 200)}, letIn},
		{"a forged call arrives, and the kill cuts it short", []*attempt{tried(calling, bad, 50, 502, silentAt("b"), arrived)}, letIn},
		{"a call soon after the end", []*attempt{tried(calling, ended, 34, 200)}, lingered},
		{"a call long after the end", []*attempt{tried(calling, ended, 36, 200)}, letIn},
		{"a refresh just after the end", []*attempt{tried(refreshing, ended, 6, 200)}, letIn},
		{"a refusal after the end", []*attempt{tried(refreshing, ended, 6, 400)}, refused},
		{"a refusal before the end", []*attempt{tried(refreshing, ended, 3, 400)}, loggedOut},
		{"a code's first use", []*attempt{tried(redeeming, later, 1, 200), tried(redeeming, good, 1, 200)}, served},
		{"a code's second use", []*attempt{tried(redeeming, good, 1, 200), tried(redeeming, good, 1, 200)}, codeTwice},
		{"invalid_grant in an outage", []*attempt{tried(refreshing, good, 22, 400)}, loggedOut},
		{"401 in an outage", []*attempt{tried(calling, good, 22, 401)}, loggedOut},
		{"500 in an outage", []*attempt{tried(refreshing, good, 22, 500)}, wrongStatus},
		{"503 before any fault", []*attempt{tried(refreshing, good, 15, 503)}, needless},
		{"503 in an outage", []*attempt{tried(refreshing, good, 22, 503)}, unavailable},
		{"503 until the user's first token after it", []*attempt{tried(refreshing, good, 30, 503)}, unavailable},
		{"503 after that", []*attempt{tried(refreshing, good, 27, 200), tried(refreshing, good, 30, 503)}, needless},
		{"in flight at the kill", []*attempt{inFlight}, killed},
		{"no answer from the other instance at the kill", []*attempt{tried(refreshing, good, 50, 502, silentAt("a"))}, lost},
		{"logged out after being in flight", []*attempt{inFlight, tried(refreshing, good, 70, 400)}, diedWith},
		{"logged out before being in flight", []*attempt{inFlight, tried(refreshing, good, 40, 400)}, loggedOut},
		{"logged out by the kill with nothing in flight", []*attempt{tried(refreshing, good, 70, 400)}, loggedOut},
		{"logged out though the instance never saw the request", []*attempt{tried(refreshing, good, 50, 502, silentAt("b"), unseen), tried(refreshing, good, 70, 400)}, loggedOut},
		{"logged out though the provider had not acted", []*attempt{inFlight, tried(refreshing, spared, 70, 400)}, loggedOut},
		{"logged out of a login from after the kill", []*attempt{inFlight, tried(refreshing, later, 70, 400)}, loggedOut},
		{"an admin at the admin block", []*attempt{tried(calling, admin, 1, 200, atAdminBlock)}, served},
		{"an admin is refused there", []*attempt{tried(calling, admin, 1, 403, atAdminBlock)}, wrongStatus},
		{"another user is refused there", []*attempt{tried(calling, good, 1, 403, atAdminBlock)}, withheld},
		{"another user is logged out there", []*attempt{tried(calling, good, 1, 401, atAdminBlock)}, loggedOut},
		{"another user passes there", []*attempt{tried(calling, good, 1, 200, atAdminBlock)}, letIn},
		{"another user passes there, and the kill cuts it short", []*attempt{tried(calling, good, 50, 502, atAdminBlock, silentAt("b"), arrived)}, letIn},
		{"an admin's token has every scope", []*attempt{tried(refreshing, admin, 1, 200, withScopes(allScopes...))}, served},
		{"another user's token has the admin scope", []*attempt{tried(redeeming, narrow, 1, 200, withScopes(useScope, adminScope))}, wrongScope},
		{"a refresh adds a scope", []*attempt{tried(refreshing, narrow, 1, 200, withScopes(useScope, requiredScope))}, wrongScope},
		{"invalid_grant for a dead grant", []*attempt{tried(refreshing, dead, 6, 400)}, refused},
		{"503 for a dead grant", []*attempt{tried(refreshing, dead, 6, 503)}, needless},
		{"503 for a dead grant just after storage failed", []*attempt{tried(redeeming, dead, 26, 200), tried(refreshing, dead, 32, 503)}, unavailable},
		{"a provider token that was replaced while good", []*attempt{tried(calling, good, 22, 200, sentOnWith(killedWhileGood))}, replacedEarly},
		{"a provider token that userinfo had refused", []*attempt{tried(calling, good, 1, 200, sentOnWith(killedAfterRefusal))}, replacedAfterStray},
		{"invalid_grant for a stray refusal", []*attempt{tried(refreshing, good, 2, 400)}, loggedOut},
		{"503 for a stray refusal", []*attempt{tried(refreshing, good, 2, 503)}, needless},
		{"503 for a stray refusal just after storage failed", []*attempt{recovered, tried(refreshing, good, 32, 503)}, unavailable},
		{"503 for a stray refusal long after that", []*attempt{recovered, tried(refreshing, good, 42, 503)}, needless},
		{"503 from a rejected config", []*attempt{tried(signingIn, good, 10, 503, answeredBy(rejectedConfig))}, rejectedUnavailable},
		{"invalid_grant from a rejected config", []*attempt{tried(refreshing, good, 10, 400, answeredBy(rejectedConfig))}, rejectedLogout},
		{"dropped in a reload", []*attempt{tried(refreshing, good, 10, 502, silentAt("a"), unseen)}, dropped},
		{"dropped in a reload by a handler", []*attempt{tried(refreshing, good, 10, 502, silentAt("a"))}, lost},
		{"dropped in another instance's reload", []*attempt{tried(refreshing, good, 10, 502, silentAt("b"), unseen)}, lost},
	} {
		if got := newLoginJudge(testStorm, c.attempts).judge(c.attempts[len(c.attempts)-1]); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got.name, c.want.name)
		}
	}
}

func TestALoginStormFailsOnABreachOrIfItShowedTooLittle(t *testing.T) {
	good, bad, ended := &login{user: "ada"}, &login{user: "eve", bad: true}, &login{user: "bob", ending: second(4), ended: second(5)}
	whole := []*attempt{
		tried(calling, ended, 40, 401), tried(refreshing, good, 22, 503), tried(refreshing, good, 50, 502, silentAt("b")),
		tried(redeeming, &login{user: "cy"}, 3, 200, signedBy("second")), tried(redeeming, good, 2, 200, signedBy("first")),
		tried(signingIn, good, 1, 200), tried(calling, good, 3, 200), tried(revoking, ended, 4, 200),
		tried(signingIn, bad, 1, 403), tried(redeeming, bad, 1, 400), tried(refreshing, bad, 1, 400),
	}
	whole = append(whole, coveringAttempts()...)
	breaches := func(attempts []*attempt) string {
		return strings.Join((&journal{attempts: attempts}).tally(testStorm).breaches, "\n")
	}
	if got := breaches(whole); got != "" {
		t.Errorf("a whole storm has breaches:\n%s", got)
	}
	for i, want := range []string{"no ended login", "met the storage outage", "in flight", "key never changed"} {
		if got := breaches(slices.Delete(slices.Clone(whole), i, i+1)); !strings.Contains(got, want) {
			t.Errorf("got %q, want a breach with %q", got, want)
		}
	}
	noCodes := slices.DeleteFunc(slices.Clone(whole), func(a *attempt) bool { return a.step == redeeming && a.succeeded() })
	if got := breaches(noCodes); !strings.Contains(got, "no code was served") {
		t.Errorf("got %q for a storm that served no code", got)
	}
	for want, extra := range map[outcome]*attempt{
		letIn: tried(calling, bad, 1, 200), codeTwice: tried(redeeming, good, 2, 200), loggedOut: tried(calling, good, 4, 401), needless: tried(calling, good, 4, 503),
		wrongScope:     tried(refreshing, good, 4, 200, withScopes(adminScope)),
		replacedEarly:  tried(calling, good, 4, 200, sentOnWith(killedWhileGood)),
		rejectedLogout: tried(refreshing, good, 4, 400, answeredBy(rejectedConfig)),
	} {
		if got := breaches(append(slices.Clone(whole), extra)); !strings.Contains(got, want.name) {
			t.Errorf("got %q, want a breach with %q", got, want.name)
		}
	}
}

func TestAnArrivalCountsAgainstTheAttemptThatSentIt(t *testing.T) {
	var j journal
	a := j.record(t.Context(), calling, &login{user: "ada"}, func(context.Context) (int, bool, string) { return 401, true, "" })
	j.marked = []*attempt{a}
	j.arrive(0, killedWhileGood, func(user string) bool { return user == "bob" })
	j.arrive(1, notKilledEarly, nil)
	if !a.arrived || !a.misidentified || a.providerToken != killedWhileGood || j.unmarked != 1 {
		t.Errorf("got %+v, and %d unmarked", a, j.unmarked)
	}
}

func TestASnapshotShowsEvenAFileThatCameAndWent(t *testing.T) {
	v := &volume{path: t.TempDir()}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	locks := filepath.Join(v.path, "locks")
	check(os.Mkdir(locks, 0o700))
	check(os.Chtimes(locks, second(0), second(0)))
	before, err := v.snapshot()
	check(err)
	check(os.WriteFile(filepath.Join(locks, "x"), nil, 0o600))
	check(os.Remove(filepath.Join(locks, "x")))
	after, err := v.snapshot()
	check(err)
	if got := differences(before, after); !slices.Equal(got, []string{"locks"}) {
		t.Errorf("got %q", got)
	}
}
