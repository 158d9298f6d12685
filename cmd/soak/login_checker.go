package main

import (
	"net/http"
	"slices"
	"time"
)

const (
	// maxRevocationDelay is how long, according to the docs, an ended login's access tokens may keep
	// working. It is not read from the plugin, so that the soak notices if the delay gets longer.
	maxRevocationDelay = 30 * time.Second

	// storageRecoveryWindow is how long after a storage failure mcp_login responds with 503, instead
	// of ending the login, when the provider refuses a user.
	storageRecoveryWindow = 10 * time.Second
)

// These outcomes of the part "login" are correct, or are explained by an injected fault.
var (
	outcomeServedAfterEnd            = outcome{name: "served within 30 s of its login's end"}
	outcomeUnavailableInFault        = outcome{name: "503 during a fault, or after it until the user next got tokens"}
	outcomeLoggedOutByKill           = outcome{name: "logged out, with a request in flight on the killed instance"}
	outcomeNonAdminRefused           = outcome{name: "403 at the admin block, for a user outside the group"}
	outcomeReplacedAfterRefusal      = outcome{name: "sent on with a provider token that was replaced after userinfo had refused it"}
	outcomeRejectedConfigUnavailable = outcome{name: "503 from a config that Caddy then rejected"}
)

// These outcomes of the part "login" fail the run.
var (
	outcomeWrongScope           = outcome{name: "a scope that the user may not have, or did not allow", isViolation: true}
	outcomeReplacedEarly        = outcome{name: "sent on with a provider token that was replaced while it was good", isViolation: true}
	outcomeRejectedConfigLogout = outcome{name: "good user logged out by a config that Caddy then rejected", isViolation: true}
	outcomeCodeUsedTwice        = outcome{name: "code used twice", isViolation: true}
	outcomeWronglyLoggedOut     = outcome{name: "good user logged out", isViolation: true}
	outcomeUnexplained503       = outcome{name: "503 without a fault", isViolation: true}
)

// loginOutcomes lists the outcomes of loginChecker.classify, in the order in which they are printed.
var loginOutcomes = []outcome{
	outcomeServed,
	outcomeRefused,
	outcomeNonAdminRefused,
	outcomeServedAfterEnd,
	outcomeReplacedAfterRefusal,
	outcomeUnavailableInFault,
	outcomeRejectedConfigUnavailable,
	outcomeInFlightAtKill,
	outcomeLoggedOutByKill,
	outcomeDroppedInReload,

	outcomeWronglyAdmitted,
	outcomeWrongIdentity,
	outcomeWrongScope,
	outcomeCodeUsedTwice,
	outcomeReplacedEarly,
	outcomeWronglyLoggedOut,
	outcomeRejectedConfigLogout,
	outcomeUnexplained503,
	outcomeWrongStatus,
	outcomeLost,
}

// fault is an injected fault that can explain a 503, and the time for which it lasted.
type fault struct {
	name string
	timeSpan
}

// loginTimeline records which faults were injected into a loginCluster, and when.
type loginTimeline struct {
	// reloads holds, by instance address, the spans in which a reload could drop requests.
	reloads map[string][]timeSpan
	// faults is in the order of time, and includes the kill.
	faults []fault
	// killedInstance is the address of the instance that was killed.
	killedInstance string
	// kill is the span in which the kill could interrupt requests.
	kill timeSpan

	rejectedReloads int
	// startedInRejectedConfig is true if mcp_login was seen to start in a config that Caddy rejected.
	startedInRejectedConfig bool
	provider                providerReport
}

// loginChecker classifies attempts. An attempt's outcome depends on the faults and on the user's
// other attempts, so the checker holds the timeline and an index of all attempts.
type loginChecker struct {
	loginTimeline
	// tokenGrants holds, by user, the attempts that got tokens, in the order in which they finished.
	tokenGrants map[string][]*attempt
	// firstRedemption holds, by login, the first attempt that got tokens for the authorization code.
	firstRedemption map[*login]*attempt
	// inFlightAtKill is the set of users who had a request inside the instance when it was killed.
	inFlightAtKill map[string]bool
}

