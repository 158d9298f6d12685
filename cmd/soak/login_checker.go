package main

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"
)

// maxRevocationDelay is what the docs promise of an ended login's access tokens. It is not read from the plugin.
const maxRevocationDelay = 30 * time.Second

// storageRecoveryWindow is how long after a failure of storage the provider's refusal of a user gives 503.
const storageRecoveryWindow = 10 * time.Second

var (
	outcomeServedAfterEnd            = outcome{name: "served within 30 s of its login's end"}
	outcomeUnavailableInFault        = outcome{name: "503 in a fault, or before its user's first token after it"}
	outcomeLoggedOutByKill           = outcome{name: "logged out, with a request in flight on the killed instance"}
	outcomeNonAdminRefused           = outcome{name: "403 at the admin block, for a user outside the group"}
	outcomeReplacedAfterRefusal      = outcome{name: "sent on with a provider token that was replaced after userinfo had refused it"}
	outcomeRejectedConfigUnavailable = outcome{name: "503 from a config that Caddy then rejected"}

	outcomeWrongScope           = outcome{"a scope that the user may not have, or did not allow", true}
	outcomeReplacedEarly        = outcome{"sent on with a provider token that was replaced while it was good", true}
	outcomeRejectedConfigLogout = outcome{"good user logged out by a config that Caddy then rejected", true}
	outcomeCodeUsedTwice        = outcome{"code used twice", true}
	outcomeWronglyLoggedOut     = outcome{"good user logged out", true}
	outcomeUnexplained503       = outcome{"503 without a fault", true}

	loginOutcomes = []outcome{
		outcomeServed, outcomeRefused, outcomeNonAdminRefused, outcomeServedAfterEnd, outcomeReplacedAfterRefusal, outcomeUnavailableInFault, outcomeRejectedConfigUnavailable, outcomeInFlightAtKill, outcomeLoggedOutByKill, outcomeDroppedInReload,
		outcomeWronglyAdmitted, outcomeWrongIdentity, outcomeWrongScope, outcomeCodeUsedTwice, outcomeReplacedEarly, outcomeWronglyLoggedOut, outcomeRejectedConfigLogout, outcomeUnexplained503, outcomeWrongStatus, outcomeLost,
	}
	allSteps = []step{stepSignIn, stepRedeemCode, stepRefresh, stepCall, stepRevoke}
)

type fault struct {
	name string
	timeSpan
}

// loginTimeline says when things were done to the cluster. Instances go by address.
type loginTimeline struct {
	reloads        map[string][]timeSpan
	faults         []fault
	killedInstance string
	kill           timeSpan

	rejectedReloads         int
	startedInRejectedConfig bool // mcp_login was seen to start in a config that Caddy then rejected
	provider                providerReport
}

// loginChecker knows what a verdict on one attempt needs of the others.
type loginChecker struct {
	loginTimeline
	tokenGrants     map[string][]*attempt // by user, those that got tokens, in the order of their ends
	firstRedemption map[*login]*attempt   // the first that did so with its code
	inFlightAtKill  map[string]bool       // users with a request on the killed instance
}

func newLoginChecker(h loginTimeline, attempts []*attempt) *loginChecker {
	j := &loginChecker{h, map[string][]*attempt{}, map[*login]*attempt{}, map[string]bool{}}
	for _, a := range attempts {
		if a.succeeded() && (a.step == stepRedeemCode || a.step == stepRefresh) {
			j.tokenGrants[a.login.user] = append(j.tokenGrants[a.login.user], a)
		}
		if a.succeeded() && a.step == stepRedeemCode {
			j.firstRedemption[a.login] = cmp.Or(j.firstRedemption[a.login], a)
		}
		if j.wasInterruptedByKill(a) && a.reachedInstance {
			j.inFlightAtKill[a.login.user] = true
		}
	}
	return j
}

func (j *loginChecker) wasInterruptedByKill(a *attempt) bool {
	return a.failedInstance != "" && a.failedInstance == j.killedInstance && j.kill.overlaps(a.timeSpan)
}

// firstGrantAfter returns the first attempt that began after a fault and got the user tokens, or nil.
func (j *loginChecker) firstGrantAfter(user string, f fault) *attempt {
	if i := slices.IndexFunc(j.tokenGrants[user], func(a *attempt) bool { return a.from.After(f.to) }); i >= 0 {
		return j.tokenGrants[user][i]
	}
	return nil
}

// explainingFault returns the last fault that the user had not got over when an attempt began, or nil.
func (j *loginChecker) explainingFault(a *attempt) *fault {
	for i, f := range slices.Backward(j.faults) {
		if back := j.firstGrantAfter(a.login.user, f); !a.to.Before(f.from) && (back == nil || a.from.Before(back.to)) {
			return &j.faults[i]
		}
		if j.metRefusalAfterStorageFault(a, f) {
			return &j.faults[i]
		}
	}
	return nil
}

