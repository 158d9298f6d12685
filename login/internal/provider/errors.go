package provider

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// These are the kinds of failure. An error of none of these kinds means that the
// provider can't answer now, as in an outage or under a rate limit. Only ErrGrantDead ends logins.
var (
	// ErrInvalidGrant means that the provider no longer accepts this user's code, refresh token or account.
	ErrInvalidGrant = errors.New("the provider refuses the user's grant")

	// ErrAppRefused means that the provider, or a firewall in front of it, refuses Caddy's app or address.
	ErrAppRefused = errors.New("the provider refuses this server's app or address")

	// ErrUnclearResponse is for an answer that could mean a dead grant or a fault of the provider. For
	// example, Dex answers 500 both when its database fails and when its upstream refuses a user.
	ErrUnclearResponse = errors.New("the provider's answer does not say what is wrong")

	// ErrBadResponse means that an answer breaks the protocol or a limit.
	ErrBadResponse = errors.New("the answer can't be used")

	// ErrDeclined means that the user cancelled the sign-in, or that the provider did not let the user in.
	ErrDeclined = errors.New("the sign-in was declined")

	// ErrCallbackError is for a callback that reports an outage. Anyone can send one, so it is no evidence of an outage.
	ErrCallbackError = errors.New("the callback reports a failure")

	// ErrOfflineAccess means that the provider lists the scope offline_access, but refuses it to this app or user.
	ErrOfflineAccess = errors.New("the provider refuses the scope offline_access")
)

// These error codes mean the same at every provider that uses them.
var (
	transientCodes    = []string{"temporarily_unavailable", "slow_down", "too_many_requests"}
	internalCodes     = []string{"server_error", "internal_error", "internal_failure", "internal_server_error"}
	invalidGrantCodes = []string{"invalid_grant", "bad_refresh_token", "bad_verification_code"}
	userDeniedCodes   = []string{"access_denied", "login_required", "consent_required", "interaction_required"}
	appRefusedCodes   = []string{
		"invalid_client", "incorrect_client_credentials", "disabled_client", "deleted_client", "redirect_uri_mismatch", "unsupported_grant_type",
	}
)

// errorCodeSyntax tells an OAuth error code from the sentence or the HTTP reason phrase that some servers put in its place.
var errorCodeSyntax = regexp.MustCompile(`^[a-z][a-z0-9_.-]*$`)

// Where a code can mean several things, these find what the answer is about. For example, unauthorized_client
// is a dead refresh token at Gitea, a wrong secret at Keycloak, and an unknown app at Entra.
var (
	mentionsDelay         = regexp.MustCompile(`(?i)rate.?limit|too.many|throttl|temporar|try again later|maintenance`)
	mentionsBlockedServer = regexp.MustCompile(`(?i)\bip\b|firewall|network zone|user-agent|realm (is )?not enabled`)
	mentionsApp           = regexp.MustCompile(`(?i)client.?(secret|credential|authentic|id\b)|(invalid|unknown).client|application|tenant|grant.?type|` +
		`(client|app).?(is |was )?(disabled|not.?(found|active|allowed|authorized to))`)
	mentionsGrant = regexp.MustCompile(`(?i)token|session|user|account`)
	mentionsUser  = regexp.MustCompile(`(?i)refresh.?token|session|user|account|\byou\b`)

	saysGrantIsInvalid = regexp.MustCompile(`(?i)(invalid|expired|revoked|unknown|parse) refresh.?token|` +
		`refresh.?token.?(is |was |has |has been )?(invalid|expired|revoked|issued to|not found)|` +
		`\buser( account)? (is |was |has |has been )?(disabled|suspended|locked|deleted|revoked|not found)`)
)

// tokenError is a token endpoint's answer without tokens (RFC 6749 section 5.2).
type tokenError struct {
	status      int
	code        string // empty if the answer is no OAuth error
	description string
	isHTML      bool

	// secrets were sent in the request. Some providers repeat them, so Error leaves them out.
	secrets []string

	// grantedToOtherApp is true if the grant was given to another client_id than today's.
	grantedToOtherApp bool
}

