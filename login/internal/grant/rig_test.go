package grant

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/memstorage"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

const (
	rigIssuer    = "https://mcp.example.com"
	rigResource  = rigIssuer + "/mcp"
	rigRedirect  = "http://127.0.0.1:8000/callback"
	rigVerifier  = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk" // RFC 7636 appendix B
	rigChallenge = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"

	day = 24 * time.Hour
)

// strictProvider has the worst habits of all: one refresh token for a user, replaced at each use and at each sign-in, and a second use ends it.
type strictProvider struct {
	mu             sync.Mutex
	current        map[string]string // by user
	used           map[string]bool
	confirmedAt    map[string]time.Time
	down           bool
	noRefreshToken bool              // it gives no refresh token
	scopes         []string          // that the config asks for
	groups         map[string]string // by user; only the first ID token has them if noIDToken is set
	noIDToken      bool
	deniesGroups   bool             // from the app, as GitHub does under an IP allow list
	nextErrors     []error          // the next rechecks end in these, whatever the truth is
	failures       map[string]error // each recheck of a user ends in this
	duringRecheck  func()
	rechecks       int
}

const providerLatency = 50 * time.Millisecond

func (p *strictProvider) withLock(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

func (p *strictProvider) newCredential(user string) provider.Credential {
	p.current[user], p.confirmedAt[user] = rand.Text(), time.Now()
	c := provider.Credential{ClientID: "app", GrantedAt: time.Now(), AccessToken: "at-" + p.current[user], Expiry: time.Now().Add(time.Hour), RenewAt: time.Now().Add(55 * time.Minute), Scopes: p.Scopes()}
	if !p.noRefreshToken {
		c.RefreshToken = p.current[user]
	}
	return c
}

func (p *strictProvider) denyGroupsIfSet(account *provider.Account) {
	if p.deniesGroups {
		delete(account.Claims, "groups")
		account.DeniedQueries = []provider.DeniedQuery{{Response: "403", Claim: "groups", Err: provider.ErrAppRefused}}
	}
}

func (*strictProvider) LoginURL(provider.Attempt) (string, error) { return "", nil }
func (p *strictProvider) Scopes() []string                        { return append([]string{"openid"}, p.scopes...) }
func (*strictProvider) Outdated(*provider.Account) bool           { return false }

// SignIn takes the attempt's state for the user.
func (p *strictProvider) SignIn(_ context.Context, attempt provider.Attempt, _ *oauth.Params) (account provider.Account, err error) {
	defer time.Sleep(providerLatency)
	p.withLock(func() {
		if p.down {
			err = errors.New("an outage")
			return
		}
		user := attempt.State
		account = provider.Account{Subject: user, Queried: []string{"email"}, IDTokenTime: time.Now(), Credential: p.newCredential(user), Claims: provider.Claims{
			"groups": jsontext.Value(`"` + p.groups[user] + `"`),
			"sub":    jsontext.Value(`"` + user + `"`), "email": jsontext.Value(`"` + user + `@example.com"`), "email_verified": jsontext.Value("true"),
		}}
		p.denyGroupsIfSet(&account)
	})
	return account, err
}

func (p *strictProvider) Recheck(_ context.Context, account *provider.Account, _ bool) (err error) {
	time.Sleep(providerLatency / 5)
	if p.duringRecheck != nil {
		p.duringRecheck()
	}
	defer time.Sleep(providerLatency)
	p.withLock(func() {
		p.rechecks++
		switch sent := account.Credential.RefreshToken; {
		case p.down:
			err = errors.New("an outage")
		case len(p.nextErrors) > 0:
			err, p.nextErrors = p.nextErrors[0], p.nextErrors[1:]
		case p.failures[account.Subject] != nil:
			err = p.failures[account.Subject]
		case sent == p.current[account.Subject]:
			old := account.Credential
			p.used[sent], account.Credential = true, p.newCredential(account.Subject)
			account.Credential.GrantedAt, account.Credential.Scopes = old.GrantedAt, old.Scopes
			account.IDTokenIsOld = p.noIDToken
			if !p.noIDToken {
				account.Claims = maps.Clone(account.Claims)
				account.Claims["groups"], account.IDTokenTime = jsontext.Value(`"`+p.groups[account.Subject]+`"`), time.Now()
			}
			p.denyGroupsIfSet(account)
		case p.used[sent]:
			delete(p.current, account.Subject)
			fallthrough
		default:
			err = provider.ErrInvalidGrant
		}
	})
	return err
}

type rigConfig struct {
	store.Limits
	tokenLifetime, refreshGrace, recheckInterval time.Duration
	allowedSubjects                              []string
	provider, secret, forwardingConsent          string
	forwardsProviderToken                        bool
	requiredScopes                               []string // by the resource
	scopeLines                                   []access.Scope
}

// rig is two instances that share storage, under a simulated clock.
type rig struct {
	t               *testing.T
	storage         *memstorage.Storage
	provider        *strictProvider
	config          rigConfig
	processes       [2]*store.Process
	instances       [2]*Authority
	stop            context.CancelFunc
	runsMaintenance bool // Maintain runs, which makes long clock steps slow
}

func withRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{
			t: t, storage: memstorage.New(nil), processes: [2]*store.Process{{}, {}}, stop: func() {},
			provider: &strictProvider{current: map[string]string{}, used: map[string]bool{}, confirmedAt: map[string]time.Time{}, groups: map[string]string{}, failures: map[string]error{}},
			config: rigConfig{
				Limits: store.Limits{MaxAge: 30 * day, MaxIdle: 14 * day}, tokenLifetime: time.Hour, refreshGrace: 10 * time.Minute, recheckInterval: 5 * time.Minute,
				allowedSubjects: []string{"*"}, provider: "first", forwardingConsent: "none", requiredScopes: []string{"mcp:use"},
			},
		}
		defer time.Sleep(5 * time.Minute) // for what runs in the background to end
		defer func() { r.stop() }()
		r.reload()
		test(r)
	})
}

