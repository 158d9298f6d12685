package grant

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// AuthRequest is what a client asked for, checked, as the consent page showed it.
type AuthRequest struct {
	Client            client.Ref `json:"c"`
	RedirectURI       string     `json:"u"`
	CodeChallenge     string     `json:"p"`
	Resource          string     `json:"r"`
	Scopes            []string   `json:"s,omitempty"`
	ForwardingConsent string     `json:"a,omitempty"` // ActingTerms, if the server will act for the user

	// ProviderScopesDigest is the ScopesDigest of the provider's scopes. The scopes themselves might not fit in a cookie.
	ProviderScopesDigest string `json:"v,omitempty"`
}

// ScopesDigest returns a short name for the access that some scopes give at the provider.
func ScopesDigest(scopes []string) string {
	return seal.Digest(strings.Join(provider.APIScopes(scopes), " "))
}

// SignIn finishes an attempt at the provider, and returns the code of a new login. It
// also returns the account, if the provider named one, so that a page can say who was refused.
func (a *Authority) SignIn(
	ctx context.Context, sealer *seal.Sealer, attempt provider.Attempt, callback *oauth.Params, req *AuthRequest, details *event.Details,
) (string, *provider.Account, *refusal.Refusal) {
	done := a.activeSignIns.begin()
	defer done()
	account, err := a.redeemAtProvider(ctx, attempt, callback)
	if err != nil {
		return "", nil, signInFailure(err)
	}
	a.lastConfirmation.Store(time.Now().UnixNano())
	code, refused := a.CreateLogin(ctx, sealer, &account, req, details)
	return code, &account, refused
}

func (a *Authority) redeemAtProvider(ctx context.Context, attempt provider.Attempt, callback *oauth.Params) (provider.Account, error) {
	if err := acquireSlot(ctx, a.signInSlots); err != nil {
		return provider.Account{}, err
	}
	defer a.signInSlots.Release(1)
	// The exchange may kill the credential of the user's other logins, so it is finished even if the browser has gone.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), providerTimeout)
	defer cancel()
	return a.Provider.SignIn(ctx, attempt, callback)
}

// signInFailure keeps provider_unavailable, on which operators alert, for what a stranger's callback can't cause.
func signInFailure(err error) *refusal.Refusal {
	switch {
	case errors.Is(err, provider.ErrOfflineAccess):
		return event.BadProviderAnswer.With("a provider that grants the scope offline_access, or the option offline_access off", err.Error()).
			WithRemedy("let the app and its users have offline_access at the provider, or add `offline_access off` to the provider block")
	case errors.Is(err, provider.ErrDeclined):
		return event.ProviderDeclined.WithError(err)
	case errors.Is(err, provider.ErrCallbackError):
		return event.ProviderReportedError.WithError(err)
	case errors.Is(err, provider.ErrBadResponse), errors.Is(err, provider.ErrInvalidGrant):
		return event.BadProviderAnswer.WithError(err)
	}
	return providerUnavailable(err)
}

// CreateLogin applies the config to a user who has just signed in, begins a login, and returns its code.
func (a *Authority) CreateLogin(ctx context.Context, sealer *seal.Sealer, account *provider.Account, req *AuthRequest, details *event.Details) (string, *refusal.Refusal) {
	a.setLogDetails(details, account, nil)
	resource, refused := a.Rules.FindResource(req.Resource)
	if refused == nil {
		refused = a.checkAccount(resource, req, account)
	}
	// The browser may have gone, but the credential must be stored all the same.
	ctx = context.WithoutCancel(ctx)
	key := a.Store.KeyOf(sealer, account.Subject)
	if refused != nil {
		return "", cmp.Or(a.saveRefusedSignIn(ctx, key, account), refused)
	}
	user := store.User{Account: *account, CheckedAt: time.Now()}
	locked, err := a.Store.Lock(ctx, key)
	if err != nil {
		a.Store.KeepUnsaved(key, user)
		return "", storageFailure(err)
	}
	defer locked.Unlock()
	if err := a.checkDeniedQueries(locked.Record, account); err != nil {
		return "", cmp.Or(saveCredential(locked, account), providerUnavailable(err))
	}

	now := time.Now()
	login := &store.Login{
		ID: rand.Text(), Client: req.Client, Resource: req.Resource, RedirectURI: req.RedirectURI, CreatedAt: now, UsedAt: now,
		Scopes: req.Scopes, ForwardingConsent: req.ForwardingConsent, ProviderScopes: account.Credential.Scopes,
	}
	locked.SetUserIfNewer(user)
	locked.Logins = append(locked.Logins, login)
	evictIfOverLimit(locked, maxPendingLogins, func(l *store.Login) bool { return l.TokenGeneration == 0 })
	if err := locked.SaveUser(); err != nil {
		return "", storageFailure(err)
	}
	locked.NotifyChange()
	if !locked.User.Account.Credential.CanRecheck() {
		a.Log.Warn("the provider gave no refresh token, so the user can't be checked again and the login lasts a day at most; " +
			"allow the app refresh tokens there, and add `scopes offline_access` to the provider block if the provider needs that scope but does not list it")
	}
	a.warnOfExtraScopes(locked.Logins, &account.Credential)
	return seal.Seal(sealer, seal.Code, &authCode{key, login.ID, req.Client.Digest, req.RedirectURI, req.CodeChallenge, now.Add(store.CodeLifetime).UnixMilli()}), nil
}

