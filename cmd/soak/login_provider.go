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

// invalidGrantResponses holds, by vendor, the error that the vendor's identity provider sends for an
// invalid refresh token instead of invalid_grant (RFC 6749, section 5.2).
var invalidGrantResponses = map[string]mockidp.OAuthError{
	"Zitadel":   mockidp.ZitadelInvalidGrant,
	"Gitea":     mockidp.GiteaInvalidGrant,
	"LemonLDAP": mockidp.LemonLDAPInvalidGrant,
}

// spuriousRefusal records that the provider refused one request although the user's grant was
// valid. A single refusal of this sort must not end the user's login.
type spuriousRefusal struct {
	kind spuriousRefusalKind
	user string
	at   time.Time
}

// spuriousRefusalKind says which request to the provider gets a spurious refusal.
type spuriousRefusalKind string

const (
	// spuriousAtRefresh is an invalid_grant for a refresh.
	spuriousAtRefresh spuriousRefusalKind = "refresh"
	// spuriousAtUserinfo is a 401 from userinfo, for an access token that has been used there before.
	spuriousAtUserinfo spuriousRefusalKind = "userinfo"
	// spuriousAfterRefresh is a 401 from userinfo, for an access token that a refresh has just
	// issued. Refreshing can't disprove this refusal, so only a second recheck can.
	spuriousAfterRefresh spuriousRefusalKind = "userinfo after a refresh"
)

var spuriousRefusalKinds = []spuriousRefusalKind{spuriousAtRefresh, spuriousAtUserinfo, spuriousAfterRefresh}

// confirmationsBetweenRefusals is how many times userinfo must succeed for a user after a spurious
// refusal, before that user gets the next one.
const confirmationsBetweenRefusals = 2

// refusalSchedule says which spurious refusal a user gets, and when the next one is due.
type refusalSchedule struct {
	kind spuriousRefusalKind
	// confirmationsLeft is how many more times userinfo must succeed before the next refusal.
	confirmationsLeft int
}

// providerTokenState says whether a refresh had revoked one of the provider's access tokens too
// early, at the moment when the token reached the upstream.
type providerTokenState int

const (
	// notReplacedEarly means that no refresh has revoked the token, or that it was due for renewal.
	notReplacedEarly providerTokenState = iota
	// replacedWhileValid means that a refresh revoked the token before it was due for renewal.
	replacedWhileValid
	// replacedAfterRefusal is like replacedWhileValid, but userinfo had spuriously refused the
	// token, so the instance could not know that it was valid.
	replacedAfterRefusal
)

// providerReport describes what the provider did during the load phase.
type providerReport struct {
	spuriousRefusals []spuriousRefusal
	// appRefusals counts the refreshes that got invalid_client.
	appRefusals int
	// invalidGrantCounts counts, by vendor, how often an error of invalidGrantResponses was sent.
	invalidGrantCounts map[string]int
	// validTokenRechecks counts the calls to userinfo with an access token that had been used there
	// before and was not due for renewal.
	validTokenRechecks int
	// replacedTokens counts the access tokens that a refresh revoked.
	replacedTokens int
}

// issuedToken is what the soak tracks about one of the provider's access tokens.
type issuedToken struct {
	user string
	// renewAt is the time from which mcp_login may replace the token.
	renewAt        time.Time
	usedAtUserinfo bool
	// refusedAtUserinfo is true if the token got a refusal of the kind spuriousAtUserinfo.
	refusedAtUserinfo bool
}

// loginProvider is the mock identity provider, with hooks that inject faults and track the tokens
// that it issues.
type loginProvider struct {
	*mockidp.Server
	pauser refreshPauser
	// refusesApp makes the token endpoint respond with invalid_client, as if mcp_login's client
	// credentials were wrong.
	refusesApp atomic.Bool
	// admins is the set of users in adminGroup.
	admins sync.Map

	// mu guards the fields below it.
	mu           sync.Mutex
	accessTokens map[string]*issuedToken
	// refreshTokenUsers maps each refresh token to its user.
	refreshTokenUsers map[string]string
	// refusalSchedules is keyed by the user's subject.
	refusalSchedules map[string]*refusalSchedule
	seen             providerReport
}

