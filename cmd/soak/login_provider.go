package main

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// deadGrants are the answers to a dead refresh token that are not invalid_grant, by vendor.
var deadGrants = map[string]mockidp.OAuthError{
	"Zitadel":   mockidp.ZitadelDeadGrant,
	"Gitea":     mockidp.GiteaDeadGrant,
	"LemonLDAP": mockidp.LemonLDAPDeadGrant,
}

// strayKind is the request that the provider refuses once, although the user's grant is alive.
type strayKind string

const (
	strayRefresh  strayKind = "refresh"  // invalid_grant
	strayUserinfo strayKind = "userinfo" // 401, for a token that has worked before
	// A refresh can't overrule this 401, so only a second check can.
	strayAfterRefresh strayKind = "userinfo after a refresh"
)

var strayKinds = []strayKind{strayRefresh, strayUserinfo, strayAfterRefresh}

// answersBetweenStrays is how often userinfo confirms a user after a stray refusal, before the next one.
const answersBetweenStrays = 2

// stray is a refusal that the provider did not mean.
type stray struct {
	kind strayKind
	user string
	at   time.Time
}

// tokenState is what had become of a provider's access token when it reached the upstream.
type tokenState int

const (
	notKilledEarly     tokenState = iota // It works, or it was due for renewal.
	killedWhileGood                      // A refresh has killed it, before it was due for renewal.
	killedAfterRefusal                   // The same, but userinfo had refused it, so the instance could not know that it was good.
)

// providerReport is what the provider did in a storm.
type providerReport struct {
	strays           []stray
	appRefusals      int            // of refreshes
	deadGrantAnswers map[string]int // by vendor
	goodTokenChecks  int            // calls to userinfo with a token that had worked before and was not due for renewal
	killedTokens     int            // access tokens that a refresh has ended
}

// issuedToken is an access token of the provider.
type issuedToken struct {
	user          string
	renewAt       time.Time
	used, refused bool // at userinfo
}

// strayUser is a user who gets stray refusals.
type strayUser struct {
	kind        strayKind
	answersOwed int // before the next one
}

// loginProvider is the mock provider, with the faults that a storm needs of it.
type loginProvider struct {
	*mockidp.Server
	snare      snare
	refusesApp atomic.Bool
	admins     sync.Map // by user

	mu            sync.Mutex
	accessTokens  map[string]*issuedToken
	refreshTokens map[string]string     // their users
	strayUsers    map[string]*strayUser // by subject
	seen          providerReport
}

func startLoginProvider(callback, dir string) (*loginProvider, error) {
	server, err := mockidp.Start(mockidp.Config{RedirectURIs: []string{callback}}, dir)
	if err != nil {
		return nil, err
	}
	p := &loginProvider{Server: server, accessTokens: map[string]*issuedToken{}, refreshTokens: map[string]string{}, strayUsers: map[string]*strayUser{}}
	p.Set(func(b *mockidp.Behavior) {
		b.TokenLifetime = providerTokenLifetime
		b.RefreshKillsAccessToken = true
		b.Intercept = p.intercept
		b.EditTokens = p.noteTokens
		b.EditUserInfo = p.noteConfirmation
	})
	return p, nil
}

// makeAdmin must be called before the user signs in.
func (p *loginProvider) makeAdmin(user string) {
	p.SetClaims(user, mockidp.Claims{"groups": []string{adminGroup}})
	p.admins.Store(user, true)
}

func (p *loginProvider) isAdmin(user string) bool {
	_, found := p.admins.Load(user)
	return found
}

// startStrays must be called after the user's sign-in, which a refusal would fail.
func (p *loginProvider) startStrays(user string, kind strayKind) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.strayUsers[p.Subject(user)] = &strayUser{kind: kind}
}

func (p *loginProvider) intercept(endpoint mockidp.Endpoint, w http.ResponseWriter, r *http.Request) (answered bool) {
	switch {
	case (endpoint == mockidp.Token || endpoint == mockidp.Refresh) && p.refusesApp.Load():
		p.noteAppRefusal(endpoint)
		writeOAuthError(w, http.StatusUnauthorized, "invalid_client")
		return true
	case endpoint == mockidp.UserInfo && p.refusesAtUserinfo(bearerToken(r)):
		w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
		writeOAuthError(w, http.StatusUnauthorized, "invalid_token")
		return true
	case endpoint != mockidp.Refresh:
		return false
	}
	p.mu.Lock()
	user := p.refreshTokens[r.Form.Get("refresh_token")]
	isStray := p.takeStray(user, strayRefresh)
	p.mu.Unlock()
	if isStray {
		writeOAuthError(w, http.StatusBadRequest, "invalid_grant")
		return true
	}
	return catchesEarly(user) && p.snare.spring(user)
}

