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

var modelSeeds = flag.Int("seeds", 40, "how many sequences the model test runs")

// modelLogin is what the contract says of one login. It shares no code with the record.
type modelLogin struct {
	user, code        string
	createdAt, usedAt time.Time // each at the earliest
	accessToken       string
	provider          string
	consentedScopes   []string    // the scopes on its consent page
	refreshTokens     []string    // the last is current
	replacedAt        []time.Time // for each but that, at the earliest

	ended        bool
	mayHaveEnded bool // it may have ended unseen: it was past a limit that a later config has lifted, or the answer was a 503
}

func (l *modelLogin) String() string {
	return fmt.Sprintf("%s's of %s, used %s, with %d tokens", l.user, l.createdAt.Format(time.StampMilli), l.usedAt.Format(time.StampMilli), len(l.refreshTokens))
}

type model struct {
	*rig
	random            *rand.Rand
	logins            []*modelLogin
	revokedAtProvider map[string]bool
	allow503Until     time.Time // until when a 503 is right
	diskFull          bool
	racesWithSignIn   bool                 // a sign-in on another instance may not have reached storage during this refresh
	unsavedUntil      map[string]time.Time // by user: until when a sign-in that storage did not take may be unstored
	outcomes          map[string]int
	steps             []string // for a failure
}

// slack is more than any one step takes, and so the doubt about any time in the model.
const slack = 20 * time.Second

var modelUsers = []string{"ada", "bob", "cy"}

func pick[T any](m *model, from ...T) T { return from[m.random.IntN(len(from))] }

func (m *model) randomInstance() int { return m.random.IntN(2) }

// timeLeft returns how long a login has by today's limits.
func (m *model) timeLeft(l *modelLogin) time.Duration {
	if l.refreshTokens == nil {
		return 5*time.Minute - time.Since(l.createdAt)
	}
	return min(m.config.MaxAge-time.Since(l.createdAt), m.config.MaxIdle-time.Since(l.usedAt))
}

// isScopeWithheld reports whether a scope line denies a user a scope.
func (m *model) isScopeWithheld(user, scope string) bool {
	return slices.ContainsFunc(m.config.scopeLines, func(line access.Scope) bool { return line.Name == scope && !slices.Contains(line.Patterns, user) })
}

func (m *model) admits(user string) bool {
	return slices.Contains(m.config.allowedSubjects, user) && !slices.ContainsFunc(m.config.requiredScopes, func(scope string) bool { return m.isScopeWithheld(user, scope) })
}

// isUsable reports whether today's config lets a login have a token.
func (m *model) isUsable(l *modelLogin) bool {
	unasked := slices.ContainsFunc(m.config.requiredScopes, func(scope string) bool { return !slices.Contains(l.consentedScopes, scope) })
	return m.admits(l.user) && !unasked && l.provider == m.config.provider
}

// checkScopes holds a token to what the user allowed, and to the scope lines.
func (m *model) checkScopes(l *modelLogin, tokens *oauth.TokenResponse) {
	granted := strings.Fields(tokens.Scope)
	for _, scope := range granted {
		if !slices.Contains(l.consentedScopes, scope) || m.isScopeWithheld(l.user, scope) {
			m.t.Fatalf("%s got the scope %s, after consent to %v", l, scope, l.consentedScopes)
		}
	}
	if slices.ContainsFunc(m.config.requiredScopes, func(scope string) bool { return !slices.Contains(granted, scope) }) {
		m.t.Fatalf("%s got only %v", l, granted)
	}
}

func (m *model) forEachLogin(user string, change func(*modelLogin)) {
	for _, l := range m.logins {
		if user == "" || l.user == user && l.provider == m.config.provider {
			change(l)
		}
	}
}

func markEnded(l *modelLogin)        { l.ended = true }
func markMayHaveEnded(l *modelLogin) { l.mayHaveEnded = true }