// newLoginChecker returns a checker for attempts, which must be in the order in which they finished.
func newLoginChecker(history loginTimeline, attempts []*attempt) *loginChecker {
	c := &loginChecker{
		loginTimeline:   history,
		tokenGrants:     map[string][]*attempt{},
		firstRedemption: map[*login]*attempt{},
		inFlightAtKill:  map[string]bool{},
	}
	for _, a := range attempts {
		user := a.login.user
		if a.succeeded() && a.isTokenRequest() {
			c.tokenGrants[user] = append(c.tokenGrants[user], a)
		}
		if a.succeeded() && a.step == stepRedeemCode && c.firstRedemption[a.login] == nil {
			c.firstRedemption[a.login] = a
		}
		if c.wasInterruptedByKill(a) && a.reachedInstance {
			c.inFlightAtKill[user] = true
		}
	}
	return c
}

// classify returns the outcome of a finished attempt. A failure is a violation unless the state of
// the login or an injected fault explains it. A sign-in that overlaps the kill is excused for any
// status other than 403 and 503, even if the killed instance is not known to have served it. No
// fault excuses an attempt that was wrongly admitted, or had the wrong identity or scope.
func (c *loginChecker) classify(a *attempt) outcome {
	switch {
	// What got through is checked first, because no fault excuses it.
	case (a.reachedUpstream || a.succeeded()) && a.mustBeRefused():
		return outcomeWronglyAdmitted
	case a.hadWrongIdentity:
		return outcomeWrongIdentity
	case a.hasWrongScope():
		return outcomeWrongScope
	case a.providerToken == replacedWhileValid:
		return outcomeReplacedEarly
	case a.succeeded() && a.step == stepRedeemCode && c.firstRedemption[a.login] != a:
		return outcomeCodeUsedTwice

	case c.wasInterruptedByKill(a):
		return outcomeInFlightAtKill
	case c.wasDroppedInReload(a):
		return outcomeDroppedInReload
	case a.failedInstance != "" || a.status == 0:
		return outcomeLost

	case a.succeeded():
		return classifySuccess(a)
	case a.isNonAdminRefusal():
		return outcomeNonAdminRefused
	case a.denied:
		return c.classifyDenial(a)
	case a.status == http.StatusServiceUnavailable:
		return c.classifyUnavailable(a)
	case a.step == stepSignIn && a.overlaps(c.kill):
		// The load balancer retries a GET on the other instance, but the killed instance may
		// already have used the provider's authorization code in that request.
		return outcomeInFlightAtKill
	}
	return outcomeWrongStatus
}

// classifySuccess returns the outcome of an attempt that got 200 and was allowed to succeed. It is
// a violation only for a call that the upstream never saw.
func classifySuccess(a *attempt) outcome {
	switch {
	case a.step == stepCall && !a.reachedUpstream:
		return outcomeLost
	case a.beganAfterLoginEnded(0):
		return outcomeServedAfterEnd
	case a.providerToken == replacedAfterRefusal:
		return outcomeReplacedAfterRefusal
	}
	return outcomeServed
}

// classifyDenial returns the outcome of an attempt whose response makes the client give up its
// login. That is a violation unless the login is unauthorized, the soak had begun to end it, or the
// kill explains it. The kill does not excuse a response from a config that Caddy then rejected.
func (c *loginChecker) classifyDenial(a *attempt) outcome {
	switch {
	case a.login.unauthorized || a.loginMayHaveEnded():
		return outcomeRefused
	case a.config == rejectedConfig:
		return outcomeRejectedConfigLogout
	case c.killExplainsLogout(a):
		return outcomeLoggedOutByKill
	}
	return outcomeWronglyLoggedOut
}

