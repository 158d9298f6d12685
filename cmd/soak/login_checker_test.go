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

func atSecond(n int) time.Time { return time.Unix(int64(1000+n), 0) }

// The storm of these tests: a reload of a at 10, an outage from 20 to 25, and a kill of b at 50.
var testTimeline = loginTimeline{
	reloads:        map[string][]timeSpan{"a": {{atSecond(10), atSecond(11)}}},
	faults:         []fault{{storageOutage, timeSpan{atSecond(20), atSecond(25)}}, {instanceKill, timeSpan{atSecond(50), atSecond(51)}}},
	killedInstance: "b", kill: timeSpan{atSecond(50), atSecond(51)},

	rejectedReloads: 1, startedInRejectedConfig: true,
	provider: providerReport{
		spuriousRefusals: []spuriousRefusal{
			{spuriousAtRefresh, "ada", atSecond(2)}, {spuriousAtUserinfo, "ada", atSecond(2)}, {spuriousAfterRefresh, "ada", atSecond(2)},
			{spuriousAtRefresh, "ada", atSecond(32)}, {spuriousAtRefresh, "ada", atSecond(42)},
		},
		invalidGrantCounts: map[string]int{"Zitadel": 2, "Gitea": 2, "LemonLDAP": 2},
		appRefusals:        1, validTokenRechecks: 1, replacedTokens: 1,
	},
}

func newAttempt(s step, l *login, when, status int, changes ...func(*attempt)) *attempt {
	a := &attempt{step: s, login: l, timeSpan: timeSpan{atSecond(when), atSecond(when).Add(time.Millisecond)}, response: response{status: status},
		denied: status == 400 || status == 401 || status == 403, reachedInstance: true, reachedUpstream: s == stepCall && status == 200}
	for _, change := range changes {
		change(a)
	}
	return a
}

func noResponseFrom(instance string) func(*attempt) {
	return func(a *attempt) { a.failedInstance = instance }
}
func signedBy(key string) func(*attempt) { return func(a *attempt) { a.detail = key } }
func reachingNoHandler(a *attempt)       { a.reachedInstance, a.reachedUpstream = false, false }
func reachingUpstream(a *attempt)        { a.reachedUpstream = true }
func atAdminBlock(a *attempt)            { a.toAdminBlock, a.denied = true, a.status == 401 }

func withScopes(scopes ...string) func(*attempt)    { return func(a *attempt) { a.scopes = scopes } }
func servedByConfig(kind configKind) func(*attempt) { return func(a *attempt) { a.config = kind } }
func withProviderToken(token providerTokenState) func(*attempt) {
	return func(a *attempt) { a.providerToken = token }
}

