// Package mockidp is an identity provider for tests, the demo and the soak. It has one app and
// no registration, asks for no password, and takes the shape of one vendor, quirks included.
// It keeps a few words for each user and sign-in for as long as it lives, so it is for loopback only.
package mockidp

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"
)

// Endpoint names a part of the provider, for counts and failures.
type Endpoint string

// The endpoints. Token is the code grant and Refresh the refresh grant.
// At GitHub, UserInfo is /user, and Emails, Org and Team are the rest of its API.
const (
	Discovery Endpoint = "discovery"
	Keys      Endpoint = "keys"
	Authorize Endpoint = "authorize"
	Token     Endpoint = "token"
	Refresh   Endpoint = "refresh"
	UserInfo  Endpoint = "userinfo"
	Emails    Endpoint = "emails"
	Org       Endpoint = "org"
	Team      Endpoint = "team"
)

// Config is what stays the same for a provider's life.
type Config struct {
	// Shape defaults to OIDC.
	Shape Shape
	// URL is the origin that it is served at. Start fills it in.
	URL string
	// ClientID and ClientSecret are the app's. The defaults are "mock-app" and "mock-secret".
	ClientID, ClientSecret string
	// RedirectURIs are the app's, and match exactly.
	RedirectURIs []string
}

// Behavior is what may change while a provider runs. Each shape has its own defaults.
// The functions are called with no lock held, and from several goroutines.
type Behavior struct {
	// AutoUser is signed in with no page, unless the request has a login_hint.
	AutoUser string
	// Deny answers every sign-in with access_denied.
	Deny bool
	// TokenLifetime is that of new access tokens. With 0 they never expire, and GitHub
	// then gives no refresh token, as for its older apps.
	TokenLifetime time.Duration
	// Rotate gives a new refresh token at each refresh. A second use of the old one ends the
	// grant, except that GitHub only refuses it, and Entra takes it.
	Rotate bool
	// MaxGrants is how many of a user's sign-ins stay alive, the newest first. 0 is all.
	MaxGrants int
	// NoRefreshToken withholds refresh tokens, and NoIDTokenOnRefresh the ID token of a refresh.
	NoRefreshToken, NoIDTokenOnRefresh bool
	// RefreshDisabledUsers lets a disabled user's refresh succeed. Userinfo still refuses.
	RefreshDisabledUsers bool
	// DeadGrant replaces invalid_grant as the answer to a dead refresh token, if it has a code.
	DeadGrant OAuthError
	// RefreshKillsAccessToken ends a grant's access token when its refresh token rotates. GitHub always does that.
	RefreshKillsAccessToken bool
	// AuthMethod is the only way in which the app may send its secret, if it is not empty. Discovery still lists both.
	AuthMethod string
	// NoOfflineAccess refuses a code that was requested with offline_access, as Keycloak does for a user without that role.
	NoOfflineAccess bool
	// Outage is the status that all but the sign-in page answer with, if not 0.
	Outage int
	// RateLimited refuses the token endpoint and userinfo with 429, or GitHub's API with 403.
	RateLimited bool
	// ForgeIDToken signs ID tokens with a key that is not published.
	ForgeIDToken bool

	// EditDiscovery, EditIDToken, EditUserInfo, EditTokens and EditCallback change what is about to be sent.
	EditDiscovery, EditIDToken, EditUserInfo, EditTokens func(Claims)
	EditCallback                                         func(url.Values)
	// Intercept sees each request first, and may hold it. If it returns true, it has answered.
	Intercept func(Endpoint, http.ResponseWriter, *http.Request) bool
}

// OAuthError is an error of the token endpoint. It is sent with status 400.
type OAuthError struct{ Code, Description string }

// These are the ways in which some providers name a dead refresh token, from their source.
var (
	ZitadelDeadGrant   = OAuthError{"invalid_request", "Errors.OIDCSession.RefreshTokenInvalid"}
	GiteaDeadGrant     = OAuthError{"unauthorized_client", "unable to parse refresh token"}
	LemonLDAPDeadGrant = OAuthError{Code: "invalid_request"}
)

// Provider is the handler and its controls. All its methods are safe for concurrent use.
type Provider struct {
	Config
	profile vendorProfile
	mux     *http.ServeMux
	key     signingKey
	macKey  []byte

	mu                 sync.Mutex
	behavior           Behavior
	accounts           map[string]*account
	codes              map[string]pendingCode
	grants             []*grant
	refreshTokenReuses int
	invalidGrantCounts map[OAuthError]int
	calls              map[Endpoint]int
	lastForms          map[Endpoint]url.Values
}

