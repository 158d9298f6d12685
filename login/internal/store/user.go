package store

import (
	"slices"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
)

// State says how the latest recheck of a user at the provider went. The comment on package grant
// has a table of what each state means for a refresh.
type State string

// The values of the states are part of the stored format.
const (
	// Ready means that no failed recheck is on record. A first refusal is not recorded until a
	// second one confirms it.
	Ready State = ""

	// Refreshing means that an instance is using the provider's refresh token, or used it and has
	// not stored the result.
	Refreshing State = "refreshing"

	// Failing means that the provider is unavailable, or refuses Caddy's own app or address.
	Failing State = "failing"

	// Unclear means that the provider's response was broken, or did not say what is wrong.
	Unclear State = "unclear"

	// Refused means that the user's grant at the provider is invalid.
	Refused State = "refused"
)

// User is an account at the provider, together with the state of its rechecks.
type User struct {
	Account provider.Account `json:"account"`

	// CheckedAt is when the provider last confirmed the account, at a sign-in or a recheck.
	CheckedAt time.Time `json:"checked"`

	// TriedAt is when the latest recheck ended, whether or not it succeeded.
	TriedAt time.Time `json:"tried,omitzero"`

	State State `json:"state,omitempty"`

	// StateSince is when State began. Refreshing is stored with a zero time, and the first request
	// that finds that state left behind sets the time. That way the wait for the instance that was
	// refreshing does not run out while storage is down.
	StateSince time.Time `json:"since,omitzero"`
}

// supersedes reports whether u has a newer credential than other: one from a later sign-in, or from
// a later recheck of the same sign-in.
func (u *User) supersedes(other *User) bool {
	grantedAt := u.Account.Credential.GrantedAt
	otherGrantedAt := other.Account.Credential.GrantedAt
	if !grantedAt.Equal(otherGrantedAt) {
		return grantedAt.After(otherGrantedAt)
	}
	return u.TriedAt.After(other.TriedAt)
}

// WithCredential returns a copy of the user that differs only in its credential.
func (u *User) WithCredential(credential provider.Credential) User {
	changed := *u
	changed.Account.Credential = credential
	return changed
}

// SetUserIfNewer replaces the record's user with the result of a sign-in or a recheck, unless the
// record already has a newer credential. If the provider had refused the user before the new
// credential was granted, it removes the old logins. If the user was not refused and the new
// credential can't be used for a recheck, it keeps the old refresh token, provided that both have
// the same scopes for the provider's APIs. It clears the logins' deadlines unless the user's latest
// recheck brought no ID token.
func (r *Record) SetUserIfNewer(user User) {
	if r.User.supersedes(&user) {
		return
	}

	old := &r.User.Account.Credential
	next := &user.Account.Credential
	if r.User.State == Refused {
		// A sign-in that was under way at the refusal may have caused it, and so restores the
		// logins. A later sign-in does not.
		if !next.GrantedAt.Before(r.User.StateSince) {
			r.Logins = nil
		}
	} else if !next.CanRecheck() && old.RefreshToken != "" && sameAPIScopes(old, next) {
		// Some providers send a refresh token only at the first sign-in. One that was granted for
		// other scopes is not kept, because it would give access tokens with those scopes.
		next.RefreshToken = old.RefreshToken
		next.ClientID = old.ClientID
		next.Scopes = old.Scopes
		next.OmitScope = old.OmitScope
	}
	r.User = user

	if !user.Account.IDTokenIsOld {
		// A new ID token has confirmed the claims that these deadlines were set for.
		for _, login := range r.Logins {
			login.Deadline = time.Time{}
		}
	}
}

// sameAPIScopes reports whether two credentials were requested with the same access to the
// provider's APIs. Scopes that only identify the user are ignored.
func sameAPIScopes(a, b *provider.Credential) bool {
	return slices.Equal(provider.APIScopes(a.Scopes), provider.APIScopes(b.Scopes))
}