func TestLoginCheckerAcceptsOnlyFailuresThatAFaultExplains(t *testing.T) {
	good, bad := &login{user: "ada"}, &login{user: "eve", unauthorized: true}
	ended := &login{user: "ada", mayEndAt: atSecond(4), endedAt: atSecond(5)}
	spared, later := &login{user: "ada", mustSurviveKill: true}, &login{user: "ada", startedAt: atSecond(55)}
	admin := &login{user: "root", inAdminGroup: true, consentedScopes: allScopes}
	narrow := &login{user: "ada", consentedScopes: []string{useScope, adminScope}}
	dead := &login{user: "ada", invalidGrantVendor: "Gitea", mayEndAt: atSecond(4), endedAt: atSecond(5)}
	recovered := newAttempt(stepRefresh, good, 27, 200)
	inFlight := newAttempt(stepRefresh, good, 50, 502, noResponseFrom("b"))
	for _, c := range []struct {
		name     string
		attempts []*attempt // the last is judged
		want     outcome
	}{
		{"a good call", []*attempt{newAttempt(stepCall, good, 1, 200)}, outcomeServed},
		{"a 200 that the upstream did not send", []*attempt{newAttempt(stepCall, good, 1, 200, reachingNoHandler)}, outcomeLost},
		{"another user's token at the upstream", []*attempt{newAttempt(stepCall, good, 1, 200, func(a *attempt) { a.hadWrongIdentity = true })}, outcomeWrongIdentity},
		{"an outsider is refused", []*attempt{newAttempt(stepSignIn, bad, 1, 403)}, outcomeRefused},
		{"an outsider gets a code", []*attempt{newAttempt(stepSignIn, bad, 22, 200)}, outcomeWronglyAdmitted},
		{"a forged call arrives, and the kill cuts it short", []*attempt{newAttempt(stepCall, bad, 50, 502, noResponseFrom("b"), reachingUpstream)}, outcomeWronglyAdmitted},
		{"a call soon after the end", []*attempt{newAttempt(stepCall, ended, 34, 200)}, outcomeServedAfterEnd},
		{"a call long after the end", []*attempt{newAttempt(stepCall, ended, 36, 200)}, outcomeWronglyAdmitted},
		{"a refresh just after the end", []*attempt{newAttempt(stepRefresh, ended, 6, 200)}, outcomeWronglyAdmitted},
		{"a refusal after the end", []*attempt{newAttempt(stepRefresh, ended, 6, 400)}, outcomeRefused},
		{"a refusal before the end", []*attempt{newAttempt(stepRefresh, ended, 3, 400)}, outcomeWronglyLoggedOut},
		{"a code's first use", []*attempt{newAttempt(stepRedeemCode, later, 1, 200), newAttempt(stepRedeemCode, good, 1, 200)}, outcomeServed},
		{"a code's second use", []*attempt{newAttempt(stepRedeemCode, good, 1, 200), newAttempt(stepRedeemCode, good, 1, 200)}, outcomeCodeUsedTwice},
		{"invalid_grant in an outage", []*attempt{newAttempt(stepRefresh, good, 22, 400)}, outcomeWronglyLoggedOut},
		{"401 in an outage", []*attempt{newAttempt(stepCall, good, 22, 401)}, outcomeWronglyLoggedOut},
		{"500 in an outage", []*attempt{newAttempt(stepRefresh, good, 22, 500)}, outcomeWrongStatus},
		{"503 before any fault", []*attempt{newAttempt(stepRefresh, good, 15, 503)}, outcomeUnexplained503},
		{"503 in an outage", []*attempt{newAttempt(stepRefresh, good, 22, 503)}, outcomeUnavailableInFault},
		{"503 until the user's first token after it", []*attempt{newAttempt(stepRefresh, good, 30, 503)}, outcomeUnavailableInFault},
		{"503 after that", []*attempt{newAttempt(stepRefresh, good, 27, 200), newAttempt(stepRefresh, good, 30, 503)}, outcomeUnexplained503},
		{"in flight at the kill", []*attempt{inFlight}, outcomeInFlightAtKill},
		{"no answer from the other instance at the kill", []*attempt{newAttempt(stepRefresh, good, 50, 502, noResponseFrom("a"))}, outcomeLost},
		{"logged out after being in flight", []*attempt{inFlight, newAttempt(stepRefresh, good, 70, 400)}, outcomeLoggedOutByKill},
		{"logged out before being in flight", []*attempt{inFlight, newAttempt(stepRefresh, good, 40, 400)}, outcomeWronglyLoggedOut},
		{"logged out by the kill with nothing in flight", []*attempt{newAttempt(stepRefresh, good, 70, 400)}, outcomeWronglyLoggedOut},
		{"logged out though the instance never saw the request", []*attempt{newAttempt(stepRefresh, good, 50, 502, noResponseFrom("b"), reachingNoHandler), newAttempt(stepRefresh, good, 70, 400)}, outcomeWronglyLoggedOut},
		{"logged out though the provider had not acted", []*attempt{inFlight, newAttempt(stepRefresh, spared, 70, 400)}, outcomeWronglyLoggedOut},
		{"logged out of a login from after the kill", []*attempt{inFlight, newAttempt(stepRefresh, later, 70, 400)}, outcomeWronglyLoggedOut},
		{"an admin at the admin block", []*attempt{newAttempt(stepCall, admin, 1, 200, atAdminBlock)}, outcomeServed},
		{"an admin is refused there", []*attempt{newAttempt(stepCall, admin, 1, 403, atAdminBlock)}, outcomeWrongStatus},
		{"another user is refused there", []*attempt{newAttempt(stepCall, good, 1, 403, atAdminBlock)}, outcomeNonAdminRefused},
		{"another user is logged out there", []*attempt{newAttempt(stepCall, good, 1, 401, atAdminBlock)}, outcomeWronglyLoggedOut},
		{"another user passes there", []*attempt{newAttempt(stepCall, good, 1, 200, atAdminBlock)}, outcomeWronglyAdmitted},
		{"another user passes there, and the kill cuts it short", []*attempt{newAttempt(stepCall, good, 50, 502, atAdminBlock, noResponseFrom("b"), reachingUpstream)}, outcomeWronglyAdmitted},
		{"an admin's token has every scope", []*attempt{newAttempt(stepRefresh, admin, 1, 200, withScopes(allScopes...))}, outcomeServed},
		{"another user's token has the admin scope", []*attempt{newAttempt(stepRedeemCode, narrow, 1, 200, withScopes(useScope, adminScope))}, outcomeWrongScope},
		{"a refresh adds a scope", []*attempt{newAttempt(stepRefresh, narrow, 1, 200, withScopes(useScope, requiredScope))}, outcomeWrongScope},
		{"invalid_grant for a dead grant", []*attempt{newAttempt(stepRefresh, dead, 6, 400)}, outcomeRefused},
		{"503 for a dead grant", []*attempt{newAttempt(stepRefresh, dead, 6, 503)}, outcomeUnexplained503},
		{"503 for a dead grant just after storage failed", []*attempt{newAttempt(stepRedeemCode, dead, 26, 200), newAttempt(stepRefresh, dead, 32, 503)}, outcomeUnavailableInFault},
		{"a provider token that was replaced while good", []*attempt{newAttempt(stepCall, good, 22, 200, withProviderToken(replacedWhileValid))}, outcomeReplacedEarly},
		{"a provider token that userinfo had refused", []*attempt{newAttempt(stepCall, good, 1, 200, withProviderToken(replacedAfterRefusal))}, outcomeReplacedAfterRefusal},
		{"invalid_grant for a stray refusal", []*attempt{newAttempt(stepRefresh, good, 2, 400)}, outcomeWronglyLoggedOut},
		{"503 for a stray refusal", []*attempt{newAttempt(stepRefresh, good, 2, 503)}, outcomeUnexplained503},
		{"503 for a stray refusal just after storage failed", []*attempt{recovered, newAttempt(stepRefresh, good, 32, 503)}, outcomeUnavailableInFault},
		{"503 for a stray refusal long after that", []*attempt{recovered, newAttempt(stepRefresh, good, 42, 503)}, outcomeUnexplained503},
		{"503 from a rejected config", []*attempt{newAttempt(stepSignIn, good, 10, 503, servedByConfig(rejectedConfig))}, outcomeRejectedConfigUnavailable},
		{"invalid_grant from a rejected config", []*attempt{newAttempt(stepRefresh, good, 10, 400, servedByConfig(rejectedConfig))}, outcomeRejectedConfigLogout},
		{"dropped in a reload", []*attempt{newAttempt(stepRefresh, good, 10, 502, noResponseFrom("a"), reachingNoHandler)}, outcomeDroppedInReload},
		{"dropped in a reload by a handler", []*attempt{newAttempt(stepRefresh, good, 10, 502, noResponseFrom("a"))}, outcomeLost},
		{"dropped in another instance's reload", []*attempt{newAttempt(stepRefresh, good, 10, 502, noResponseFrom("b"), reachingNoHandler)}, outcomeLost},
	} {
		if got := newLoginChecker(testTimeline, c.attempts).classify(c.attempts[len(c.attempts)-1]); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got.name, c.want.name)
		}
	}
}

