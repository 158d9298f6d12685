package main

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"
)

// stopsWithin is what the docs promise of an ended login's access tokens. It is not read from the plugin.
const stopsWithin = 30 * time.Second

// storageDoubt is how long after a failure of storage the provider's refusal of a user gives 503.
const storageDoubt = 10 * time.Second

var (
	lingered            = outcome{name: "served within 30 s of its login's end"}
	unavailable         = outcome{name: "503 in a fault, or before its user's first token after it"}
	diedWith            = outcome{name: "logged out, with a request in flight on the killed instance"}
	withheld            = outcome{name: "403 at the admin block, for a user outside the group"}
	replacedAfterStray  = outcome{name: "sent on with a provider token that was replaced after userinfo had refused it"}
	rejectedUnavailable = outcome{name: "503 from a config that Caddy then rejected"}

	wrongScope     = outcome{"a scope that the user may not have, or did not allow", true}
	replacedEarly  = outcome{"sent on with a provider token that was replaced while it was good", true}
	rejectedLogout = outcome{"good user logged out by a config that Caddy then rejected", true}
	codeTwice      = outcome{"code used twice", true}
	loggedOut      = outcome{"good user logged out", true}
	needless       = outcome{"503 without a fault", true}

	loginOutcomes = []outcome{
		served, refused, withheld, lingered, replacedAfterStray, unavailable, rejectedUnavailable, killed, diedWith, dropped,
		letIn, wrongIdentity, wrongScope, codeTwice, replacedEarly, loggedOut, rejectedLogout, needless, wrongStatus, lost,
	}
	steps = []step{signingIn, redeeming, refreshing, calling, revoking}
)

type fault struct {
	name string
	span
}

// loginHistory says when things were done to the cluster. Instances go by address.
type loginHistory struct {
	reloads map[string][]span
	faults  []fault
	killed  string
	kill    span

	rejectedReloads int
	rejectedStarted bool // mcp_login was seen to start in a config that Caddy then rejected
	provider        providerReport
}

// loginJudge knows what a verdict on one attempt needs of the others.
type loginJudge struct {
	loginHistory
	granted  map[string][]*attempt // by user, those that got tokens, in the order of their ends
	redeemed map[*login]*attempt   // the first that did so with its code
	inFlight map[string]bool       // users with a request on the killed instance
}

func newLoginJudge(h loginHistory, attempts []*attempt) *loginJudge {
	j := &loginJudge{h, map[string][]*attempt{}, map[*login]*attempt{}, map[string]bool{}}
	for _, a := range attempts {
		if a.succeeded() && (a.step == redeeming || a.step == refreshing) {
			j.granted[a.login.user] = append(j.granted[a.login.user], a)
		}
		if a.succeeded() && a.step == redeeming {
			j.redeemed[a.login] = cmp.Or(j.redeemed[a.login], a)
		}
		if j.cutShort(a) && a.entered {
			j.inFlight[a.login.user] = true
		}
	}
	return j
}

func (j *loginJudge) cutShort(a *attempt) bool {
	return a.silent != "" && a.silent == j.killed && j.kill.overlaps(a.span)
}

// recovery returns the first attempt that began after a fault and got the user tokens, or nil.
func (j *loginJudge) recovery(user string, f fault) *attempt {
	if i := slices.IndexFunc(j.granted[user], func(a *attempt) bool { return a.from.After(f.to) }); i >= 0 {
		return j.granted[user][i]
	}
	return nil
}

// cause returns the last fault that the user had not got over when an attempt began, or nil.
func (j *loginJudge) cause(a *attempt) *fault {
	for i, f := range slices.Backward(j.faults) {
		if back := j.recovery(a.login.user, f); !a.to.Before(f.from) && (back == nil || a.from.Before(back.to)) {
			return &j.faults[i]
		}
		if j.metRefusalAfter(a, f) {
			return &j.faults[i]
		}
	}
	return nil
}