func (r *rig) reload() {
	r.stop()
	var ctx context.Context
	ctx, r.stop = context.WithCancel(r.t.Context())
	for i, process := range r.processes {
		c := r.config
		rules := &access.Rules{Allow: []access.Condition{{Claim: "sub", Patterns: c.allowedSubjects}, {Claim: "groups", Patterns: []string{"staff"}}}, Scopes: c.scopeLines}
		rules.AddBlock(rigResource, access.Block{Scopes: c.requiredScopes, ForwardsProviderToken: c.forwardsProviderToken})
		r.instances[i] = New(Settings{
			Issuer: rigIssuer, Provider: r.provider, Rules: rules, Redirects: new(client.RedirectPolicy), Log: event.NewLog(rigIssuer, zap.NewNop()),
			ForwardingConsent: c.forwardingConsent, Claims: []string{"email"}, MaxTokenSize: 12 << 10, RefreshGrace: c.refreshGrace, RecheckInterval: c.recheckInterval,
			IsRunning: func() bool { return true },
			Store: store.New(store.Settings{
				Storage: r.storage, Process: process, Issuer: rigIssuer, Secret: c.secret, Provider: c.provider, Limits: c.Limits, TokenLifetime: c.tokenLifetime,
			}),
		})
		if err := r.instances[i].Store.Start(ctx); err != nil && !errors.Is(err, memstorage.ErrFull) {
			r.t.Fatal(err)
		}
		if r.runsMaintenance {
			go r.instances[i].Store.Maintain(ctx, zap.NewNop())
		}
	}
}

const rigClient = "https://client.example.com/client.json"

func (r *rig) signIn(instance int, user string) (string, *refusal.Refusal) {
	a, ctx := r.instances[instance], r.t.Context()
	sealer, _ := a.Sealer(ctx)
	code, _, refused := a.SignIn(ctx, sealer, provider.Attempt{State: user}, nil, &AuthRequest{
		Client: client.Ref{Digest: clientDigest, Name: "A client", Host: "client.example.com"}, RedirectURI: rigRedirect, CodeChallenge: rigChallenge,
		Resource: rigResource, Scopes: a.Rules.AllScopes(), ForwardingConsent: map[bool]string{true: r.config.forwardingConsent}[r.config.forwardsProviderToken],
	}, new(event.Details))
	return code, refused
}

func (r *rig) redeem(instance int, code, verifier string) (*oauth.TokenResponse, *refusal.Refusal) {
	sealer, _ := r.instances[instance].Sealer(r.t.Context())
	return r.instances[instance].RedeemCode(r.t.Context(), sealer, &TokenRequest{ClientID: rigClient, Code: code, CodeVerifier: verifier}, new(event.Details))
}

func (r *rig) refresh(instance int, refreshToken string) (*oauth.TokenResponse, *refusal.Refusal) {
	sealer, _ := r.instances[instance].Sealer(r.t.Context())
	return r.instances[instance].Refresh(r.t.Context(), sealer, &TokenRequest{ClientID: rigClient, RefreshToken: refreshToken}, new(event.Details))
}

func (r *rig) login(user string) *oauth.TokenResponse {
	r.t.Helper()
	code, refused := r.signIn(0, user)
	r.wantReason("", refused)
	return r.mustGrant(r.redeem(1, code, rigVerifier))
}

func (r *rig) mustGrant(tokens *oauth.TokenResponse, refused *refusal.Refusal) *oauth.TokenResponse {
	r.t.Helper()
	r.wantReason("", refused)
	return tokens
}

// call does what a block does with an access token.
func (r *rig) call(instance int, accessToken string) (*identity.Identity, *refusal.Refusal) {
	t, err := token.Parse(accessToken)
	if err != nil {
		r.t.Fatal(err)
	}
	expiry, _ := t.Claims.Time("exp")
	caller := &identity.Identity{Caller: policy.Caller{Claims: t.Claims}, Verifier: r.instances[instance], ValidUntil: expiry}
	if caller.Keys, err = r.instances[instance].Verify(r.t.Context(), t); err != nil {
		return nil, &refusal.Refusal{Reason: &refusal.Reason{Code: "unverified"}, Received: err.Error()}
	}
	return caller, r.instances[instance].CheckLogin(r.t.Context(), caller, r.config.forwardsProviderToken)
}

func reasonCode(refused *refusal.Refusal) string {
	if refused == nil {
		return ""
	}
	return refused.Code
}

func refusalOf[T any](_ T, refused *refusal.Refusal) *refusal.Refusal { return refused }

// wantReason takes "" for no refusal.
func (r *rig) wantReason(code string, refused *refusal.Refusal) {
	r.t.Helper()
	if reasonCode(refused) != code {
		r.t.Fatalf("got %q (%+v), want %q", reasonCode(refused), refused, code)
	}
}

func (r *rig) recordPaths() (paths []string) {
	for path := range r.storage.Files() {
		if strings.Contains(path, "/users/") {
			paths = append(paths, path)
		}
	}
	return paths
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
