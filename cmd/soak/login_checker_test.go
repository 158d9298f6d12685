package main

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"
)

// testTimeline has a reload of instance a at second 10, a storage outage from 20 to 25, and a kill
// of instance b at 50. Like a complete run, it also has every provider fault and a rejected reload.
var testTimeline = loginTimeline{
	reloads: map[string][]timeSpan{"a": {spanOfSeconds(10, 11)}},
	faults: []fault{
		{name: storageOutage, timeSpan: spanOfSeconds(20, 25)},
		{name: instanceKill, timeSpan: spanOfSeconds(50, 51)},
	},
	killedInstance: "b",
	kill:           spanOfSeconds(50, 51),

	rejectedReloads:         1,
	startedInRejectedConfig: true,
	provider: providerReport{
		spuriousRefusals: []spuriousRefusal{
			{kind: spuriousAtRefresh, user: "ada", at: atSecond(2)},
			{kind: spuriousAtUserinfo, user: "ada", at: atSecond(2)},
			{kind: spuriousAfterRefresh, user: "ada", at: atSecond(2)},
			{kind: spuriousAtRefresh, user: "ada", at: atSecond(32)},
			{kind: spuriousAtRefresh, user: "ada", at: atSecond(42)},
		},
		invalidGrantCounts: map[string]int{"Zitadel": 2, "Gitea": 2, "LemonLDAP": 2},
		appRefusals:        1,
		validTokenRechecks: 1,
		replacedTokens:     1,
	},
}

// attemptOption changes an attempt that newAttempt has built.
type attemptOption func(*attempt)

// newAttempt returns an attempt that began at the given second, took a millisecond, and got status.
// Unless an option says otherwise, it reached an instance, it reached the upstream if it is a call
// that got 200, and it was denied if it got 400, 401 or 403.
func newAttempt(s step, owner *login, second, status int, options ...attemptOption) *attempt {
	a := &attempt{
		step:            s,
		login:           owner,
		timeSpan:        timeSpan{from: atSecond(second), to: atSecond(second).Add(time.Millisecond)},
		response:        response{status: status},
		denied:          status == 400 || status == 401 || status == 403,
		reachedInstance: true,
		reachedUpstream: s == stepCall && status == 200,
	}
	for _, option := range options {
		option(a)
	}
	return a
}

func noResponseFrom(instance string) attemptOption {
	return func(a *attempt) { a.failedInstance = instance }
}

// signedBy sets the ID of the key that signed the access token that the attempt got.
func signedBy(keyID string) attemptOption { return func(a *attempt) { a.detail = keyID } }

func withScopes(scopes ...string) attemptOption { return func(a *attempt) { a.scopes = scopes } }

func servedByConfig(kind configKind) attemptOption { return func(a *attempt) { a.config = kind } }

func withProviderToken(state providerTokenState) attemptOption {
	return func(a *attempt) { a.providerToken = state }
}

func withWrongIdentity(a *attempt) { a.hadWrongIdentity = true }

func reachingUpstream(a *attempt) { a.reachedUpstream = true }

func reachingNoHandler(a *attempt) {
	a.reachedInstance = false
	a.reachedUpstream = false
}

// atAdminBlock makes the attempt a call to the admin block, where only a 401 ends the login.
func atAdminBlock(a *attempt) {
	a.toAdminBlock = true
	a.denied = a.status == 401
}

