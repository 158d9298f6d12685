package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const (
	// burstPause is the average time between two bursts of a user's requests.
	burstPause = 400 * time.Millisecond

	// recoveryLimit is how soon after the last fault every login must work again.
	recoveryLimit = 2 * time.Minute

	// pausedUserRecoveryLimit is how soon after a fault the login must work again for the user
	// whose refresh was timed to meet that fault. It is shorter than recoveryLimit, because the
	// instance that has this user's lock stays alive, so the lock does not have to be broken.
	pausedUserRecoveryLimit = 45 * time.Second
)

// startUsers starts a goroutine for each user of the load phase. Users send their calls in bursts,
// with a pause in between. There are usersPerKind users who refresh in every burst, as many who
// refresh rarely, and as many whose logins are ended again and again. A few more users each test
// one special case.
func (l *loginLoad) startUsers(ctx context.Context, usersPerKind int) {
	for i := range usersPerKind {
		busyUser := fmt.Sprint("busy-", i)
		calmUser := fmt.Sprint("calm-", i)
		if i%2 == 0 {
			l.provider.makeAdmin(busyUser)
			l.provider.makeAdmin(calmUser)
		}
		l.Go(func() { l.runSteadyUser(ctx, busyUser, 1) })
		// This user refreshes so rarely that, in between, calls have to renew the provider's token.
		l.Go(func() { l.runSteadyUser(ctx, calmUser, 40) })
		l.Go(func() { l.runGuestUser(ctx, i) })
	}

	for vendor := range invalidGrantResponses {
		l.Go(func() { l.runInvalidGrantUser(ctx, vendor) })
	}
	for _, kind := range spuriousRefusalKinds {
		l.Go(func() { l.runSpuriouslyRefusedUser(ctx, kind) })
	}
	l.Go(func() { l.runCodeRaceUser(ctx, "racer") })
	l.Go(func() { l.runUnauthorizedUser(ctx, "outsider") })
}

// pauseAndContinue sleeps for a random time that averages burstPause, and then reports whether the
// load phase is still running.
func (l *loginLoad) pauseAndContinue(ctx context.Context) bool {
	if !sleep(ctx, rand.N(2*burstPause)) {
		return false
	}
	select {
	case <-l.stop:
		return false
	default:
		return true
	}
}

// logIn tries to log the user in until that succeeds, and returns the client process that has the
// tokens. It returns nil if the load phase stops first.
func (l *loginLoad) logIn(ctx context.Context, user string) *clientProcess {
	for {
		process := l.newClientProcess(user)
		if process.tryLogIn(ctx) {
			return process
		}
		if !l.pauseAndContinue(ctx) {
			return nil
		}
	}
}

// runSteadyUser uses a single login for the whole load phase, and refreshes before one of every
// refreshEvery bursts of calls. The user never signs in again, because a new sign-in would replace
// a lost provider credential and so hide the loss.
func (l *loginLoad) runSteadyUser(ctx context.Context, user string, refreshEvery int) {
	if process := l.logIn(ctx, user); process != nil {
		l.keepUsingLogin(ctx, l.forkProcesses(process), refreshEvery)
	}
}

// runSpuriouslyRefusedUser uses a single login of a user whose requests of one kind the provider
// sometimes refuses although the grant is valid. The refusals never come twice in a row, so the
// login must go on.
func (l *loginLoad) runSpuriouslyRefusedUser(ctx context.Context, kind spuriousRefusalKind) {
	user := "spurious-" + strings.ReplaceAll(string(kind), " ", "-")
	if process := l.logIn(ctx, user); process != nil {
		l.provider.startSpuriousRefusals(user, kind)
		l.keepUsingLogin(ctx, l.forkProcesses(process), 1)
	}
}

// runInvalidGrantUser logs in one new user after another, and has the provider disable each user
// and refuse the grant with the vendor's own error. It then refreshes until the client gets
// invalid_grant, which shows that mcp_login recognized that error.
func (l *loginLoad) runInvalidGrantUser(ctx context.Context, vendor string) {
	for round := 0; l.pauseAndContinue(ctx); round++ {
		process := l.logIn(ctx, fmt.Sprintf("disabled-at-%s-%d", vendor, round))
		if process == nil {
			return
		}
		process.invalidGrantVendor = vendor
		l.provider.SetInvalidGrantError(process.user, invalidGrantResponses[vendor])

		process.mayEndAt = time.Now()
		l.provider.SetDisabled(process.user, true)
		sleep(ctx, 2*recheckInterval)
		process.endedAt = time.Now()

		// The checker requires the refusal, so this loop goes on even after the load phase stops.
		for !process.refreshTokens(ctx).denied && time.Since(process.endedAt) < maxFaultLength+recoveryLimit {
			if !sleep(ctx, burstPause) {
				return
			}
		}
	}
}

// keepUsingLogin has all processes of a login make a few calls, which is one burst, and pause. It
// repeats that until the load phase stops, with a refresh in one of every refreshEvery bursts, and
// then checks that the login works. It returns early if the login ends.
func (l *loginLoad) keepUsingLogin(ctx context.Context, group processGroup, refreshEvery int) {
	for burst := 1; l.pauseAndContinue(ctx); burst++ {
		if _, loginEnded := group.sendBurst(ctx, burst%refreshEvery == 0); loginEnded {
			return
		}
	}
	l.retryUntilRecovered(ctx, group, recoveryLimit)
}

