package store

import (
	"cmp"
	"slices"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
)

// State says how the latest check of a user at the provider went. Package grant's comment has the table of states.
type State string

// The states. Their values are part of the stored format.
const (
	Ready      State = ""
	Refreshing State = "refreshing"
	Failing    State = "failing"
	Unclear    State = "unclear"
	Refused    State = "refused"
)

// User is an account at the provider, and the state of its checks.
type User struct {
	Account   provider.Account `json:"account"`
	CheckedAt time.Time        `json:"checked"`        // when the provider last confirmed the account
	TriedAt   time.Time        `json:"tried,omitzero"` // when the latest check ended, however it went

	State State `json:"state,omitempty"`

	// StateSince is when the state began. Refreshing is stored with no time, and the first request that finds it left
	// behind sets one. That way the wait for the other instance does not run out while storage is down.
	StateSince time.Time `json:"since,omitzero"`
}

// supersedes reports whether u has the later credential: from a later sign-in, or from a later check of the same sign-in.
func (u *User) supersedes(other *User) bool {
	return cmp.Or(u.Account.Credential.GrantedAt.Compare(other.Account.Credential.GrantedAt), u.TriedAt.Compare(other.TriedAt)) > 0
}

// WithCredential returns the user with another credential, and with nothing else changed.
func (u *User) WithCredential(c provider.Credential) User {
	changed := *u
	changed.Account.Credential = c
	return changed
}

// SetUserIfNewer makes u the record's user, unless the record has a later credential.
func (r *Record) SetUserIfNewer(u User) {
	if r.User.supersedes(&u) {
		return
	}
	old, next := &r.User.Account.Credential, &u.Account.Credential
	switch {
	case r.User.State == Refused && !next.GrantedAt.Before(r.User.StateSince):
		// Only a sign-in that was under way at the refusal can have caused it. A later one brings no login back.
		r.Logins = nil
	case r.User.State != Refused && !next.CanRecheck() && old.RefreshToken != "" && sameAPIScopes(old, next):
		// Some providers send a refresh token only at the first sign-in. One that was
		// granted for other scopes is dropped, since it would give tokens with those scopes.
		next.RefreshToken, next.ClientID = old.RefreshToken, old.ClientID
		next.Scopes, next.OmitScope = old.Scopes, old.OmitScope
	}
	r.User = u
	if !u.Account.IDTokenIsOld {
		// A new ID token has confirmed the claims that these deadlines were set for.
		for _, login := range r.Logins {
			login.Deadline = time.Time{}
		}
	}
}

func sameAPIScopes(a, b *provider.Credential) bool {
	return slices.Equal(provider.APIScopes(a.Scopes), provider.APIScopes(b.Scopes))
}
