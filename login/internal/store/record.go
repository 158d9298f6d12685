package store

import (
	"slices"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

const (
	// CodeLifetime is how long a login waits for its code to be redeemed. It allows for a user who
	// pastes the callback URL into a client on another machine.
	CodeLifetime = 5 * time.Minute

	// MaxUncheckedAge is the longest that a login lasts on claims that the provider can't be asked about again.
	MaxUncheckedAge = 24 * time.Hour

	// refusedLoginLifetime is how long a refused user's logins stay in the record, for a sign-in that is under way to restore.
	refusedLoginLifetime = time.Minute
)

// Record is the stored format of all that is known of one user. Providers keep few refresh tokens for
// a user, so the logins share one.
type Record struct {
	KeyringGeneration string   `json:"era"`      // of the keyring when it was written
	Provider          string   `json:"provider"` // that the user is from
	User              User     `json:"user"`
	Logins            []*Login `json:"logins"`
}

// Login is one client's grant for one resource.
type Login struct {
	ID                string     `json:"id"`
	Client            client.Ref `json:"client"`
	ClientID          string     `json:"client_id,omitempty"` // for a refresh that names no client; empty until a token is issued
	Resource          string     `json:"resource"`
	Scopes            []string   `json:"scopes,omitempty"` // that the user allowed
	ForwardingConsent string     `json:"acts,omitempty"`   // the terms on which the user let the server act for them
	RedirectURI       string     `json:"redirect"`
	CreatedAt         time.Time  `json:"created"`
	UsedAt            time.Time  `json:"used"`

	// ProviderScopes are those that the consent page showed. Version 1 did not store them.
	ProviderScopes []string `json:"provider_scopes,omitempty"`

	// Deadline is set while the login depends on claims that the provider does not confirm.
	Deadline time.Time `json:"deadline,omitzero"`

	TokenGeneration int         `json:"generation,omitzero"` // of Token; 0 until the code is redeemed
	RefreshToken    string      `json:"token,omitempty"`     // the current refresh token
	ReplacedAt      []time.Time `json:"replaced,omitempty"`  // when each of the latest ones was replaced, oldest first
}

// SessionID stands for the login in its access tokens.
func (l *Login) SessionID() string { return seal.Digest(l.ID) }

// Limits are the config's, on every login.
type Limits struct{ MaxAge, MaxIdle time.Duration }

// Expiry returns when a login ends, unless it is refreshed before.
func (limits Limits) Expiry(l *Login, u *User) time.Time {
	age := limits.MaxAge
	if l.TokenGeneration == 0 {
		age = min(age, CodeLifetime)
	} else if !u.Account.Credential.CanRecheck() {
		age = min(age, MaxUncheckedAge)
	}
	if !l.Deadline.IsZero() {
		age = min(age, l.Deadline.Sub(l.CreatedAt))
	}
	if u.State == Refused {
		age = min(age, u.StateSince.Add(refusedLoginLifetime).Sub(l.CreatedAt))
	}
	return l.CreatedAt.Add(min(age, l.UsedAt.Sub(l.CreatedAt)+limits.MaxIdle))
}

// FindLogin returns the login with this ID, or nil.
func (r *Record) FindLogin(id string) *Login {
	if i := slices.IndexFunc(r.Logins, func(l *Login) bool { return l.ID == id }); i >= 0 {
		return r.Logins[i]
	}
	return nil
}

// RemoveLogin ends one login.
func (r *Record) RemoveLogin(login *Login) {
	r.Logins = slices.DeleteFunc(r.Logins, func(l *Login) bool { return l == login })
}

// removeEndedLogins drops the logins that have ended by themselves.
func (r *Record) removeEndedLogins(limits Limits, generation string) {
	now := time.Now()
	if r.KeyringGeneration != generation {
		r.Logins = nil
	}
	r.Logins = slices.DeleteFunc(r.Logins, func(l *Login) bool { return !now.Before(limits.Expiry(l, &r.User)) })
	if r.KeyringGeneration = generation; len(r.Logins) == 0 {
		r.User = User{}
	}
}
