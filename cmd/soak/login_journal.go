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
	signingIn  step = "sign-in" // from registration to the code
	redeeming  step = "code"
	refreshing step = "refresh"
	calling    step = "call"
	revoking   step = "revocation"
)

// login is what the soak knows of one. Only its user's goroutine writes to it.
type login struct {
	user        string
	began       time.Time
	bad         bool      // nothing of it may ever work
	mustSurvive bool      // a kill does not excuse its end
	ending      time.Time // from when it may be refused
	ended       time.Time // from when it must be

	inAdminGroup bool     // its user meets the condition of adminScope
	consented    []string // the scopes that its consent page showed
	deadGrant    string   // the vendor in whose words the provider refuses its grant, if any
}

// attempt is all that is known of one step. The answer, the mark and entered are those of its last request.
type attempt struct {
	step  step
	login *login
	span
	answer
	denied bool // the answer is the one that makes a client drop its tokens

	config        configKind // that answered
	scopes        []string   // of the access token that it got
	toAdminBlock  bool
	providerToken tokenState // as the upstream found it

	mark                            int
	entered, arrived, misidentified bool
}

func (a *attempt) succeeded() bool { return a.status == http.StatusOK }

// journal has every attempt.
type journal struct {
	mu       sync.Mutex
	attempts []*attempt
	marked   []*attempt // by the marks of their requests
	unmarked int        // arrivals that match none
}

type attemptKey struct{}

// attemptOf returns the attempt of a context that record has made.
func attemptOf(ctx context.Context) *attempt { return ctx.Value(attemptKey{}).(*attempt) }

// record runs a step, whose requests must have the context that it is given. Its result is the step's own account
// of how it ended, which counts unless a request got no answer.
func (j *journal) record(ctx context.Context, s step, l *login, run func(context.Context) (status int, denied bool, detail string)) *attempt {
	a := &attempt{step: s, login: l, span: span{from: time.Now()}}
	status, denied, detail := run(context.WithValue(ctx, attemptKey{}, a))
	j.mu.Lock()
	defer j.mu.Unlock()
	a.status, a.denied, a.detail, a.to = status, denied, detail, time.Now()
	j.attempts = append(j.attempts, a)
	return a
}

func (j *journal) arrive(mark int, token tokenState, identifies func(user string) bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if mark < 0 || mark >= len(j.marked) {
		j.unmarked++
		return
	}
	a := j.marked[mark]
	a.providerToken = token
	a.arrived, a.misidentified = true, a.misidentified || !identifies(a.login.user)
}

func (j *journal) enter(mark int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if mark >= 0 && mark < len(j.marked) && j.marked[mark].mark == mark {
		j.marked[mark].entered = true
	}
}

// line is one process's connections. It marks each request of an attempt, and notes who left one unanswered.
type line struct {
	http.Transport
	journal *journal
}

func (l *line) RoundTrip(req *http.Request) (*http.Response, error) {
	a := attemptOf(req.Context())
	l.journal.mu.Lock()
	a.mark, l.journal.marked = len(l.journal.marked), append(l.journal.marked, a)
	l.journal.mu.Unlock()

	req = req.Clone(req.Context())
	req.GetBody = nil // or the transport might send it again
	req.Header.Set(markHeader, strconv.Itoa(a.mark))
	resp, err := l.Transport.RoundTrip(req)
	if a.silent = req.URL.Host; err == nil {
		a.silent = resp.Header.Get(silentHeader)
		a.config = configKind(resp.Header.Get(configHeader))
	}
	return resp, err
}
