package mockidp

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// gitHubNotFound is the body of a 404 from GitHub's API.
var gitHubNotFound = Claims{"message": "Not Found", "status": "404"}

// samlMessage is GitHub's error for an organization that requires SAML single sign-on.
const samlMessage = "Resource protected by organization SAML enforcement. You must grant your OAuth token access to this organization."

// apiHandler returns the status and the JSON body for a request to GitHub's API. granted is the
// grant of the request's access token. The handler is called with p.mu held.
type apiHandler func(r *http.Request, granted *grant) (status int, body any)

// handleGitHubAPI registers the parts of GitHub's REST API that mcp_login calls.
func (p *Provider) handleGitHubAPI() {
	p.handleAPIPath("/user", UserInfo, p.getUser)
	p.handleAPIPath("/user/emails", Emails, getEmails)
	p.handleAPIPath("/user/memberships/orgs/{org}", Org, getOrgMembership)
	p.handleAPIPath("/orgs/{org}/teams/{slug}/memberships/{login}", Team, getTeamMembership)
}

// getUser is the apiHandler for the user's profile. The profile's email is the user's public address,
// which says nothing about verification. Most users have none.
func (p *Provider) getUser(_ *http.Request, granted *grant) (status int, body any) {
	claims := granted.account.claims
	return http.StatusOK, Claims{
		"id":    json.Number(p.Subject(granted.account.name)),
		"login": claims["preferred_username"],
		"name":  claims["name"],
		"email": claims["public_email"],
		"type":  "User",
	}
}

// getEmails is the apiHandler for the user's email addresses. The list always begins with an
// unverified address, so a client that takes the first entry gets the wrong one. Without a
// scope that covers email addresses, the response is a 404.
func getEmails(_ *http.Request, granted *grant) (status int, body any) {
	if !hasAnyScope(granted.scopes, "user", "user:email") {
		return http.StatusNotFound, gitHubNotFound
	}

	user := granted.account
	emails := []Claims{{"email": "unverified-" + user.name + "@example.com", "primary": false, "verified": false}}
	if email, present := user.claims["email"]; present {
		emails = append(emails, Claims{"email": email, "primary": true, "verified": user.claims["email_verified"] == true})
	}
	return http.StatusOK, emails
}

// getOrgMembership is the apiHandler for the user's membership of an organization.
func getOrgMembership(r *http.Request, granted *grant) (status int, body any) {
	org := r.PathValue("org")
	return membershipResponse(granted, org, org)
}

// getTeamMembership is the apiHandler for the user's membership of a team. A request about any other
// user than the access token's gets a 404.
func getTeamMembership(r *http.Request, granted *grant) (status int, body any) {
	login := fmt.Sprint(granted.account.claims["preferred_username"])
	if !strings.EqualFold(r.PathValue("login"), login) {
		return http.StatusNotFound, gitHubNotFound
	}
	org := r.PathValue("org")
	return membershipResponse(granted, org, org+"/"+r.PathValue("slug"))
}

// membershipResponse returns GitHub's response about the user's membership of group, which is either
// the organization org or one of its teams, written as "org/team". An organization that has not
// approved the app also refuses requests about its teams.
func membershipResponse(granted *grant, org, group string) (status int, body any) {
	membership := granted.account.memberships[strings.ToLower(group)]
	orgMembership := granted.account.memberships[strings.ToLower(org)]
	restrictedBy := "Although you appear to have the correct authorization credentials, the `" + org + "` organization "

	switch {
	case !hasAnyScope(granted.scopes, "read:org", "write:org", "admin:org"):
		return http.StatusForbidden, Claims{"message": "You need at least read:org scope."}
	case membership == AppNotApproved || orgMembership == AppNotApproved:
		const restriction = "has enabled OAuth App access restrictions, meaning that data access to third-parties is limited."
		return http.StatusForbidden, Claims{"message": restrictedBy + restriction}
	case membership == NeedsSSO:
		return http.StatusForbidden, Claims{"message": samlMessage}
	case membership == AddressBlocked:
		const restriction = "has an IP allow list enabled, and your IP address is not permitted to access this resource."
		return http.StatusForbidden, Claims{"message": restrictedBy + restriction}
	case membership == BillingManager:
		return http.StatusOK, Claims{"state": Active, "role": "billing_manager"}
	case membership == "":
		return http.StatusNotFound, gitHubNotFound
	}
	return http.StatusOK, Claims{"state": membership, "role": "member"}
}

// handleAPIPath registers handler for a GET of path under /api/v3, where GitHub Enterprise Server
// has its API. It adds GitHub's rate limit and single sign-on headers. A request reaches handler only
// if it has a User-Agent and an active access token, and is not rate limited.
func (p *Provider) handleAPIPath(path string, endpoint Endpoint, handler apiHandler) {
	p.handle("GET /api/v3"+path, endpoint, func(w http.ResponseWriter, r *http.Request, behavior Behavior) {
		w.Header().Set("X-RateLimit-Limit", "5000")
		w.Header().Set("X-RateLimit-Remaining", "4999")
		w.Header().Set("X-RateLimit-Reset", strconv.FormatInt(time.Now().Add(time.Hour).Unix(), 10))

		if r.UserAgent() == "" {
			writeJSON(w, http.StatusForbidden, Claims{"message": "Please make sure your request has a User-Agent header."})
			return
		}
		if behavior.RateLimited {
			w.Header().Set("X-RateLimit-Remaining", "0")
			writeJSON(w, http.StatusForbidden, Claims{"message": "API rate limit exceeded for user."})
			return
		}

		var status int
		var body any
		authenticated := p.withBearerGrant(r, func(granted *grant) { status, body = handler(r, granted) })
		if !authenticated {
			writeJSON(w, http.StatusUnauthorized, Claims{"message": "Bad credentials", "status": "401"})
			return
		}

		if object, isObject := body.(Claims); isObject {
			if endpoint == UserInfo && status == http.StatusOK {
				applyEdit(object, behavior.EditUserInfo)
			}
			if object["message"] == samlMessage {
				w.Header().Set("X-GitHub-SSO", "required; url="+p.URL+"/orgs/"+r.PathValue("org")+"/sso")
			}
		}
		writeJSON(w, status, body)
	})
}

// hasAnyScope reports whether scopes includes at least one of wanted.
func hasAnyScope(scopes []string, wanted ...string) bool {
	return slices.ContainsFunc(scopes, func(scope string) bool { return slices.Contains(wanted, scope) })
}
