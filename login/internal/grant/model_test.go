package grant

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// The model test drives the rig through random sequences of sign-ins, refreshes, replays, clock
// steps, outages and config changes. It compares each response with a simple model of what the
// documentation promises, which shares no code with the store's records.

var modelSeeds = flag.Int("seeds", 40, "how many sequences the model test runs")

const (
	stepsPerSequence = 120

	// slack is more than any one step takes, and so is the uncertainty of every time in the model.
	slack = 20 * time.Second

	// minModelGrace is the shortest refresh_grace that changeConfig sets.
	minModelGrace = 2 * time.Minute

	// spuriousRefusal is the outcome that counts an invalid_grant from the provider for a valid grant.
	spuriousRefusal = "a spurious refusal from the provider"
)

var modelUsers = []string{"ada", "bob", "cy"}

func TestNoEndedLoginGetsATokenAndNoValidOneIsEnded(t *testing.T) {
	outcomes := map[string]int{}
	for seed := range uint64(*modelSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			withRig(t, func(r *rig) { runSequence(r, seed, outcomes) })
		})
	}

	// The sequences prove little unless they reach every kind of response.
	for _, outcome := range []string{
		"", "code_reused", "bad_code", "refresh_token_reused", "login_over", "no_longer_allowed", "provider_refused",
		"provider_unavailable", "storage_failed", "consent_outdated", "sign-in user_not_allowed", spuriousRefusal,
	} {
		if outcomes[outcome] == 0 {
			t.Errorf("no sequence led to the outcome %q", outcome)
		}
	}
	t.Log(outcomes)
}

// runSequence runs the random steps of one seed, and adds what happened to outcomes.
func runSequence(r *rig, seed uint64, outcomes map[string]int) {
	m := &model{
		rig:               r,
		random:            rand.New(rand.NewPCG(seed, 12)),
		revokedAtProvider: map[string]bool{},
		unsavedUntil:      map[string]time.Time{},
		outcomes:          outcomes,
	}
	r.runsMaintenance = true
	r.config.allowedSubjects = modelUsers
	r.config.Limits = store.Limits{MaxAge: 3 * time.Hour, MaxIdle: time.Hour}
	r.reload()
	defer func() {
		if r.t.Failed() {
			lastSteps := m.steps[max(0, len(m.steps)-25):]
			r.t.Log(strings.Join(lastSteps, "\n"))
		}
	}()

	for range stepsPerSequence {
		m.step()
	}

	// Once the faults are over, no valid login may be left getting 503.
	m.clearFaults()
	time.Sleep(2 * time.Minute)
	for _, login := range m.logins {
		if login.isRedeemed() {
			m.refresh(login, login.currentIndex(), 1, false)
		}
	}
}

// modelLogin is what the model knows of one login. Its times are taken before each request, so the
// true times are up to slack later.
type modelLogin struct {
	user        string
	code        string
	provider    string
	createdAt   time.Time
	usedAt      time.Time
	accessToken string

	// consentedScopes are the scopes that the login's consent page showed.
	consentedScopes []string

	// refreshTokens has every refresh token that was issued, and the last is the current one.
	// replacedAt has the time at which each of the others was replaced.
	refreshTokens []string
	replacedAt    []time.Time

	ended bool

	// mayHaveEnded is true if the login may have ended without the model seeing it: it was past a
	// limit that a later config has lifted, or the response was a 503.
	mayHaveEnded bool
}

func (l *modelLogin) String() string {
	return fmt.Sprintf("%s's login of %s, used %s, with %d refresh tokens",
		l.user, l.createdAt.Format(time.StampMilli), l.usedAt.Format(time.StampMilli), len(l.refreshTokens))
}

func (l *modelLogin) isRedeemed() bool { return l.refreshTokens != nil }

// currentIndex returns the index of the current token in refreshTokens.
func (l *modelLogin) currentIndex() int { return len(l.refreshTokens) - 1 }

func markEnded(login *modelLogin)        { login.ended = true }
func markMayHaveEnded(login *modelLogin) { login.mayHaveEnded = true }

