// Package logins defines the JSON of the admin API's /mcp_auth/logins endpoint, which lists and
// revokes logins. mcp_login serves the endpoint, and the `caddy mcp-auth logins` command in
// internal/cli calls it. No type here contains a token.
package logins

import (
	"time"
)

// Path is the endpoint's path in Caddy's admin API.
const Path = "/mcp_auth/logins"

// Page is the response to a GET: one page of the list of users.
type Page struct {
	Users []User `json:"users"`

	// Next is the value of the `after` query parameter that gets the next page. It is empty on the
	// last page.
	Next string `json:"next,omitempty"`
}

// User is a user who has at least one active login.
type User struct {
	Issuer  string `json:"issuer"`
	Subject string `json:"subject"`

	// Email is the user's address, whether or not the identity provider has verified it.
	Email string `json:"email,omitempty"`

	Username string `json:"preferred_username,omitempty"`

	// CheckedAt is when the identity provider last confirmed the user, at a sign-in or a recheck.
	CheckedAt time.Time `json:"checked"`

	Logins []Login `json:"logins"`
}

// Login is one client's grant for one resource.
type Login struct {
	// ID is the sid claim of the login's access tokens.
	ID string `json:"id"`

	ClientName string `json:"client_name,omitempty"`

	// ClientHost is the host of the client ID, if that ID is a URL.
	ClientHost string `json:"client_host,omitempty"`

	Resource string `json:"resource"`

	// Scopes are the scopes that the user consented to.
	Scopes []string `json:"scopes,omitempty"`

	CreatedAt   time.Time `json:"created"`
	RefreshedAt time.Time `json:"refreshed"`

	// ExpiresAt is when the login will expire if it is not refreshed.
	ExpiresAt time.Time `json:"expires"`
}

// RevokeResult is the response to a DELETE.
type RevokeResult struct {
	// All is true if every login was revoked. Those are not counted, so Users and Logins are then 0.
	All bool `json:"all,omitempty"`

	// Users and Logins count what was revoked.
	Users  int `json:"users,omitempty"`
	Logins int `json:"logins,omitempty"`
}