// saveRefusedSignIn stores the credential of a sign-in that begins no login, if the user has other logins.
// Some providers keep one refresh token for a user, so the sign-in may have killed the one that those logins share.
func (a *Authority) saveRefusedSignIn(ctx context.Context, key store.Key, account *provider.Account) *refusal.Refusal {
	// Anyone with an account at the provider can get here, so no lock is taken for a user without logins.
	record, err := a.Store.Read(ctx, key)
	if err != nil || len(record.Logins) == 0 {
		return storageFailure(err)
	}
	locked, err := a.Store.Lock(ctx, key)
	if err != nil {
		a.Store.KeepUnsaved(key, withNewCredential(&record.User, account))
		return storageFailure(err)
	}
	defer locked.Unlock()
	return saveCredential(locked, account)
}

// saveCredential stores a sign-in's credential in the user's record.
func saveCredential(locked *store.LockedRecord, account *provider.Account) *refusal.Refusal {
	locked.SetUserIfNewer(withNewCredential(&locked.User, account))
	defer locked.NotifyChange()
	return storageFailure(locked.SaveUser())
}

// withNewCredential gives a stored user a sign-in's credential, but not its claims.
// Those may rest on one stray answer, and the next check asks again.
func withNewCredential(stored *store.User, account *provider.Account) store.User {
	user := stored.WithCredential(account.Credential)
	user.State, user.StateSince = store.Ready, time.Time{}
	return user
}

// checkAccount returns nil if an account may begin a login that is of use.
func (a *Authority) checkAccount(resource *access.Resource, req *AuthRequest, account *provider.Account) *refusal.Refusal {
	claims := a.trustedClaims(account)
	if !a.Rules.Permits(resource, a.Rules.AllScopes(), claims) {
		for _, withheld := range account.DeniedQueries {
			if withheld.Err != nil && !withheld.Routine {
				return providerUnavailable(withheld.Err) // The answer that Caddy was denied might admit the user.
			}
		}
		return event.UserNotAllowed.With("", a.explainRefusal(resource, account))
	}
	if !a.Rules.Permits(resource, req.Scopes, claims) {
		return event.UserNotAllowed.With("", "the user did not allow the scopes that the resource requires, or one that implies them: "+strings.Join(resource.Scopes, " ")).
			WithRemedy("have the client request those scopes, and sign in again")
	}
	if resource.ForwardsProviderToken && account.Credential.AccessToken == "" {
		return event.BadProviderAnswer.With("an access token, which upstream_token provider needs", "only an ID token").
			WithRemedy("add the scope of an API to scopes in the provider block")
	}
	return nil
}

// signInSet has the sign-ins that are under way. The zero signInSet is ready.
type signInSet struct {
	mu      sync.Mutex
	pending map[chan struct{}]bool // each is closed when its sign-in is over
}

// begin adds a sign-in, and returns the function that removes it.
func (s *signInSet) begin() (done func()) {
	over := make(chan struct{})
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending == nil {
		s.pending = map[chan struct{}]bool{}
	}
	s.pending[over] = true
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.pending, over)
		close(over)
	}
}

// wait returns once the sign-ins that are under way now are over. Whose they are is not known until then.
func (s *signInSet) wait(ctx context.Context) error {
	s.mu.Lock()
	pending := slices.Collect(maps.Keys(s.pending))
	s.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, providerWaitTimeout)
	defer cancel()
	for _, over := range pending {
		select {
		case <-over:
		case <-ctx.Done():
			return errors.New("the provider refused the user while a sign-in, which may be the cause, is still waiting for it")
		}
	}
	return nil
}