// model is a rig together with the expected state of its logins.
type model struct {
	*rig
	random *rand.Rand
	logins []*modelLogin

	// revokedAtProvider has the users whose grant the provider has revoked.
	revokedAtProvider map[string]bool

	// diskFull is true while writes to storage fail.
	diskFull bool

	// allow503Until is when a 503 stops being acceptable after the last fault.
	allow503Until time.Time

	// racesWithSignIn is true if, during the current refresh, a sign-in on another instance may not
	// have reached storage.
	racesWithSignIn bool

	// unsavedUntil has, for each user whose sign-in could not be stored, when it surely has been.
	unsavedUntil map[string]time.Time

	// outcomes counts the responses by reason code, over all sequences.
	outcomes map[string]int

	// steps describes each step, for the log of a failed test.
	steps []string
}

// pick returns one of choices at random.
func pick[T any](m *model, choices ...T) T { return choices[m.random.IntN(len(choices))] }

func (m *model) randomInstance() int { return m.random.IntN(2) }

// timeLeft returns how long a login has left under the current limits. It is negative afterwards.
func (m *model) timeLeft(login *modelLogin) time.Duration {
	if !login.isRedeemed() {
		return 5*time.Minute - time.Since(login.createdAt)
	}
	return min(m.config.MaxAge-time.Since(login.createdAt), m.config.MaxIdle-time.Since(login.usedAt))
}

func (m *model) hasSurelyExpired(login *modelLogin) bool { return m.timeLeft(login) < -slack }

// isScopeWithheld reports whether a scope line denies a user a scope.
func (m *model) isScopeWithheld(user, scope string) bool {
	return slices.ContainsFunc(m.config.scopeLines, func(line access.Scope) bool {
		return line.Name == scope && !slices.Contains(line.Patterns, user)
	})
}

// admits reports whether the config allows a user, and lets the user have the required scopes.
func (m *model) admits(user string) bool {
	isWithheld := func(scope string) bool { return m.isScopeWithheld(user, scope) }
	return slices.Contains(m.config.allowedSubjects, user) && !slices.ContainsFunc(m.config.requiredScopes, isWithheld)
}

// hasRequiredScopes reports whether scopes has all that the resource requires.
func (m *model) hasRequiredScopes(scopes []string) bool {
	isMissing := func(scope string) bool { return !slices.Contains(scopes, scope) }
	return !slices.ContainsFunc(m.config.requiredScopes, isMissing)
}

// isUsable reports whether the current config lets a login have a token.
func (m *model) isUsable(login *modelLogin) bool {
	return m.admits(login.user) && m.hasRequiredScopes(login.consentedScopes) && login.provider == m.config.provider
}

// checkScopes fails the test if a token has a scope that the user did not consent to or that a
// scope line withholds, or if it lacks a required scope.
func (m *model) checkScopes(login *modelLogin, tokens *oauth.TokenResponse) {
	granted := strings.Fields(tokens.Scope)
	for _, scope := range granted {
		if !slices.Contains(login.consentedScopes, scope) || m.isScopeWithheld(login.user, scope) {
			m.t.Fatalf("%s got the scope %s, after consent to %v", login, scope, login.consentedScopes)
		}
	}
	if !m.hasRequiredScopes(granted) {
		m.t.Fatalf("%s got only %v", login, granted)
	}
}

// forEachLogin calls change for each of a user's logins at the configured provider, or for every
// login if user is "".
func (m *model) forEachLogin(user string, change func(*modelLogin)) {
	for _, login := range m.logins {
		if user == "" || (login.user == user && login.provider == m.config.provider) {
			change(login)
		}
	}
}

// hasFault reports whether storage or the provider is being made to fail.
func (m *model) hasFault() bool {
	return m.diskFull || m.provider.down || len(m.provider.failures) > 0
}

// checkResponse fails the test if the token endpoint's response breaks a promise. The caller says
// whether the request itself must be refused or must be granted, and checkResponse adds what it
// knows of the login. If neither is certain, both a token and invalid_grant are acceptable.
func (m *model) checkResponse(login *modelLogin, mustRefuse, mustGrant bool, refused *refusal.Refusal) {
	m.t.Helper()
	mustRefuse = mustRefuse || login.ended || m.hasSurelyExpired(login) || !m.isUsable(login)
	mustGrant = mustGrant && !mustRefuse && !login.mayHaveEnded && m.timeLeft(login) > slack
	m.outcomes[reasonCode(refused)]++

	switch {
	case refused == nil:
		if mustRefuse {
			m.t.Fatalf("an ended login got a token: %+v", login)
		}
	case refused.Status == http.StatusServiceUnavailable:
		if !m.hasFault() && time.Now().After(m.allow503Until) {
			m.t.Fatalf("503 with no fault: %s, %s", refused.Code, refused.Received)
		}
	case mustGrant:
		m.t.Fatalf("a valid login was refused as %s (%s): %+v", refused.Code, refused.Received, login)
	case refused.ErrorCode != "invalid_grant":
		m.t.Fatalf("the refusal %s is not invalid_grant", refused.Code)
	}
}