// startLoginProvider starts a provider that accepts mcp_login's redirectURI, and writes any files
// to dir. The caller must close it.
func startLoginProvider(redirectURI, dir string) (*loginProvider, error) {
	server, err := mockidp.Start(mockidp.Config{RedirectURIs: []string{redirectURI}}, dir)
	if err != nil {
		return nil, err
	}

	p := &loginProvider{
		Server:            server,
		accessTokens:      map[string]*issuedToken{},
		refreshTokenUsers: map[string]string{},
		refusalSchedules:  map[string]*refusalSchedule{},
	}
	p.SetBehavior(func(behavior *mockidp.Behavior) {
		behavior.TokenLifetime = providerTokenLifetime
		behavior.RefreshRevokesAccessToken = true
		behavior.Intercept = p.intercept
		behavior.EditTokenResponse = p.recordTokens
		behavior.EditUserInfo = p.recordConfirmation
	})
	return p, nil
}

// makeAdmin puts the user in adminGroup. It must be called before the user signs in.
func (p *loginProvider) makeAdmin(user string) {
	p.SetClaims(user, mockidp.Claims{"groups": []string{adminGroup}})
	p.admins.Store(user, true)
}

func (p *loginProvider) isAdmin(user string) bool {
	_, found := p.admins.Load(user)
	return found
}

// startSpuriousRefusals makes the provider give the user spurious refusals of one kind from now on.
// It must be called after the user's sign-in, which a refusal would make fail.
func (p *loginProvider) startSpuriousRefusals(user string, kind spuriousRefusalKind) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.refusalSchedules[p.Subject(user)] = &refusalSchedule{kind: kind}
}

// intercept runs before the mock handles any request, and injects the refusal or the pause that is
// due. If it returns true, the mock does not handle the request.
func (p *loginProvider) intercept(endpoint mockidp.Endpoint, w http.ResponseWriter, r *http.Request) (handled bool) {
	isTokenRequest := endpoint == mockidp.Token || endpoint == mockidp.Refresh
	switch {
	case isTokenRequest && p.refusesApp.Load():
		p.recordAppRefusal(endpoint)
		writeOAuthError(w, http.StatusUnauthorized, "invalid_client")
		return true
	case endpoint == mockidp.UserInfo && p.recordUserinfoCall(bearerToken(r)):
		w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
		writeOAuthError(w, http.StatusUnauthorized, "invalid_token")
		return true
	case endpoint == mockidp.Refresh:
		return p.interceptRefresh(w, r)
	}
	return false
}

// interceptRefresh gives a refresh request a spurious refusal if one is due, which is an
// invalid_grant for a valid token. Otherwise, if a pause was requested for a user whose pause comes
// before the refresh token is used, it blocks until that pause is released. It reports whether it
// did either. The mock therefore never handles a request that was paused here, and that refresh
// token stays valid.
func (p *loginProvider) interceptRefresh(w http.ResponseWriter, r *http.Request) (handled bool) {
	p.mu.Lock()
	user := p.refreshTokenUsers[r.Form.Get("refresh_token")]
	shouldRefuse := p.takeSpuriousRefusal(user, spuriousAtRefresh)
	p.mu.Unlock()

	if shouldRefuse {
		writeOAuthError(w, http.StatusBadRequest, "invalid_grant")
		return true
	}
	if pausesBeforeRotation(user) {
		return p.pauser.pauseIfRequested(user)
	}
	return false
}

// recordAppRefusal counts an invalid_client response, if the refused request was a refresh.
func (p *loginProvider) recordAppRefusal(endpoint mockidp.Endpoint) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if endpoint == mockidp.Refresh {
		p.seen.appRefusals++
	}
}

// recordUserinfoCall records a call to userinfo with the access token, and reports whether the call
// must get a spurious refusal.
func (p *loginProvider) recordUserinfoCall(accessToken string) (shouldRefuse bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	token := p.accessTokens[accessToken]
	if token == nil {
		return false
	}

	kind := spuriousAfterRefresh
	if token.usedAtUserinfo {
		kind = spuriousAtUserinfo
		if time.Now().Before(token.renewAt) {
			p.seen.validTokenRechecks++
		}
	}
	token.usedAtUserinfo = true

	shouldRefuse = p.takeSpuriousRefusal(token.user, kind)
	// A refusal of the kind spuriousAfterRefresh is no reason to replace the token, because the
	// second recheck finds the same token valid.
	if shouldRefuse && kind == spuriousAtUserinfo {
		token.refusedAtUserinfo = true
	}
	return shouldRefuse
}

