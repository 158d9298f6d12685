package provider

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
)

// These are the kinds of failure. An error of none of these kinds means that the
// provider can't answer now, as in an outage or under a rate limit. Only ErrGrantDead ends logins.
var (
	// ErrGrantDead means that the provider no longer accepts this user's code, refresh token or account.
	ErrGrantDead = errors.New("the provider refuses the user's grant")

	// ErrAppRefused means that the provider, or a firewall in front of it, refuses Caddy's app or address.
	ErrAppRefused = errors.New("the provider refuses this server's app or address")

	// ErrUnclear is for an answer that could mean a dead grant or a fault of the provider. For
	// example, Dex answers 500 both when its database fails and when its upstream refuses a user.
	ErrUnclear = errors.New("the provider's answer does not say what is wrong")

	// ErrBadAnswer means that an answer breaks the protocol or a limit.
	ErrBadAnswer = errors.New("the answer can't be used")

	// ErrDeclined means that the user cancelled the sign-in, or that the provider did not let the user in.
	ErrDeclined = errors.New("the sign-in was declined")

	// ErrCallbackError is for a callback that reports an outage. Anyone can send one, so it is no evidence of an outage.
	ErrCallbackError = errors.New("the callback reports a failure")

	// ErrOfflineAccess means that the provider lists the scope offline_access, but refuses it to this app or user.
	ErrOfflineAccess = errors.New("the provider refuses the scope offline_access")
)

// These error codes mean the same at every provider that uses them.
var (
	transientCodes = []string{"temporarily_unavailable", "slow_down", "too_many_requests"}
	deadGrantCodes = []string{"invalid_grant", "bad_refresh_token", "bad_verification_code"}
	userCodes      = []string{"access_denied", "login_required", "consent_required", "interaction_required"}
	appCodes       = []string{
		"invalid_client", "incorrect_client_credentials", "disabled_client", "deleted_client", "redirect_uri_mismatch", "unsupported_grant_type",
	}
)

// Where a code can mean several things, these find what the description is about. For example, unauthorized_client
// is a dead refresh token at Gitea, a wrong secret at Keycloak, and an unknown app at Entra.
var (
	mentionsDelay   = regexp.MustCompile(`(?i)rate.?limit|too.many|throttl|temporar|try again later|maintenance`)
	mentionsAddress = regexp.MustCompile(`(?i)\bip\b|firewall|network zone`)
	mentionsApp     = regexp.MustCompile(`(?i)client.?(secret|credential|authentic|id\b)|(invalid|unknown).client|application|tenant|grant.?type|` +
		`(client|app).?(is |was )?(disabled|not.?(found|active|allowed|authorized to))`)
	mentionsGrant        = regexp.MustCompile(`(?i)token|session|user|account`)
	mentionsRefreshToken = regexp.MustCompile(`(?i)refresh.?token`)
)

// tokenError is a token endpoint's answer without tokens (RFC 6749 section 5.2).
type tokenError struct {
	status      int
	code        string // empty if the answer is no OAuth error
	description string
	isHTML      bool

	// otherApp is true if the grant was given to another client_id than today's.
	otherApp bool
}

func (e *tokenError) Error() string {
	if e.isHTML {
		return fmt.Sprintf("the token endpoint answered %d with an HTML page", e.status)
	}
	return fmt.Sprintf("the token endpoint answered %d %.380q", e.status, e.code+": "+e.description)
}

// Unwrap returns the kind of the failure, or nil if the provider can't answer now.
//
// Providers name a dead grant in too many ways to list: invalid_request at Zitadel and LemonLDAP::NG, for example.
// So this rules out the other causes, and takes any OAuth error with status 400 that remains for a dead grant.
func (e *tokenError) Unwrap() error {
	isDenial := e.status == http.StatusUnauthorized || e.status == http.StatusForbidden
	isRejection := e.status == http.StatusBadRequest || e.status == http.StatusOK // GitHub's errors have status 200.
	switch {
	case slices.Contains(transientCodes, e.code):
		return nil
	case e.code == "server_error", e.status == http.StatusInternalServerError && !e.isHTML:
		return ErrUnclear
	case !isDenial && !isRejection:
		return nil
	case slices.Contains(deadGrantCodes, e.code):
		return ErrGrantDead
	case mentionsDelay.MatchString(e.code + " " + e.description):
		return nil
	case slices.Contains(appCodes, e.code), mentionsAddress.MatchString(e.description), isDenial && e.code == "":
		return ErrAppRefused
	case e.isHTML:
		return nil
	case slices.Contains(userCodes, e.code) && e.status != http.StatusUnauthorized: // Auth0's 401 access_denied is for a wrong secret.
		return ErrGrantDead
	case mentionsApp.MatchString(e.description):
		return ErrAppRefused
	case e.code == "unauthorized_client" && e.otherApp:
		return e.kindAfterChangeOfApp()
	case e.code == "" && !mentionsRefreshToken.MatchString(e.description):
		return ErrUnclear
	case isRejection, mentionsGrant.MatchString(e.code + " " + e.description):
		return ErrGrantDead
	}
	return ErrAppRefused
}

// kindAfterChangeOfApp tells a new app from a mistyped client_id. Google answers
// 401 to another app's refresh token, and Entra answers 400 for an app that does not exist.
func (e *tokenError) kindAfterChangeOfApp() error {
	if e.status == http.StatusUnauthorized {
		return ErrGrantDead
	}
	return ErrAppRefused
}
