package provider

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// codeFlow is the OAuth authorization code flow toward the provider.
type codeFlow struct {
	*App
	client            *http.Client
	authURL, tokenURL string
	secretInForm      bool
	scopes            []string

	// The callback's iss must be issuer. It may be absent only if the provider does not say that it sends one.
	issuer      string
	sendsIssuer bool
}

// loginURL lets the operator's parameters replace the usual ones.
func (f *codeFlow) loginURL(attempt Attempt, params map[string]string) string {
	maps.Copy(params, f.Params)
	options := []oauth2.AuthCodeOption{oauth2.S256ChallengeOption(attempt.CodeVerifier)}
	for name, value := range params {
		options = append(options, oauth2.SetAuthURLParam(name, value))
	}
	config := oauth2.Config{ClientID: f.ID, Endpoint: oauth2.Endpoint{AuthURL: f.authURL}, RedirectURL: f.CallbackURL, Scopes: f.scopes}
	return config.AuthCodeURL(attempt.State, options...)
}

// readCallback returns the authorization code of a callback.
func (f *codeFlow) readCallback(callback *oauth.Params) (string, error) {
	code, iss, errorCode := callback.Get("code"), callback.Get("iss"), callback.Get("error")
	description := callback.Get("error_description")
	reported := fmt.Sprintf("%.80q %.300q", errorCode, description)
	switch {
	case callback.Repeated != "":
		return "", fmt.Errorf("%w: the callback has %s twice", ErrBadResponse, callback.Repeated)
	case iss != "" && iss != f.issuer:
		return "", fmt.Errorf("%w: the callback's iss is %.200q, not %q", ErrBadResponse, iss, f.issuer)
	case errorCode != "" && f.blamesOfflineAccess(errorCode, description):
		return "", fmt.Errorf("%w: the callback says %s", ErrOfflineAccess, reported)
	case slices.Contains(userDeniedCodes, errorCode):
		return "", fmt.Errorf("%w: %s", ErrDeclined, reported)
	case errorCode == "temporarily_unavailable", errorCode == "server_error":
		return "", fmt.Errorf("%w: %s", ErrCallbackError, reported)
	case errorCode != "", code == "":
		return "", fmt.Errorf("%w: the callback has no code, and says %s", ErrBadResponse, reported)
	case iss == "" && f.sendsIssuer:
		return "", fmt.Errorf("%w: the callback has no iss, though the provider's metadata promises one (RFC 9207 section 2.4)", ErrBadResponse)
	}
	return code, nil
}

// blamesOfflineAccess reports whether an error may be about offline_access: it says so, or it
// refuses some scope while the operator has added none.
func (f *codeFlow) blamesOfflineAccess(errorCode, description string) bool {
	if !slices.Contains(f.scopes, "offline_access") {
		return false
	}
	return strings.Contains(strings.ToLower(description), "offline") || errorCode == "invalid_scope" && len(f.Scopes) == 0
}

// redeemCode reads a callback, and returns the credential that its code gives, with any ID token.
func (f *codeFlow) redeemCode(ctx context.Context, attempt Attempt, callback *oauth.Params) (c Credential, idToken string, err error) {
	code, err := f.readCallback(callback)
	if err != nil {
		return c, "", err
	}
	c = Credential{ClientID: f.ID, Scopes: f.scopes, GrantedAt: time.Now()}
	response, err := f.requestTokens(ctx, url.Values{
		"grant_type": {"authorization_code"}, "code": {code}, "code_verifier": {attempt.CodeVerifier}, "redirect_uri": {f.CallbackURL},
	})
	if failure, ok := errors.AsType[*tokenError](err); ok && f.blamesOfflineAccess(failure.code, failure.description) {
		return c, "", fmt.Errorf("%w: %w", ErrOfflineAccess, err)
	}
	if err != nil {
		return c, "", err
	}
	c.HasExtraScopes = hasExtraScopes(response.scope, f.scopes)
	err = c.update(response)
	return c, response.idToken, err
}

// hasExtraScopes reports whether a token response's scope has one that was not requested. Providers
// respell scopes, so it compares only the part after the last slash, and ignores case.
func hasExtraScopes(granted string, requested []string) bool {
	shorten := func(scope string) string { return strings.TrimPrefix(strings.ToLower(path.Base(scope)), "userinfo.") }
	known := slices.Clone(openIDScopes)
	for _, scope := range requested {
		known = append(known, shorten(scope))
	}
	if slices.Contains(known, ".default") { // At Entra this stands for all of the app's permissions.
		return false
	}
	scopes := strings.Fields(strings.ReplaceAll(granted, ",", " "))
	return slices.ContainsFunc(scopes, func(scope string) bool { return !slices.Contains(known, shorten(scope)) })
}

// refresh spends the refresh token, and returns any ID token.
func (f *codeFlow) refresh(ctx context.Context, c *Credential) (idToken string, err error) {
	form := url.Values{"grant_type": {"refresh_token"}, "refresh_token": {c.RefreshToken}}
	// Without scope, Entra gives a token for another API, and Okta gives no ID token.
	if len(c.Scopes) > 0 && !c.OmitScope {
		form.Set("scope", strings.Join(c.Scopes, " "))
	}
	response, err := f.requestTokens(ctx, form)
	if failure, ok := errors.AsType[*tokenError](err); ok && failure.code == "invalid_scope" && form.Has("scope") {
		// The user may have granted fewer scopes than were requested.
		form.Del("scope")
		response, err = f.requestTokens(ctx, form)
		c.OmitScope = err == nil
	}
	if failure, ok := errors.AsType[*tokenError](err); ok {
		failure.grantedToOtherApp = c.ClientID != f.ID
	}
	if err != nil {
		return "", err
	}
	c.HasExtraScopes = hasExtraScopes(response.scope, c.Scopes)
	return response.idToken, c.update(response)
}