// applyResponse updates the model with a response that checkResponse has accepted, to a request
// that was sent at the time began.
func (m *model) applyResponse(login *modelLogin, began time.Time, tokens *oauth.TokenResponse, refused *refusal.Refusal) {
	switch {
	case refused == nil:
		m.checkScopes(login, tokens)
		login.accessToken = tokens.AccessToken
		login.usedAt = began
		if !slices.Contains(login.refreshTokens, tokens.RefreshToken) {
			if login.isRedeemed() {
				login.replacedAt = append(login.replacedAt, began)
			}
			login.refreshTokens = append(login.refreshTokens, tokens.RefreshToken)
		}
	case login.provider != m.config.provider:
		// The login works again when the config goes back to its provider.
	case refused.Reason == event.NoLongerAllowed && !slices.Contains(m.config.allowedSubjects, login.user):
		m.forEachLogin(login.user, markEnded)
	case refused.Reason == event.ProviderRefused:
		login.ended = true
		// A sign-in that was under way restores the user's other logins.
		if !m.racesWithSignIn {
			m.forEachLogin(login.user, markEnded)
		}
		if m.diskFull || m.revokedAtProvider[login.user] {
			m.forEachLogin(login.user, markMayHaveEnded)
		}
	case refused.Status != http.StatusServiceUnavailable && refused.Reason != event.BadCode:
		login.ended = true
	}
}

// signIn signs a user in, checks that the config decided the outcome, and adds any new login.
func (m *model) signIn(instance int, user string) {
	began := time.Now()
	code, refused := m.rig.signIn(instance, user)
	m.outcomes["sign-in "+reasonCode(refused)]++

	if refused == nil || refused.Reason != event.ProviderUnavailable {
		// Even a refused sign-in gives the user's other logins a new credential.
		m.revokedAtProvider[user] = false
	}
	if reasonCode(refused) == "storage_failed" {
		m.unsavedUntil[user] = time.Now().Add(365 * day) // clearFaults brings this forward.
	}
	if refused == nil {
		m.logins = append(m.logins, &modelLogin{
			user:            user,
			code:            code,
			createdAt:       began,
			usedAt:          began,
			provider:        m.config.provider,
			consentedScopes: m.instances[instance].Rules.AllScopes(),
		})
	}

	wronglyAdmitted := refused == nil && !m.admits(user)
	wronglyRefused := reasonCode(refused) == "user_not_allowed" && m.admits(user)
	if wronglyAdmitted || wronglyRefused {
		m.t.Fatalf("the sign-in of %s gave %q", user, reasonCode(refused))
	}
}

// redeem sends a login's authorization code, first with a wrong code verifier and then with the
// right one. If the login was redeemed before, this is a replay.
func (m *model) redeem(login *modelLogin) {
	if refused := refusalOf(m.rig.redeem(m.randomInstance(), login.code, rigChallenge)); refused == nil {
		m.t.Fatal("a wrong verifier got a token")
	}

	began := time.Now()
	isReplay := login.isRedeemed()
	tokens, refused := m.rig.redeem(m.randomInstance(), login.code, rigVerifier)
	m.checkResponse(login, isReplay, !isReplay, refused)
	if isReplay && time.Since(login.createdAt) < 5*time.Minute-slack && reasonCode(refused) == "bad_code" {
		m.t.Fatal("a second use of a code did not end its login")
	}
	m.applyResponse(login, began, tokens, refused)
}

