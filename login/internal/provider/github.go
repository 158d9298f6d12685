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
)

// GitHubURL is that of provider github, unless the config names an Enterprise Server.
const GitHubURL = "https://github.com"

// maxConcurrentQueries bounds the questions about one user that are under way at once.
const maxConcurrentQueries = 4

// GitHubNameClaims are the claims whose values GitHub compares without case.
var GitHubNameClaims = []string{"preferred_username", "org", "team"}

// memberRoles leaves out billing_manager: GitHub calls that membership active, but the user is no member.
var memberRoles = []string{"", "member", "maintainer", "admin"}

type gitHub struct {
	codeFlow
	apiURL      string
	memberships []string
}

// NewGitHub returns a provider that asks about these memberships: organizations, and teams as org/team.
// GitHub's lists come in pages and leave out what is private, so each is a question of its own.
func NewGitHub(app App, address string, client *http.Client, memberships []string) Provider {
	address = strings.TrimSuffix(address, "/")
	p := &gitHub{apiURL: address + "/api/v3", memberships: memberships}
	if address == GitHubURL || strings.HasSuffix(address, ".ghe.com") {
		p.apiURL = strings.Replace(address, "://", "://api.", 1)
	}
	scopes := []string{"user:email"}
	if len(memberships) > 0 {
		scopes = append(scopes, "read:org")
	}
	issuer := address + "/login/oauth"
	p.codeFlow = codeFlow{
		App: &app, client: client, scopes: token.UnionScopes(scopes, app.Scopes),
		issuer: issuer, authURL: issuer + "/authorize", tokenURL: issuer + "/access_token", secretInForm: true,
	}
	return p
}

func (p *gitHub) Scopes() []string { return p.scopes }

func (p *gitHub) LoginURL(attempt Attempt) (string, error) {
	return p.loginURL(attempt, map[string]string{}), nil
}

func (p *gitHub) SignIn(ctx context.Context, attempt Attempt, callback *oauth.Params) (account Account, err error) {
	account.Credential, _, err = p.redeemCode(ctx, attempt, callback)
	if err != nil {
		return account, err
	}
	if account.Credential.AccessToken == "" {
		return account, fmt.Errorf("%w: it has no access token", ErrBadResponse)
	}
	account.Credential.NeverExpires = account.Credential.Expiry.IsZero()
	err = p.updateAccount(ctx, &account)
	return account, err
}

// Recheck renews only when it must, since GitHub's API tells all that a refresh would.
func (p *gitHub) Recheck(ctx context.Context, account *Account, _ bool) error {
	c := &account.Credential
	if !c.DueForRenewal(time.Now()) {
		err := p.updateAccount(ctx, account)
		if errors.Is(err, errTokenRefused) && c.RefreshToken != "" {
			// A stray 401 must not cost the access token, which an upstream may be using.
			err = p.updateAccount(ctx, account)
		}
		if !errors.Is(err, errTokenRefused) || c.RefreshToken == "" {
			return err
		}
	}
	if _, err := p.refresh(ctx, c); err != nil {
		return err
	}
	return p.updateAccount(ctx, account)
}

func (p *gitHub) Outdated(account *Account) bool {
	return slices.ContainsFunc(p.memberships, func(name string) bool { return !slices.Contains(account.Queried, name) })
}

// gitHubQuery is one call to the API, whose answer gives a claim its value.
type gitHubQuery struct {
	claim      string
	membership string // the organization or team, for the claims org and team
	path       string
	gitHubResult
}

func (p *gitHub) queriesFor(login string) []gitHubQuery {
	questions := []gitHubQuery{{claim: "email", path: "/user/emails?per_page=100"}}
	for _, name := range p.memberships {
		q := gitHubQuery{claim: "org", membership: name, path: "/user/memberships/orgs/" + url.PathEscape(name)}
		if org, team, isTeam := strings.Cut(name, "/"); isTeam {
			q.claim = "team"
			q.path = "/orgs/" + url.PathEscape(org) + "/teams/" + url.PathEscape(team) + "/memberships/" + url.PathEscape(login)
		}
		questions = append(questions, q)
	}
	return questions
}

// updateAccount asks GitHub who the user is, and replaces the account's claims.
func (p *gitHub) updateAccount(ctx context.Context, account *Account) error {
	accessToken := account.Credential.AccessToken
	answer, err := p.callAPI(ctx, accessToken, "/user")
	if err != nil {
		return err
	}
	user, _ := token.ParseClaims(answer.body)
	login := user.FirstString("login")
	if login == "" || user.Get("id").Absent() {
		return errors.New("/user names no user")
	}

	questions := p.queriesFor(login)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxConcurrentQueries)
	for i := range questions {
		group.Go(func() (err error) {
			questions[i].gitHubResult, err = p.callAPI(ctx, accessToken, questions[i].path)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}

	account.DeniedQueries = nil
	for _, q := range questions {
		if q.forbidden != nil {
			account.DeniedQueries = append(account.DeniedQueries, q.forbidden.asDeniedQuery(q.claim, q.membership))
		}
	}
	claims := claimsFromQueries(questions)
	claims["sub"] = encodeClaim(user.Get("id").String())
	claims["preferred_username"] = encodeClaim(login)
	return p.setClaims(account, claims, p.memberships)
}

// claimsFromQueries returns the user's primary address and active memberships.
func claimsFromQueries(questions []gitHubQuery) Claims {
	claims := Claims{}
	memberships := map[string][]string{}
	for _, q := range questions {
		for _, item := range q.body.Items() {
			fields, _ := token.ParseClaims(item)
			switch {
			case q.claim == "email" && fields.Has("primary", []string{"true"}):
				claims["email"] = encodeClaim(fields.FirstString("email"))
				claims["email_verified"] = encodeClaim(fields.Has("verified", []string{"true"}))
			case q.claim != "email" && q.body.Kind() == '{' && fields.FirstString("state") == "active" && slices.Contains(memberRoles, fields.FirstString("role")):
				memberships[q.claim] = append(memberships[q.claim], q.membership)
			}
		}
	}
	claims["org"] = encodeClaim(memberships["org"])
	claims["team"] = encodeClaim(memberships["team"])
	return claims
}