// checkResponse holds an answer to the contract. over and good say what the request itself is; if neither, either answer is right.
func (m *model) checkResponse(l *modelLogin, over, good bool, refused *refusal.Refusal) {
	m.t.Helper()
	over = over || l.ended || m.timeLeft(l) < -slack || !m.isUsable(l)
	good = good && !over && !l.mayHaveEnded && m.timeLeft(l) > slack
	m.outcomes[reasonCode(refused)]++
	switch {
	case refused == nil && over:
		m.t.Fatalf("an ended login got a token: %+v", l)
	case refused == nil:
	case refused.Status == http.StatusServiceUnavailable:
		if !m.provider.down && !m.diskFull && len(m.provider.failures) == 0 && time.Now().After(m.allow503Until) {
			m.t.Fatalf("503 with no fault: %s, %s", refused.Code, refused.Received)
		}
	case good:
		m.t.Fatalf("a good login was refused as %s (%s): %+v", refused.Code, refused.Received, l)
	case refused.ErrorCode != "invalid_grant":
		m.t.Fatalf("the refusal %s is no invalid_grant", refused.Code)
	}
}

// applyResponse takes in an answer that was right.
func (m *model) applyResponse(l *modelLogin, began time.Time, tokens *oauth.TokenResponse, refused *refusal.Refusal) {
	switch {
	case refused == nil:
		m.checkScopes(l, tokens)
		if l.accessToken, l.usedAt = tokens.AccessToken, began; !slices.Contains(l.refreshTokens, tokens.RefreshToken) {
			if l.refreshTokens = append(l.refreshTokens, tokens.RefreshToken); len(l.refreshTokens) > 1 {
				l.replacedAt = append(l.replacedAt, began)
			}
		}
	case l.provider != m.config.provider: // It works again when the config goes back.
	case refused.Reason == event.NoLongerAllowed && !slices.Contains(m.config.allowedSubjects, l.user):
		m.forEachLogin(l.user, markEnded)
	case refused.Reason == event.ProviderRefused:
		l.ended = true
		m.forEachLogin(l.user, func(other *modelLogin) {
			// A sign-in that was under way restores the user's other logins.
			other.ended = other.ended || !m.racesWithSignIn
			other.mayHaveEnded = other.mayHaveEnded || m.diskFull || m.revokedAtProvider[l.user]
		})
	case refused.Status != http.StatusServiceUnavailable && refused.Reason != event.BadCode:
		l.ended = true
	}
}

func (m *model) signIn(instance int, user string) {
	began := time.Now()
	code, refused := m.rig.signIn(instance, user)
	m.outcomes["sign-in "+reasonCode(refused)]++
	if refused == nil || refused.Reason != event.ProviderUnavailable {
		m.revokedAtProvider[user] = false // Even a refused sign-in gives the user's other logins a new credential.
	}
	if reasonCode(refused) == "storage_failed" {
		m.unsavedUntil[user] = time.Now().Add(365 * day)
	}
	if refused == nil {
		m.logins = append(m.logins, &modelLogin{
			user: user, code: code, createdAt: began, usedAt: began, provider: m.config.provider, consentedScopes: m.instances[instance].Rules.AllScopes(),
		})
	}
	if isAllowed := m.admits(user); refused == nil && !isAllowed || reasonCode(refused) == "user_not_allowed" && isAllowed {
		m.t.Fatalf("the sign-in of %s gave %q", user, reasonCode(refused))
	}
}

func (m *model) redeem(l *modelLogin) {
	if refused := refusalOf(m.rig.redeem(m.randomInstance(), l.code, rigChallenge)); refused == nil {
		m.t.Fatal("a wrong verifier got a token")
	}
	began := time.Now()
	tokens, refused := m.rig.redeem(m.randomInstance(), l.code, rigVerifier)
	m.checkResponse(l, l.refreshTokens != nil, l.refreshTokens == nil, refused)
	if l.refreshTokens != nil && time.Since(l.createdAt) < 5*time.Minute-slack && reasonCode(refused) == "bad_code" {
		m.t.Fatal("a second use of a code did not end its login")
	}
	m.applyResponse(l, began, tokens, refused)
}

