package main

import (
	"sync"
	"time"
)

// span is a stretch of time.
type span struct{ from, to time.Time }

func (s span) overlaps(other span) bool { return !s.to.Before(other.from) && !other.to.Before(s.from) }

// answer is what the client got.
type answer struct {
	status int    // 0 if none came
	silent string // the instance that left the balancer without an answer, if one did
	detail string // of a failure
}

// entry is all that is known of one request.
type entry struct {
	kind    *kind
	subject string
	span
	answer
	entered       bool // an instance's first handler saw it
	arrived       bool // the upstream saw it
	misidentified bool
}

// ledger has an entry for each request, at the index that is the request's mark.
type ledger struct {
	mu       sync.Mutex
	entries  []*entry
	unmarked int // arrivals that match no entry
}

func (l *ledger) open(k *kind, subject string) (mark int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = append(l.entries, &entry{kind: k, subject: subject, span: span{from: time.Now()}})
	return len(l.entries) - 1
}

func (l *ledger) close(mark int, got answer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries[mark].answer, l.entries[mark].to = got, time.Now()
}

// arrive notes that the upstream got a request, and whether it was told the right sender.
func (l *ledger) arrive(mark int, identifies func(subject string) bool) entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	if mark < 0 || mark >= len(l.entries) {
		l.unmarked++
		return entry{}
	}
	e := l.entries[mark]
	e.arrived, e.misidentified = true, e.misidentified || !identifies(e.subject)
	return *e
}

func (l *ledger) enter(mark int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if mark >= 0 && mark < len(l.entries) {
		l.entries[mark].entered = true
	}
}

func (l *ledger) nextMark() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.entries)
}