// metRefusalAfterStorageFault reports whether an attempt met the provider's refusal just after a fault of storage. Another
// instance may then hold a sign-in that explains the refusal, so 503 is the documented answer.
func (j *loginChecker) metRefusalAfterStorageFault(a *attempt, f fault) bool {
	if f.name != storageOutage && f.name != fullDisk {
		return false
	}
	doubt := timeSpan{f.from, f.to.Add(storageRecoveryWindow + settleTime)}
	if !a.login.mayEndAt.IsZero() && a.to.After(a.login.mayEndAt) && a.overlaps(doubt) {
		return true // The provider may have ended this login.
	}
	return slices.ContainsFunc(j.provider.spuriousRefusals, func(s spuriousRefusal) bool {
		moment := timeSpan{s.at, s.at}
		return s.user == a.login.user && a.overlaps(moment) && doubt.overlaps(moment)
	})
}

// isNonAdminRefusal reports whether the admin block refused a user who does not meet its scope's condition.
func (a *attempt) isNonAdminRefusal() bool {
	return a.toAdminBlock && !a.login.inAdminGroup && a.status == http.StatusForbidden
}

// hasWrongScope reports whether an attempt got a scope that the consent page lacked, or whose condition the user fails.
func (a *attempt) hasWrongScope() bool {
	return slices.ContainsFunc(a.scopes, func(scope string) bool {
		return !slices.Contains(a.login.consentedScopes, scope) || scope == adminScope && !a.login.inAdminGroup
	})
}

func (j *loginChecker) classify(a *attempt) outcome {
	l := a.login
	worked, ended := a.reachedUpstream || a.succeeded(), !l.endedAt.IsZero() && a.from.After(l.endedAt)
	switch {
	// What got through comes first, since no event excuses it.
	case worked && l.unauthorized, worked && ended && (a.step != stepCall || a.from.Sub(l.endedAt) > maxRevocationDelay):
		return outcomeWronglyAdmitted
	case worked && a.toAdminBlock && !l.inAdminGroup:
		return outcomeWronglyAdmitted
	case a.hadWrongIdentity:
		return outcomeWrongIdentity
	case a.hasWrongScope():
		return outcomeWrongScope
	case a.providerToken == replacedWhileValid:
		return outcomeReplacedEarly
	case a.succeeded() && a.step == stepRedeemCode && j.firstRedemption[l] != a:
		return outcomeCodeUsedTwice
	case j.wasInterruptedByKill(a):
		return outcomeInFlightAtKill
	case a.failedInstance != "" && !a.reachedInstance && !a.reachedUpstream && slices.ContainsFunc(j.reloads[a.failedInstance], a.overlaps):
		return outcomeDroppedInReload
	case a.failedInstance != "" || a.status == 0, a.succeeded() && a.step == stepCall && !a.reachedUpstream:
		return outcomeLost
	case a.succeeded() && ended:
		return outcomeServedAfterEnd
	case a.succeeded() && a.providerToken == replacedAfterRefusal:
		return outcomeReplacedAfterRefusal
	case a.succeeded():
		return outcomeServed
	case a.isNonAdminRefusal():
		return outcomeNonAdminRefused
	case a.denied && (l.unauthorized || !l.mayEndAt.IsZero() && a.to.After(l.mayEndAt)):
		return outcomeRefused
	case a.denied && a.config == rejectedConfig:
		return outcomeRejectedConfigLogout
	case a.denied && j.inFlightAtKill[l.user] && !l.mustSurviveKill && l.startedAt.Before(j.kill.to) && a.to.After(j.kill.from):
		return outcomeLoggedOutByKill
	case a.denied:
		return outcomeWronglyLoggedOut
	case a.status == http.StatusServiceUnavailable && a.config == rejectedConfig:
		return outcomeRejectedConfigUnavailable
	case a.status == http.StatusServiceUnavailable && j.explainingFault(a) != nil:
		return outcomeUnavailableInFault
	case a.status == http.StatusServiceUnavailable:
		return outcomeUnexplained503
	case a.step == stepSignIn && j.kill.overlaps(a.timeSpan):
		return outcomeInFlightAtKill // the balancer sends a GET again, and the provider's code in it may be spent
	}
	return outcomeWrongStatus
}

// faultImpact is what a fault cost.
type faultImpact struct {
	fault
	unavailable   int
	recoveryTimes map[string]time.Duration // by user, from the fault's end to the end of the last 503
}

// loginSummary counts the verdicts on a storm's attempts.
type loginSummary struct {
	outcomes           map[outcome]map[step]int
	impacts            []*faultImpact
	signingKeyIDs      map[string]bool
	loggedOutByKill    map[string]bool // users
	longestUseAfterEnd time.Duration   // the longest
	coverage           *coverage
	violations         []string
}