// refresh sends login.refreshTokens[tokenIndex] from several client processes at once, each to a
// random instance, and checks the responses. With withSignIn, the user signs in again meanwhile.
func (m *model) refresh(login *modelLogin, tokenIndex, processes int, withSignIn bool) {
	began := time.Now()
	sent := login.refreshTokens[tokenIndex]
	isCurrent := tokenIndex == login.currentIndex()
	var sinceReplaced time.Duration
	if !isCurrent {
		sinceReplaced = time.Since(login.replacedAt[tokenIndex])
	}
	wasRevoked := m.revokedAtProvider[login.user]
	isPastGrace := sinceReplaced > m.config.refreshGrace+slack
	isRecheckDue := time.Since(m.provider.confirmedAt[login.user]) > m.config.recheckInterval+slack
	mustRefuse := isPastGrace || (wasRevoked && !withSignIn && isRecheckDue)

	tokens := make([]*oauth.TokenResponse, processes)
	refusals := make([]*refusal.Refusal, processes)
	var requests sync.WaitGroup
	signInInstance := m.randomInstance()
	m.racesWithSignIn = time.Now().Before(m.unsavedUntil[login.user])
	for i := range processes {
		instance := m.randomInstance()
		// An instance waits for its own sign-ins. A sign-in on the other instance may end this
		// login, but no other.
		if withSignIn && instance != signInInstance {
			m.racesWithSignIn = true
		}
		requests.Go(func() { tokens[i], refusals[i] = m.rig.refresh(instance, sent) })
	}
	if withSignIn {
		m.signIn(signInInstance, login.user)
	}
	requests.Wait()

	// An earlier config with a shorter grace period may have made the record forget when the token
	// was replaced, so only the shortest one is certain.
	isSurelyInGrace := sinceReplaced < minModelGrace-slack
	mustGrant := isSurelyInGrace && !wasRevoked && !m.revokedAtProvider[login.user] && !m.racesWithSignIn
	for _, refused := range refusals {
		m.checkResponse(login, mustRefuse, mustGrant, refused)
	}

	// All processes must end up with the same refresh token, and only a current token is replaced.
	maxTokens := len(login.refreshTokens)
	if isCurrent {
		maxTokens++
	}
	for i := range processes {
		m.applyResponse(login, began, tokens[i], refusals[i])
		gotOldToken := tokens[i] != nil && tokens[i].RefreshToken != login.refreshTokens[login.currentIndex()]
		if gotOldToken || len(login.refreshTokens) > maxTokens {
			m.t.Fatalf("the client's processes do not converge on one refresh token: %+v", login)
		}
	}

	anyRefused := slices.ContainsFunc(refusals, func(refused *refusal.Refusal) bool { return refused != nil })
	if wasRevoked && anyRefused {
		m.forEachLogin(login.user, markMayHaveEnded)
	}
}

// changeConfig makes one random change to the config, and reloads.
func (m *model) changeConfig() {
	config := &m.config
	switch m.random.IntN(11) {
	case 0:
		config.allowedSubjects = pick(m, modelUsers[1:], modelUsers[:2])
	case 1:
		config.MaxAge = pick(m, time.Hour, 3*time.Hour)
		config.MaxIdle = pick(m, 20*time.Minute, time.Hour)
	case 2:
		config.refreshGrace = pick(m, minModelGrace, 10*time.Minute)
		config.recheckInterval = pick(m, 0, 5*time.Minute)
	case 3:
		config.tokenLifetime = pick(m, 5*time.Second, 10*time.Minute)
	case 4:
		// A config with another provider is loaded. Caddy rejects it, or the operator reverts it.
		config.provider = "mistyped"
		m.reload()
		if login := pick(m, m.logins...); login.isRedeemed() && m.random.IntN(2) == 0 {
			m.refresh(login, login.currentIndex(), 1, false)
		}
		config.provider = "first"
	case 5:
		config.requiredScopes = pick(m, []string{"mcp:use"}, []string{"mcp:use", "write"})
	case 6, 7:
		writers := access.Condition{Claim: "sub", Patterns: pick(m, modelUsers[1:], modelUsers[:1])}
		config.scopeLines = pick(m, nil, []access.Scope{{Name: "write", Condition: writers}})
	default:
		config.allowedSubjects = modelUsers
	}
	m.reload()
}

// injectProviderError makes the provider fail in a way that must end no login. It either refuses
// the app for this login's user until clearFaults, or refuses the user's valid grant once.
func (m *model) injectProviderError(login *modelLogin) {
	if m.random.IntN(2) == 0 {
		m.provider.withLock(func() { m.provider.failures[login.user] = provider.ErrAppRefused })
		return
	}

	m.provider.withLock(func() { m.provider.nextErrors = []error{provider.ErrInvalidGrant} })
	m.refresh(login, login.currentIndex(), 1+m.random.IntN(3), false)
	if len(m.provider.nextErrors) == 0 {
		m.outcomes[spuriousRefusal]++
	}
	m.provider.nextErrors = nil
}