// refresh sends one token from several processes at once, to both instances. With signIn, the user signs in again meanwhile.
func (m *model) refresh(l *modelLogin, which, processes int, signIn bool) {
	began, sent, isCurrent := time.Now(), l.refreshTokens[which], which == len(l.refreshTokens)-1
	var age time.Duration
	if !isCurrent {
		age = time.Since(l.replacedAt[which])
	}
	withdrawn := m.revokedAtProvider[l.user]
	over := age > m.config.refreshGrace+slack || withdrawn && !signIn && time.Since(m.provider.confirmedAt[l.user]) > m.config.recheckInterval+slack

	tokens, refusals := make([]*oauth.TokenResponse, processes), make([]*refusal.Refusal, processes)
	var all sync.WaitGroup
	signInOn := m.randomInstance()
	m.racesWithSignIn = time.Now().Before(m.unsavedUntil[l.user])
	for i := range processes {
		instance := m.randomInstance()
		// An instance waits for its own sign-ins. One on the other instance may cost this login, but no other.
		m.racesWithSignIn = m.racesWithSignIn || signIn && instance != signInOn
		all.Go(func() { tokens[i], refusals[i] = m.rig.refresh(instance, sent) })
	}
	if signIn {
		m.signIn(signInOn, l.user)
	}
	all.Wait()

	// A config with a shorter grace may have let the record forget when a token was replaced.
	for _, refused := range refusals {
		m.checkResponse(l, over, age < minModelGrace-slack && !withdrawn && !m.revokedAtProvider[l.user] && !m.racesWithSignIn, refused)
	}
	before := len(l.refreshTokens)
	for i := range processes {
		m.applyResponse(l, began, tokens[i], refusals[i])
		if tokens[i] != nil && tokens[i].RefreshToken != l.refreshTokens[len(l.refreshTokens)-1] || len(l.refreshTokens) > before+1 || !isCurrent && len(l.refreshTokens) > before {
			m.t.Fatalf("siblings do not converge: %+v", l)
		}
	}
	if withdrawn && slices.ContainsFunc(refusals, func(refused *refusal.Refusal) bool { return refused != nil }) {
		m.forEachLogin(l.user, markMayHaveEnded)
	}
}

const minModelGrace = 2 * time.Minute

func (m *model) changeConfig() {
	c := &m.config
	switch m.random.IntN(11) {
	case 0:
		c.allowedSubjects = pick(m, modelUsers[1:], modelUsers[:2])
	case 1:
		c.Limits = store.Limits{MaxAge: pick(m, time.Hour, 3*time.Hour), MaxIdle: pick(m, 20*time.Minute, time.Hour)}
	case 2:
		c.refreshGrace, c.recheckInterval = pick(m, minModelGrace, 10*time.Minute), pick(m, 0, 5*time.Minute)
	case 3:
		c.tokenLifetime = pick(m, 5*time.Second, 10*time.Minute)
	case 4:
		// A config with another provider is loaded. Caddy rejects it, or the operator soon takes it back.
		c.provider = "mistyped"
		m.reload()
		if l := pick(m, m.logins...); l.refreshTokens != nil && m.random.IntN(2) == 0 {
			m.refresh(l, len(l.refreshTokens)-1, 1, false)
		}
		c.provider = "first"
	case 5:
		c.requiredScopes = pick(m, []string{"mcp:use"}, []string{"mcp:use", "write"})
	case 6, 7:
		line := access.Scope{Name: "write", Condition: access.Condition{Claim: "sub", Patterns: pick(m, modelUsers[1:], modelUsers[:1])}}
		c.scopeLines = pick(m, nil, []access.Scope{line})
	default:
		c.allowedSubjects = modelUsers
	}
	m.reload()
}

// injectProviderError has the provider give an answer that must end no login.
func (m *model) injectProviderError(l *modelLogin) {
	if m.random.IntN(2) == 0 {
		m.provider.withLock(func() { m.provider.failures[l.user] = provider.ErrAppRefused })
		return
	}
	m.provider.withLock(func() { m.provider.nextErrors = []error{provider.ErrInvalidGrant} })
	m.refresh(l, len(l.refreshTokens)-1, 1+m.random.IntN(3), false)
	if len(m.provider.nextErrors) == 0 {
		m.outcomes["a stray answer"]++
	}
	m.provider.nextErrors = nil
}

func (m *model) revoke(l *modelLogin) {
	a, ctx := m.instances[m.randomInstance()], m.t.Context()
	sealer, _ := a.Sealer(ctx)
	switch n := m.random.IntN(10); {
	case n == 0 && a.RevokeAll(ctx) == nil:
		m.forEachLogin("", markEnded)
	case n == 1 && a.RevokeBySubject(ctx, l.user, new(logins.RevokeResult)) == nil:
		m.forEachLogin(l.user, markEnded)
	case n == 2:
		m.provider.withLock(func() { delete(m.provider.current, l.user) })
		m.revokedAtProvider[l.user] = true
	case n > 6 && a.Revoke(ctx, sealer, rigClient, pick(m, l.refreshTokens...), new(event.Details)) == nil:
		l.ended = true
	}
}

