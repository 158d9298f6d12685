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

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/oauth2"
	"golang.org/x/sync/errgroup"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// GitHubURL is that of provider github, unless the config names an Enterprise Server.
const GitHubURL = "https://github.com"

// maxAsking bounds the questions about one user that are under way at once.
const maxAsking = 4

var errTokenRefused = fmt.Errorf("%w: the API answered 401", ErrRefused)

type gitHub struct {
	codeFlow
	url, api    string
	memberships []string
}

// NewGitHub returns a provider that asks about these memberships: organizations, and teams as org/team.
// GitHub's lists come in pages and leave out what is private, so each is a question of its own.
func NewGitHub(app App, address string, client *http.Client, memberships []string) Provider {
	p := &gitHub{url: strings.TrimSuffix(address, "/"), memberships: memberships}
	p.api = p.url + "/api/v3"
	if p.url == GitHubURL || strings.HasSuffix(p.url, ".ghe.com") {
		p.api = strings.Replace(p.url, "://", "://api.", 1)
	}
	scopes := []string{"user:email"}
	if len(memberships) > 0 {
		scopes = append(scopes, "read:org")
	}
	p.codeFlow = codeFlow{App: &app, client: wrapClient(client), scopes: token.Union(scopes, app.Scopes), endpoint: oauth2.Endpoint{
		AuthURL: p.url + "/login/oauth/authorize", TokenURL: p.url + "/login/oauth/access_token", AuthStyle: oauth2.AuthStyleInParams,
	}}
	return p
}

func (p *gitHub) Scopes() []string { return p.scopes }

func (p *gitHub) LoginURL(attempt Attempt) (string, error) {
	return p.loginURL(attempt, map[string]string{}), nil
}

func (p *gitHub) SignIn(ctx context.Context, attempt Attempt, callback *oauth.Params) (account Account, err error) {
	if account.Credential, _, err = p.redeem(ctx, p.url+"/login/oauth", attempt, callback); err != nil {
		return account, err
	}
	account.Credential.Lasting = account.Credential.Expiry.IsZero()
	err = p.describe(ctx, &account)
	return account, err
}

// Recheck renews only when it must, since that kills the access token which an upstream may be using.
func (p *gitHub) Recheck(ctx context.Context, account *Account) error {
	if c := &account.Credential; !c.DueForRenewal(time.Now()) {
		if err := p.describe(ctx, account); !errors.Is(err, errTokenRefused) || c.RefreshToken == "" {
			return err
		}
	}
	if _, err := p.renew(ctx, &account.Credential); err != nil {
		return err
	}
	return p.describe(ctx, account)
}

func (p *gitHub) Outdated(account *Account) bool {
	return slices.ContainsFunc(p.memberships, func(name string) bool { return !slices.Contains(account.Asked, name) })
}

func (p *gitHub) describe(ctx context.Context, account *Account) error {
	accessToken := account.Credential.AccessToken
	body, _, err := p.ask(ctx, accessToken, "/user")
	user, _ := token.ParseClaims(body)
	login := user.Text("login")
	if err != nil {
		return err
	} else if login == "" || user.Get("id").Absent() {
		return errors.New("/user names no user")
	}
	claims := Claims{"sub": encode(user.Get("id").String()), "preferred_username": encode(login)}

	var emails rawjson.Value
	active, withheld := make([]bool, len(p.memberships)), make([]string, len(p.memberships)+1)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxAsking)
	group.Go(func() (err error) {
		emails, withheld[len(active)], err = p.ask(ctx, accessToken, "/user/emails?per_page=100")
		return err
	})
	for i, name := range p.memberships {
		group.Go(func() (err error) {
			active[i], withheld[i], err = p.isMember(ctx, accessToken, login, name)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}

	for _, item := range emails.Items() {
		if email, _ := token.ParseClaims(item); email.Has("primary", []string{"true"}) {
			claims["email"], claims["email_verified"] = encode(email.Text("email")), encode(email.Has("verified", []string{"true"}))
		}
	}
	var orgs, teams []string
	for i, name := range p.memberships {
		if active[i] && strings.Contains(name, "/") {
			teams = append(teams, name)
		} else if active[i] {
			orgs = append(orgs, name)
		}
	}
	claims["org"], claims["team"], account.Withheld = encode(orgs), encode(teams), strings.Join(withheld, "")
	return p.identify(account, claims, p.memberships)
}

func (p *gitHub) isMember(ctx context.Context, accessToken, login, name string) (active bool, withheld string, err error) {
	path := "/user/memberships/orgs/" + url.PathEscape(name)
	if org, team, isTeam := strings.Cut(name, "/"); isTeam {
		path = "/orgs/" + url.PathEscape(org) + "/teams/" + url.PathEscape(team) + "/memberships/" + url.PathEscape(login)
	}
	body, withheld, err := p.ask(ctx, accessToken, path)
	membership, _ := token.ParseClaims(body)
	return membership.Text("state") == "active", withheld, err
}

// ask returns nothing, and no error, where GitHub has nothing to show. For an organization that hides from the app, it says so in withheld.
func (p *gitHub) ask(ctx context.Context, accessToken, path string) (body rawjson.Value, withheld string, err error) {
	r, err := get(ctx, p.client, p.api+path, accessToken)
	if err != nil {
		return nil, "", err
	}
	body = jsonOf(r.body)
	members, _ := token.ParseClaims(body)
	message := strings.ToLower(members.Text("message"))
	told := fmt.Sprintf("%s answered %d %.250q", path, r.status, message)
	limited := r.header.Get("X-Ratelimit-Remaining") == "0" || r.header.Get("Retry-After") != "" || strings.Contains(message, "rate limit") || strings.Contains(message, "abuse")
	switch {
	case r.status == http.StatusOK && body != nil:
		return body, "", nil
	case r.status == http.StatusUnauthorized:
		return nil, "", errTokenRefused
	case path == "/user" && r.status == http.StatusForbidden && strings.Contains(message, "suspended"):
		return nil, "", fmt.Errorf("%w: the account is suspended", ErrRefused)
	case path != "/user" && r.status == http.StatusNotFound:
		return nil, "", nil
	case path != "/user" && r.status == http.StatusForbidden && !limited && body != nil: // a page is from a proxy on the way
		return nil, "; " + told, nil
	}
	return nil, "", errors.New(told)
}

func jsonOf(body []byte) rawjson.Value {
	if !jsontext.Value(body).IsValid() {
		return nil
	}
	return body
}
