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
	user, code    string
	created, used time.Time // each at the earliest
	access        string
	provider      string
	consented     []string    // the scopes on its consent page
	tokens        []string    // the last is current
	replaced      []time.Time // for each but that, at the earliest

	ended  bool
	unsure bool // it may have ended unseen: it was past a limit that a later config has lifted, or the answer was a 503
}

func (l *modelLogin) String() string {
	return fmt.Sprintf("%s's of %s, used %s, with %d tokens", l.user, l.created.Format(time.StampMilli), l.used.Format(time.StampMilli), len(l.tokens))
}

type model struct {
	*rig
	random    *rand.Rand
	logins    []*modelLogin
	withdrawn map[string]bool
	troubled  time.Time // until when a 503 is right
	full      bool
	signingIn bool                 // a sign-in on another instance may not have reached storage during this refresh
	unstored  map[string]time.Time // by user: until when a sign-in that storage did not take may be unstored
	seen      map[string]int
	steps     []string // for a failure
}

// slack is more than any one step takes, and so the doubt about any time in the model.
const slack = 20 * time.Second

var modelUsers = []string{"ada", "bob", "cy"}

func pick[T any](m *model, from ...T) T { return from[m.random.IntN(len(from))] }

func (m *model) instance() int { return m.random.IntN(2) }

// left returns how long a login has by today's limits.
func (m *model) left(l *modelLogin) time.Duration {
	if l.tokens == nil {
		return 5*time.Minute - time.Since(l.created)
	}
	return min(m.config.MaxAge-time.Since(l.created), m.config.MaxIdle-time.Since(l.used))
}

// withheld reports whether a scope line denies a user a scope.
func (m *model) withheld(user, scope string) bool {
	return slices.ContainsFunc(m.config.scopeLines, func(line access.Scope) bool { return line.Name == scope && !slices.Contains(line.Patterns, user) })
}

func (m *model) admits(user string) bool {
	return slices.Contains(m.config.allowed, user) && !slices.ContainsFunc(m.config.required, func(scope string) bool { return m.withheld(user, scope) })
}

// usable reports whether today's config lets a login have a token.
func (m *model) usable(l *modelLogin) bool {
	unasked := slices.ContainsFunc(m.config.required, func(scope string) bool { return !slices.Contains(l.consented, scope) })
	return m.admits(l.user) && !unasked && l.provider == m.config.provider
}

// checkScopes holds a token to what the user allowed, and to the scope lines.
func (m *model) checkScopes(l *modelLogin, tokens *oauth.TokenResponse) {
	granted := strings.Fields(tokens.Scope)
	for _, scope := range granted {
		if !slices.Contains(l.consented, scope) || m.withheld(l.user, scope) {
			m.t.Fatalf("%s got the scope %s, after consent to %v", l, scope, l.consented)
		}
	}
	if slices.ContainsFunc(m.config.required, func(scope string) bool { return !slices.Contains(granted, scope) }) {
		m.t.Fatalf("%s got only %v", l, granted)
	}
}

func (m *model) each(user string, change func(*modelLogin)) {
	for _, l := range m.logins {
		if user == "" || l.user == user && l.provider == m.config.provider {
			change(l)
		}
	}
}

func end(l *modelLogin)   { l.ended = true }
func doubt(l *modelLogin) { l.unsure = true }

// judge holds an answer to the contract. over and good say what the request itself is; if neither, either answer is right.
func (m *model) judge(l *modelLogin, over, good bool, refused *refusal.Refusal) {
	m.t.Helper()
	over = over || l.ended || m.left(l) < -slack || !m.usable(l)
	good = good && !over && !l.unsure && m.left(l) > slack
	m.seen[codeOf(refused)]++
	switch {
	case refused == nil && over:
		m.t.Fatalf("an ended login got a token: %+v", l)
	case refused == nil:
	case refused.Status == http.StatusServiceUnavailable:
		if !m.provider.down && !m.full && len(m.provider.failures) == 0 && time.Now().After(m.troubled) {
			m.t.Fatalf("503 with no fault: %s, %s", refused.Code, refused.Received)
		}
	case good:
		m.t.Fatalf("a good login was refused as %s (%s): %+v", refused.Code, refused.Received, l)
	case refused.ErrorCode != "invalid_grant":
		m.t.Fatalf("the refusal %s is no invalid_grant", refused.Code)
	}
}

// learn takes in an answer that was right.
func (m *model) learn(l *modelLogin, began time.Time, tokens *oauth.TokenResponse, refused *refusal.Refusal) {
	switch {
	case refused == nil:
		m.checkScopes(l, tokens)
		if l.access, l.used = tokens.AccessToken, began; !slices.Contains(l.tokens, tokens.RefreshToken) {
			if l.tokens = append(l.tokens, tokens.RefreshToken); len(l.tokens) > 1 {
				l.replaced = append(l.replaced, began)
			}
		}
	case l.provider != m.config.provider: // It works again when the config goes back.
	case refused.Reason == event.NoLongerAllowed && !slices.Contains(m.config.allowed, l.user):
		m.each(l.user, end)
	case refused.Reason == event.ProviderRefused:
		l.ended = true
		m.each(l.user, func(other *modelLogin) {
			// A sign-in that was under way restores the user's other logins.
			other.ended = other.ended || !m.signingIn
			other.unsure = other.unsure || m.full || m.withdrawn[l.user]
		})
	case refused.Status != http.StatusServiceUnavailable && refused.Reason != event.BadCode:
		l.ended = true
	}
}

