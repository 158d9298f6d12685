package login

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
)

const (
	day = 24 * time.Hour

	maxTokenLifetime = day
	maxMemberships   = 100 // each is a call to GitHub, at each check of each user
)

var (
	// reservedParams are those of the provider's login URL that a login's safety depends on.
	reservedParams = []string{
		"client_id", "redirect_uri", "response_type", "response_mode", "scope", "state", "nonce", "code_challenge", "code_challenge_method", "request", "request_uri",
	}
	gitHubClaims = []string{"sub", "preferred_username", "email", "email_verified", "org", "team"}

	membershipSyntax = map[string]*regexp.Regexp{"org": regexp.MustCompile(`^\w[\w.-]*$`), "team": regexp.MustCompile(`^\w[\w.-]*/\w[\w.-]*$`)}
)

// requireHTTPS is for a URL that tokens or secrets go to.
func requireHTTPS(parse func(string) (*url.URL, error)) func(string) (*url.URL, error) {
	return func(raw string) (*url.URL, error) {
		u, err := parse(raw)
		if err == nil && u.Scheme != "https" && !weburl.IsLoopback(u) {
			return nil, errors.New("must be https, or http on loopback")
		}
		return u, err
	}
}

// checkOptions checks the options that are set. The Caddyfile parser calls it after each line, which gives a mistake its line number.
func (h *Handler) checkOptions() error {
	_, badRedirect := client.NewRedirectPolicy(slices.DeleteFunc(slices.Clone(h.RedirectURIs), config.HasPlaceholder))
	err := cmp.Or(
		config.CheckURL("issuer", h.Issuer, requireHTTPS(weburl.ParseIdentifier)),
		h.Provider.checkOptions(), badRedirect, config.CheckLiteral("claims", h.Claims...), h.checkDurations(),
	)
	for _, a := range h.Allow {
		if a.Anyone == (a.Claim != "") {
			err = cmp.Or(err, errors.New("allow takes either anyone, or a claim and its patterns"))
		}
	}
	for _, s := range h.Scopes {
		err = cmp.Or(err, config.CheckScopes("scope", []string{s.Name}))
	}
	for _, c := range h.conditions() {
		err = cmp.Or(err, h.checkCondition(c))
	}
	for _, name := range h.Claims {
		if slices.Contains(grant.ReservedClaims, name) {
			err = cmp.Or(err, fmt.Errorf("claims has %s, which says what a token is or allows, and is never copied; remove it", name))
		}
	}
	for _, r := range h.Resources {
		if r.URL == "" {
			err = cmp.Or(err, errors.New("a resource has no url"))
		}
		err = cmp.Or(err, config.CheckURL("resource", r.URL, weburl.ParseIdentifier), config.CheckScopes("resource", r.Scopes))
	}
	return err
}

func (h *Handler) checkDurations() error {
	switch lifetime := h.tokenLifetime(); {
	case lifetime < time.Second || lifetime > maxTokenLifetime:
		return errors.New("access_token_lifetime must be from 1s to 24h")
	case h.MaxAge < 0, h.MaxIdle < 0, h.refreshGrace() < 0, h.recheckInterval() < 0:
		return errors.New("max_age, max_idle, refresh_grace and recheck must not be negative")
	case time.Duration(max(h.MaxAge, h.MaxIdle)) > 3650*day:
		return errors.New("max_age and max_idle must be at most 3650d")
	}
	return nil
}

func (h *Handler) checkCondition(c access.Condition) error {
	if (c.Claim == "") != (len(c.Patterns) == 0) || slices.Contains(c.Patterns, "") {
		return errors.New("a condition of allow or scope needs both a claim and its patterns")
	}
	if c.Claim != "" && h.Provider.hasType("github") {
		if err := config.CheckChoice("the claim of a GitHub user", c.Claim, gitHubClaims...); err != nil {
			return err
		}
		if commas := config.CommaWarnings(c.Claim, c.Patterns); commas != nil && membershipSyntax[c.Claim] != nil {
			return errors.New(commas[0])
		}
		for _, pattern := range c.Patterns {
			if syntax := membershipSyntax[c.Claim]; syntax != nil && !syntax.MatchString(pattern) {
				return fmt.Errorf("%s has %q; GitHub is asked about each by name, so write an org as acme and a team as acme/ops, with no *", c.Claim, pattern)
			}
		}
	}
	return config.CheckLiteral("allow or scope", append([]string{c.Claim}, c.Patterns...)...)
}

