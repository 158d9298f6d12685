package main

import (
	"sync"
	"time"
)

// timeSpan is a stretch of time.
type timeSpan struct{ from, to time.Time }

func (s timeSpan) overlaps(other timeSpan) bool {
	return !s.to.Before(other.from) && !other.to.Before(s.from)
}

// response is what the client got.
type response struct {
	status         int    // 0 if none came
	failedInstance string // the instance that left the balancer without an answer, if one did
	detail         string // of a failure
}

// requestRecord is all that is known of one request.
type requestRecord struct {
	kind    *requestKind
	subject string
	timeSpan
	response
	reachedInstance  bool // an instance's first handler saw it
	reachedUpstream  bool // the upstream saw it
	hadWrongIdentity bool
}

// requestLog has an entry for each request, at the index that is the request's mark.
type requestLog struct {
	mu                sync.Mutex
	records           []*requestRecord
	unknownAtUpstream int // arrivals that match no entry
}

func (l *requestLog) begin(k *requestKind, subject string) (requestID int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records = append(l.records, &requestRecord{kind: k, subject: subject, timeSpan: timeSpan{from: time.Now()}})
	return len(l.records) - 1
}

func (l *requestLog) finish(requestID int, got response) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records[requestID].response, l.records[requestID].to = got, time.Now()
}

// recordAtUpstream notes that the upstream got a request, and whether it was told the right sender.
func (l *requestLog) recordAtUpstream(requestID int, identifies func(subject string) bool) requestRecord {
	l.mu.Lock()
	defer l.mu.Unlock()
	if requestID < 0 || requestID >= len(l.records) {
		l.unknownAtUpstream++
		return requestRecord{}
	}
	e := l.records[requestID]
	e.reachedUpstream, e.hadWrongIdentity = true, e.hadWrongIdentity || !identifies(e.subject)
	return *e
}

func (l *requestLog) recordAtInstance(requestID int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if requestID >= 0 && requestID < len(l.records) {
		l.records[requestID].reachedInstance = true
	}
}

func (l *requestLog) nextID() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.records)
}
