package main

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
)

// outcome is the verdict on one request.
type outcome struct {
	name        string
	isViolation bool
}

var (
	outcomeServed            = outcome{name: "served"}
	outcomeRefused           = outcome{name: "refused"}
	outcomeIssuerUnavailable = outcome{name: "503 in the outage"}
	outcomeInFlightAtKill    = outcome{name: "in flight on the killed instance"}
	outcomeDroppedInReload   = outcome{name: "dropped by Caddy in a reload, before any handler"}

	outcomeWronglyAdmitted = outcome{"wrongly let in", true}
	outcomeWrongIdentity   = outcome{"wrong identity", true}
	outcomeWronglyRefused  = outcome{"good but refused", true}
	outcomeWrongStatus     = outcome{"wrong status", true}
	outcomeLost            = outcome{"lost", true}

	tokenOutcomes = []outcome{outcomeServed, outcomeRefused, outcomeIssuerUnavailable, outcomeInFlightAtKill, outcomeDroppedInReload, outcomeWronglyAdmitted, outcomeWrongIdentity, outcomeWronglyRefused, outcomeWrongStatus, outcomeLost}
)

// timeline says when things were done to the cluster. Instances go by address.
type timeline struct {
	reloads, kills map[string][]timeSpan
	outage         timeSpan
}

func (h timeline) classify(e *requestRecord) outcome {
	switch {
	// What the upstream saw comes first, since no event excuses it.
	case e.reachedUpstream && !e.kind.shouldBeServed():
		return outcomeWronglyAdmitted
	case e.hadWrongIdentity:
		return outcomeWrongIdentity
	case e.failedInstance != "" && slices.ContainsFunc(h.kills[e.failedInstance], e.overlaps):
		return outcomeInFlightAtKill
	case e.failedInstance != "" && !e.reachedInstance && !e.reachedUpstream && slices.ContainsFunc(h.reloads[e.failedInstance], e.overlaps):
		return outcomeDroppedInReload
	case e.failedInstance != "" || e.status == 0:
		return outcomeLost
	case e.kind.shouldBeServed() && e.status != http.StatusOK:
		return outcomeWronglyRefused
	case e.kind.shouldBeServed() && e.reachedUpstream:
		return outcomeServed
	case e.kind.shouldBeServed():
		return outcomeLost
	case e.status == e.kind.wantStatus:
		return outcomeRefused
	case e.status == http.StatusServiceUnavailable && e.kind.needsIssuer && h.outage.overlaps(e.timeSpan):
		return outcomeIssuerUnavailable
	}
	return outcomeWrongStatus
}

// summary counts the verdicts on a phase's requests.
type summary struct {
	outcomes      map[outcome]int
	correctByKind map[string]int // by kind
	violations    []string
}

// summarize judges the requests from a mark on. Each of kinds must have got its due at least once, or the run showed nothing.
func (l *requestLog) summarize(from int, h timeline, kinds []*requestKind) summary {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := summary{outcomes: map[outcome]int{}, correctByKind: map[string]int{}}
	first := map[outcome]*requestRecord{}
	for _, e := range l.records[from:] {
		o := h.classify(e)
		t.outcomes[o]++
		first[o] = cmp.Or(first[o], e)
		if o == outcomeServed || o == outcomeRefused {
			t.correctByKind[e.kind.name]++
		}
	}
	for _, o := range tokenOutcomes {
		if e := first[o]; o.isViolation && e != nil {
			t.violations = append(t.violations, fmt.Sprintf("%s: %d; the first was %q at %s, status %d %s",
				o.name, t.outcomes[o], e.kind.name, e.from.Format("15:04:05.000"), e.status, e.detail))
		}
	}
	for _, k := range kinds {
		if t.correctByKind[k.name] == 0 {
			t.violations = append(t.violations, fmt.Sprintf("no request of the kind %q got status %d", k.name, k.wantStatus))
		}
	}
	if l.unknownAtUpstream > 0 {
		t.violations = append(t.violations, fmt.Sprintf("%d requests reached the upstream without a mark", l.unknownAtUpstream))
	}
	return t
}

func (t summary) print() {
	for _, o := range tokenOutcomes {
		fmt.Printf("%9d  %s\n", t.outcomes[o], o.name)
	}
	fmt.Println("Served or refused as they should be, by kind:")
	for _, name := range slices.Sorted(maps.Keys(t.correctByKind)) {
		fmt.Printf("%9d  %s\n", t.correctByKind[name], name)
	}
}