func (p *loginProvider) noteAppRefusal(endpoint mockidp.Endpoint) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if endpoint == mockidp.Refresh {
		p.seen.appRefusals++
	}
}

// refusesAtUserinfo notes a call to userinfo, and reports whether it gets a stray refusal.
func (p *loginProvider) refusesAtUserinfo(accessToken string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	token := p.accessTokens[accessToken]
	if token == nil {
		return false
	}
	kind := strayAfterRefresh
	if token.used {
		kind = strayUserinfo
	}
	if token.used && time.Now().Before(token.renewAt) {
		p.seen.goodTokenChecks++
	}
	token.used = true
	isStray := p.takeStray(token.user, kind)
	// After a refresh, the second check finds the token good, so there is no reason to replace it.
	token.refused = token.refused || isStray && kind == strayUserinfo
	return isStray
}

// takeStray reports whether a user is due a stray refusal of this kind, and if so notes it. It needs p.mu.
func (p *loginProvider) takeStray(user string, kind strayKind) bool {
	u := p.strayUsers[p.Subject(user)]
	if u == nil || u.kind != kind || u.answersOwed > 0 {
		return false
	}
	u.answersOwed = answersBetweenStrays
	p.seen.strays = append(p.seen.strays, stray{kind, user, time.Now()})
	return true
}

func (p *loginProvider) noteConfirmation(claims mockidp.Claims) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if u := p.strayUsers[fmt.Sprint(claims["sub"])]; u != nil {
		u.answersOwed--
	}
}

// noteTokens sees each answer of the token endpoint, after the provider has acted.
func (p *loginProvider) noteTokens(tokens mockidp.Claims) {
	accessToken := fmt.Sprint(tokens["access_token"])
	user, _ := p.Owner(accessToken)
	lifetime := providerTokenLifetime
	if _, isShort := p.snare.shortLived.Load(user); isShort {
		lifetime = recheck
		tokens["expires_in"] = int(lifetime.Seconds())
	}

	p.mu.Lock()
	// The docs promise that a short-lived token is renewed only in the last quarter of its life.
	p.accessTokens[accessToken] = &issuedToken{user: user, renewAt: time.Now().Add(lifetime * 3 / 4)}
	p.refreshTokens[fmt.Sprint(tokens["refresh_token"])] = user
	p.mu.Unlock()

	if !catchesEarly(user) {
		p.snare.spring(user)
	}
}

// stateOf says whether a server that took this access token now would fail because of an early refresh.
func (p *loginProvider) stateOf(accessToken string) tokenState {
	// The clock is read second, so that a refresh which comes on time never looks early.
	isKilled := p.KilledByRefresh(accessToken)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch token := p.accessTokens[accessToken]; {
	case !isKilled || token == nil || !time.Now().Before(token.renewAt):
		return notKilledEarly
	case token.refused:
		return killedAfterRefusal
	}
	return killedWhileGood
}

func (p *loginProvider) report() providerReport {
	p.mu.Lock()
	defer p.mu.Unlock()
	report := p.seen
	report.deadGrantAnswers = map[string]int{}
	for vendor, answer := range deadGrants {
		report.deadGrantAnswers[vendor] = p.DeadGrantAnswers(answer)
	}
	for accessToken := range p.accessTokens {
		if p.KilledByRefresh(accessToken) {
			report.killedTokens++
		}
	}
	return report
}

func (r providerReport) print() {
	fmt.Printf("Refreshes killed %d access tokens, and %d checks asked userinfo with a good one. %d refreshes got invalid_client.\n",
		r.killedTokens, r.goodTokenChecks, r.appRefusals)
	strays := map[string]int{}
	for _, s := range r.strays {
		strays[string(s.kind)]++
	}
	fmt.Printf("Stray refusals: %s. Answers to a dead grant: %s.\n", listCounts(strays), listCounts(r.deadGrantAnswers))
}

func listCounts(counts map[string]int) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s %d", name, counts[name]))
	}
	return strings.Join(parts, ", ")
}

func bearerToken(r *http.Request) string {
	return strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
}

func writeOAuthError(w http.ResponseWriter, status int, code string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, `{"error":"`+code+`"}`) // It fails only if the instance has gone.
}
