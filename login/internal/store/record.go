package store

import (
	"cmp"
	"slices"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

const (
	// CodeLifetime is how long a login waits for its code to be redeemed.
	CodeLifetime = time.Minute

	// uncheckedAge is the longest that a login lasts if the provider gave nothing to ask with.
	uncheckedAge = 24 * time.Hour
)

// Record is the stored format of all that is known of one user. Providers keep few refresh tokens for
// a user, so the logins share one.
type Record struct {
	Era      string   `json:"era"`      // of the keyring when it was written
	Provider string   `json:"provider"` // that the user is from
	User     User     `json:"user"`
	Logins   []*Login `json:"logins"`
}

// User is an account, and how the talk with its provider stands.
type User struct {
	Account provider.Account `json:"account"`
	Checks  int              `json:"checks,omitzero"` // since the sign-in, whatever came of them

	Checked time.Time `json:"checked"`          // when the provider last vouched,
	Failed  time.Time `json:"failed,omitzero"`  // gave no verdict,
	Refused time.Time `json:"refused,omitzero"` // or refused, which is in doubt for a moment
	Doubted time.Time `json:"doubted,omitzero"` // when an upstream's 401 last caused a check

	// Asking is stored before a refresh token is spent. Whoever finds it set knows that another instance
	// may have a newer one, and has waited for that since Noticed.
	Asking  bool      `json:"asking,omitzero"`
	Noticed time.Time `json:"noticed,omitzero"`
}

// supersedes reports whether u has the later credential.
func (u *User) supersedes(other *User) bool {
	return cmp.Or(u.Account.Credential.Granted.Compare(other.Account.Credential.Granted), u.Checks-other.Checks) > 0
}

// Login is one client's grant for one resource.
type Login struct {
	ID       string     `json:"id"`
	Client   client.Ref `json:"client"`
	Resource string     `json:"resource"`
	Scopes   []string   `json:"scopes,omitempty"` // that the user allowed
	Acts     string     `json:"acts,omitempty"`   // the terms on which the user let the server act for them
	Redirect string     `json:"redirect"`
	Created  time.Time  `json:"created"`
	Used     time.Time  `json:"used"`

	Generation int         `json:"generation,omitzero"` // of Token; 0 until the code is redeemed
	Token      string      `json:"token,omitempty"`     // the current refresh token
	Replaced   []time.Time `json:"replaced,omitempty"`  // when each of the latest ones was replaced, oldest first
}

// SessionID stands for the login in its access tokens.
func (l *Login) SessionID() string { return seal.Digest(l.ID) }

// Limits are the config's, on every login.
type Limits struct{ MaxAge, MaxIdle time.Duration }

// End returns when a login ends, unless it is refreshed before.
func (limits Limits) End(l *Login, u *User) time.Time {
	age := limits.MaxAge
	if l.Generation == 0 {
		age = min(age, CodeLifetime)
	} else if !u.Account.Credential.CanAsk() {
		age = min(age, uncheckedAge)
	}
	return l.Created.Add(min(age, l.Used.Sub(l.Created)+limits.MaxIdle))
}

// Find returns the login with this ID, or nil.
func (r *Record) Find(id string) *Login {
	if i := slices.IndexFunc(r.Logins, func(l *Login) bool { return l.ID == id }); i >= 0 {
		return r.Logins[i]
	}
	return nil
}

// End ends one login.
func (r *Record) End(login *Login) {
	r.Logins = slices.DeleteFunc(r.Logins, func(l *Login) bool { return l == login })
}

// Offer takes a user's state unless that is earlier than the record's. It keeps the old refresh token when none came.
func (r *Record) Offer(u User) {
	if r.User.supersedes(&u) {
		return
	}
	if old, c := r.User.Account.Credential, &u.Account.Credential; !c.CanAsk() && old.RefreshToken != "" && r.User.Refused.IsZero() {
		c.RefreshToken, c.Scopes, c.App = old.RefreshToken, old.Scopes, old.App
	}
	r.User = u
}

// prune drops the logins that have ended by themselves.
func (r *Record) prune(limits Limits, era string) {
	now := time.Now()
	if r.Era != era {
		r.Logins = nil
	}
	r.Logins = slices.DeleteFunc(r.Logins, func(l *Login) bool { return !now.Before(limits.End(l, &r.User)) })
	if r.Era = era; len(r.Logins) == 0 {
		r.User = User{}
	}
}