// metRefusalAfter reports whether an attempt met the provider's refusal just after a fault of storage. Another
// instance may then hold a sign-in that explains the refusal, so 503 is the documented answer.
func (j *loginJudge) metRefusalAfter(a *attempt, f fault) bool {
	if f.name != storageOutage && f.name != fullDisk {
		return false
	}
	doubt := span{f.from, f.to.Add(storageDoubt + aftermath)}
	if !a.login.ending.IsZero() && a.to.After(a.login.ending) && a.overlaps(doubt) {
		return true // The provider may have ended this login.
	}
	return slices.ContainsFunc(j.provider.strays, func(s stray) bool {
		moment := span{s.at, s.at}
		return s.user == a.login.user && a.overlaps(moment) && doubt.overlaps(moment)
	})
}

// keptFromAdminBlock reports whether the admin block refused a user who does not meet its scope's condition.
func (a *attempt) keptFromAdminBlock() bool {
	return a.toAdminBlock && !a.login.inAdminGroup && a.status == http.StatusForbidden
}

// hasWrongScope reports whether an attempt got a scope that the consent page lacked, or whose condition the user fails.
func (a *attempt) hasWrongScope() bool {
	return slices.ContainsFunc(a.scopes, func(scope string) bool {
		return !slices.Contains(a.login.consented, scope) || scope == adminScope && !a.login.inAdminGroup
	})
}

func (j *loginJudge) judge(a *attempt) outcome {
	l := a.login
	worked, ended := a.arrived || a.succeeded(), !l.ended.IsZero() && a.from.After(l.ended)
	switch {
	// What got through comes first, since no event excuses it.
	case worked && l.bad, worked && ended && (a.step != calling || a.from.Sub(l.ended) > stopsWithin):
		return letIn
	case worked && a.toAdminBlock && !l.inAdminGroup:
		return letIn
	case a.misidentified:
		return wrongIdentity
	case a.hasWrongScope():
		return wrongScope
	case a.providerToken == killedWhileGood:
		return replacedEarly
	case a.succeeded() && a.step == redeeming && j.redeemed[l] != a:
		return codeTwice
	case j.cutShort(a):
		return killed
	case a.silent != "" && !a.entered && !a.arrived && slices.ContainsFunc(j.reloads[a.silent], a.overlaps):
		return dropped
	case a.silent != "" || a.status == 0, a.succeeded() && a.step == calling && !a.arrived:
		return lost
	case a.succeeded() && ended:
		return lingered
	case a.succeeded() && a.providerToken == killedAfterRefusal:
		return replacedAfterStray
	case a.succeeded():
		return served
	case a.keptFromAdminBlock():
		return withheld
	case a.denied && (l.bad || !l.ending.IsZero() && a.to.After(l.ending)):
		return refused
	case a.denied && a.config == rejectedConfig:
		return rejectedLogout
	case a.denied && j.inFlight[l.user] && !l.mustSurvive && l.began.Before(j.kill.to) && a.to.After(j.kill.from):
		return diedWith
	case a.denied:
		return loggedOut
	case a.status == http.StatusServiceUnavailable && a.config == rejectedConfig:
		return rejectedUnavailable
	case a.status == http.StatusServiceUnavailable && j.cause(a) != nil:
		return unavailable
	case a.status == http.StatusServiceUnavailable:
		return needless
	case a.step == signingIn && j.kill.overlaps(a.span):
		return killed // the balancer sends a GET again, and the provider's code in it may be spent
	}
	return wrongStatus
}

// toll is what a fault cost.
type toll struct {
	fault
	unavailable int
	waits       map[string]time.Duration // by user, from the fault's end to the end of the last 503
}

// loginTally counts the verdicts on a storm's attempts.
type loginTally struct {
	outcomes map[outcome]map[step]int
	tolls    []*toll
	keys     map[string]bool
	died     map[string]bool // users
	lingered time.Duration   // the longest
	coverage *coverage
	breaches []string
}

