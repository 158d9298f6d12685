// Package provider signs users in at the operator's identity provider, and asks about them again later. Package
// grant calls it, and decides what becomes of a login by the kind of error that it returns (see errors.go).
package provider

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// Provider is GitHub, or an OpenID provider.
type Provider interface {
	// LoginURL returns where to send the browser, and Scopes what that asks for.
	LoginURL(Attempt) (string, error)
	Scopes() []string

	// SignIn finishes an attempt with the parameters of its callback.
	SignIn(ctx context.Context, attempt Attempt, callback *oauth.Params) (Account, error)

	// Recheck brings the account up to date. It may replace the credential even when it fails. A refresh kills
	// the old access token at some providers, so with keepAccessToken it avoids one while that token is good.
	Recheck(ctx context.Context, account *Account, keepAccessToken bool) error

	// Outdated reports whether the config asks about more than the account was checked for.
	Outdated(account *Account) bool
}

// App is the operator's app at the provider.
type App struct {
	ID, Secret, CallbackURL string
	AuthMethod              string            // for the token endpoint; empty lets the provider's metadata decide
	Scopes                  []string          // besides what a login needs
	NoOfflineAccess         bool              // leaves offline_access out, though the provider lists it
	Params                  map[string]string // for the login URL
	SubjectClaim            string
	TrustEmail              bool
}

// Attempt has the random values of one sign-in.
type Attempt struct{ State, Nonce, CodeVerifier string }

// Account is what a provider said of a user. It is part of a stored record.
type Account struct {
	Subject    string     `json:"subject"`
	Claims     Claims     `json:"claims"`
	Queried    []string   `json:"asked,omitempty"` // the claims that came from userinfo, or the memberships that GitHub was asked about
	Credential Credential `json:"credential"`

	// IDTokenTime is when the latest ID token came. IDTokenIsOld is true if a later check
	// brought none, so that the claims which userinfo lacks are as old as that token.
	IDTokenTime  time.Time `json:"id_token_time,omitzero"`
	IDTokenIsOld bool      `json:"id_token_is_old,omitzero"`

	// DeniedQueries has the questions that the provider refused to answer at the latest sign-in or check.
	DeniedQueries []DeniedQuery `json:"-"`
}

// DeniedQuery is a question that the provider refused to answer, such as one about a membership at GitHub.
type DeniedQuery struct {
	Response string // what the provider said, for the log
	Advice   string // what the user can do about it, if anything

	// Claim is what the answer would have set, and Value the membership, if any. Both are empty for userinfo.
	Claim, Value string

	// Err is nil only if the refusal is about the user, and so counts as an answer.
	Err error

	// Routine is true if a working set-up gets this refusal too, so that it is no sign of a fault at a sign-in.
	Routine bool
}

// WasAnsweredFor reports whether an earlier answer to this question gave the account something that it could now lose.
func (q DeniedQuery) WasAnsweredFor(account *Account) bool {
	if q.Claim == "" {
		return len(account.Queried) > 0
	}
	return account.Claims.Trusted(true).HasFunc(q.Claim, func(value string) bool {
		return q.Value == "" || strings.EqualFold(value, q.Value)
	})
}

// Credential is the user's tokens at the provider.
type Credential struct {
	ClientID     string    `json:"app"`     // its client ID
	GrantedAt    time.Time `json:"granted"` // when the code of the sign-in was sent to the provider
	AccessToken  string    `json:"access_token"`
	Expiry       time.Time `json:"expiry,omitzero"`
	RenewAt      time.Time `json:"renew_at,omitzero"` // shortly before that
	RefreshToken string    `json:"refresh_token,omitempty"`
	Scopes       []string  `json:"scopes,omitempty"`    // that were requested
	OmitScope    bool      `json:"omit_scope,omitzero"` // the user granted fewer, so a refresh must not name them
	NeverExpires bool      `json:"lasting,omitzero"`    // the access token does not expire, so it will do to ask with

	// HasExtraScopes is true if the provider has just said that it granted a scope that was not requested.
	HasExtraScopes bool `json:"-"`
}

// CanRecheck reports whether the provider gave anything to ask about the user with.
func (c *Credential) CanRecheck() bool { return c.RefreshToken != "" || c.NeverExpires }

// Expired reports whether the access token's lifetime is over.
func (c *Credential) Expired(now time.Time) bool { return !c.Expiry.IsZero() && !now.Before(c.Expiry) }

// DueForRenewal reports whether the access token is about to expire, and can be replaced.
func (c *Credential) DueForRenewal(now time.Time) bool {
	return c.RefreshToken != "" && !c.RenewAt.IsZero() && !now.Before(c.RenewAt)
}

// openIDScopes only identify the user, and give no access to the provider's APIs.
var openIDScopes = []string{"openid", "email", "profile", "offline_access"}

// APIScopes returns, in order, those of a provider's scopes that could give access to its APIs.
func APIScopes(scopes []string) []string {
	sorted := slices.Sorted(slices.Values(scopes))
	return slices.DeleteFunc(sorted, func(scope string) bool { return slices.Contains(openIDScopes, scope) })
}