// New returns a provider to be served at config.URL. It panics on an unknown shape.
func New(config Config) *Provider {
	config.Shape = cmp.Or(config.Shape, OIDC)
	config.ClientID = cmp.Or(config.ClientID, "mock-app")
	config.ClientSecret = cmp.Or(config.ClientSecret, "mock-secret")
	s, known := vendorProfiles[config.Shape]
	if !known {
		panic("mockidp: unknown shape " + string(config.Shape))
	}
	p := &Provider{
		Config: config, profile: s, mux: http.NewServeMux(), macKey: []byte(rand.Text()), behavior: s.defaultBehavior,
		accounts: map[string]*account{}, codes: map[string]pendingCode{}, calls: map[Endpoint]int{}, lastForms: map[Endpoint]url.Values{},
		invalidGrantCounts: map[OAuthError]int{},
	}
	p.handle("GET "+s.authorizePath, Authorize, p.serveAuthorize)
	p.handle("POST "+s.authorizePath, Authorize, p.serveAuthorize)
	p.handle("POST "+s.tokenPath, Token, p.serveToken)
	if config.Shape == GitHub {
		p.handleGitHubAPI()
		return p
	}
	p.key = signingKeyFor(config.Shape)
	p.handle("GET "+s.issuerPath+discoveryPath, Discovery, p.serveDiscovery)
	p.handle("GET "+s.keysPath, Keys, p.serveKeys)
	p.handle(s.userInfoPath, UserInfo, p.serveUserInfo)
	return p
}

func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) { p.mux.ServeHTTP(w, r) }

// handle counts a request, and applies the failures that are switched on.
func (p *Provider) handle(pattern string, endpoint Endpoint, serve func(http.ResponseWriter, *http.Request, Behavior)) {
	p.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		r.Body = http.MaxBytesReader(w, r.Body, 64<<10)
		if err := r.ParseForm(); err != nil {
			http.Error(w, "the form can't be read", http.StatusBadRequest)
			return
		}
		endpoint := endpoint
		if endpoint == Token && r.Form.Get("grant_type") == "refresh_token" {
			endpoint = Refresh
		}
		p.mu.Lock()
		p.calls[endpoint]++
		p.lastForms[endpoint] = r.Form
		now := p.behavior
		p.mu.Unlock()

		limited := []Endpoint{Token, Refresh, UserInfo}
		switch {
		case now.Intercept != nil && now.Intercept(endpoint, w, r):
		case now.Outage != 0 && endpoint != Authorize:
			http.Error(w, "<html><body>We are having trouble.</body></html>", now.Outage)
		case now.RateLimited && p.Shape != GitHub && slices.Contains(limited, endpoint):
			w.Header().Set("Retry-After", "60")
			writeJSON(w, http.StatusTooManyRequests, Claims{"error": "too_many_requests"})
		default:
			serve(w, r, now)
		}
	})
}

// Issuer returns the name that it signs with. Google's is the real one, which nothing must be sent to.
func (p *Provider) Issuer() string {
	if p.Shape == Google {
		return "https://accounts.google.com"
	}
	return p.URL + p.profile.issuerPath
}

// DiscoveryURL returns where its OpenID metadata is. GitHub has none.
func (p *Provider) DiscoveryURL() string { return p.URL + p.profile.issuerPath + discoveryPath }

// Set changes its behavior, for the requests that begin afterwards.
func (p *Provider) Set(change func(*Behavior)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.behavior)
}

// Calls returns how many requests have come to these endpoints, or with none named, to all.
func (p *Provider) Calls(endpoints ...Endpoint) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	total := 0
	for endpoint, count := range p.calls {
		if len(endpoints) == 0 || slices.Contains(endpoints, endpoint) {
			total += count
		}
	}
	return total
}

// LastForm returns the query and form of the last request to an endpoint. It is for reading only.
func (p *Provider) LastForm(endpoint Endpoint) url.Values {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lastForms[endpoint]
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // the caller may have gone
}

func applyEdit(claims Claims, edit func(Claims)) Claims {
	if edit != nil {
		edit(claims)
	}
	return claims
}