// summarize judges all attempts. Each thing that the storm is to show must have been tried, or it showed nothing.
func (jn *attemptLog) summarize(h loginTimeline) loginSummary {
	jn.mu.Lock()
	defer jn.mu.Unlock()
	t := loginSummary{outcomes: map[outcome]map[step]int{}, signingKeyIDs: map[string]bool{}, loggedOutByKill: map[string]bool{}, coverage: newCoverage()}
	for _, o := range loginOutcomes {
		t.outcomes[o] = map[step]int{}
	}
	tolls := map[string]*faultImpact{}
	for _, f := range h.faults {
		tolls[f.name] = &faultImpact{fault: f, recoveryTimes: map[string]time.Duration{}}
		t.impacts = append(t.impacts, tolls[f.name])
	}
	j, first, sawStop := newLoginChecker(h, jn.attempts), map[outcome]*attempt{}, false
	for _, a := range jn.attempts {
		o, l := j.classify(a), a.login
		t.outcomes[o][a.step]++
		first[o] = cmp.Or(first[o], a)
		t.coverage.add(a, o)
		switch {
		case o == outcomeServed && (a.step == stepRedeemCode || a.step == stepRefresh):
			t.signingKeyIDs[a.detail] = true
		case o == outcomeRefused && a.step == stepCall && !l.endedAt.IsZero() && a.from.Sub(l.endedAt) > maxRevocationDelay:
			sawStop = true
		case o == outcomeServedAfterEnd:
			t.longestUseAfterEnd = max(t.longestUseAfterEnd, a.from.Sub(l.endedAt))
		case o == outcomeLoggedOutByKill:
			t.loggedOutByKill[l.user] = true
		case o == outcomeUnavailableInFault:
			cost := tolls[j.explainingFault(a).name]
			cost.unavailable++
			cost.recoveryTimes[l.user] = max(cost.recoveryTimes[l.user], a.to.Sub(cost.to))
		}
	}

	violationIf := func(happened bool, format string, args ...any) {
		if happened {
			t.violations = append(t.violations, fmt.Sprintf(format, args...))
		}
	}
	for _, o := range loginOutcomes {
		if a := first[o]; a != nil {
			violationIf(o.isViolation, "%s: %v; the first was a %s of %s from %s to %s, status %d %s (met a handler: %t)",
				o.name, t.outcomes[o], a.step, a.login.user, a.from.Format("15:04:05.000"), a.to.Format("15:04:05.000"), a.status, a.detail, a.reachedInstance)
		}
	}
	for _, s := range allSteps {
		violationIf(t.outcomes[outcomeServed][s] == 0, "no %s was served", s)
		violationIf(t.outcomes[outcomeRefused][s] == 0 && s != stepRevoke, "no %s was refused", s)
	}
	for _, cost := range t.impacts {
		violationIf(cost.unavailable == 0 && cost.name != instanceKill, "no request met the %s", cost.name)
	}
	violationIf(len(j.inFlightAtKill) == 0, "no request was in flight on the killed instance")
	violationIf(len(t.signingKeyIDs) < 2, "the signing key never changed")
	violationIf(!sawStop, "no ended login was refused after %s", maxRevocationDelay)
	violationIf(jn.unknownAtUpstream > 0, "%d requests reached the upstream without a mark", jn.unknownAtUpstream)
	t.violations = append(t.violations, t.coverage.violations(j)...)
	return t
}

func (t loginSummary) print() {
	for _, s := range allSteps {
		fmt.Printf("%11s", s)
	}
	fmt.Println()
	for _, o := range loginOutcomes {
		for _, s := range allSteps {
			fmt.Printf("%11d", t.outcomes[o][s])
		}
		fmt.Println(" ", o.name)
	}
	for _, cost := range t.impacts {
		fmt.Printf("The %s, %.1f s from %s: %d answers of 503. The last ones, after its end:", cost.name, cost.to.Sub(cost.from).Seconds(), cost.from.Format("15:04:05.000"), cost.unavailable)
		users := slices.SortedFunc(maps.Keys(cost.recoveryTimes), func(a, b string) int { return cmp.Compare(cost.recoveryTimes[b], cost.recoveryTimes[a]) })
		for _, user := range users[:min(len(users), 4)] {
			fmt.Printf(" %s %.1f s;", user, cost.recoveryTimes[user].Seconds())
		}
		fmt.Println()
	}
	fmt.Printf("Logged out by the kill: %s. An ended login worked for %.1f s at most.\n", slices.Sorted(maps.Keys(t.loggedOutByKill)), t.longestUseAfterEnd.Seconds())
	t.coverage.print()
}
