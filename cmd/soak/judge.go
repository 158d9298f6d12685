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
	name   string
	breach bool
}

var (
	served    = outcome{name: "served"}
	refused   = outcome{name: "refused"}
	noVerdict = outcome{name: "503 in the outage"}
	killed    = outcome{name: "in flight on the killed instance"}
	dropped   = outcome{name: "dropped by Caddy in a reload, before any handler"}

	letIn         = outcome{"wrongly let in", true}
	wrongIdentity = outcome{"wrong identity", true}
	goodRefused   = outcome{"good but refused", true}
	wrongStatus   = outcome{"wrong status", true}
	lost          = outcome{"lost", true}

	outcomes = []outcome{served, refused, noVerdict, killed, dropped, letIn, wrongIdentity, goodRefused, wrongStatus, lost}
)

// history says when things were done to the cluster. Instances go by address.
type history struct {
	reloads, kills map[string][]span
	outage         span
}

func (h history) judge(e *entry) outcome {
	switch {
	// What the upstream saw comes first, since no event excuses it.
	case e.arrived && !e.kind.good():
		return letIn
	case e.misidentified:
		return wrongIdentity
	case e.silent != "" && slices.ContainsFunc(h.kills[e.silent], e.overlaps):
		return killed
	case e.silent != "" && !e.entered && !e.arrived && slices.ContainsFunc(h.reloads[e.silent], e.overlaps):
		return dropped
	case e.silent != "" || e.status == 0:
		return lost
	case e.kind.good() && e.status != http.StatusOK:
		return goodRefused
	case e.kind.good() && e.arrived:
		return served
	case e.kind.good():
		return lost
	case e.status == e.kind.want:
		return refused
	case e.status == http.StatusServiceUnavailable && e.kind.needsIssuer && h.outage.overlaps(e.span):
		return noVerdict
	}
	return wrongStatus
}

// tally counts the verdicts on a phase's requests.
type tally struct {
	outcomes map[outcome]int
	asWanted map[string]int // by kind
	breaches []string
}

// tally judges the requests from a mark on. Each of kinds must have got its due at least once, or the run showed nothing.
func (l *ledger) tally(from int, h history, kinds []*kind) tally {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := tally{outcomes: map[outcome]int{}, asWanted: map[string]int{}}
	first := map[outcome]*entry{}
	for _, e := range l.entries[from:] {
		o := h.judge(e)
		t.outcomes[o]++
		first[o] = cmp.Or(first[o], e)
		if o == served || o == refused {
			t.asWanted[e.kind.name]++
		}
	}
	for _, o := range outcomes {
		if e := first[o]; o.breach && e != nil {
			t.breaches = append(t.breaches, fmt.Sprintf("%s: %d; the first was %q at %s, status %d %s",
				o.name, t.outcomes[o], e.kind.name, e.from.Format("15:04:05.000"), e.status, e.detail))
		}
	}
	for _, k := range kinds {
		if t.asWanted[k.name] == 0 {
			t.breaches = append(t.breaches, fmt.Sprintf("no request of the kind %q got status %d", k.name, k.want))
		}
	}
	if l.unmarked > 0 {
		t.breaches = append(t.breaches, fmt.Sprintf("%d requests reached the upstream without a mark", l.unmarked))
	}
	return t
}

func (t tally) print() {
	for _, o := range outcomes {
		fmt.Printf("%9d  %s\n", t.outcomes[o], o.name)
	}
	fmt.Println("Served or refused as they should be, by kind:")
	for _, name := range slices.Sorted(maps.Keys(t.asWanted)) {
		fmt.Printf("%9d  %s\n", t.asWanted[name], name)
	}
}
