package client

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
)

// RedirectPolicy says where codes may go. Anyone can register under any name, so this is all that ties a client to a party.
type RedirectPolicy struct {
	AllowsAny bool
	patterns  []redirectPattern
}

// redirectPattern matches a URI part by part, so that a * can't reach from one part into the next.
type redirectPattern struct {
	scheme                  string
	host, port, path, query glob.Pattern
}

// NewRedirectPolicy takes the values of redirect_uris.
func NewRedirectPolicy(values []string) (*RedirectPolicy, error) {
	r := &RedirectPolicy{AllowsAny: slices.Contains(values, "any")}
	if r.AllowsAny && len(values) > 1 {
		return nil, errors.New("redirect_uris has both any and patterns; keep one or the other")
	} else if r.AllowsAny {
		return r, nil
	}
	for _, value := range values {
		p, err := parsePattern(value)
		if err != nil {
			return nil, fmt.Errorf("redirect_uris has %q, which %w", value, err)
		}
		r.patterns = append(r.patterns, p)
	}
	return r, nil
}

// patternSyntax is RFC 3986's split of a URI, with a * allowed for the port.
var patternSyntax = regexp.MustCompile(`^([^:/?*]+):(?://(\[[^\]]*\]|[^:/?]*)(?::([0-9]+|\*))?)?(/[^?]*)?(?:\?(.*))?$`)

func parsePattern(text string) (redirectPattern, error) {
	parts := patternSyntax.FindStringSubmatch(text)
	if parts == nil {
		return redirectPattern{}, errors.New("is not a URI with a scheme, in which * stands within the host, port, path or query")
	}
	host := strings.ToLower(parts[2])
	if i := strings.LastIndex(host, "*"); i >= 0 && strings.EqualFold(parts[1], "https") && strings.Count(host[i:], ".") < 2 {
		return redirectPattern{}, errors.New("matches hosts that anyone can own; put a whole domain after the *, as in https://*.example.com/callback")
	}
	// A pattern that no safe URI could match is a mistake.
	example, err := oauth.ParseRedirectURI(strings.ReplaceAll(text, "*", "1"))
	if err != nil {
		return redirectPattern{}, err
	}
	port := parts[3]
	if port != "*" {
		port = normalizedPort(example)
	}
	return redirectPattern{example.Scheme, glob.New(host), glob.New(port), glob.New(parts[4]), glob.New(parts[5])}, nil
}

func normalizedPort(u *url.URL) string {
	if u.Scheme == "https" && u.Port() == "443" {
		return ""
	}
	return u.Port()
}

func (p redirectPattern) matches(u *url.URL) bool {
	host := strings.ToLower(strings.TrimSuffix(u.Host, ":"+u.Port()))
	return u.Scheme == p.scheme && p.host.Matches(host) && p.port.Matches(normalizedPort(u)) && p.path.Matches(u.EscapedPath()) && p.query.Matches(u.RawQuery)
}

// Trusts reports whether uri is on loopback, a known client's or one that the operator named. A URI that only redirect_uris any allows is not trusted.
func (r *RedirectPolicy) Trusts(uri string) bool {
	u, err := oauth.ParseRedirectURI(uri)
	if err != nil {
		return false
	}
	return oauth.IsLoopback(u) || isKnownRedirectURI(uri) || slices.ContainsFunc(r.patterns, func(p redirectPattern) bool { return p.matches(u) })
}

// Check returns nil if a code may go to uri.
func (r *RedirectPolicy) Check(uri string) *refusal.Refusal {
	if _, err := oauth.ParseRedirectURI(uri); err != nil {
		return event.NoUsableRedirect.With("another URI, as this one "+err.Error(), uri)
	}
	if r.AllowsAny || r.Trusts(uri) {
		return nil
	}
	refused := event.RedirectNotAllowed.With("", uri)
	for prefix, product := range perUserPrefixes {
		if strings.HasPrefix(uri, prefix) {
			return refused.WithRemedy(product + " has a redirect URI for each user or tool; if you trust all of them, add this line to mcp_login: redirect_uris " + prefix + "*")
		}
	}
	if strings.Contains(uri, "*") {
		return refused // as a pattern, it would allow more than itself
	}
	return refused.WithRemedy("if you trust the client, add this line to mcp_login: redirect_uris " + uri)
}