func TestLoginPhaseFailsOnAViolationOrMissingCoverage(t *testing.T) {
	good, bad, ended := &login{user: "ada"}, &login{user: "eve", unauthorized: true}, &login{user: "bob", mayEndAt: atSecond(4), endedAt: atSecond(5)}
	whole := []*attempt{
		newAttempt(stepCall, ended, 40, 401), newAttempt(stepRefresh, good, 22, 503), newAttempt(stepRefresh, good, 50, 502, noResponseFrom("b")),
		newAttempt(stepRedeemCode, &login{user: "cy"}, 3, 200, signedBy("second")), newAttempt(stepRedeemCode, good, 2, 200, signedBy("first")),
		newAttempt(stepSignIn, good, 1, 200), newAttempt(stepCall, good, 3, 200), newAttempt(stepRevoke, ended, 4, 200),
		newAttempt(stepSignIn, bad, 1, 403), newAttempt(stepRedeemCode, bad, 1, 400), newAttempt(stepRefresh, bad, 1, 400),
	}
	whole = append(whole, coveringAttempts()...)
	violations := func(attempts []*attempt) string {
		return strings.Join((&attemptLog{attempts: attempts}).summarize(testTimeline).violations, "\n")
	}
	if got := violations(whole); got != "" {
		t.Errorf("a whole storm has breaches:\n%s", got)
	}
	for i, want := range []string{"no ended login", "met the storage outage", "in flight", "key never changed"} {
		if got := violations(slices.Delete(slices.Clone(whole), i, i+1)); !strings.Contains(got, want) {
			t.Errorf("got %q, want a breach with %q", got, want)
		}
	}
	noCodes := slices.DeleteFunc(slices.Clone(whole), func(a *attempt) bool { return a.step == stepRedeemCode && a.succeeded() })
	if got := violations(noCodes); !strings.Contains(got, "no code was served") {
		t.Errorf("got %q for a storm that served no code", got)
	}
	for want, extra := range map[outcome]*attempt{
		outcomeWronglyAdmitted: newAttempt(stepCall, bad, 1, 200), outcomeCodeUsedTwice: newAttempt(stepRedeemCode, good, 2, 200), outcomeWronglyLoggedOut: newAttempt(stepCall, good, 4, 401), outcomeUnexplained503: newAttempt(stepCall, good, 4, 503),
		outcomeWrongScope:           newAttempt(stepRefresh, good, 4, 200, withScopes(adminScope)),
		outcomeReplacedEarly:        newAttempt(stepCall, good, 4, 200, withProviderToken(replacedWhileValid)),
		outcomeRejectedConfigLogout: newAttempt(stepRefresh, good, 4, 400, servedByConfig(rejectedConfig)),
	} {
		if got := violations(append(slices.Clone(whole), extra)); !strings.Contains(got, want.name) {
			t.Errorf("got %q, want a breach with %q", got, want.name)
		}
	}
}

