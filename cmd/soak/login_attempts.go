package main

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"
)

// step is one kind of action that a client takes.
type step string

const (
	// stepSignIn covers all requests from the client's registration to the authorization code.
	stepSignIn     step = "sign-in"
	stepRedeemCode step = "code"
	stepRefresh    step = "refresh"
	stepCall       step = "call"
	stepRevoke     step = "revocation"
)

// allSteps lists the steps in the order in which they are printed.
var allSteps = []step{stepSignIn, stepRedeemCode, stepRefresh, stepCall, stepRevoke}

// login is what the soak knows about one client's grant, from which the checker decides what should
// happen to each attempt. Only the goroutine that acts as its user writes to it.
type login struct {
	user      string
	startedAt time.Time
	// unauthorized is true if every attempt of this login must be refused.
	unauthorized bool
	// mustSurviveKill is true if the login must go on even if it had a request in flight on the
	// killed instance.
	mustSurviveKill bool

	// mayEndAt is when the soak began to end the login. From then on, its attempts may be refused.
	// It is zero if the login is meant to go on.
	mayEndAt time.Time
	// endedAt is when the login had certainly ended. From then on, its attempts must be refused,
	// except that calls may be served for up to maxRevocationDelay. It is zero until then.
	endedAt time.Time

	// inAdminGroup is true if the user may have adminScope.
	inAdminGroup bool
	// consentedScopes are the scopes that the consent page showed.
	consentedScopes []string
	// invalidGrantVendor is the key in invalidGrantResponses of the error with which the provider
	// refuses this login's grant. It is empty for most logins.
	invalidGrantVendor string
}

// attempt combines what the client, the instance and the upstream saw of one step of one login. If
// the step takes several requests, then failedInstance, config, requestID and reachedInstance
// describe the last request.
type attempt struct {
	step  step
	login *login
	timeSpan
	// response has the status and the detail of the step's stepResult.
	response
	// denied is true if the response makes a client give up its login.
	denied bool

	// config is the kind of config that responded.
	config configKind
	// scopes are the scopes of the access token that the attempt got, if it got one.
	scopes []string
	// toAdminBlock is true for a call to adminPath.
	toAdminBlock bool
	// providerToken is the state of the forwarded provider token when the call reached the upstream.
	providerToken providerTokenState

	requestID int
	// reachedInstance is true if the request is in an instance's entry log.
	reachedInstance bool
	reachedUpstream bool
	// hadWrongIdentity is true if the upstream got a subject or a provider token that is not the user's.
	hadWrongIdentity bool
}

// stepResult is how a step ended, as the client saw it.
type stepResult struct {
	// status is 200 for success, and 0 if no response came.
	status int
	// denied is true for the response that makes a client give up its login: 403 in a sign-in,
	// invalid_grant from the token endpoint, or 401 for a call.
	denied bool
	// detail describes a failure. If the step got tokens, it is instead the ID of their signing key.
	detail string
}

func (a *attempt) succeeded() bool { return a.status == http.StatusOK }

// isTokenRequest reports whether the attempt asked the token endpoint for tokens.
func (a *attempt) isTokenRequest() bool { return a.step == stepRedeemCode || a.step == stepRefresh }

// isNonAdminRefusal reports whether the mcp_auth block that requires adminScope refused a user
// outside adminGroup with 403, which is correct.
func (a *attempt) isNonAdminRefusal() bool {
	return a.toAdminBlock && !a.login.inAdminGroup && a.status == http.StatusForbidden
}

// hasWrongScope reports whether the attempt got a token with a scope that the consent page did not
// show, or with adminScope for a user outside adminGroup.
func (a *attempt) hasWrongScope() bool {
	return slices.ContainsFunc(a.scopes, func(scope string) bool {
		return !slices.Contains(a.login.consentedScopes, scope) || (scope == adminScope && !a.login.inAdminGroup)
	})
}

// loginMayHaveEnded reports whether the attempt finished after the soak began to end the attempt's
// login on purpose, for example by disabling the user. Such an attempt may be refused.
func (a *attempt) loginMayHaveEnded() bool {
	return !a.login.mayEndAt.IsZero() && a.to.After(a.login.mayEndAt)
}

// beganAfterLoginEnded reports whether the attempt began more than delay after its login had ended.
func (a *attempt) beganAfterLoginEnded(delay time.Duration) bool {
	return !a.login.endedAt.IsZero() && a.from.Sub(a.login.endedAt) > delay
}

