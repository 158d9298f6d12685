// Package provider signs users in at the operator's provider, and asks about them again later.
package provider

import (
	"context"
	"errors"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// What a provider's no can mean. Any other error is no verdict: an outage, a rate limit or a wrong client secret.
var (
	ErrDeclined  = errors.New("the sign-in was declined")
	ErrBadAnswer = errors.New("the answer can't be used")
	ErrRefused   = errors.New("the provider refuses the user's credential")
)

// Provider is GitHub, or an OpenID provider.
type Provider interface {
	// LoginURL returns where to send the browser, and Scopes what that asks for.
	LoginURL(Attempt) (string, error)
	Scopes() []string

	// SignIn finishes an attempt with the parameters of its callback.
	SignIn(ctx context.Context, attempt Attempt, callback *oauth.Params) (Account, error)

	// Recheck brings the account up to date. It may replace the credential even when it fails.
	Recheck(ctx context.Context, account *Account) error

	// Outdated reports whether the config asks about more than the account was checked for.
	Outdated(account *Account) bool
}

// App is the operator's app at the provider.
type App struct {
	ID, Secret, Callback string
	Scopes               []string          // besides what a login needs
	Params               map[string]string // for the login URL
	SubjectClaim         string
	TrustEmail           bool
}

// Attempt has the random values of one sign-in.
type Attempt struct{ State, Nonce, Verifier string }

// Account is what a provider said of a user. It is part of a stored record.
type Account struct {
	Subject    string     `json:"subject"`
	Claims     Claims     `json:"claims"`
	Asked      []string   `json:"asked,omitempty"` // the claims that came from userinfo, or the memberships that GitHub was asked about
	Credential Credential `json:"credential"`

	Withheld string `json:"-"` // what the provider would not tell at the last talk, for the log
}

// Credential is the user's tokens at the provider.
type Credential struct {
	App          string    `json:"app"`     // its client ID
	Granted      time.Time `json:"granted"` // when the user signed in for it
	AccessToken  string    `json:"access_token"`
	Expiry       time.Time `json:"expiry,omitzero"`
	RenewAt      time.Time `json:"renew_at,omitzero"` // shortly before that
	RefreshToken string    `json:"refresh_token,omitempty"`
	Scopes       []string  `json:"scopes,omitempty"` // that were asked for
	Lasting      bool      `json:"lasting,omitzero"` // the access token does not expire, so it will do to ask with
}

// CanAsk reports whether the provider gave anything to ask about the user with.
func (c *Credential) CanAsk() bool { return c.RefreshToken != "" || c.Lasting }

// DueForRenewal reports whether the access token is about to expire, and can be replaced.
func (c *Credential) DueForRenewal(now time.Time) bool {
	return c.RefreshToken != "" && !c.RenewAt.IsZero() && !now.Before(c.RenewAt)
}
