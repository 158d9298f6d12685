package provider

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

var errTokenRefused = fmt.Errorf("%w: the API answered 401", ErrInvalidGrant)

// quotedOrg finds an organization's name in a message. A name such as samlabs must not be read as the cause.
var quotedOrg = regexp.MustCompile(`the \W[\w.-]+\W organization`)

// gitHubResult is the API's answer to one call. It is empty where GitHub has nothing to show.
type gitHubResult struct {
	body      rawjson.Value
	forbidden *gitHubForbidden
}

// callAPI calls the API. A 404 or 403 from any path but /user is an answer and no error,
// because one organization's refusal must not stop a user whom another one admits.
func (p *gitHub) callAPI(ctx context.Context, accessToken, path string) (gitHubResult, error) {
	r, err := getWithToken(ctx, p.client, p.apiURL+path, accessToken)
	if err != nil {
		return gitHubResult{}, err
	}
	isJSON := jsontext.Value(r.body).IsValid()
	message := r.fields().Get("message")
	summary := fmt.Sprintf("%s answered %d %.250q", path, r.status, message)
	message = strings.ToLower(quotedOrg.ReplaceAllString(message, "the organization"))
	rateLimited := r.header.Get("X-Ratelimit-Remaining") == "0" || r.header.Get("Retry-After") != "" ||
		strings.Contains(message, "rate limit") || strings.Contains(message, "abuse")
	switch {
	case r.status == http.StatusOK && isJSON:
		return gitHubResult{body: r.body}, nil
	case r.isHTML():
		return gitHubResult{}, fmt.Errorf("%s answered %d with an HTML page", path, r.status)
	case r.status == http.StatusUnauthorized:
		return gitHubResult{}, errTokenRefused
	case r.status == http.StatusNotFound && path != "/user":
		return gitHubResult{}, nil
	case r.status != http.StatusForbidden, rateLimited, !isJSON:
		return gitHubResult{}, errors.New(summary)
	}

	forbidden := &gitHubForbidden{summary: summary, message: message, needsSSO: r.header.Get("X-Github-Sso") != "" || strings.Contains(message, "saml")}
	switch {
	case path != "/user":
		return gitHubResult{forbidden: forbidden}, nil
	case forbidden.isAboutUser():
		return gitHubResult{}, fmt.Errorf("%w: %s", ErrInvalidGrant, summary)
	}
	return gitHubResult{}, forbidden.asError()
}

// gitHubForbidden is a 403 from the API that is no rate limit.
type gitHubForbidden struct {
	summary, message string
	needsSSO         bool
}

// mentionsUserStatus finds the messages that are about the user's account, membership or consent.
var mentionsUserStatus = regexp.MustCompile(`\bscopes?\b|(must be|not) a member|suspended|you (are|have been) blocked|two-factor`)

// isAboutUser is false for an IP allow list, for an organization that has not approved the app, and for any unknown cause.
func (f *gitHubForbidden) isAboutUser() bool {
	return f.needsSSO || mentionsUserStatus.MatchString(f.message)
}

func (f *gitHubForbidden) asError() error { return fmt.Errorf("%w: %s", ErrAppRefused, f.summary) }

// asDeniedQuery says who can help. membership is an organization or a team from the config, or empty.
func (f *gitHubForbidden) asDeniedQuery(claim, membership string) DeniedQuery {
	withheld := DeniedQuery{Response: f.summary, Claim: claim, Value: membership}
	if !f.isAboutUser() {
		withheld.Err = f.asError()
	}
	org, _, _ := strings.Cut(membership, "/")
	switch {
	case f.needsSSO && org != "":
		withheld.Advice = "The organization " + org + " uses SAML single sign-on. Sign in to it on GitHub through its single sign-on, then start again from your app."
	case strings.Contains(f.message, "access restrictions") && org != "":
		withheld.Routine = true // GitHub gives this answer to strangers too.
		withheld.Advice = "The organization " + org + " has not approved this server's app. If you are a member, ask an owner to approve it."
	}
	return withheld
}
