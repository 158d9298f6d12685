package main

import (
	"context"
	"net/http"
	"strconv"
	"sync"
	"time"
)

// step is something that a client does.
type step string

const (
	stepSignIn     step = "sign-in" // from registration to the code
	stepRedeemCode step = "code"
	stepRefresh    step = "refresh"
	stepCall       step = "call"
	stepRevoke     step = "revocation"
)

// login is what the soak knows of one. Only its user's goroutine writes to it.
type login struct {
	user            string
	startedAt       time.Time
	unauthorized    bool      // nothing of it may ever work
	mustSurviveKill bool      // a kill does not excuse its end
	mayEndAt        time.Time // from when it may be refused
	endedAt         time.Time // from when it must be

	inAdminGroup       bool     // its user meets the condition of adminScope
	consentedScopes    []string // the scopes that its consent page showed
	invalidGrantVendor string   // the vendor in whose words the provider refuses its grant, if any
}

// attempt is all that is known of one step. The answer, the mark and entered are those of its last request.
type attempt struct {
	step  step
	login *login
	timeSpan
	response
	denied bool // the answer is the one that makes a client drop its tokens

	config        configKind // that answered
	scopes        []string   // of the access token that it got
	toAdminBlock  bool
	providerToken providerTokenState // as the upstream found it

	requestID                                          int
	reachedInstance, reachedUpstream, hadWrongIdentity bool
}

func (a *attempt) succeeded() bool { return a.status == http.StatusOK }

// attemptLog has every attempt.
type attemptLog struct {
	mu                sync.Mutex
	attempts          []*attempt
	byRequestID       []*attempt // by the marks of their requests
	unknownAtUpstream int        // arrivals that match none
}

type attemptKey struct{}

// attemptFromContext returns the attempt of a context that record has made.
func attemptFromContext(ctx context.Context) *attempt { return ctx.Value(attemptKey{}).(*attempt) }

// record runs a step, whose requests must have the context that it is given. Its result is the step's own account
// of how it ended, which counts unless a request got no answer.
func (j *attemptLog) record(ctx context.Context, s step, l *login, run func(context.Context) (status int, denied bool, detail string)) *attempt {
	a := &attempt{step: s, login: l, timeSpan: timeSpan{from: time.Now()}}
	status, denied, detail := run(context.WithValue(ctx, attemptKey{}, a))
	j.mu.Lock()
	defer j.mu.Unlock()
	a.status, a.denied, a.detail, a.to = status, denied, detail, time.Now()
	j.attempts = append(j.attempts, a)
	return a
}

func (j *attemptLog) recordAtUpstream(requestID int, token providerTokenState, identifies func(user string) bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if requestID < 0 || requestID >= len(j.byRequestID) {
		j.unknownAtUpstream++
		return
	}
	a := j.byRequestID[requestID]
	a.providerToken = token
	a.reachedUpstream, a.hadWrongIdentity = true, a.hadWrongIdentity || !identifies(a.login.user)
}

func (j *attemptLog) recordAtInstance(requestID int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if requestID >= 0 && requestID < len(j.byRequestID) && j.byRequestID[requestID].requestID == requestID {
		j.byRequestID[requestID].reachedInstance = true
	}
}

// recordingTransport is one process's connections. It marks each request of an attempt, and notes who left one unanswered.
type recordingTransport struct {
	http.Transport
	attempts *attemptLog
}

func (l *recordingTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	a := attemptFromContext(req.Context())
	l.attempts.mu.Lock()
	a.requestID, l.attempts.byRequestID = len(l.attempts.byRequestID), append(l.attempts.byRequestID, a)
	l.attempts.mu.Unlock()

	req = req.Clone(req.Context())
	req.GetBody = nil // or the transport might send it again
	req.Header.Set(requestIDHeader, strconv.Itoa(a.requestID))
	resp, err := l.Transport.RoundTrip(req)
	if a.failedInstance = req.URL.Host; err == nil {
		a.failedInstance = resp.Header.Get(failedInstanceHeader)
		a.config = configKind(resp.Header.Get(configHeader))
	}
	return resp, err
}