func (m *model) signIn(on int, user string) {
	began := time.Now()
	code, refused := m.rig.signIn(on, user)
	m.seen["sign-in "+codeOf(refused)]++
	if refused == nil || refused.Reason != event.ProviderUnavailable {
		m.withdrawn[user] = false // Even a refused sign-in gives the user's other logins a new credential.
	}
	if codeOf(refused) == "storage_failed" {
		m.unstored[user] = time.Now().Add(365 * day)
	}
	if refused == nil {
		m.logins = append(m.logins, &modelLogin{
			user: user, code: code, created: began, used: began, provider: m.config.provider, consented: m.instances[on].Rules.AllScopes(),
		})
	}
	if isAllowed := m.admits(user); refused == nil && !isAllowed || codeOf(refused) == "user_not_allowed" && isAllowed {
		m.t.Fatalf("the sign-in of %s gave %q", user, codeOf(refused))
	}
}

func (m *model) redeem(l *modelLogin) {
	if refused := refusalOf(m.rig.redeem(m.instance(), l.code, rigChallenge)); refused == nil {
		m.t.Fatal("a wrong verifier got a token")
	}
	began := time.Now()
	tokens, refused := m.rig.redeem(m.instance(), l.code, rigVerifier)
	m.judge(l, l.tokens != nil, l.tokens == nil, refused)
	if l.tokens != nil && time.Since(l.created) < 5*time.Minute-slack && codeOf(refused) == "bad_code" {
		m.t.Fatal("a second use of a code did not end its login")
	}
	m.learn(l, began, tokens, refused)
}

// refresh sends one token from several processes at once, to both instances. With signIn, the user signs in again meanwhile.
func (m *model) refresh(l *modelLogin, which, processes int, signIn bool) {
	began, sent, isCurrent := time.Now(), l.tokens[which], which == len(l.tokens)-1
	var age time.Duration
	if !isCurrent {
		age = time.Since(l.replaced[which])
	}
	withdrawn := m.withdrawn[l.user]
	over := age > m.config.grace+slack || withdrawn && !signIn && time.Since(m.provider.vouched[l.user]) > m.config.recheck+slack

	tokens, refusals := make([]*oauth.TokenResponse, processes), make([]*refusal.Refusal, processes)
	var all sync.WaitGroup
	signInOn := m.instance()
	m.signingIn = time.Now().Before(m.unstored[l.user])
	for i := range processes {
		on := m.instance()
		// An instance waits for its own sign-ins. One on the other instance may cost this login, but no other.
		m.signingIn = m.signingIn || signIn && on != signInOn
		all.Go(func() { tokens[i], refusals[i] = m.rig.refresh(on, sent) })
	}
	if signIn {
		m.signIn(signInOn, l.user)
	}
	all.Wait()

	// A config with a shorter grace may have let the record forget when a token was replaced.
	for _, refused := range refusals {
		m.judge(l, over, age < minModelGrace-slack && !withdrawn && !m.withdrawn[l.user] && !m.signingIn, refused)
	}
	before := len(l.tokens)
	for i := range processes {
		m.learn(l, began, tokens[i], refusals[i])
		if tokens[i] != nil && tokens[i].RefreshToken != l.tokens[len(l.tokens)-1] || len(l.tokens) > before+1 || !isCurrent && len(l.tokens) > before {
			m.t.Fatalf("siblings do not converge: %+v", l)
		}
	}
	if withdrawn && slices.ContainsFunc(refusals, func(refused *refusal.Refusal) bool { return refused != nil }) {
		m.each(l.user, doubt)
	}
}

const minModelGrace = 2 * time.Minute

func (m *model) changeConfig() {
	c := &m.config
	switch m.random.IntN(11) {
	case 0:
		c.allowed = pick(m, modelUsers[1:], modelUsers[:2])
	case 1:
		c.Limits = store.Limits{MaxAge: pick(m, time.Hour, 3*time.Hour), MaxIdle: pick(m, 20*time.Minute, time.Hour)}
	case 2:
		c.grace, c.recheck = pick(m, minModelGrace, 10*time.Minute), pick(m, 0, 5*time.Minute)
	case 3:
		c.lifetime = pick(m, 5*time.Second, 10*time.Minute)
	case 4:
		// A config with another provider is loaded. Caddy rejects it, or the operator soon takes it back.
		c.provider = "mistyped"
		m.reload()
		if l := pick(m, m.logins...); l.tokens != nil && m.random.IntN(2) == 0 {
			m.refresh(l, len(l.tokens)-1, 1, false)
		}
		c.provider = "first"
	case 5:
		c.required = pick(m, []string{"mcp:use"}, []string{"mcp:use", "write"})
	case 6, 7:
		line := access.Scope{Name: "write", Condition: access.Condition{Claim: "sub", Patterns: pick(m, modelUsers[1:], modelUsers[:1])}}
		c.scopeLines = pick(m, nil, []access.Scope{line})
	default:
		c.allowed = modelUsers
	}
	m.reload()
}

