package main

import (
	"slices"
	"sync"
	"time"
)

// timeSpan is an interval of time that includes both of its ends.
type timeSpan struct{ from, to time.Time }

func (s timeSpan) overlaps(other timeSpan) bool {
	return !s.to.Before(other.from) && !other.to.Before(s.from)
}

func (s timeSpan) overlapsAny(others []timeSpan) bool { return slices.ContainsFunc(others, s.overlaps) }

// response is what a client got for a request.
type response struct {
	// status is 0 if no response came.
	status int
	// failedInstance is the address of the instance that did not respond, or empty if none failed.
	failedInstance string
	// detail describes a failure, for the message of a violation.
	detail string
}

// requestRecord combines what the client, the instance and the upstream saw of one request.
type requestRecord struct {
	kind    *requestKind
	subject string
	// timeSpan runs from when the request was sent until its response came or it failed.
	timeSpan
	response
	// reachedInstance is true if the request is in an instance's entry log.
	reachedInstance bool
	reachedUpstream bool
	// hadWrongIdentity is true if the upstream got the request with the wrong identity headers.
	hadWrongIdentity bool
}

// requestLog holds a record of every request that was sent to a cluster. It is safe for concurrent use.
type requestLog struct {
	mu sync.Mutex
	// records is indexed by request ID.
	records []*requestRecord
	// unknownAtUpstream counts the requests that reached the upstream without a known ID.
	unknownAtUpstream int
}

// begin adds a record for a request that is about to be sent, and returns the request's ID.
func (l *requestLog) begin(kind *requestKind, subject string) (requestID int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records = append(l.records, &requestRecord{kind: kind, subject: subject, timeSpan: timeSpan{from: time.Now()}})
	return len(l.records) - 1
}

// finish records a request's response, and the time at which the request ended.
func (l *requestLog) finish(requestID int, got response) {
	l.mu.Lock()
	defer l.mu.Unlock()
	record := l.records[requestID]
	record.response = got
	record.to = time.Now()
}

// recordAtUpstream records that a request reached the upstream. isIdentityOf must report whether
// the request, as it arrived, identified the given subject as its caller. The result is a copy of
// the request's record, or a zero record if the ID is unknown.
func (l *requestLog) recordAtUpstream(requestID int, isIdentityOf func(subject string) bool) requestRecord {
	l.mu.Lock()
	defer l.mu.Unlock()
	if requestID < 0 || requestID >= len(l.records) {
		l.unknownAtUpstream++
		return requestRecord{}
	}

	record := l.records[requestID]
	record.reachedUpstream = true
	if !isIdentityOf(record.subject) {
		record.hadWrongIdentity = true
	}
	return *record
}

// recordAtInstance records that a request is in an instance's entry log. It ignores an unknown ID.
func (l *requestLog) recordAtInstance(requestID int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if requestID >= 0 && requestID < len(l.records) {
		l.records[requestID].reachedInstance = true
	}
}

// nextID returns the ID that the next request will get, which marks the start of a phase in the log.
func (l *requestLog) nextID() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.records)
}
