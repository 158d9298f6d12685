package provider

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// GitHubURL is the URL that the option provider github stands for, unless the config names an
// Enterprise Server.
const GitHubURL = "https://github.com"

// maxConcurrentQueries limits the API requests about one user that are in progress at once.
const maxConcurrentQueries = 4

// GitHubNameClaims are the claims whose values GitHub compares without case.
var GitHubNameClaims = []string{"preferred_username", "org", "team"}

// memberRoles are the roles that make a user a member, with "" for a response that names no role.
// billing_manager is left out: GitHub reports that membership as active, but the user is not a
// member of the organization.
var memberRoles = []string{"", "member", "maintainer", "admin"}

// gitHub is the Provider for GitHub and GitHub Enterprise. GitHub issues no ID token, so a user's
// claims are built from its REST API.
type gitHub struct {
	codeFlow
	apiURL string

	// memberships are the organizations, and the teams as org/team, to look up for each user.
	memberships []string
}

// NewGitHub returns the Provider for the GitHub at baseURL. It looks up whether each user belongs to
// the given memberships, which are organizations, or teams written as org/team. Each one takes its own
// request, because GitHub's lists of memberships are paginated and leave out private ones.
func NewGitHub(app App, baseURL string, client *http.Client, memberships []string) Provider {
	baseURL = strings.TrimSuffix(baseURL, "/")
	oauthURL := baseURL + "/login/oauth"
	scopes := []string{"user:email"}
	if len(memberships) > 0 {
		scopes = append(scopes, "read:org")
	}

	return &gitHub{
		codeFlow: codeFlow{
			App:          &app,
			client:       client,
			authURL:      oauthURL + "/authorize",
			tokenURL:     oauthURL + "/access_token",
			secretInForm: true,
			scopes:       token.Union(scopes, app.Scopes),
			issuer:       oauthURL,
		},
		apiURL:      gitHubAPIURL(baseURL),
		memberships: memberships,
	}
}

// gitHubAPIURL returns the URL of the REST API. github.com and hosts under ghe.com have it on the
// subdomain api, and an Enterprise Server has it under /api/v3.
func gitHubAPIURL(baseURL string) string {
	if baseURL == GitHubURL || strings.HasSuffix(baseURL, ".ghe.com") {
		return strings.Replace(baseURL, "://", "://api.", 1)
	}
	return baseURL + "/api/v3"
}

// Scopes implements Provider. It returns user:email, read:org if there are memberships to look up,
// and the operator's scopes.
func (p *gitHub) Scopes() []string { return p.scopes }

// LoginURL implements Provider. It never fails, because GitHub's endpoints need no discovery.
func (p *gitHub) LoginURL(attempt Attempt) (string, error) {
	return p.loginURL(attempt, map[string]string{}), nil
}

// SignIn implements Provider. It redeems the authorization code, and builds the user's claims from
// the API.
func (p *gitHub) SignIn(ctx context.Context, attempt Attempt, callback *oauth.Params) (Account, error) {
	credential, _, err := p.redeemCode(ctx, attempt, callback)
	account := Account{Credential: credential}
	if err != nil {
		return account, err
	}
	if credential.AccessToken == "" {
		return account, fmt.Errorf("%w: the token response has no access token", ErrBadResponse)
	}

	account.Credential.NeverExpires = credential.Expiry.IsZero()
	err = p.updateAccount(ctx, &account)
	return account, err
}

// Recheck implements Provider. The API reveals everything that a refresh would, so the access token
// is always kept if possible. It is refreshed only if it is due for renewal, or if the API refuses it
// twice.
func (p *gitHub) Recheck(ctx context.Context, account *Account, _ bool) error {
	if !account.Credential.IsDueForRenewal(time.Now()) {
		err := p.updateAccount(ctx, account)
		if !errors.Is(err, errTokenRefused) || account.Credential.RefreshToken == "" {
			return err
		}

		// Try again, so that one stray 401 does not replace an access token that an upstream is using.
		err = p.updateAccount(ctx, account)
		if !errors.Is(err, errTokenRefused) {
			return err
		}
	}

	if _, err := p.refresh(ctx, &account.Credential); err != nil {
		return err
	}
	return p.updateAccount(ctx, account)
}

// IsOutdated implements Provider. It reports whether the config names a membership that has not been
// looked up for the account.
func (p *gitHub) IsOutdated(account *Account) bool {
	return slices.ContainsFunc(p.memberships, func(name string) bool { return !slices.Contains(account.Queried, name) })
}