// classifyUnavailable returns the outcome of an attempt that got 503. That is a violation unless
// the response came from a config that Caddy then rejected, or a fault explains it.
func (c *loginChecker) classifyUnavailable(a *attempt) outcome {
	switch {
	case a.config == rejectedConfig:
		return outcomeRejectedConfigUnavailable
	case c.explainingFault(a) != nil:
		return outcomeUnavailableInFault
	}
	return outcomeUnexplained503
}

// wasInterruptedByKill reports whether the killed instance failed to respond to the attempt at the
// time of the kill.
func (c *loginChecker) wasInterruptedByKill(a *attempt) bool {
	return a.failedInstance != "" && a.failedInstance == c.killedInstance && a.overlaps(c.kill)
}

// wasDroppedInReload reports whether an instance failed to respond to the attempt during one of its
// own reloads, before any handler saw the request.
func (c *loginChecker) wasDroppedInReload(a *attempt) bool {
	reachedHandler := a.reachedInstance || a.reachedUpstream
	return a.failedInstance != "" && !reachedHandler && a.overlapsAny(c.reloads[a.failedInstance])
}

// killExplainsLogout reports whether the kill may have ended the attempt's login. That can happen
// if the user had a request inside the killed instance, because a rotated refresh token from the
// provider is lost with an instance that has not stored it yet. It is never true for a login that
// is marked mustSurviveKill, or that started after the kill.
func (c *loginChecker) killExplainsLogout(a *attempt) bool {
	loginExistedAtKill := a.login.startedAt.Before(c.kill.to)
	finishedAfterKill := a.to.After(c.kill.from)
	return c.inFlightAtKill[a.login.user] && !a.login.mustSurviveKill && loginExistedAtKill && finishedAfterKill
}

// firstGrantAfter returns the first attempt that began after the fault ended and got the user
// tokens, or nil if there is none. That attempt shows that the user has recovered from the fault.
func (c *loginChecker) firstGrantAfter(user string, f fault) *attempt {
	for _, grant := range c.tokenGrants[user] {
		if grant.from.After(f.to) {
			return grant
		}
	}
	return nil
}

// explainingFault returns the latest fault that can explain a 503 for the attempt, or nil. A fault
// explains a user's 503s from its start until the user has got tokens in an attempt that began
// after its end. A fault of storage also explains a 503 if the provider may have refused the user
// during that fault or shortly after it.
func (c *loginChecker) explainingFault(a *attempt) *fault {
	for i, f := range slices.Backward(c.faults) {
		faultHadBegun := !a.to.Before(f.from)
		recovery := c.firstGrantAfter(a.login.user, f)
		userHadRecovered := recovery != nil && !a.from.Before(recovery.to)
		if (faultHadBegun && !userHadRecovered) || c.metRefusalAfterStorageFault(a, f) {
			return &c.faults[i]
		}
	}
	return nil
}

// metRefusalAfterStorageFault reports whether f is a fault of storage, and the provider may have
// refused the attempt's user during f or in the storageRecoveryWindow after it. Another instance
// may then have a newer credential that it has not stored yet, so 503 is the documented response.
// The provider counts as having refused the user if it injected a spurious refusal during the
// attempt, or if the soak had begun to end the login by any method.
func (c *loginChecker) metRefusalAfterStorageFault(a *attempt, f fault) bool {
	if f.name != storageOutage && f.name != fullDisk {
		return false
	}
	window := timeSpan{from: f.from, to: f.to.Add(storageRecoveryWindow + settleTime)}
	if a.loginMayHaveEnded() && a.overlaps(window) {
		return true // The provider may be what ended this login.
	}
	return slices.ContainsFunc(c.provider.spuriousRefusals, func(refusal spuriousRefusal) bool {
		moment := timeSpan{from: refusal.at, to: refusal.at}
		return refusal.user == a.login.user && a.overlaps(moment) && window.overlaps(moment)
	})
}
