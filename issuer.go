package mcpauth

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/issuerpool"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/tokencheck"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// Issuer is an authorization server whose tokens are trusted.
type Issuer struct {
	// The issuer's identifier, exactly as in its tokens' `iss`. Required.
	URL string `json:"url,omitempty"`

	// Where its metadata is, if not at a standard place.
	DiscoveryURL string `json:"discovery_url,omitempty"`

	// Where its keys are. Default: as its metadata says.
	JWKSURL string `json:"jwks_url,omitempty"`

	// A file with its keys, which is read again as a URL would be fetched.
	JWKSFile string `json:"jwks_file,omitempty"`

	// What to list in `authorization_servers`. Default: `url`.
	Advertise string `json:"advertise,omitempty"`

	// Audiences to accept besides the resource's URL. They match exactly.
	Audience []string `json:"audience,omitempty"`

	// The claim that holds the audience. Default: `aud`.
	AudienceClaim string `json:"audience_claim,omitempty"`

	// The claim that names the caller. Default: `sub`, or else the client ID.
	SubjectClaim string `json:"subject_claim,omitempty"`

	// The claim that does so where `subject_claim` is absent or empty. Default: such a token is refused.
	SubjectFallback string `json:"subject_fallback,omitempty"`

	// The claims whose scopes are united. Default: the first present of `scope`, `scp` and `scopes`.
	ScopeClaims []string `json:"scope_claims,omitempty"`

	// Put before each of a token's scopes that lacks it.
	ScopePrefix string `json:"scope_prefix,omitempty"`

	// The signature algorithms to accept. Default: all of RS*, PS*, ES* and EdDSA.
	Algorithms []string `json:"algorithms,omitempty"`

	// Accepts only JWTs whose `typ` is `at+jwt` (RFC 9068).
	RequireATJWT bool `json:"require_at_jwt,omitempty"`

	// A PEM file with more CAs to trust in calls to this issuer.
	CAFile string `json:"ca_file,omitempty"`

	// The time between routine fetches of the keys. Default: 10m.
	JWKSRefresh caddy.Duration `json:"jwks_refresh,omitempty"`

	// The least time between fetches. Default: 5s, or `jwks_refresh` if that is less.
	JWKSCooldown caddy.Duration `json:"jwks_cooldown,omitempty"`

	// How long after the last good fetch keys still serve while fetches fail. Default: 24h.
	JWKSMaxStale caddy.Duration `json:"jwks_max_stale,omitempty"`

	// The plugin's own client ID at the issuer, for introspection and exchange.
	ClientID string `json:"client_id,omitempty"`

	// The secret that goes with `client_id`.
	ClientSecret string `json:"client_secret,omitempty"`

	// Asks the issuer about opaque tokens (RFC 7662). At most one issuer of a handler has it.
	Introspection *Introspection `json:"introspection,omitempty"`
}

// Introspection configures look-ups of tokens at their issuer.
type Introspection struct {
	// The endpoint. Default: as the issuer's metadata says.
	URL string `json:"url,omitempty"`

	// Looks JWTs up too, so that revoking one counts.
	Always bool `json:"always,omitempty"`

	// How long an answer is used, and so how far a revocation can lag. Default: 30s.
	Cache *caddy.Duration `json:"cache,omitempty"`
}

func (i *Issuer) checkOptions() error {
	err := cmp.Or(
		config.CheckURL("issuer", i.URL, weburl.ParseIdentifier),
		config.CheckURL("discovery_url", i.DiscoveryURL, weburl.Parse),
		config.CheckURL("jwks_url", i.JWKSURL, weburl.Parse),
		config.CheckURL("advertise", i.Advertise, weburl.ParseIdentifier),
		config.CheckScopes("scope_prefix", []string{cmp.Or(i.ScopePrefix, "none")}),
		config.CheckLiteral("audience_claim", i.AudienceClaim),
		config.CheckLiteral("subject_claim", i.SubjectClaim, i.SubjectFallback),
		config.CheckLiteral("scope_claims", i.ScopeClaims...),
	)
	for _, algorithm := range i.Algorithms {
		err = cmp.Or(err, config.CheckChoice("a value of algorithms", algorithm, token.Algorithms...))
	}
	switch {
	case err != nil:
		return err
	case i.JWKSURL != "" && i.JWKSFile != "":
		return errors.New("jwks_url and jwks_file are both set; keep one")
	case slices.Contains(i.Audience, ""), slices.Contains(i.ScopeClaims, ""):
		return errors.New("audience or scope_claims has an empty value; remove it")
	case i.SubjectClaim == "" && i.SubjectFallback != "":
		return errors.New("subject_fallback needs subject_claim")
	case i.JWKSRefresh < 0, i.JWKSCooldown < 0, i.JWKSMaxStale < 0:
		return errors.New("jwks_refresh, jwks_cooldown and jwks_max_stale must be more than 0")
	case i.Introspection == nil:
		return nil
	case config.DurationOr(i.Introspection.Cache, 0) < 0:
		return errors.New("introspection's cache must not be negative")
	}
	return config.CheckURL("introspection", i.Introspection.URL, weburl.Parse)
}

