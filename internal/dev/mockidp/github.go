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

var gitHubNotFound = Claims{"message": "Not Found", "status": "404"}

const samlMessage = "Resource protected by organization SAML enforcement. You must grant your OAuth token access to this organization."

// handleGitHubAPI serves the API where Enterprise Server has it.
func (p *Provider) handleGitHubAPI() {
	p.handleAPIPath("/user", UserInfo, func(_ *http.Request, g *grant) (int, any) {
		// The email here is the public one, which says nothing of verification. Most users have none.
		claims := g.account.claims
		return http.StatusOK, Claims{"id": json.Number(p.Subject(g.account.name)), "login": claims["preferred_username"],
			"name": claims["name"], "email": claims["public_email"], "type": "User"}
	})
	p.handleAPIPath("/user/emails", Emails, func(_ *http.Request, g *grant) (int, any) {
		if !hasAnyScope(g.scopes, "user", "user:email") {
			return http.StatusNotFound, gitHubNotFound
		}
		emails := []Claims{{"email": "unverified-" + g.account.name + "@example.com", "primary": false, "verified": false}}
		if email, present := g.account.claims["email"]; present {
			emails = append(emails, Claims{"email": email, "primary": true, "verified": g.account.claims["email_verified"] == true})
		}
		return http.StatusOK, emails
	})
	p.handleAPIPath("/user/memberships/orgs/{org}", Org, func(r *http.Request, g *grant) (int, any) {
		return membershipResponse(g, r.PathValue("org"), r.PathValue("org"))
	})
	p.handleAPIPath("/orgs/{org}/teams/{slug}/memberships/{login}", Team, func(r *http.Request, g *grant) (int, any) {
		if !strings.EqualFold(r.PathValue("login"), fmt.Sprint(g.account.claims["preferred_username"])) {
			return http.StatusNotFound, gitHubNotFound
		}
		return membershipResponse(g, r.PathValue("org"), r.PathValue("org")+"/"+r.PathValue("slug"))
	})
}

func membershipResponse(g *grant, org, group string) (int, any) {
	standing := g.account.memberships[strings.ToLower(group)]
	switch {
	case !hasAnyScope(g.scopes, "read:org", "write:org", "admin:org"):
		return http.StatusForbidden, Claims{"message": "You need at least read:org scope."}
	case standing == Hidden || g.account.memberships[strings.ToLower(org)] == Hidden:
		return http.StatusForbidden, Claims{"message": "Although you appear to have the correct authorization credentials, the `" + org +
			"` organization has enabled OAuth App access restrictions, meaning that data access to third-parties is limited."}
	case standing == NeedsSSO:
		return http.StatusForbidden, Claims{"message": samlMessage}
	case standing == AddressBlocked:
		return http.StatusForbidden, Claims{"message": "Although you appear to have the correct authorization credentials, the `" + org +
			"` organization has an IP allow list enabled, and your IP address is not permitted to access this resource."}
	case standing == BillingManager:
		return http.StatusOK, Claims{"state": Active, "role": "billing_manager"}
	case standing == "":
		return http.StatusNotFound, gitHubNotFound
	}
	return http.StatusOK, Claims{"state": standing, "role": "member"}
}

// handleAPIPath adds a path whose answer is made under p.mu, for a live token.
func (p *Provider) handleAPIPath(path string, endpoint Endpoint, answer func(*http.Request, *grant) (int, any)) {
	p.handle("GET /api/v3"+path, endpoint, func(w http.ResponseWriter, r *http.Request, now Behavior) {
		w.Header().Set("X-RateLimit-Limit", "5000")
		w.Header().Set("X-RateLimit-Remaining", "4999")
		w.Header().Set("X-RateLimit-Reset", strconv.FormatInt(time.Now().Add(time.Hour).Unix(), 10))
		status, body := http.StatusUnauthorized, any(Claims{"message": "Bad credentials", "status": "401"})
		switch {
		case r.UserAgent() == "":
			status, body = http.StatusForbidden, Claims{"message": "Please make sure your request has a User-Agent header."}
		case now.RateLimited:
			w.Header().Set("X-RateLimit-Remaining", "0")
			status, body = http.StatusForbidden, Claims{"message": "API rate limit exceeded for user."}
		default:
			p.withBearerGrant(r, func(g *grant) { status, body = answer(r, g) })
		}
		if user, ok := body.(Claims); ok && endpoint == UserInfo && status == http.StatusOK {
			body = applyEdit(user, now.EditUserInfo)
		}
		if failure, ok := body.(Claims); ok && failure["message"] == samlMessage {
			w.Header().Set("X-GitHub-SSO", "required; url="+p.URL+"/orgs/"+r.PathValue("org")+"/sso")
		}
		writeJSON(w, status, body)
	})
}

func hasAnyScope(scopes []string, wanted ...string) bool {
	return slices.ContainsFunc(scopes, func(scope string) bool { return slices.Contains(wanted, scope) })
}
