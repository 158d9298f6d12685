package grant

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
)

// providerLatency is how long the provider's response takes to arrive after it has acted.
const providerLatency = 50 * time.Millisecond

// strictProvider is a fake provider with the least forgiving habits of real ones. It keeps one
// refresh token for a user, replaces it at each use and at each sign-in, and revokes the user's
// grant if a token is used twice.
type strictProvider struct {
	mu sync.Mutex

	// current has each user's valid refresh token, and used has the tokens that have been used.
	current map[string]string
	used    map[string]bool

	// confirmedAt has the time at which each user last got a credential.
	confirmedAt map[string]time.Time

	// rechecks counts the calls of Recheck.
	rechecks int

	// scopes are the scopes that the config requests besides openid.
	scopes []string

	// groups has each user's groups claim, which is only in the ID token.
	groups map[string]string

	// down makes every call fail as in an outage.
	down bool

	// noRefreshToken leaves the refresh token out of each credential.
	noRefreshToken bool

	// noIDToken makes a recheck return no ID token, and so leave groups unconfirmed.
	noIDToken bool

	// deniesGroups refuses the app the groups claim, as GitHub does under an IP allow list.
	deniesGroups bool

	// nextErrors are returned by the next rechecks, one each, even if the grant is valid.
	nextErrors []error

	// failures has, for some users, the error that every recheck returns.
	failures map[string]error
}

func newStrictProvider() *strictProvider {
	return &strictProvider{
		current:     map[string]string{},
		used:        map[string]bool{},
		confirmedAt: map[string]time.Time{},
		groups:      map[string]string{},
		failures:    map[string]error{},
	}
}

// withLock lets a test change the provider while requests may be using it.
func (p *strictProvider) withLock(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

func (*strictProvider) LoginURL(provider.Attempt) (string, error) { return "", nil }
func (p *strictProvider) Scopes() []string                        { return append([]string{"openid"}, p.scopes...) }
func (*strictProvider) IsOutdated(*provider.Account) bool         { return false }

// SignIn signs in the user whose name is the attempt's state.
func (p *strictProvider) SignIn(_ context.Context, attempt provider.Attempt, _ *oauth.Params) (provider.Account, error) {
	defer time.Sleep(providerLatency)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.down {
		return provider.Account{}, errors.New("an outage")
	}

	user := attempt.State
	account := provider.Account{
		Subject:     user,
		Queried:     []string{"email"},
		IDTokenTime: time.Now(),
		Credential:  p.newCredential(user),
		Claims: provider.Claims{
			"groups":         jsonString(p.groups[user]),
			"sub":            jsonString(user),
			"email":          jsonString(user + "@example.com"),
			"email_verified": jsontext.Value("true"),
		},
	}
	p.denyGroupsIfSet(&account)
	return account, nil
}

// Recheck uses the account's refresh token. The request takes a moment to arrive, so that a sign-in
// that begins at the same time overtakes it.
func (p *strictProvider) Recheck(_ context.Context, account *provider.Account, _ bool) error {
	time.Sleep(providerLatency / 5)
	defer time.Sleep(providerLatency)
	p.mu.Lock()
	defer p.mu.Unlock()

	p.rechecks++
	sent := account.Credential.RefreshToken
	switch {
	case p.down:
		return errors.New("an outage")
	case len(p.nextErrors) > 0:
		err := p.nextErrors[0]
		p.nextErrors = p.nextErrors[1:]
		return err
	case p.failures[account.Subject] != nil:
		return p.failures[account.Subject]
	case sent == p.current[account.Subject]:
		p.refresh(account)
		return nil
	case p.used[sent]:
		delete(p.current, account.Subject)
	}
	return provider.ErrInvalidGrant
}

// refresh replaces an account's valid credential, and brings its claims up to date.
func (p *strictProvider) refresh(account *provider.Account) {
	old := account.Credential
	p.used[old.RefreshToken] = true
	account.Credential = p.newCredential(account.Subject)
	account.Credential.GrantedAt = old.GrantedAt
	account.Credential.Scopes = old.Scopes

	account.IDTokenIsOld = p.noIDToken
	if !p.noIDToken {
		account.Claims = maps.Clone(account.Claims)
		account.Claims["groups"] = jsonString(p.groups[account.Subject])
		account.IDTokenTime = time.Now()
	}
	p.denyGroupsIfSet(account)
}

// newCredential gives a user new tokens, which invalidates the previous refresh token.
func (p *strictProvider) newCredential(user string) provider.Credential {
	p.current[user] = rand.Text()
	p.confirmedAt[user] = time.Now()
	credential := provider.Credential{
		ClientID:    "app",
		GrantedAt:   time.Now(),
		AccessToken: "at-" + p.current[user],
		Expiry:      time.Now().Add(time.Hour),
		RenewAt:     time.Now().Add(55 * time.Minute),
		Scopes:      p.Scopes(),
	}
	if !p.noRefreshToken {
		credential.RefreshToken = p.current[user]
	}
	return credential
}

// denyGroupsIfSet replaces the account's groups claim with a denied query, if deniesGroups is set.
func (p *strictProvider) denyGroupsIfSet(account *provider.Account) {
	if p.deniesGroups {
		delete(account.Claims, "groups")
		account.DeniedQueries = []provider.DeniedQuery{{Response: "403", Claim: "groups", Err: provider.ErrAppRefused}}
	}
}

// jsonString returns text, which must need no escaping, as a JSON string.
func jsonString(text string) jsontext.Value { return jsontext.Value(`"` + text + `"`) }
