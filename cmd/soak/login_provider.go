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

// invalidGrantResponses are the answers to a dead refresh token that are not invalid_grant, by vendor.
var invalidGrantResponses = map[string]mockidp.OAuthError{
	"Zitadel":   mockidp.ZitadelDeadGrant,
	"Gitea":     mockidp.GiteaDeadGrant,
	"LemonLDAP": mockidp.LemonLDAPDeadGrant,
}

// spuriousRefusalKind is the request that the provider refuses once, although the user's grant is alive.
type spuriousRefusalKind string

const (
	spuriousAtRefresh  spuriousRefusalKind = "refresh"  // invalid_grant
	spuriousAtUserinfo spuriousRefusalKind = "userinfo" // 401, for a token that has worked before
	// A refresh can't overrule this 401, so only a second check can.
	spuriousAfterRefresh spuriousRefusalKind = "userinfo after a refresh"
)

var spuriousRefusalKinds = []spuriousRefusalKind{spuriousAtRefresh, spuriousAtUserinfo, spuriousAfterRefresh}

// confirmationsBetweenRefusals is how often userinfo confirms a user after a stray refusal, before the next one.
const confirmationsBetweenRefusals = 2

// spuriousRefusal is a refusal that the provider did not mean.
type spuriousRefusal struct {
	kind spuriousRefusalKind
	user string
	at   time.Time
}

// providerTokenState is what had become of a provider's access token when it reached the upstream.
type providerTokenState int

const (
	notReplacedEarly     providerTokenState = iota // It works, or it was due for renewal.
	replacedWhileValid                             // A refresh has killed it, before it was due for renewal.
	replacedAfterRefusal                           // The same, but userinfo had refused it, so the instance could not know that it was good.
)

// providerReport is what the provider did in a storm.
type providerReport struct {
	spuriousRefusals   []spuriousRefusal
	appRefusals        int            // of refreshes
	invalidGrantCounts map[string]int // by vendor
	validTokenRechecks int            // calls to userinfo with a token that had worked before and was not due for renewal
	replacedTokens     int            // access tokens that a refresh has ended
}

// issuedToken is an access token of the provider.
type issuedToken struct {
	user          string
	renewAt       time.Time
	used, refused bool // at userinfo
}

// refusalSchedule is a user who gets stray refusals.
type refusalSchedule struct {
	kind              spuriousRefusalKind
	confirmationsLeft int // before the next one
}

// loginProvider is the mock provider, with the faults that a storm needs of it.
type loginProvider struct {
	*mockidp.Server
	pauser     refreshPauser
	refusesApp atomic.Bool
	admins     sync.Map // by user

	mu               sync.Mutex
	accessTokens     map[string]*issuedToken
	refreshTokens    map[string]string           // their users
	refusalSchedules map[string]*refusalSchedule // by subject
	seen             providerReport
}