// checkRequiredOptions checks what can be missing only once all options are known.
func (h *Handler) checkRequiredOptions() error {
	switch p := h.Provider; {
	case h.Issuer == "":
		return errors.New("issuer is missing; add the public URL of this site, or of a path in it")
	case p == nil:
		return errors.New("provider is missing; add where users sign in: github, google, or oidc and its issuer")
	case p.ClientID == "", p.ClientSecret == "" && !p.hasType("oidc"):
		return errors.New("provider needs the client_id and client_secret of your app there")
	case p.ClientSecret == "" && p.TokenEndpointAuthMethod != "":
		return errors.New("token_endpoint_auth_method says how to send a client_secret, but there is none; add it")
	case p.hasType("oidc") && p.URL == h.Issuer:
		return errors.New("provider has the same issuer as mcp_login itself; name the provider's own")
	case len(h.Allow) == 0:
		return errors.New("allow is missing; say who may sign in, such as: allow email *@example.com")
	case len(h.gitHubMemberships(nil)) > maxMemberships:
		return fmt.Errorf("allow and scope name more than %d of GitHub's orgs and teams", maxMemberships)
	}
	return nil
}

func (p *Provider) hasType(kind string) bool { return p != nil && p.Type == kind }

func (p *Provider) checkOptions() error {
	if p == nil {
		return nil
	}
	err := cmp.Or(
		config.CheckChoice("provider", p.Type, "github", "google", "oidc"),
		config.CheckURL("provider", p.URL, requireHTTPS(weburl.ParseIdentifier)),
		config.CheckURL("discovery_url", p.DiscoveryURL, weburl.Parse),
		config.CheckScopes("scopes", p.Scopes), config.CheckLiteral("subject_claim", p.SubjectClaim),
		config.CheckChoice("offline_access", cmp.Or(p.OfflineAccess, "on"), "on", "off"),
		config.CheckChoice("token_endpoint_auth_method", cmp.Or(p.TokenEndpointAuthMethod, "client_secret_basic"), "client_secret_basic", "client_secret_post"),
	)
	for _, name := range slices.Sorted(maps.Keys(p.Params)) {
		if name == "" || slices.Contains(reservedParams, strings.ToLower(name)) {
			err = cmp.Or(err, fmt.Errorf("param %s is one that mcp_login sets itself; remove it", name))
		}
	}
	switch {
	case err != nil:
		return err
	case p.hasType("oidc") && p.URL == "":
		return errors.New("provider oidc needs the provider's issuer after it")
	case p.hasType("google") && p.URL != "":
		return errors.New("provider google takes no URL")
	case p.hasType("github") && p.DiscoveryURL != "":
		return errors.New("provider github takes no discovery_url; put an Enterprise Server's URL after github")
	case p.hasType("github") && (p.OfflineAccess != "" || p.TokenEndpointAuthMethod != ""):
		return errors.New("provider github takes neither offline_access nor token_endpoint_auth_method; remove them")
	case p.OfflineAccess == "off" && slices.Contains(p.Scopes, "offline_access"):
		return errors.New("offline_access is off, but scopes has it; keep one or the other")
	case p.hasType("github") && p.SubjectClaim != "":
		return config.CheckChoice("subject_claim of a GitHub user", p.SubjectClaim, gitHubClaims[:3]...)
	}
	return nil
}

// conditions returns those of the allow lines, and then those of the scope lines.
func (h *Handler) conditions() (all []access.Condition) {
	for _, a := range h.Allow {
		all = append(all, access.Condition{Claim: a.Claim, Patterns: a.Patterns})
	}
	for _, s := range h.Scopes {
		all = append(all, access.Condition{Claim: s.Claim, Patterns: s.Patterns})
	}
	return all
}

func (h *Handler) tokenLifetime() time.Duration {
	return cmp.Or(time.Duration(h.AccessTokenLifetime), time.Hour)
}
func (h *Handler) maxAge() time.Duration  { return cmp.Or(time.Duration(h.MaxAge), 30*day) }
func (h *Handler) maxIdle() time.Duration { return cmp.Or(time.Duration(h.MaxIdle), 14*day) }
func (h *Handler) refreshGrace() time.Duration {
	return config.DurationOr(h.RefreshGrace, 10*time.Minute)
}
func (h *Handler) recheckInterval() time.Duration { return config.DurationOr(h.Recheck, 5*time.Minute) }

func (h *Handler) copiedClaims() []string {
	if len(h.Claims) > 0 {
		return h.Claims
	}
	return []string{"email", "preferred_username"}
}