// tally judges all attempts. Each thing that the storm is to show must have been tried, or it showed nothing.
func (jn *journal) tally(h loginHistory) loginTally {
	jn.mu.Lock()
	defer jn.mu.Unlock()
	t := loginTally{outcomes: map[outcome]map[step]int{}, keys: map[string]bool{}, died: map[string]bool{}, coverage: newCoverage()}
	for _, o := range loginOutcomes {
		t.outcomes[o] = map[step]int{}
	}
	tolls := map[string]*toll{}
	for _, f := range h.faults {
		tolls[f.name] = &toll{fault: f, waits: map[string]time.Duration{}}
		t.tolls = append(t.tolls, tolls[f.name])
	}
	j, first, sawStop := newLoginJudge(h, jn.attempts), map[outcome]*attempt{}, false
	for _, a := range jn.attempts {
		o, l := j.judge(a), a.login
		t.outcomes[o][a.step]++
		first[o] = cmp.Or(first[o], a)
		t.coverage.add(a, o)
		switch {
		case o == served && (a.step == redeeming || a.step == refreshing):
			t.keys[a.detail] = true
		case o == refused && a.step == calling && !l.ended.IsZero() && a.from.Sub(l.ended) > stopsWithin:
			sawStop = true
		case o == lingered:
			t.lingered = max(t.lingered, a.from.Sub(l.ended))
		case o == diedWith:
			t.died[l.user] = true
		case o == unavailable:
			cost := tolls[j.cause(a).name]
			cost.unavailable++
			cost.waits[l.user] = max(cost.waits[l.user], a.to.Sub(cost.to))
		}
	}

	breachIf := func(happened bool, format string, args ...any) {
		if happened {
			t.breaches = append(t.breaches, fmt.Sprintf(format, args...))
		}
	}
	for _, o := range loginOutcomes {
		if a := first[o]; a != nil {
			breachIf(o.breach, "%s: %v; the first was a %s of %s from %s to %s, status %d %s (met a handler: %t)",
				o.name, t.outcomes[o], a.step, a.login.user, a.from.Format("15:04:05.000"), a.to.Format("15:04:05.000"), a.status, a.detail, a.entered)
		}
	}
	for _, s := range steps {
		breachIf(t.outcomes[served][s] == 0, "no %s was served", s)
		breachIf(t.outcomes[refused][s] == 0 && s != revoking, "no %s was refused", s)
	}
	for _, cost := range t.tolls {
		breachIf(cost.unavailable == 0 && cost.name != instanceKill, "no request met the %s", cost.name)
	}
	breachIf(len(j.inFlight) == 0, "no request was in flight on the killed instance")
	breachIf(len(t.keys) < 2, "the signing key never changed")
	breachIf(!sawStop, "no ended login was refused after %s", stopsWithin)
	breachIf(jn.unmarked > 0, "%d requests reached the upstream without a mark", jn.unmarked)
	t.breaches = append(t.breaches, t.coverage.breaches(j)...)
	return t
}

func (t loginTally) print() {
	for _, s := range steps {
		fmt.Printf("%11s", s)
	}
	fmt.Println()
	for _, o := range loginOutcomes {
		for _, s := range steps {
			fmt.Printf("%11d", t.outcomes[o][s])
		}
		fmt.Println(" ", o.name)
	}
	for _, cost := range t.tolls {
		fmt.Printf("The %s, %.1f s from %s: %d answers of 503. The last ones, after its end:", cost.name, cost.to.Sub(cost.from).Seconds(), cost.from.Format("15:04:05.000"), cost.unavailable)
		users := slices.SortedFunc(maps.Keys(cost.waits), func(a, b string) int { return cmp.Compare(cost.waits[b], cost.waits[a]) })
		for _, user := range users[:min(len(users), 4)] {
			fmt.Printf(" %s %.1f s;", user, cost.waits[user].Seconds())
		}
		fmt.Println()
	}
	fmt.Printf("Logged out by the kill: %s. An ended login worked for %.1f s at most.\n", slices.Sorted(maps.Keys(t.died)), t.lingered.Seconds())
	t.coverage.print()
}