func TestLoginCheckerAcceptsOnlyFailuresThatAFaultExplains(t *testing.T) {
	allowed := &login{user: "ada"}
	unauthorized := &login{user: "eve", unauthorized: true}
	ended := &login{user: "ada", mayEndAt: atSecond(4), endedAt: atSecond(5)}
	mustSurvive := &login{user: "ada", mustSurviveKill: true}
	afterKill := &login{user: "ada", startedAt: atSecond(55)}
	admin := &login{user: "root", inAdminGroup: true, consentedScopes: allScopes}
	narrow := &login{user: "ada", consentedScopes: []string{useScope, adminScope}}
	disabled := &login{user: "ada", invalidGrantVendor: "Gitea", mayEndAt: atSecond(4), endedAt: atSecond(5)}
	recovered := newAttempt(stepRefresh, allowed, 27, 200)
	inFlight := newAttempt(stepRefresh, allowed, 50, 502, noResponseFrom("b"))

	for _, test := range []struct {
		name string
		// The last attempt is the one that is classified.
		attempts []*attempt
		want     outcome
	}{
		{
			name:     "a valid call",
			attempts: []*attempt{newAttempt(stepCall, allowed, 1, 200)},
			want:     outcomeServed,
		},
		{
			name:     "a 200 that the upstream did not send",
			attempts: []*attempt{newAttempt(stepCall, allowed, 1, 200, reachingNoHandler)},
			want:     outcomeLost,
		},
		{
			name:     "another user's token at the upstream",
			attempts: []*attempt{newAttempt(stepCall, allowed, 1, 200, withWrongIdentity)},
			want:     outcomeWrongIdentity,
		},
		{
			name:     "an unauthorized user is refused",
			attempts: []*attempt{newAttempt(stepSignIn, unauthorized, 1, 403)},
			want:     outcomeRefused,
		},
		{
			name:     "an unauthorized user gets a code",
			attempts: []*attempt{newAttempt(stepSignIn, unauthorized, 22, 200)},
			want:     outcomeWronglyAdmitted,
		},
		{
			name:     "a forged call arrives, and the kill interrupts it",
			attempts: []*attempt{newAttempt(stepCall, unauthorized, 50, 502, noResponseFrom("b"), reachingUpstream)},
			want:     outcomeWronglyAdmitted,
		},
		{
			name:     "a call soon after the end",
			attempts: []*attempt{newAttempt(stepCall, ended, 34, 200)},
			want:     outcomeServedAfterEnd,
		},
		{
			name:     "a call long after the end",
			attempts: []*attempt{newAttempt(stepCall, ended, 36, 200)},
			want:     outcomeWronglyAdmitted,
		},
		{
			name:     "a refresh just after the end",
			attempts: []*attempt{newAttempt(stepRefresh, ended, 6, 200)},
			want:     outcomeWronglyAdmitted,
		},
		{
			name:     "a refusal after the end",
			attempts: []*attempt{newAttempt(stepRefresh, ended, 6, 400)},
			want:     outcomeRefused,
		},
		{
			name:     "a refusal before the end",
			attempts: []*attempt{newAttempt(stepRefresh, ended, 3, 400)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name:     "a code's first use",
			attempts: []*attempt{newAttempt(stepRedeemCode, afterKill, 1, 200), newAttempt(stepRedeemCode, allowed, 1, 200)},
			want:     outcomeServed,
		},
		{
			name:     "a code's second use",
			attempts: []*attempt{newAttempt(stepRedeemCode, allowed, 1, 200), newAttempt(stepRedeemCode, allowed, 1, 200)},
			want:     outcomeCodeUsedTwice,
		},
		{
			name:     "invalid_grant in an outage",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 22, 400)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name:     "401 in an outage",
			attempts: []*attempt{newAttempt(stepCall, allowed, 22, 401)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name:     "500 in an outage",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 22, 500)},
			want:     outcomeWrongStatus,
		},
		{
			name:     "503 before any fault",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 15, 503)},
			want:     outcomeUnexplained503,
		},
		{
			name:     "503 in an outage",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 22, 503)},
			want:     outcomeUnavailableInFault,
		},
		{
			name:     "503 until the user's first token after it",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 30, 503)},
			want:     outcomeUnavailableInFault,
		},
		{
			name:     "503 after that",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 27, 200), newAttempt(stepRefresh, allowed, 30, 503)},
			want:     outcomeUnexplained503,
		},
		{
			name:     "in flight at the kill",
			attempts: []*attempt{inFlight},
			want:     outcomeInFlightAtKill,
		},
		{
			name:     "no response from the other instance at the kill",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 50, 502, noResponseFrom("a"))},
			want:     outcomeLost,
		},
		{
			name:     "logged out after being in flight",
			attempts: []*attempt{inFlight, newAttempt(stepRefresh, allowed, 70, 400)},
			want:     outcomeLoggedOutByKill,
		},
		{
			name:     "logged out before being in flight",
			attempts: []*attempt{inFlight, newAttempt(stepRefresh, allowed, 40, 400)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name:     "logged out by the kill with nothing in flight",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 70, 400)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name: "logged out though the instance never saw the request",
			attempts: []*attempt{
				newAttempt(stepRefresh, allowed, 50, 502, noResponseFrom("b"), reachingNoHandler),
				newAttempt(stepRefresh, allowed, 70, 400),
			},
			want: outcomeWronglyLoggedOut,
		},
		{
			name:     "logged out though the provider had not acted",
			attempts: []*attempt{inFlight, newAttempt(stepRefresh, mustSurvive, 70, 400)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name:     "logged out of a login from after the kill",
			attempts: []*attempt{inFlight, newAttempt(stepRefresh, afterKill, 70, 400)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name:     "an admin at the admin block",
			attempts: []*attempt{newAttempt(stepCall, admin, 1, 200, atAdminBlock)},
			want:     outcomeServed,
		},
		{
			name:     "an admin is refused there",
			attempts: []*attempt{newAttempt(stepCall, admin, 1, 403, atAdminBlock)},
			want:     outcomeWrongStatus,
		},
		{
			name:     "another user is refused there",
			attempts: []*attempt{newAttempt(stepCall, allowed, 1, 403, atAdminBlock)},
			want:     outcomeNonAdminRefused,
		},
		{
			name:     "another user is logged out there",
			attempts: []*attempt{newAttempt(stepCall, allowed, 1, 401, atAdminBlock)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name:     "another user passes there",
			attempts: []*attempt{newAttempt(stepCall, allowed, 1, 200, atAdminBlock)},
			want:     outcomeWronglyAdmitted,
		},
		{
			name:     "another user passes there, and the kill interrupts it",
			attempts: []*attempt{newAttempt(stepCall, allowed, 50, 502, atAdminBlock, noResponseFrom("b"), reachingUpstream)},
			want:     outcomeWronglyAdmitted,
		},
		{
			name:     "an admin's token has every scope",
			attempts: []*attempt{newAttempt(stepRefresh, admin, 1, 200, withScopes(allScopes...))},
			want:     outcomeServed,
		},
		{
			name:     "another user's token has the admin scope",
			attempts: []*attempt{newAttempt(stepRedeemCode, narrow, 1, 200, withScopes(useScope, adminScope))},
			want:     outcomeWrongScope,
		},
		{
			name:     "a refresh adds a scope",
			attempts: []*attempt{newAttempt(stepRefresh, narrow, 1, 200, withScopes(useScope, requiredScope))},
			want:     outcomeWrongScope,
		},
		{
			name:     "invalid_grant for a revoked grant",
			attempts: []*attempt{newAttempt(stepRefresh, disabled, 6, 400)},
			want:     outcomeRefused,
		},
		{
			name:     "503 for a revoked grant",
			attempts: []*attempt{newAttempt(stepRefresh, disabled, 6, 503)},
			want:     outcomeUnexplained503,
		},
		{
			name:     "503 for a revoked grant just after storage failed",
			attempts: []*attempt{newAttempt(stepRedeemCode, disabled, 26, 200), newAttempt(stepRefresh, disabled, 32, 503)},
			want:     outcomeUnavailableInFault,
		},
		{
			name:     "a provider token that was replaced while valid",
			attempts: []*attempt{newAttempt(stepCall, allowed, 22, 200, withProviderToken(replacedWhileValid))},
			want:     outcomeReplacedEarly,
		},
		{
			name:     "a provider token that userinfo had refused",
			attempts: []*attempt{newAttempt(stepCall, allowed, 1, 200, withProviderToken(replacedAfterRefusal))},
			want:     outcomeReplacedAfterRefusal,
		},
		{
			name:     "invalid_grant for a spurious refusal",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 2, 400)},
			want:     outcomeWronglyLoggedOut,
		},
		{
			name:     "503 for a spurious refusal",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 2, 503)},
			want:     outcomeUnexplained503,
		},
		{
			name:     "503 for a spurious refusal just after storage failed",
			attempts: []*attempt{recovered, newAttempt(stepRefresh, allowed, 32, 503)},
			want:     outcomeUnavailableInFault,
		},
		{
			name:     "503 for a spurious refusal long after that",
			attempts: []*attempt{recovered, newAttempt(stepRefresh, allowed, 42, 503)},
			want:     outcomeUnexplained503,
		},
		{
			name:     "503 from a rejected config",
			attempts: []*attempt{newAttempt(stepSignIn, allowed, 10, 503, servedByConfig(rejectedConfig))},
			want:     outcomeRejectedConfigUnavailable,
		},
		{
			name:     "invalid_grant from a rejected config",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 10, 400, servedByConfig(rejectedConfig))},
			want:     outcomeRejectedConfigLogout,
		},
		{
			name:     "dropped in a reload",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 10, 502, noResponseFrom("a"), reachingNoHandler)},
			want:     outcomeDroppedInReload,
		},
		{
			name:     "dropped in a reload by a handler",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 10, 502, noResponseFrom("a"))},
			want:     outcomeLost,
		},
		{
			name:     "dropped in another instance's reload",
			attempts: []*attempt{newAttempt(stepRefresh, allowed, 10, 502, noResponseFrom("b"), reachingNoHandler)},
			want:     outcomeLost,
		},
	} {
		checker := newLoginChecker(testTimeline, test.attempts)
		if got := checker.classify(test.attempts[len(test.attempts)-1]); got != test.want {
			t.Errorf("%s: got %q, want %q", test.name, got.name, test.want.name)
		}
	}
}