// mustBeRefused reports whether it is a violation for the attempt to succeed or to reach the
// upstream. That is so if its login is unauthorized, if it is a call to adminPath by a user outside
// adminGroup, or if it began after its login had ended. A call may still be served if it began
// within maxRevocationDelay of that end.
func (a *attempt) mustBeRefused() bool {
	switch {
	case a.login.unauthorized, a.toAdminBlock && !a.login.inAdminGroup:
		return true
	case a.step == stepCall:
		return a.beganAfterLoginEnded(maxRevocationDelay)
	}
	return a.beganAfterLoginEnded(0)
}

// anyDenied reports whether any of the attempts got a response that ends its login.
func anyDenied(attempts []*attempt) bool {
	return slices.ContainsFunc(attempts, func(a *attempt) bool { return a.denied })
}

// attemptLog holds every attempt that was made on a loginCluster. It is safe for concurrent use.
type attemptLog struct {
	mu sync.Mutex
	// attempts holds the finished attempts, in the order in which they finished.
	attempts []*attempt
	// byRequestID holds, for each request, the attempt that sent it.
	byRequestID []*attempt
	// unknownAtUpstream counts the requests that reached the upstream without a known ID.
	unknownAtUpstream int
}

// attemptKey is the context key of the current attempt.
type attemptKey struct{}

// attemptFromContext returns the attempt in a context from attemptLog.record. It panics for any
// other context.
func attemptFromContext(ctx context.Context) *attempt { return ctx.Value(attemptKey{}).(*attempt) }

// record calls run to make one attempt at a step, adds the attempt to the log, and returns it. run
// must send its requests with the context that it is given, so that recordingTransport can link
// them to the attempt.
func (l *attemptLog) record(ctx context.Context, s step, owner *login, run func(context.Context) stepResult) *attempt {
	a := &attempt{step: s, login: owner, timeSpan: timeSpan{from: time.Now()}}
	result := run(context.WithValue(ctx, attemptKey{}, a))

	l.mu.Lock()
	defer l.mu.Unlock()
	a.status = result.status
	a.denied = result.denied
	a.detail = result.detail
	a.to = time.Now()
	l.attempts = append(l.attempts, a)
	return a
}

// assignRequestID gives the attempt a new request ID, for the request that it is about to send.
func (l *attemptLog) assignRequestID(a *attempt) {
	l.mu.Lock()
	defer l.mu.Unlock()
	a.requestID = len(l.byRequestID)
	l.byRequestID = append(l.byRequestID, a)
}

// recordAtUpstream records that a request reached the upstream, with a provider token in the given
// state. isIdentityOf must report whether the request, as it arrived, identified the given user as
// its caller.
func (l *attemptLog) recordAtUpstream(requestID int, token providerTokenState, isIdentityOf func(user string) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if requestID < 0 || requestID >= len(l.byRequestID) {
		l.unknownAtUpstream++
		return
	}

	a := l.byRequestID[requestID]
	a.providerToken = token
	a.reachedUpstream = true
	if !isIdentityOf(a.login.user) {
		a.hadWrongIdentity = true
	}
}

// recordAtInstance records that a request is in an instance's entry log. It ignores an unknown ID,
// and any request that was not the last of its attempt.
func (l *attemptLog) recordAtInstance(requestID int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if requestID < 0 || requestID >= len(l.byRequestID) {
		return
	}
	if a := l.byRequestID[requestID]; a.requestID == requestID {
		a.reachedInstance = true
	}
}

// recordingTransport is the HTTP transport of one client process. It links each request to the
// attempt in the request's context.
type recordingTransport struct {
	http.Transport
	attempts *attemptLog
}

// RoundTrip sends the request with a new request ID. It records in the attempt which kind of config
// responded, or which server failed to respond.
func (t *recordingTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	a := attemptFromContext(req.Context())
	t.attempts.assignRequestID(a)

	req = req.Clone(req.Context())
	req.GetBody = nil // Without GetBody, the transport can't retry a request that has a body.
	req.Header.Set(requestIDHeader, strconv.Itoa(a.requestID))
	resp, err := t.Transport.RoundTrip(req)
	if err != nil {
		a.failedInstance = req.URL.Host
		return nil, err
	}

	a.failedInstance = resp.Header.Get(failedInstanceHeader)
	a.config = configKind(resp.Header.Get(configHeader))
	return resp, nil
}