func (i *Issuer) checkComplete() error {
	switch {
	case (i.ClientID == "") != (i.ClientSecret == ""):
		return fmt.Errorf("issuer %s has only one of client_id and client_secret; set both", i.URL)
	case i.Introspection != nil && i.Introspection.URL == "" && i.ClientID == "":
		return fmt.Errorf("introspection needs client_id and client_secret in issuer %s, or the URL of an endpoint that takes none", i.URL)
	}
	return nil
}

// resolved returns a copy with its placeholders resolved.
func (i *Issuer) resolved(r *config.Resolver) *Issuer {
	c := *i
	r.Resolve("issuer", &c.URL)
	r.Resolve("discovery_url", &c.DiscoveryURL)
	r.Resolve("jwks_url", &c.JWKSURL)
	r.Resolve("jwks_file", &c.JWKSFile)
	r.Resolve("advertise", &c.Advertise)
	r.ResolveAll("audience", &c.Audience)
	r.Resolve("ca_file", &c.CAFile)
	r.Resolve("client_id", &c.ClientID)
	r.Resolve("client_secret", &c.ClientSecret)
	if c.Introspection != nil {
		c.Introspection = new(*c.Introspection)
		r.Resolve("introspection", &c.Introspection.URL)
	}
	return &c
}

// acquireLease also reads the files, so that a wrong one stops the load.
func (i *Issuer) acquireLease() (*issuerpool.Lease, error) {
	if i.JWKSFile != "" {
		if _, err := issuer.ReadKeySet(i.JWKSFile); err != nil {
			return nil, fmt.Errorf("jwks_file: %w", err)
		}
	}
	return issuerpool.Acquire(i.CAFile, i.keySettings(), i.clientSettings())
}

func (i *Issuer) wrapError(err error) error { return fmt.Errorf("issuer %s: %w", i.URL, err) }

func (i *Issuer) keySettings() issuer.Settings {
	s := issuer.Settings{
		URL: i.URL, DiscoveryURL: i.DiscoveryURL, JWKSURL: i.JWKSURL, JWKSFile: i.JWKSFile,
		Refresh:  cmp.Or(time.Duration(i.JWKSRefresh), 10*time.Minute),
		MaxStale: cmp.Or(time.Duration(i.JWKSMaxStale), 24*time.Hour),
	}
	s.Cooldown = cmp.Or(time.Duration(i.JWKSCooldown), min(5*time.Second, s.Refresh))
	return s
}

// clientSettings returns nil if the issuer is only asked for its keys.
func (i *Issuer) clientSettings() *issuer.ClientSettings {
	if i.ClientID == "" && i.Introspection == nil {
		return nil
	}
	s := &issuer.ClientSettings{ID: i.ClientID, Secret: i.ClientSecret}
	if i.Introspection != nil {
		s.IntrospectionURL, s.IntrospectionCache = i.Introspection.URL, config.DurationOr(i.Introspection.Cache, 30*time.Second)
	}
	return s
}

// tokenCheckSettings returns what the checks on a token need of the issuer, which has either a lease or a sibling.
func (i *Issuer) tokenCheckSettings(lease *issuerpool.Lease, own localissuer.Issuer) *tokencheck.Issuer {
	t := &tokencheck.Issuer{
		URL: i.URL, Verifier: own, Local: own, Algorithms: i.Algorithms, RequireATJWT: i.RequireATJWT,
		IntrospectOpaque: i.Introspection != nil, IntrospectJWTs: i.Introspection != nil && i.Introspection.Always,
		Audience: i.Audience, AudienceClaim: cmp.Or(i.AudienceClaim, "aud"), ScopeClaims: i.ScopeClaims, ScopePrefix: i.ScopePrefix,
		SubjectClaims: slices.DeleteFunc([]string{i.SubjectClaim, i.SubjectFallback}, func(name string) bool { return name == "" }),
	}
	if own == nil {
		t.Verifier, t.Client = lease.Issuer, lease.Client
	}
	if len(t.Algorithms) == 0 {
		t.Algorithms = token.Algorithms
	}
	return t
}