func TestLoginPhaseFailsOnAViolationOrMissingCoverage(t *testing.T) {
	allowed := &login{user: "ada"}
	unauthorized := &login{user: "eve", unauthorized: true}
	ended := &login{user: "bob", mayEndAt: atSecond(4), endedAt: atSecond(5)}
	// These attempts exercise everything that a run must test, and none is a violation.
	complete := []*attempt{
		newAttempt(stepCall, ended, 40, 401),
		newAttempt(stepRefresh, allowed, 22, 503),
		newAttempt(stepRefresh, allowed, 50, 502, noResponseFrom("b")),
		newAttempt(stepRedeemCode, &login{user: "cy"}, 3, 200, signedBy("second")),
		newAttempt(stepRedeemCode, allowed, 2, 200, signedBy("first")),
		newAttempt(stepSignIn, allowed, 1, 200),
		newAttempt(stepCall, allowed, 3, 200),
		newAttempt(stepRevoke, ended, 4, 200),
		newAttempt(stepSignIn, unauthorized, 1, 403),
		newAttempt(stepRedeemCode, unauthorized, 1, 400),
		newAttempt(stepRefresh, unauthorized, 1, 400),
	}
	complete = append(complete, coveringAttempts()...)
	violationsOf := func(attempts []*attempt) string {
		return strings.Join((&attemptLog{attempts: attempts}).summarize(testTimeline).violations, "\n")
	}
	if got := violationsOf(complete); got != "" {
		t.Errorf("a complete run has violations:\n%s", got)
	}

	// Each of the first four attempts is the only one that exercises one thing.
	for i, want := range []string{"no ended login", "got 503 in the storage outage", "in flight", "key never changed"} {
		if got := violationsOf(slices.Delete(slices.Clone(complete), i, i+1)); !strings.Contains(got, want) {
			t.Errorf("got %q, want a violation with %q", got, want)
		}
	}

	noCodes := slices.DeleteFunc(slices.Clone(complete), func(a *attempt) bool { return a.step == stepRedeemCode && a.succeeded() })
	if got := violationsOf(noCodes); !strings.Contains(got, "no code was served") {
		t.Errorf("got %q for a run that served no code", got)
	}

	for want, extra := range map[outcome]*attempt{
		outcomeWronglyAdmitted:      newAttempt(stepCall, unauthorized, 1, 200),
		outcomeCodeUsedTwice:        newAttempt(stepRedeemCode, allowed, 2, 200),
		outcomeWronglyLoggedOut:     newAttempt(stepCall, allowed, 4, 401),
		outcomeUnexplained503:       newAttempt(stepCall, allowed, 4, 503),
		outcomeWrongScope:           newAttempt(stepRefresh, allowed, 4, 200, withScopes(adminScope)),
		outcomeReplacedEarly:        newAttempt(stepCall, allowed, 4, 200, withProviderToken(replacedWhileValid)),
		outcomeRejectedConfigLogout: newAttempt(stepRefresh, allowed, 4, 400, servedByConfig(rejectedConfig)),
	} {
		if got := violationsOf(append(slices.Clone(complete), extra)); !strings.Contains(got, want.name) {
			t.Errorf("got %q, want a violation with %q", got, want.name)
		}
	}
}

func TestUpstreamRequestIsRecordedOnTheAttemptThatSentIt(t *testing.T) {
	var log attemptLog
	a := log.record(t.Context(), stepCall, &login{user: "ada"}, func(context.Context) stepResult {
		return stepResult{status: 401, denied: true}
	})
	log.byRequestID = []*attempt{a}
	log.recordAtUpstream(0, replacedWhileValid, func(user string) bool { return user == "bob" })
	log.recordAtUpstream(1, notReplacedEarly, nil)
	if !a.reachedUpstream || !a.hadWrongIdentity || a.providerToken != replacedWhileValid || log.unknownAtUpstream != 1 {
		t.Errorf("got %+v, and %d requests with an unknown ID", a, log.unknownAtUpstream)
	}
}