// revoke has the operator, the provider or the client revoke a login, or sometimes does nothing.
func (m *model) revoke(login *modelLogin) {
	authority := m.instances[m.randomInstance()]
	ctx := m.t.Context()
	sealer, _ := authority.Sealer(ctx)

	switch m.random.IntN(10) {
	case 0:
		if authority.RevokeAll(ctx) == nil {
			m.forEachLogin("", markEnded)
		}
	case 1:
		if authority.RevokeBySubject(ctx, login.user, new(logins.RevokeResult)) == nil {
			m.forEachLogin(login.user, markEnded)
		}
	case 2:
		m.provider.withLock(func() { delete(m.provider.current, login.user) })
		m.revokedAtProvider[login.user] = true
	case 7, 8, 9:
		if authority.Revoke(ctx, sealer, rigClient, pick(m, login.refreshTokens...), new(event.Details)) == nil {
			login.ended = true
		}
	}
}

// clearFaults makes storage and the provider work again.
func (m *model) clearFaults() {
	if m.hasFault() {
		m.allow503Until = time.Now().Add(time.Minute)
	}
	m.provider.withLock(func() {
		m.provider.down = false
		m.provider.failures = map[string]error{}
	})

	flushedBy := time.Now().Add(2 * time.Second)
	for user, until := range m.unsavedUntil {
		if until.After(flushedBy) {
			m.unsavedUntil[user] = flushedBy
		}
	}
	m.storage.FailAfterWrites(-1)
	m.diskFull = false
}

// step picks one of the latest logins, takes a random action, and then checks that an mcp_auth
// block refuses the login's access token if the login has ended.
func (m *model) step() {
	// Most steps are about a login that has not ended.
	candidates := slices.DeleteFunc(slices.Clone(m.logins), func(login *modelLogin) bool { return login.ended })
	if m.random.IntN(6) == 0 {
		candidates = m.logins
	}
	if len(candidates) == 0 {
		m.clearFaults()
		m.config.allowedSubjects = modelUsers
		m.config.scopeLines = nil
		m.reload()
		m.signIn(m.randomInstance(), pick(m, modelUsers...))
		return
	}
	login := pick(m, candidates[max(0, len(candidates)-5):]...)

	m.takeRandomAction(login)

	for _, other := range m.logins {
		if m.timeLeft(other) < slack {
			other.mayHaveEnded = true
		}
	}
	hasEnded := login.ended || m.hasSurelyExpired(login)
	if login.accessToken != "" && hasEnded && refusalOf(m.call(m.randomInstance(), login.accessToken)) == nil {
		m.t.Fatalf("a block would accept the access token of an ended login: %+v", login)
	}
}

// takeRandomAction does one thing to a login or to its surroundings. The numbers are cumulative
// percentages.
func (m *model) takeRandomAction(login *modelLogin) {
	roll := m.random.IntN(100)
	m.steps = append(m.steps, fmt.Sprintf("%s: action %d on %s; storage fails: %v, the provider is down: %v",
		time.Now().Format(time.StampMilli), roll, login, m.diskFull, m.provider.down))

	switch {
	case roll < 10:
		m.signIn(m.randomInstance(), pick(m, modelUsers...))
	case roll < 12, !login.isRedeemed():
		m.redeem(login)
		if !login.isRedeemed() && m.hasSurelyExpired(login) {
			login.ended = true
		}
	case roll < 40:
		m.refresh(login, login.currentIndex(), 1+m.random.IntN(4), false)
	case roll < 45:
		m.injectProviderError(login)
	case roll < 50:
		m.refresh(login, login.currentIndex(), 2, true)
	case roll < 56:
		replacedIndex := max(0, login.currentIndex()-1-m.random.IntN(2))
		m.refresh(login, replacedIndex, 2, false)
	case roll < 72:
		time.Sleep(pick(m, time.Second, 45*time.Second, 3*time.Minute, 6*time.Minute, 15*time.Minute))
	case roll < 74:
		m.provider.withLock(func() { m.provider.down = true })
	case roll < 78:
		time.Sleep(2 * time.Second)
		m.storage.FailAfterWrites(m.random.IntN(3))
		m.diskFull = true
	case roll < 88:
		m.clearFaults()
	case roll < 94:
		m.changeConfig()
	default:
		m.revoke(login)
	}
}
