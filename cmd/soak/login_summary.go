package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"
)

// faultImpact is the effect that one fault had on the users.
type faultImpact struct {
	fault
	// unavailable counts the 503 responses that the fault explains.
	unavailable int
	// recoveryTimes holds, by user, the time from the fault's end to the end of the user's last 503.
	recoveryTimes map[string]time.Duration
}

// loginSummary is the result of classifying the attempts of the login load phase.
type loginSummary struct {
	// outcomes counts the attempts by outcome and step.
	outcomes map[outcome]map[step]int
	// impacts has an entry for each fault, in the order of time.
	impacts []*faultImpact
	// signingKeyIDs is the set of keys that signed the access tokens.
	signingKeyIDs map[string]bool
	// loggedOutByKill is the set of users whose login ended because of the kill.
	loggedOutByKill map[string]bool
	// longestUseAfterEnd is the longest time after the end of a login at which a call was served.
	longestUseAfterEnd time.Duration
	// sawRefusalAfterDelay is true if a call was refused later than maxRevocationDelay after the end
	// of its login, which shows that the run tested that limit.
	sawRefusalAfterDelay bool
	coverage             *coverage
	violations           violationList
}

// newLoginSummary returns a summary with zero counts for every outcome and for each of the faults.
func newLoginSummary(faults []fault) *loginSummary {
	s := &loginSummary{
		outcomes:        map[outcome]map[step]int{},
		signingKeyIDs:   map[string]bool{},
		loggedOutByKill: map[string]bool{},
		coverage:        newCoverage(),
	}
	for _, o := range loginOutcomes {
		s.outcomes[o] = map[step]int{}
	}
	for _, f := range faults {
		s.impacts = append(s.impacts, &faultImpact{fault: f, recoveryTimes: map[string]time.Duration{}})
	}
	return s
}

// summarize classifies all attempts against the history of faults, and returns the counts and the
// violations. It is also a violation if the run never exercised something that it is meant to test,
// or if a request reached the upstream without a known ID.
func (l *attemptLog) summarize(history loginTimeline) *loginSummary {
	l.mu.Lock()
	defer l.mu.Unlock()

	checker := newLoginChecker(history, l.attempts)
	s := newLoginSummary(history.faults)
	firstWith := map[outcome]*attempt{}
	for _, a := range l.attempts {
		result := checker.classify(a)
		s.add(checker, a, result)
		if firstWith[result] == nil {
			firstWith[result] = a
		}
	}

	for _, o := range loginOutcomes {
		if first := firstWith[o]; first != nil && o.isViolation {
			s.violations.add("%s: %v; the first was a %s of %s from %s to %s, status %d %s (reached a handler: %t)",
				o.name, s.outcomes[o], first.step, first.login.user, first.from.Format(clockFormat), first.to.Format(clockFormat),
				first.status, first.detail, first.reachedInstance)
		}
	}
	s.addUntestedViolations(checker)
	s.violations.addIf(l.unknownAtUpstream > 0, "%d requests reached the upstream without a known ID", l.unknownAtUpstream)
	s.violations = append(s.violations, s.coverage.violations(checker)...)
	return s
}

// add counts one attempt, which the checker has classified as result.
func (s *loginSummary) add(checker *loginChecker, a *attempt, result outcome) {
	s.outcomes[result][a.step]++
	s.coverage.add(a, result)

	user := a.login.user
	switch {
	case result == outcomeServed && a.isTokenRequest():
		s.signingKeyIDs[a.detail] = true
	case result == outcomeRefused && a.step == stepCall && a.beganAfterLoginEnded(maxRevocationDelay):
		s.sawRefusalAfterDelay = true
	case result == outcomeServedAfterEnd:
		s.longestUseAfterEnd = max(s.longestUseAfterEnd, a.from.Sub(a.login.endedAt))
	case result == outcomeLoggedOutByKill:
		s.loggedOutByKill[user] = true
	case result == outcomeUnavailableInFault:
		impact := s.impactOf(checker.explainingFault(a))
		impact.unavailable++
		impact.recoveryTimes[user] = max(impact.recoveryTimes[user], a.to.Sub(impact.to))
	}
}

// impactOf returns the entry of a fault that was passed to newLoginSummary.
func (s *loginSummary) impactOf(f *fault) *faultImpact {
	i := slices.IndexFunc(s.impacts, func(impact *faultImpact) bool { return impact.name == f.name })
	return s.impacts[i]
}

// addUntestedViolations adds a violation for each step, fault or limit that no attempt exercised.
func (s *loginSummary) addUntestedViolations(checker *loginChecker) {
	for _, clientStep := range allSteps {
		s.violations.addIf(s.outcomes[outcomeServed][clientStep] == 0, "no %s was served", clientStep)
		if clientStep != stepRevoke {
			s.violations.addIf(s.outcomes[outcomeRefused][clientStep] == 0, "no %s was refused", clientStep)
		}
	}
	for _, impact := range s.impacts {
		if impact.name != instanceKill {
			s.violations.addIf(impact.unavailable == 0, "no request got 503 in the %s", impact.name)
		}
	}
	s.violations.addIf(len(checker.inFlightAtKill) == 0, "no request was in flight on the killed instance")
	s.violations.addIf(len(s.signingKeyIDs) < 2, "the signing key never changed")
	s.violations.addIf(!s.sawRefusalAfterDelay, "no ended login was refused after %s", maxRevocationDelay)
}

// print prints a table of the attempts by outcome and step, then each fault's impact, and then the
// coverage counts.
func (s *loginSummary) print() {
	for _, clientStep := range allSteps {
		fmt.Printf("%11s", clientStep)
	}
	fmt.Println()
	for _, o := range loginOutcomes {
		for _, clientStep := range allSteps {
			fmt.Printf("%11d", s.outcomes[o][clientStep])
		}
		fmt.Println(" ", o.name)
	}

	for _, impact := range s.impacts {
		impact.print()
	}
	fmt.Printf("Logged out by the kill: %s. An ended login worked for %.1f s at most.\n",
		slices.Sorted(maps.Keys(s.loggedOutByKill)), s.longestUseAfterEnd.Seconds())
	s.coverage.print()
}

// print prints one line with the fault's number of 503 responses, and the users who were slowest
// to recover.
func (f *faultImpact) print() {
	const maxUsers = 4
	fmt.Printf("The %s, %.1f s from %s: %d responses of 503. Time from its end to the last 503 of the slowest users:",
		f.name, f.to.Sub(f.from).Seconds(), f.from.Format(clockFormat), f.unavailable)
	slowestFirst := slices.SortedFunc(maps.Keys(f.recoveryTimes), func(a, b string) int {
		return cmp.Compare(f.recoveryTimes[b], f.recoveryTimes[a])
	})
	for _, user := range slowestFirst[:min(len(slowestFirst), maxUsers)] {
		fmt.Printf(" %s %.1f s;", user, f.recoveryTimes[user].Seconds())
	}
	fmt.Println()
}