// misanswer has the provider give an answer that must end no login.
func (m *model) misanswer(l *modelLogin) {
	if m.random.IntN(2) == 0 {
		m.provider.with(func() { m.provider.failures[l.user] = provider.ErrAppRefused })
		return
	}
	m.provider.with(func() { m.provider.strays = []error{provider.ErrInvalidGrant} })
	m.refresh(l, len(l.tokens)-1, 1+m.random.IntN(3), false)
	if len(m.provider.strays) == 0 {
		m.seen["a stray answer"]++
	}
	m.provider.strays = nil
}

func (m *model) revoke(l *modelLogin) {
	a, ctx := m.instances[m.instance()], m.t.Context()
	sealer, _ := a.Sealer(ctx)
	switch n := m.random.IntN(10); {
	case n == 0 && a.RevokeAll(ctx) == nil:
		m.each("", end)
	case n == 1 && a.RevokeBySubject(ctx, l.user, new(logins.RevokeResult)) == nil:
		m.each(l.user, end)
	case n == 2:
		m.provider.with(func() { delete(m.provider.current, l.user) })
		m.withdrawn[l.user] = true
	case n > 6 && a.Revoke(ctx, sealer, rigClient, pick(m, l.tokens...), new(event.Details)) == nil:
		l.ended = true
	}
}

func (m *model) mend() {
	if m.full || m.provider.down || len(m.provider.failures) > 0 {
		m.troubled = time.Now().Add(time.Minute)
	}
	m.provider.with(func() { m.provider.down, m.provider.failures = false, map[string]error{} })
	for user, until := range m.unstored {
		if flushed := time.Now().Add(2 * time.Second); until.After(flushed) {
			m.unstored[user] = flushed
		}
	}
	m.storage.FailAfter(-1)
	m.full = false
}

func (m *model) step() {
	// Most steps are about the logins that go on.
	from := slices.DeleteFunc(slices.Clone(m.logins), func(l *modelLogin) bool { return l.ended })
	if m.random.IntN(6) == 0 {
		from = m.logins
	}
	if len(from) == 0 {
		m.mend()
		m.config.allowed, m.config.scopeLines = modelUsers, nil
		m.reload()
		m.signIn(m.instance(), pick(m, modelUsers...))
		return
	}
	l := pick(m, from[max(0, len(from)-5):]...)
	n := m.random.IntN(100)
	m.steps = append(m.steps, fmt.Sprintf("%s: step %d on %s; storage fails: %v, the provider: %v", time.Now().Format(time.StampMilli), n, l, m.full, m.provider.down))
	switch {
	case n < 10:
		m.signIn(m.instance(), pick(m, modelUsers...))
	case n < 12, l.tokens == nil:
		if m.redeem(l); l.tokens == nil && m.left(l) < -slack {
			l.ended = true
		}
	case n < 40:
		m.refresh(l, len(l.tokens)-1, 1+m.random.IntN(4), false)
	case n < 45:
		m.misanswer(l)
	case n < 50:
		m.refresh(l, len(l.tokens)-1, 2, true)
	case n < 56:
		m.refresh(l, max(0, len(l.tokens)-2-m.random.IntN(2)), 2, false)
	case n < 72:
		time.Sleep(pick(m, time.Second, 45*time.Second, 3*time.Minute, 6*time.Minute, 15*time.Minute))
	case n < 74:
		m.provider.with(func() { m.provider.down = true })
	case n < 78:
		time.Sleep(2 * time.Second)
		m.storage.FailAfter(m.random.IntN(3))
		m.full = true
	case n < 88:
		m.mend()
	case n < 94:
		m.changeConfig()
	default:
		m.revoke(l)
	}
	m.each("", func(l *modelLogin) { l.unsure = l.unsure || m.left(l) < slack })
	if l.access != "" && (l.ended || m.left(l) < -slack) && refusalOf(m.call(m.instance(), l.access)) == nil {
		m.t.Fatalf("a block would take the access token of an ended login: %+v", l)
	}
}

func TestNoEndedLoginGetsATokenAndNoGoodOneIsEnded(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(*modelSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			withRig(t, func(r *rig) {
				m := &model{rig: r, random: rand.New(rand.NewPCG(seed, 12)), withdrawn: map[string]bool{}, unstored: map[string]time.Time{}, seen: seen}
				r.upkeep, r.config.allowed, r.config.Limits = true, modelUsers, store.Limits{MaxAge: 3 * time.Hour, MaxIdle: time.Hour}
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
				m.mend()
				time.Sleep(2 * time.Minute)
				for _, l := range m.logins {
					if l.tokens != nil {
						m.refresh(l, len(l.tokens)-1, 1, false)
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