func (m *model) clearFaults() {
	if m.diskFull || m.provider.down || len(m.provider.failures) > 0 {
		m.allow503Until = time.Now().Add(time.Minute)
	}
	m.provider.withLock(func() { m.provider.down, m.provider.failures = false, map[string]error{} })
	for user, until := range m.unsavedUntil {
		if flushed := time.Now().Add(2 * time.Second); until.After(flushed) {
			m.unsavedUntil[user] = flushed
		}
	}
	m.storage.FailAfter(-1)
	m.diskFull = false
}

func (m *model) step() {
	// Most steps are about the logins that go on.
	from := slices.DeleteFunc(slices.Clone(m.logins), func(l *modelLogin) bool { return l.ended })
	if m.random.IntN(6) == 0 {
		from = m.logins
	}
	if len(from) == 0 {
		m.clearFaults()
		m.config.allowedSubjects, m.config.scopeLines = modelUsers, nil
		m.reload()
		m.signIn(m.randomInstance(), pick(m, modelUsers...))
		return
	}
	l := pick(m, from[max(0, len(from)-5):]...)
	n := m.random.IntN(100)
	m.steps = append(m.steps, fmt.Sprintf("%s: step %d on %s; storage fails: %v, the provider: %v", time.Now().Format(time.StampMilli), n, l, m.diskFull, m.provider.down))
	switch {
	case n < 10:
		m.signIn(m.randomInstance(), pick(m, modelUsers...))
	case n < 12, l.refreshTokens == nil:
		if m.redeem(l); l.refreshTokens == nil && m.timeLeft(l) < -slack {
			l.ended = true
		}
	case n < 40:
		m.refresh(l, len(l.refreshTokens)-1, 1+m.random.IntN(4), false)
	case n < 45:
		m.injectProviderError(l)
	case n < 50:
		m.refresh(l, len(l.refreshTokens)-1, 2, true)
	case n < 56:
		m.refresh(l, max(0, len(l.refreshTokens)-2-m.random.IntN(2)), 2, false)
	case n < 72:
		time.Sleep(pick(m, time.Second, 45*time.Second, 3*time.Minute, 6*time.Minute, 15*time.Minute))
	case n < 74:
		m.provider.withLock(func() { m.provider.down = true })
	case n < 78:
		time.Sleep(2 * time.Second)
		m.storage.FailAfter(m.random.IntN(3))
		m.diskFull = true
	case n < 88:
		m.clearFaults()
	case n < 94:
		m.changeConfig()
	default:
		m.revoke(l)
	}
	m.forEachLogin("", func(l *modelLogin) { l.mayHaveEnded = l.mayHaveEnded || m.timeLeft(l) < slack })
	if l.accessToken != "" && (l.ended || m.timeLeft(l) < -slack) && refusalOf(m.call(m.randomInstance(), l.accessToken)) == nil {
		m.t.Fatalf("a block would take the access token of an ended login: %+v", l)
	}
}

func TestNoEndedLoginGetsATokenAndNoValidOneIsEnded(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(*modelSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			withRig(t, func(r *rig) {
				m := &model{rig: r, random: rand.New(rand.NewPCG(seed, 12)), revokedAtProvider: map[string]bool{}, unsavedUntil: map[string]time.Time{}, outcomes: seen}
				r.runsMaintenance, r.config.allowedSubjects, r.config.Limits = true, modelUsers, store.Limits{MaxAge: 3 * time.Hour, MaxIdle: time.Hour}
				r.reload()
				defer func() {
					if r.t.Failed() {
						r.t.Log(strings.Join(m.steps[max(0, len(m.steps)-25):], "\n"))
					}
				}()
				for range 120 {
					m.step()
				}
				// No fault may leave a good login at 503.
				m.clearFaults()
				time.Sleep(2 * time.Minute)
				for _, l := range m.logins {
					if l.refreshTokens != nil {
						m.refresh(l, len(l.refreshTokens)-1, 1, false)
					}
				}
			})
		})
	}
	for _, code := range []string{
		"", "code_reused", "bad_code", "refresh_token_reused", "login_over", "no_longer_allowed", "provider_refused", "provider_unavailable", "storage_failed",
		"consent_outdated", "sign-in user_not_allowed", "a stray answer",
	} {
		if seen[code] == 0 {
			t.Errorf("no sequence led to the answer %q", code)
		}
	}
	t.Log(seen)
}
