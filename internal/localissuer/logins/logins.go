// Package logins has the JSON of the admin API's /mcp_auth/logins, for mcp_login and for the command that calls it. None of it is a token.
package logins

import "time"

// Path is where the admin API has it.
const Path = "/mcp_auth/logins"

// Page is the answer to a GET.
type Page struct {
	Users []User `json:"users"`
	Next  string `json:"next,omitempty"` // the value of after for the next page
}

// User is one with a login that goes on.
type User struct {
	Issuer   string    `json:"issuer"`
	Subject  string    `json:"subject"`
	Email    string    `json:"email,omitempty"` // verified or not
	Username string    `json:"preferred_username,omitempty"`
	Checked  time.Time `json:"checked"` // when the provider last vouched
	Logins   []Login   `json:"logins"`
}

// Login is one client's, for one resource.
type Login struct {
	ID         string    `json:"id"` // sid in its access tokens
	ClientName string    `json:"client_name,omitempty"`
	ClientHost string    `json:"client_host,omitempty"` // of its ID, if that is a URL
	Resource   string    `json:"resource"`
	Scopes     []string  `json:"scopes,omitempty"` // that the user allowed
	Created    time.Time `json:"created"`
	Refreshed  time.Time `json:"refreshed"`
	Expires    time.Time `json:"expires"` // unless it is refreshed
}

// RevokeResult is the answer to a DELETE. All logins are ended without being counted.
type RevokeResult struct {
	All    bool `json:"all,omitempty"`
	Users  int  `json:"users,omitempty"`
	Logins int  `json:"logins,omitempty"`
}