func startLoginProvider(callback, dir string) (*loginProvider, error) {
	server, err := mockidp.Start(mockidp.Config{RedirectURIs: []string{callback}}, dir)
	if err != nil {
		return nil, err
	}
	p := &loginProvider{Server: server, accessTokens: map[string]*issuedToken{}, refreshTokens: map[string]string{}, refusalSchedules: map[string]*refusalSchedule{}}
	p.Set(func(b *mockidp.Behavior) {
		b.TokenLifetime = providerTokenLifetime
		b.RefreshKillsAccessToken = true
		b.Intercept = p.intercept
		b.EditTokens = p.recordTokens
		b.EditUserInfo = p.recordConfirmation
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

// startSpuriousRefusals must be called after the user's sign-in, which a refusal would fail.
func (p *loginProvider) startSpuriousRefusals(user string, kind spuriousRefusalKind) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.refusalSchedules[p.Subject(user)] = &refusalSchedule{kind: kind}
}

func (p *loginProvider) intercept(endpoint mockidp.Endpoint, w http.ResponseWriter, r *http.Request) (answered bool) {
	switch {
	case (endpoint == mockidp.Token || endpoint == mockidp.Refresh) && p.refusesApp.Load():
		p.recordAppRefusal(endpoint)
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
	isStray := p.takeSpuriousRefusal(user, spuriousAtRefresh)
	p.mu.Unlock()
	if isStray {
		writeOAuthError(w, http.StatusBadRequest, "invalid_grant")
		return true
	}
	return pausesBeforeRotation(user) && p.pauser.pauseIfRequested(user)
}

func (p *loginProvider) recordAppRefusal(endpoint mockidp.Endpoint) {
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
	kind := spuriousAfterRefresh
	if token.used {
		kind = spuriousAtUserinfo
	}
	if token.used && time.Now().Before(token.renewAt) {
		p.seen.validTokenRechecks++
	}
	token.used = true
	isStray := p.takeSpuriousRefusal(token.user, kind)
	// After a refresh, the second check finds the token good, so there is no reason to replace it.
	token.refused = token.refused || isStray && kind == spuriousAtUserinfo
	return isStray
}

// takeSpuriousRefusal reports whether a user is due a stray refusal of this kind, and if so notes it. It needs p.mu.
func (p *loginProvider) takeSpuriousRefusal(user string, kind spuriousRefusalKind) bool {
	u := p.refusalSchedules[p.Subject(user)]
	if u == nil || u.kind != kind || u.confirmationsLeft > 0 {
		return false
	}
	u.confirmationsLeft = confirmationsBetweenRefusals
	p.seen.spuriousRefusals = append(p.seen.spuriousRefusals, spuriousRefusal{kind, user, time.Now()})
	return true
}

func (p *loginProvider) recordConfirmation(claims mockidp.Claims) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if u := p.refusalSchedules[fmt.Sprint(claims["sub"])]; u != nil {
		u.confirmationsLeft--
	}
}

// recordTokens sees each answer of the token endpoint, after the provider has acted.
func (p *loginProvider) recordTokens(tokens mockidp.Claims) {
	accessToken := fmt.Sprint(tokens["access_token"])
	user, _ := p.Owner(accessToken)
	lifetime := providerTokenLifetime
	if _, isShort := p.pauser.shortLived.Load(user); isShort {
		lifetime = recheckInterval
		tokens["expires_in"] = int(lifetime.Seconds())
	}

	p.mu.Lock()
	// The docs promise that a short-lived token is renewed only in the last quarter of its life.
	p.accessTokens[accessToken] = &issuedToken{user: user, renewAt: time.Now().Add(lifetime * 3 / 4)}
	p.refreshTokens[fmt.Sprint(tokens["refresh_token"])] = user
	p.mu.Unlock()

	if !pausesBeforeRotation(user) {
		p.pauser.pauseIfRequested(user)
	}
}

// stateOf says whether a server that took this access token now would fail because of an early refresh.
func (p *loginProvider) stateOf(accessToken string) providerTokenState {
	// The clock is read second, so that a refresh which comes on time never looks early.
	isKilled := p.KilledByRefresh(accessToken)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch token := p.accessTokens[accessToken]; {
	case !isKilled || token == nil || !time.Now().Before(token.renewAt):
		return notReplacedEarly
	case token.refused:
		return replacedAfterRefusal
	}
	return replacedWhileValid
}

func (p *loginProvider) report() providerReport {
	p.mu.Lock()
	defer p.mu.Unlock()
	report := p.seen
	report.invalidGrantCounts = map[string]int{}
	for vendor, answer := range invalidGrantResponses {
		report.invalidGrantCounts[vendor] = p.DeadGrantAnswers(answer)
	}
	for accessToken := range p.accessTokens {
		if p.KilledByRefresh(accessToken) {
			report.replacedTokens++
		}
	}
	return report
}

func (r providerReport) print() {
	fmt.Printf("Refreshes killed %d access tokens, and %d checks asked userinfo with a good one. %d refreshes got invalid_client.\n",
		r.replacedTokens, r.validTokenRechecks, r.appRefusals)
	strays := map[string]int{}
	for _, s := range r.spuriousRefusals {
		strays[string(s.kind)]++
	}
	fmt.Printf("Stray refusals: %s. Answers to a dead grant: %s.\n", listCounts(strays), listCounts(r.invalidGrantCounts))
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