// gitHubQuery is one API request about a user, whose result contributes to one claim.
type gitHubQuery struct {
	// claim is email, org or team.
	claim string

	// membership is the organization or team to look up. It is empty for the claim email.
	membership string

	path string

	// result is set by runQueries.
	result gitHubResult
}

// queriesFor returns the queries for a user's email addresses and for each configured membership.
func (p *gitHub) queriesFor(username string) []gitHubQuery {
	queries := []gitHubQuery{{claim: "email", path: "/user/emails?per_page=100"}}
	for _, membership := range p.memberships {
		query := gitHubQuery{membership: membership}
		org, team, isTeam := strings.Cut(membership, "/")
		if isTeam {
			query.claim = "team"
			query.path = "/orgs/" + url.PathEscape(org) + "/teams/" + url.PathEscape(team) + "/memberships/" + url.PathEscape(username)
		} else {
			query.claim = "org"
			query.path = "/user/memberships/orgs/" + url.PathEscape(org)
		}
		queries = append(queries, query)
	}
	return queries
}

// runQueries sends the queries concurrently, and stores each result in its query. It returns the
// first error, which also cancels the remaining requests.
func (p *gitHub) runQueries(ctx context.Context, accessToken string, queries []gitHubQuery) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxConcurrentQueries)
	for i := range queries {
		group.Go(func() (err error) {
			queries[i].result, err = p.callAPI(ctx, accessToken, queries[i].path)
			return err
		})
	}
	return group.Wait()
}

// updateAccount fetches the user's ID, user name, email address and memberships with the account's
// access token, and replaces the account's claims. Queries that GitHub denies are recorded in
// account.DeniedQueries.
func (p *gitHub) updateAccount(ctx context.Context, account *Account) error {
	accessToken := account.Credential.AccessToken
	result, err := p.callAPI(ctx, accessToken, userPath)
	if err != nil {
		return err
	}
	user, _ := token.ParseClaims(result.body)
	username := user.FirstString("login")
	if username == "" || user.Get("id").Absent() {
		return errors.New("GitHub's response for /user lacks the user's login or id")
	}

	queries := p.queriesFor(username)
	if err := p.runQueries(ctx, accessToken, queries); err != nil {
		return err
	}
	account.DeniedQueries = nil
	for _, query := range queries {
		if forbidden := query.result.forbidden; forbidden != nil {
			account.DeniedQueries = append(account.DeniedQueries, forbidden.asDeniedQuery(query.claim, query.membership))
		}
	}

	claims := claimsFromQueries(queries)
	claims["sub"] = encodeClaim(user.Get("id").String())
	claims["preferred_username"] = encodeClaim(username)
	return p.setClaims(account, claims, p.memberships)
}

// claimsFromQueries builds claims from the results of queries: email and email_verified for the
// user's primary address, and org and team, which list the user's active memberships.
func claimsFromQueries(queries []gitHubQuery) Claims {
	claims := Claims{}
	membershipsByClaim := map[string][]string{}
	for _, query := range queries {
		if query.claim == "email" {
			setPrimaryEmail(claims, query.result.body)
		} else if isActiveMembership(query.result.body) {
			membershipsByClaim[query.claim] = append(membershipsByClaim[query.claim], query.membership)
		}
	}
	claims["org"] = encodeClaim(membershipsByClaim["org"])
	claims["team"] = encodeClaim(membershipsByClaim["team"])
	return claims
}

// setPrimaryEmail sets the claims email and email_verified from the primary address in the API's list
// of a user's addresses. It sets nothing if the list has no primary address.
func setPrimaryEmail(claims Claims, addresses rawjson.Value) {
	for _, address := range addresses.Items() {
		fields, _ := token.ParseClaims(address)
		if fields.Has("primary", []string{"true"}) {
			claims["email"] = encodeClaim(fields.FirstString("email"))
			claims["email_verified"] = encodeClaim(fields.Has("verified", []string{"true"}))
		}
	}
}

// isActiveMembership reports whether the API's response about a membership says that the user is a
// member. An empty body, a pending invitation and a billing manager's role all mean no.
func isActiveMembership(body rawjson.Value) bool {
	if body.Absent() || body.Kind() != '{' {
		return false
	}
	fields, _ := token.ParseClaims(body)
	return fields.FirstString("state") == "active" && slices.Contains(memberRoles, fields.FirstString("role"))
}