func newTokenError(r httpResponse, fields url.Values, secrets ...string) *tokenError {
	// The names errorCode and errorSummary are Okta's.
	code := cmp.Or(fields.Get("error"), fields.Get("errorCode"))
	description := cmp.Or(fields.Get("error_description"), fields.Get("errorSummary"), fields.Get("message"))
	if lower := strings.ToLower(code); strings.Contains(code, "_") && errorCodeSyntax.MatchString(lower) {
		code = lower
	}
	if !errorCodeSyntax.MatchString(code) {
		code, description = "", joinNonEmpty(code, description)
	}
	return &tokenError{status: r.status, code: code, description: description, isHTML: r.isHTML(), secrets: secrets}
}

func joinNonEmpty(first, second string) string {
	if first == "" || second == "" {
		return first + second
	}
	return first + ": " + second
}

func (e *tokenError) Error() string {
	if e.isHTML {
		return fmt.Sprintf("the token endpoint answered %d with an HTML page", e.status)
	}
	text := joinNonEmpty(e.code, e.description)
	for _, secret := range e.secrets {
		if secret != "" {
			text = strings.NewReplacer(secret, "…", url.QueryEscape(secret), "…").Replace(text)
		}
	}
	return fmt.Sprintf("the token endpoint answered %d %.380q", e.status, text)
}

// Unwrap lets errors.Is find the kind of the failure.
func (e *tokenError) Unwrap() error { return e.kind() }

// kind returns ErrGrantDead, ErrAppRefused or ErrUnclear, or nil if the provider can't answer now.
// It goes by the status and the error code where those are certain, and by the answer's words otherwise.
func (e *tokenError) kind() error {
	isBusy := e.status == http.StatusTooManyRequests || e.status == http.StatusRequestTimeout
	isClientError := e.status/100 == 4 || e.status == http.StatusOK // GitHub's errors have status 200.
	switch {
	case isBusy, slices.Contains(transientCodes, e.code):
		return nil
	case slices.Contains(internalCodes, e.code), e.status == http.StatusInternalServerError && !e.isHTML:
		return ErrUnclearResponse
	case !isClientError:
		return nil
	case slices.Contains(invalidGrantCodes, e.code):
		return ErrInvalidGrant
	case slices.Contains(appRefusedCodes, e.code):
		return ErrAppRefused
	case e.isAccessDenied(), e.status == http.StatusBadRequest, e.status == http.StatusOK:
		return e.kindFromText()
	}
	return nil // A 404, for example, comes from a proxy that has lost the provider.
}

func (e *tokenError) isAccessDenied() bool {
	return e.status == http.StatusUnauthorized || e.status == http.StatusForbidden
}

// kindFromText is kind for an answer whose status and code leave the cause open.
//
// Providers name a dead grant in too many ways to list: invalid_request at Zitadel and LemonLDAP::NG, for example.
// So this rules out the other causes, and takes any OAuth error with status 400 that remains for a dead grant.
func (e *tokenError) kindFromText() error {
	words := e.code + " " + e.description
	switch {
	case mentionsDelay.MatchString(words):
		return nil
	case mentionsBlockedServer.MatchString(words), e.isHTML && e.isAccessDenied():
		return ErrAppRefused
	case e.isHTML:
		return nil
	case saysGrantIsInvalid.MatchString(words):
		return ErrInvalidGrant
	case slices.Contains(userDeniedCodes, e.code) && e.status != http.StatusUnauthorized:
		// With status 401, access_denied is Auth0's answer to a wrong secret.
		return ErrInvalidGrant
	case mentionsApp.MatchString(words):
		return ErrAppRefused
	case e.code == "unauthorized_client" && e.grantedToOtherApp && e.status == http.StatusUnauthorized:
		// This is Google's answer to a refresh token of the operator's previous app.
		return ErrInvalidGrant
	case e.code == "unauthorized_client" && e.grantedToOtherApp:
		// The new client_id may be mistyped: Entra answers 400 for an app that does not exist.
		return ErrAppRefused
	case e.code == "" && (!e.isAccessDenied() || mentionsUser.MatchString(words)):
		// An answer that is no OAuth error may come from the provider or from a gateway in front of it.
		return ErrUnclearResponse
	case e.code != "" && (!e.isAccessDenied() || mentionsGrant.MatchString(words)):
		return ErrInvalidGrant
	}
	return ErrAppRefused
}