// takeSpuriousRefusal reports whether the user is due for a spurious refusal of this kind. If so, it
// records the refusal and schedules the next one. The caller must have locked p.mu.
func (p *loginProvider) takeSpuriousRefusal(user string, kind spuriousRefusalKind) bool {
	schedule := p.refusalSchedules[p.Subject(user)]
	if schedule == nil || schedule.kind != kind || schedule.confirmationsLeft > 0 {
		return false
	}
	schedule.confirmationsLeft = confirmationsBetweenRefusals
	p.seen.spuriousRefusals = append(p.seen.spuriousRefusals, spuriousRefusal{kind: kind, user: user, at: time.Now()})
	return true
}

// recordConfirmation is called with the claims of each successful userinfo response. It brings the
// user's next spurious refusal one step closer, if the user gets any.
func (p *loginProvider) recordConfirmation(claims mockidp.Claims) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if schedule := p.refusalSchedules[fmt.Sprint(claims["sub"])]; schedule != nil {
		schedule.confirmationsLeft--
	}
}

// recordTokens is called with each token response, after the provider has issued the tokens and
// before it sends them. It records the tokens, and shortens expires_in for a user with short-lived
// tokens. It then blocks if a pause was requested for the user, unless this is a user whom
// interceptRefresh pauses before the refresh token is used.
func (p *loginProvider) recordTokens(tokenResponse mockidp.Claims) {
	accessToken := fmt.Sprint(tokenResponse["access_token"])
	user, _ := p.AccessTokenOwner(accessToken)
	lifetime := providerTokenLifetime
	if p.pauser.hasShortLivedTokens(user) {
		lifetime = recheckInterval
		tokenResponse["expires_in"] = int(lifetime.Seconds())
	}

	p.mu.Lock()
	// The docs promise that a token this short is renewed only in the last quarter of its lifetime.
	p.accessTokens[accessToken] = &issuedToken{user: user, renewAt: time.Now().Add(lifetime * 3 / 4)}
	p.refreshTokenUsers[fmt.Sprint(tokenResponse["refresh_token"])] = user
	p.mu.Unlock()

	if !pausesBeforeRotation(user) {
		p.pauser.pauseIfRequested(user)
	}
}

// stateOf returns whether a refresh has revoked the provider's access token although it is not yet
// due for renewal, and if so, whether userinfo had spuriously refused it first. An upstream that
// used such a token now would be refused by the provider.
func (p *loginProvider) stateOf(accessToken string) providerTokenState {
	// The clock is read after this check, so that a refresh that comes on time never looks early.
	isReplaced := p.WasRevokedByRefresh(accessToken)

	p.mu.Lock()
	defer p.mu.Unlock()
	token := p.accessTokens[accessToken]
	switch {
	case !isReplaced || token == nil || !time.Now().Before(token.renewAt):
		return notReplacedEarly
	case token.refusedAtUserinfo:
		return replacedAfterRefusal
	}
	return replacedWhileValid
}

// report returns what the provider has done so far.
func (p *loginProvider) report() providerReport {
	p.mu.Lock()
	defer p.mu.Unlock()
	report := p.seen
	report.invalidGrantCounts = map[string]int{}
	for vendor, oauthError := range invalidGrantResponses {
		report.invalidGrantCounts[vendor] = p.InvalidGrantCount(oauthError)
	}
	for accessToken := range p.accessTokens {
		if p.WasRevokedByRefresh(accessToken) {
			report.replacedTokens++
		}
	}
	return report
}

// print prints the report's counts.
func (r providerReport) print() {
	fmt.Printf("Refreshes revoked %d access tokens, and %d rechecks called userinfo with a valid token. "+
		"%d refreshes got invalid_client.\n",
		r.replacedTokens, r.validTokenRechecks, r.appRefusals)
	refusalsByKind := map[string]int{}
	for _, refusal := range r.spuriousRefusals {
		refusalsByKind[string(refusal.kind)]++
	}
	fmt.Printf("Spurious refusals: %s. Vendors' errors for a revoked grant: %s.\n",
		listCounts(refusalsByKind), listCounts(r.invalidGrantCounts))
}

// listCounts formats counts in the order of their names, as in "Gitea 2, Zitadel 1".
func listCounts(counts map[string]int) string {
	var items []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		items = append(items, fmt.Sprintf("%s %d", name, counts[name]))
	}
	return strings.Join(items, ", ")
}

// bearerToken returns the request's Authorization header without its "Bearer " prefix.
func bearerToken(r *http.Request) string {
	return strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
}

// writeOAuthError writes an OAuth error response (RFC 6749, section 5.2) with the given error code.
func writeOAuthError(w http.ResponseWriter, status int, code string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	// The write fails only if the instance has gone.
	_, _ = io.WriteString(w, `{"error":"`+code+`"}`)
}