// retryUntilRecovered has each of a user's client processes refresh its tokens and make several
// calls. It repeats that until all of those requests work, the login ends or ctx is done. If
// timeout passes first, it records the user as locked out, which the soak reports as a violation.
func (l *loginLoad) retryUntilRecovered(ctx context.Context, group processGroup, timeout time.Duration) {
	deadline := time.Now().Add(timeout)
	for time.Now().Before(deadline) {
		if allWorked, loginEnded := group.sendBurst(ctx, true); allWorked || loginEnded {
			return
		}
		if !sleep(ctx, burstPause) {
			return
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.lockedOut = append(l.lockedOut, fmt.Sprintf("%s for over %s", group[0].user, timeout))
}

// endMethod says who ends a login.
type endMethod int

const (
	// endByClient revokes the refresh token at the revocation endpoint.
	endByClient endMethod = iota
	// endByOperator revokes the user's logins through Caddy's admin API.
	endByOperator
	// endByProvider disables the user at the identity provider.
	endByProvider

	endMethodCount = 3
)

// runGuestUser logs in, uses the login briefly, and has it ended, again and again. The client, the
// operator and the provider take turns to end the login, and each ended login is passed to
// useEndedLogin. guestNumber makes the user names unique, and selects who ends the first login.
func (l *loginLoad) runGuestUser(ctx context.Context, guestNumber int) {
	const maxBursts = 8
	for round := guestNumber; l.pauseAndContinue(ctx); round++ {
		// The user's name changes after each endByProvider, because a disabled user can't sign in.
		loggedIn := l.logIn(ctx, fmt.Sprintf("guest-%d-%d", guestNumber, round/endMethodCount))
		if loggedIn == nil {
			return
		}

		group := l.forkProcesses(loggedIn)
		bursts := min(1+2*(round-guestNumber), maxBursts)
		for i := 0; i < bursts && l.pauseAndContinue(ctx); i++ {
			group.sendBurst(ctx, true)
		}

		process := group[0]
		process.mayEndAt = time.Now()
		for !l.endLogin(ctx, process, endMethod(round%endMethodCount)) {
			if !l.pauseAndContinue(ctx) {
				return
			}
		}
		process.endedAt = time.Now()
		l.Go(func() { l.useEndedLogin(ctx, process) })
	}
}

// endLogin tries once to end the process's login by the given method, and reports whether that
// succeeded. With endByProvider, it waits until mcp_login is due to recheck the user.
func (l *loginLoad) endLogin(ctx context.Context, process *clientProcess, method endMethod) bool {
	switch method {
	case endByClient:
		return process.revoke(ctx).succeeded()
	case endByOperator:
		subject := l.provider.Subject(process.user)
		return l.operator.Delete("/mcp_auth/logins?subject="+url.QueryEscape(subject)) == nil
	case endByProvider:
		l.provider.SetDisabled(process.user, true)
		return sleep(ctx, 2*recheckInterval)
	}
	return false
}

// useEndedLogin keeps calling, and sometimes refreshing, with an ended login's tokens until a little
// past maxRevocationDelay. The checker can then see that the tokens stopped working in time.
func (l *loginLoad) useEndedLogin(ctx context.Context, process *clientProcess) {
	const duration = maxRevocationDelay + 5*time.Second
	for i := 0; time.Since(process.endedAt) < duration && l.pauseAndContinue(ctx); i++ {
		process.call(ctx)
		if i%10 == 0 {
			process.refreshTokens(ctx)
		}
	}
}

// runCodeRaceUser signs in again and again, and has several processes redeem each authorization
// code at the same time. At most one may get tokens. The code's second use must also end the login,
// as RFC 6749, section 4.1.2 recommends. So if another process got invalid_grant, the winner then
// tries to use its tokens.
func (l *loginLoad) runCodeRaceUser(ctx context.Context, user string) {
	for l.pauseAndContinue(ctx) {
		process := l.newClientProcess(user)
		flow, signIn := process.signIn(ctx)
		if !signIn.succeeded() {
			continue
		}

		group := l.forkProcesses(process)
		process.mayEndAt = time.Now()
		redemptions := group.runConcurrently(func(racer *clientProcess) []*attempt {
			return []*attempt{racer.redeemCode(ctx, flow)}
		})

		winner := slices.IndexFunc(redemptions, (*attempt).succeeded)
		if winner >= 0 && anyDenied(redemptions) {
			process.endedAt = time.Now()
			group[winner].refreshTokens(ctx)
			group[winner].call(ctx)
		}
	}
}

// runUnauthorizedUser repeats three attempts that must all be refused. It signs in as a user whom no
// allow line admits. It calls with a real login's claims, signed with its own key. And it refreshes
// with a truncated copy of that login's refresh token.
func (l *loginLoad) runUnauthorizedUser(ctx context.Context, user string) {
	l.provider.SetClaims(user, mockidp.Claims{"email": user + "@example.org"})
	genuine := l.logIn(ctx, "genuine")
	if genuine == nil {
		return
	}
	ownKey := loadtest.NewKey("ES256", "")

	for l.pauseAndContinue(ctx) {
		process := l.newClientProcess(user)
		process.unauthorized = true
		process.signIn(ctx)

		process.accessToken = ownKey.WithID(keyID(genuine.accessToken)).Sign(unverifiedClaims(genuine.accessToken))
		process.refreshToken = genuine.refreshToken[:len(genuine.refreshToken)-4]
		process.client.ID = genuine.client.ID
		process.call(ctx)
		process.refreshTokens(ctx)
	}
}