func TestUpstreamRequestIsRecordedOnTheAttemptThatSentIt(t *testing.T) {
	var j attemptLog
	a := j.record(t.Context(), stepCall, &login{user: "ada"}, func(context.Context) (int, bool, string) { return 401, true, "" })
	j.byRequestID = []*attempt{a}
	j.recordAtUpstream(0, replacedWhileValid, func(user string) bool { return user == "bob" })
	j.recordAtUpstream(1, notReplacedEarly, nil)
	if !a.reachedUpstream || !a.hadWrongIdentity || a.providerToken != replacedWhileValid || j.unknownAtUpstream != 1 {
		t.Errorf("got %+v, and %d unmarked", a, j.unknownAtUpstream)
	}
}

func TestSnapshotDetectsAFileThatWasCreatedAndDeleted(t *testing.T) {
	v := &storageVolume{path: t.TempDir()}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	locks := filepath.Join(v.path, "locks")
	check(os.Mkdir(locks, 0o700))
	check(os.Chtimes(locks, atSecond(0), atSecond(0)))
	before, err := v.snapshot()
	check(err)
	check(os.WriteFile(filepath.Join(locks, "x"), nil, 0o600))
	check(os.Remove(filepath.Join(locks, "x")))
	after, err := v.snapshot()
	check(err)
	if got := changedPaths(before, after); !slices.Equal(got, []string{"locks"}) {
		t.Errorf("got %q", got)
	}
}
