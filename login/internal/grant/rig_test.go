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
	mu              sync.Mutex
	current         map[string]string // by user
	spent           map[string]bool
	vouched         map[string]time.Time
	down            bool
	stingy          bool              // it gives no refresh token
	scopes          []string          // that the config asks for
	groups          map[string]string // by user; only the first ID token has them if noIDToken is set
	noIDToken       bool
	withholdsGroups bool             // from the app, as GitHub does under an IP allow list
	strays          []error          // the next rechecks end in these, whatever the truth is
	failures        map[string]error // each recheck of a user ends in this
	duringRecheck   func()
	rechecks        int
}

const providerLatency = 50 * time.Millisecond

func (p *strictProvider) with(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

func (p *strictProvider) credential(user string) provider.Credential {
	p.current[user], p.vouched[user] = rand.Text(), time.Now()
	c := provider.Credential{ClientID: "app", GrantedAt: time.Now(), AccessToken: "at-" + p.current[user], Expiry: time.Now().Add(time.Hour), RenewAt: time.Now().Add(55 * time.Minute), Scopes: p.Scopes()}
	if !p.stingy {
		c.RefreshToken = p.current[user]
	}
	return c
}

func (p *strictProvider) withhold(account *provider.Account) {
	if p.withholdsGroups {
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
	p.with(func() {
		if p.down {
			err = errors.New("an outage")
			return
		}
		user := attempt.State
		account = provider.Account{Subject: user, Queried: []string{"email"}, IDTokenTime: time.Now(), Credential: p.credential(user), Claims: provider.Claims{
			"groups": jsontext.Value(`"` + p.groups[user] + `"`),
			"sub":    jsontext.Value(`"` + user + `"`), "email": jsontext.Value(`"` + user + `@example.com"`), "email_verified": jsontext.Value("true"),
		}}
		p.withhold(&account)
	})
	return account, err
}

func (p *strictProvider) Recheck(_ context.Context, account *provider.Account, _ bool) (err error) {
	time.Sleep(providerLatency / 5)
	if p.duringRecheck != nil {
		p.duringRecheck()
	}
	defer time.Sleep(providerLatency)
	p.with(func() {
		p.rechecks++
		switch sent := account.Credential.RefreshToken; {
		case p.down:
			err = errors.New("an outage")
		case len(p.strays) > 0:
			err, p.strays = p.strays[0], p.strays[1:]
		case p.failures[account.Subject] != nil:
			err = p.failures[account.Subject]
		case sent == p.current[account.Subject]:
			old := account.Credential
			p.spent[sent], account.Credential = true, p.credential(account.Subject)
			account.Credential.GrantedAt, account.Credential.Scopes = old.GrantedAt, old.Scopes
			account.IDTokenIsOld = p.noIDToken
			if !p.noIDToken {
				account.Claims = maps.Clone(account.Claims)
				account.Claims["groups"], account.IDTokenTime = jsontext.Value(`"`+p.groups[account.Subject]+`"`), time.Now()
			}
			p.withhold(account)
		case p.spent[sent]:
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
	lifetime, grace, recheck time.Duration
	allowed                  []string
	provider, secret, terms  string
	acts                     bool
	required                 []string // by the resource
	scopeLines               []access.Scope
}

// rig is two instances that share storage, under a simulated clock.
type rig struct {
	t         *testing.T
	storage   *memstorage.Storage
	provider  *strictProvider
	config    rigConfig
	processes [2]*store.Process
	instances [2]*Authority
	stop      context.CancelFunc
	upkeep    bool // Maintain runs, which makes long clock steps slow
}

func withRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{
			t: t, storage: memstorage.New(nil), processes: [2]*store.Process{{}, {}}, stop: func() {},
			provider: &strictProvider{current: map[string]string{}, spent: map[string]bool{}, vouched: map[string]time.Time{}, groups: map[string]string{}, failures: map[string]error{}},
			config: rigConfig{
				Limits: store.Limits{MaxAge: 30 * day, MaxIdle: 14 * day}, lifetime: time.Hour, grace: 10 * time.Minute, recheck: 5 * time.Minute,
				allowed: []string{"*"}, provider: "first", terms: "none", required: []string{"mcp:use"},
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
		rules := &access.Rules{Allow: []access.Condition{{Claim: "sub", Patterns: c.allowed}, {Claim: "groups", Patterns: []string{"staff"}}}, Scopes: c.scopeLines}
		rules.AddBlock(rigResource, access.Block{Scopes: c.required, ForwardsProviderToken: c.acts})
		r.instances[i] = New(Settings{
			Issuer: rigIssuer, Provider: r.provider, Rules: rules, Redirects: new(client.RedirectPolicy), Log: event.NewLog(rigIssuer, zap.NewNop()),
			ForwardingConsent: c.terms, Claims: []string{"email"}, MaxTokenSize: 12 << 10, RefreshGrace: c.grace, RecheckInterval: c.recheck,
			IsRunning: func() bool { return true },
			Store: store.New(store.Settings{
				Storage: r.storage, Process: process, Issuer: rigIssuer, Secret: c.secret, Provider: c.provider, Limits: c.Limits, TokenLifetime: c.lifetime,
			}),
		})
		if err := r.instances[i].Store.Start(ctx); err != nil && !errors.Is(err, memstorage.ErrFull) {
			r.t.Fatal(err)
		}
		if r.upkeep {
			go r.instances[i].Store.Maintain(ctx, zap.NewNop())
		}
	}
}

const rigClient = "https://client.example.com/client.json"

func (r *rig) signIn(on int, user string) (string, *refusal.Refusal) {
	a, ctx := r.instances[on], r.t.Context()
	sealer, _ := a.Sealer(ctx)
	code, _, refused := a.SignIn(ctx, sealer, provider.Attempt{State: user}, nil, &AuthRequest{
		Client: client.Ref{Digest: clientDigest, Name: "A client", Host: "client.example.com"}, RedirectURI: rigRedirect, CodeChallenge: rigChallenge,
		Resource: rigResource, Scopes: a.Rules.AllScopes(), ForwardingConsent: map[bool]string{true: r.config.terms}[r.config.acts],
	}, new(event.Details))
	return code, refused
}

func (r *rig) redeem(on int, code, verifier string) (*oauth.TokenResponse, *refusal.Refusal) {
	sealer, _ := r.instances[on].Sealer(r.t.Context())
	return r.instances[on].RedeemCode(r.t.Context(), sealer, &TokenRequest{ClientID: rigClient, Code: code, CodeVerifier: verifier}, new(event.Details))
}

func (r *rig) refresh(on int, refreshToken string) (*oauth.TokenResponse, *refusal.Refusal) {
	sealer, _ := r.instances[on].Sealer(r.t.Context())
	return r.instances[on].Refresh(r.t.Context(), sealer, &TokenRequest{ClientID: rigClient, RefreshToken: refreshToken}, new(event.Details))
}

func (r *rig) login(user string) *oauth.TokenResponse {
	r.t.Helper()
	code, refused := r.signIn(0, user)
	r.want("", refused)
	return r.granted(r.redeem(1, code, rigVerifier))
}

func (r *rig) granted(tokens *oauth.TokenResponse, refused *refusal.Refusal) *oauth.TokenResponse {
	r.t.Helper()
	r.want("", refused)
	return tokens
}

// call does what a block does with an access token.
func (r *rig) call(on int, accessToken string) (*identity.Identity, *refusal.Refusal) {
	t, err := token.Parse(accessToken)
	if err != nil {
		r.t.Fatal(err)
	}
	expiry, _ := t.Claims.Time("exp")
	caller := &identity.Identity{Caller: policy.Caller{Claims: t.Claims}, Verifier: r.instances[on], ValidUntil: expiry}
	if caller.Keys, err = r.instances[on].Verify(r.t.Context(), t); err != nil {
		return nil, &refusal.Refusal{Reason: &refusal.Reason{Code: "unverified"}, Received: err.Error()}
	}
	return caller, r.instances[on].CheckLogin(r.t.Context(), caller, r.config.acts)
}

func codeOf(refused *refusal.Refusal) string {
	if refused == nil {
		return ""
	}
	return refused.Code
}

func refusalOf[T any](_ T, refused *refusal.Refusal) *refusal.Refusal { return refused }

// want takes "" for no refusal.
func (r *rig) want(code string, refused *refusal.Refusal) {
	r.t.Helper()
	if codeOf(refused) != code {
		r.t.Fatalf("got %q (%+v), want %q", codeOf(refused), refused, code)
	}
}

func (r *rig) records() (paths []string) {
	for path := range r.storage.Files() {
		if strings.Contains(path, "/users/") {
			paths = append(paths, path)
		}
	}
	return paths
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
