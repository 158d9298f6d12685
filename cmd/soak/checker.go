package main

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
)

// clockFormat is how the time of a request or a fault is printed.
const clockFormat = "15:04:05.000"

// violationList holds one description for each reason why the run fails.
type violationList []string

func (v *violationList) add(format string, args ...any) {
	*v = append(*v, fmt.Sprintf(format, args...))
}

// addIf adds a violation if violated is true.
func (v *violationList) addIf(violated bool, format string, args ...any) {
	if violated {
		v.add(format, args...)
	}
}

// outcome is the classification of what happened to one request or attempt.
type outcome struct {
	// name is the outcome's label in the printed summary.
	name        string
	isViolation bool
}

// These outcomes are correct, or are explained by an injected fault.
var (
	outcomeServed            = outcome{name: "served"}
	outcomeRefused           = outcome{name: "refused"}
	outcomeIssuerUnavailable = outcome{name: "503 in the outage"}
	outcomeInFlightAtKill    = outcome{name: "in flight on the killed instance"}
	outcomeDroppedInReload   = outcome{name: "dropped by Caddy in a reload, before any handler"}
)

// These outcomes fail the run.
var (
	outcomeWronglyAdmitted = outcome{name: "wrongly let in", isViolation: true}
	outcomeWrongIdentity   = outcome{name: "wrong identity", isViolation: true}
	outcomeWronglyRefused  = outcome{name: "good but refused", isViolation: true}
	outcomeWrongStatus     = outcome{name: "wrong status", isViolation: true}
	// outcomeLost means that no response came although no fault explains that, or that the client
	// got 200 for a call that the upstream never saw.
	outcomeLost = outcome{name: "lost", isViolation: true}
)

// tokenOutcomes lists the outcomes of timeline.classify, in the order in which they are printed.
var tokenOutcomes = []outcome{
	outcomeServed,
	outcomeRefused,
	outcomeIssuerUnavailable,
	outcomeInFlightAtKill,
	outcomeDroppedInReload,
	outcomeWronglyAdmitted,
	outcomeWrongIdentity,
	outcomeWronglyRefused,
	outcomeWrongStatus,
	outcomeLost,
}

// timeline records when faults were injected into a cluster.
type timeline struct {
	// reloads and kills hold, by instance address, the spans in which each could lose requests.
	reloads map[string][]timeSpan
	kills   map[string][]timeSpan
	// outage is the span in which the issuer was down.
	outage timeSpan
}

// classify returns the outcome of a finished request. A failure is a violation unless it overlaps a
// fault that can explain it. A kill explains a missing response from that instance, and so does a
// reload if no handler saw the request. The issuer's outage explains a 503 for a token whose key
// the instance does not have. No fault excuses a request that wrongly reached the upstream, or
// reached it with the wrong identity.
func (t timeline) classify(record *requestRecord) outcome {
	shouldBeServed := record.kind.shouldBeServed()
	instanceFailed := record.failedInstance != ""
	reachedHandler := record.reachedInstance || record.reachedUpstream

	switch {
	// What the upstream saw is checked first, because no fault excuses it.
	case record.reachedUpstream && !shouldBeServed:
		return outcomeWronglyAdmitted
	case record.hadWrongIdentity:
		return outcomeWrongIdentity

	case instanceFailed && record.overlapsAny(t.kills[record.failedInstance]):
		return outcomeInFlightAtKill
	case instanceFailed && !reachedHandler && record.overlapsAny(t.reloads[record.failedInstance]):
		return outcomeDroppedInReload
	case instanceFailed || record.status == 0:
		return outcomeLost

	case shouldBeServed && record.status != http.StatusOK:
		return outcomeWronglyRefused
	case shouldBeServed && record.reachedUpstream:
		return outcomeServed
	case shouldBeServed:
		return outcomeLost

	case record.status == record.kind.wantStatus:
		return outcomeRefused
	case record.status == http.StatusServiceUnavailable && record.kind.needsIssuer && record.overlaps(t.outage):
		return outcomeIssuerUnavailable
	}
	return outcomeWrongStatus
}

// summary is the result of classifying the requests of one phase.
type summary struct {
	// outcomes counts the requests by outcome.
	outcomes map[outcome]int
	// correctByKind counts the requests that got the status they should, by the name of their kind.
	correctByKind map[string]int
	violations    violationList
}

// summarize classifies the requests from firstID on against the faults, and returns the counts and
// the violations. It is also a violation if no request of one of requiredKinds got its wanted
// status, because the run then did not test that kind, or if any request reached the upstream
// without a known ID.
func (l *requestLog) summarize(firstID int, faults timeline, requiredKinds []*requestKind) summary {
	l.mu.Lock()
	defer l.mu.Unlock()

	result := summary{outcomes: map[outcome]int{}, correctByKind: map[string]int{}}
	firstWith := map[outcome]*requestRecord{}
	for _, record := range l.records[firstID:] {
		got := faults.classify(record)
		result.outcomes[got]++
		if firstWith[got] == nil {
			firstWith[got] = record
		}
		if got == outcomeServed || got == outcomeRefused {
			result.correctByKind[record.kind.name]++
		}
	}

	for _, o := range tokenOutcomes {
		if first := firstWith[o]; first != nil && o.isViolation {
			result.violations.add("%s: %d; the first was %q at %s, status %d %s",
				o.name, result.outcomes[o], first.kind.name, first.from.Format(clockFormat), first.status, first.detail)
		}
	}
	for _, kind := range requiredKinds {
		if result.correctByKind[kind.name] == 0 {
			result.violations.add("no request of the kind %q got status %d", kind.name, kind.wantStatus)
		}
	}
	result.violations.addIf(l.unknownAtUpstream > 0, "%d requests reached the upstream without a known ID", l.unknownAtUpstream)
	return result
}

// print prints the number of requests with each outcome, and the correct requests of each kind.
func (s summary) print() {
	for _, o := range tokenOutcomes {
		fmt.Printf("%9d  %s\n", s.outcomes[o], o.name)
	}
	fmt.Println("Served or refused as they should be, by kind:")
	for _, name := range slices.Sorted(maps.Keys(s.correctByKind)) {
		fmt.Printf("%9d  %s\n", s.correctByKind[name], name)
	}
}
