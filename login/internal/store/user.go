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
	Account provider.Account `json:"account"`
	Checked time.Time        `json:"checked"`        // when the provider last confirmed the account
	Tried   time.Time        `json:"tried,omitzero"` // when the latest check ended, however it went

	State State     `json:"state,omitempty"`
	Since time.Time `json:"since,omitzero"` // when the state began or, for Refreshing, when another request first found it
}

// supersedes reports whether u has the later credential: from a later sign-in, or from a later check of the same sign-in.
func (u *User) supersedes(other *User) bool {
	return cmp.Or(u.Account.Credential.Granted.Compare(other.Account.Credential.Granted), u.Tried.Compare(other.Tried)) > 0
}

// Offer makes u the record's user, unless the record has a later credential.
func (r *Record) Offer(u User) {
	if r.User.supersedes(&u) {
		return
	}
	old, next := &r.User.Account.Credential, &u.Account.Credential
	switch {
	case r.User.State == Refused && next.Granted.After(r.User.Since):
		// Only a sign-in that was under way at the refusal can have caused it. A later one brings no login back.
		r.Logins = nil
	case r.User.State != Refused && !next.CanAsk() && old.RefreshToken != "" && sameAPIScopes(old, next):
		// Some providers send a refresh token only at the first sign-in. One that was
		// granted for other scopes is dropped, since it would give tokens with those scopes.
		next.RefreshToken, next.App = old.RefreshToken, old.App
		next.Scopes, next.OmitScope = old.Scopes, old.OmitScope
	}
	r.User = u
}

func sameAPIScopes(a, b *provider.Credential) bool {
	return slices.Equal(provider.APIScopes(a.Scopes), provider.APIScopes(b.Scopes))
}
