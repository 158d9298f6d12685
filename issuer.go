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

// The defaults of an issuer's options.
const (
	defaultJWKSRefresh        = 10 * time.Minute
	defaultJWKSCooldown       = 5 * time.Second
	defaultJWKSMaxStale       = 24 * time.Hour
	defaultIntrospectionCache = 30 * time.Second
)

// Issuer is an authorization server whose access tokens are trusted.
type Issuer struct {
	// The issuer's identifier, exactly as in the `iss` claim of its tokens. Required.
	URL string `json:"url,omitempty"`

	// The URL of the issuer's metadata. Default: the well-known URLs of RFC 8414 and OpenID Connect.
	DiscoveryURL string `json:"discovery_url,omitempty"`

	// The URL of the issuer's signing keys. Default: the `jwks_uri` in its metadata.
	JWKSURL string `json:"jwks_url,omitempty"`

	// A file with the issuer's signing keys, as a JSON Web Key Set. The file is read again on the
	// same schedule on which `jwks_url` would be fetched.
	JWKSFile string `json:"jwks_file,omitempty"`

	// The URL to list for this issuer in the metadata's `authorization_servers`. Default: `url`.
	Advertise string `json:"advertise,omitempty"`

	// Audiences to accept besides the resource's URL. They must match exactly.
	Audience []string `json:"audience,omitempty"`

	// The claim that contains the audience. Default: `aud`.
	AudienceClaim string `json:"audience_claim,omitempty"`

	// The claim that identifies the caller. Default: `sub`, or else the client ID.
	SubjectClaim string `json:"subject_claim,omitempty"`

	// The claim that identifies the caller when `subject_claim` is absent or empty. Default: such a
	// token is refused.
	SubjectFallback string `json:"subject_fallback,omitempty"`

	// The claims that contain scopes. A token has the scopes of all these claims. Default: the first
	// of `scope`, `scp` and `scopes` that is present.
	ScopeClaims []string `json:"scope_claims,omitempty"`

	// A prefix to add to each of a token's scopes that does not already have it.
	ScopePrefix string `json:"scope_prefix,omitempty"`

	// The signature algorithms to accept. Default: all of RS*, PS*, ES* and EdDSA.
	Algorithms []string `json:"algorithms,omitempty"`

	// Accepts only JWTs whose `typ` header is `at+jwt` (RFC 9068, section 2.1).
	RequireATJWT bool `json:"require_at_jwt,omitempty"`

	// A PEM file with CA certificates to trust in requests to this issuer, besides the system's.
	CAFile string `json:"ca_file,omitempty"`

	// The time between routine fetches of the keys. Default: 10m.
	JWKSRefresh caddy.Duration `json:"jwks_refresh,omitempty"`

	// The minimum time between any two fetches of the keys. Default: 5s, or `jwks_refresh` if that
	// is less.
	JWKSCooldown caddy.Duration `json:"jwks_cooldown,omitempty"`

	// How long the keys stay in use after the last successful fetch, while further fetches fail.
	// Default: 24h.
	JWKSMaxStale caddy.Duration `json:"jwks_max_stale,omitempty"`

	// The plugin's own client ID at the issuer, for introspection and token exchange.
	ClientID string `json:"client_id,omitempty"`

	// The client secret that goes with `client_id`.
	ClientSecret string `json:"client_secret,omitempty"`

	// Verifies opaque tokens by sending them to the issuer (RFC 7662). At most one issuer of a
	// handler may have this option.
	Introspection *Introspection `json:"introspection,omitempty"`
}

// Introspection configures token introspection (RFC 7662), in which the issuer says whether an
// access token is active.
type Introspection struct {
	// The introspection endpoint. Default: the one in the issuer's metadata.
	URL string `json:"url,omitempty"`

	// Introspects JWTs as well as opaque tokens, so that a revoked JWT is refused.
	Always bool `json:"always,omitempty"`

	// How long a response is cached, and so how long a revoked token can still work. Default: 30s.
	Cache *caddy.Duration `json:"cache,omitempty"`
}

// checkOptions validates the options that are set. The Caddyfile parser calls it after each line of
// the issuer's block, so it must not fail for an option that is still to come.
func (i *Issuer) checkOptions() error {
	err := firstError(
		config.CheckURL("issuer", i.URL, weburl.ParseIdentifier),
		config.CheckURL("discovery_url", i.DiscoveryURL, weburl.Parse),
		config.CheckURL("jwks_url", i.JWKSURL, weburl.Parse),
		config.CheckURL("advertise", i.Advertise, weburl.ParseIdentifier),
		i.checkScopePrefix(),
		config.CheckLiteral("audience_claim", i.AudienceClaim),
		config.CheckLiteral("subject_claim", i.SubjectClaim, i.SubjectFallback),
		config.CheckLiteral("scope_claims", i.ScopeClaims...),
	)
	if err != nil {
		return err
	}
	for _, algorithm := range i.Algorithms {
		if err := config.CheckChoice("a value of algorithms", algorithm, token.Algorithms...); err != nil {
			return err
		}
	}

	switch {
	case i.JWKSURL != "" && i.JWKSFile != "":
		return errors.New("jwks_url and jwks_file are both set; keep one")
	case slices.Contains(i.Audience, ""), slices.Contains(i.ScopeClaims, ""):
		return errors.New("audience or scope_claims has an empty value; remove it")
	case i.SubjectClaim == "" && i.SubjectFallback != "":
		return errors.New("subject_fallback needs subject_claim")
	case i.JWKSRefresh < 0, i.JWKSCooldown < 0, i.JWKSMaxStale < 0:
		return errors.New("jwks_refresh, jwks_cooldown and jwks_max_stale must be more than 0")
	}

	if i.Introspection == nil {
		return nil
	}
	if config.DurationOr(i.Introspection.Cache, 0) < 0 {
		return errors.New("introspection's cache must not be negative")
	}
	return config.CheckURL("introspection", i.Introspection.URL, weburl.Parse)
}

// checkScopePrefix checks that scope_prefix, if set, has only characters that are valid in a scope.
func (i *Issuer) checkScopePrefix() error {
	if i.ScopePrefix == "" {
		return nil
	}
	return config.CheckScopes("scope_prefix", []string{i.ScopePrefix})
}

// checkComplete returns an error if the issuer lacks client credentials that its other options
// need. It can run only after the issuer's whole block has been read.
func (i *Issuer) checkComplete() error {
	hasClientID := i.ClientID != ""
	hasClientSecret := i.ClientSecret != ""
	if hasClientID != hasClientSecret {
		return fmt.Errorf("issuer %s has only one of client_id and client_secret; set both", i.URL)
	}
	if i.Introspection != nil && i.Introspection.URL == "" && !hasClientID {
		return fmt.Errorf("introspection needs client_id and client_secret in issuer %s, "+
			"or the URL of an endpoint that needs no credentials", i.URL)
	}
	return nil
}

// hasRemoteOptions reports whether an option is set that says how to reach the issuer or its keys.
// A local issuer is called in the process, so none of those options would have any effect on it.
func (i *Issuer) hasRemoteOptions() bool {
	hasKeyOptions := i.DiscoveryURL != "" || i.JWKSURL != "" || i.JWKSFile != ""
	return hasKeyOptions || i.CAFile != "" || i.ClientID != "" || i.Introspection != nil
}

// resolved returns a copy of the issuer with its {env.*} and {file.*} placeholders resolved. The
// resolver records any error.
func (i *Issuer) resolved(resolver *config.Resolver) *Issuer {
	clone := *i
	resolver.Resolve("issuer", &clone.URL)
	resolver.Resolve("discovery_url", &clone.DiscoveryURL)
	resolver.Resolve("jwks_url", &clone.JWKSURL)
	resolver.Resolve("jwks_file", &clone.JWKSFile)
	resolver.Resolve("advertise", &clone.Advertise)
	resolver.ResolveAll("audience", &clone.Audience)
	resolver.Resolve("ca_file", &clone.CAFile)
	resolver.Resolve("client_id", &clone.ClientID)
	resolver.Resolve("client_secret", &clone.ClientSecret)
	if i.Introspection != nil {
		clone.Introspection = new(*i.Introspection)
		resolver.Resolve("introspection", &clone.Introspection.URL)
	}
	return &clone
}

// acquireLease returns a counted reference to this issuer in the pool that the whole process
// shares. The lease must be released. acquireLease reads jwks_file and ca_file at once, so that an
// unusable file stops the config from loading.
func (i *Issuer) acquireLease() (*issuerpool.Lease, error) {
	if i.JWKSFile != "" {
		if _, err := issuer.ReadKeySet(i.JWKSFile); err != nil {
			return nil, fmt.Errorf("jwks_file: %w", err)
		}
	}
	return issuerpool.Acquire(i.CAFile, i.keySettings(), i.clientSettings())
}

// wrapError prefixes err with the issuer's URL.
func (i *Issuer) wrapError(err error) error { return fmt.Errorf("issuer %s: %w", i.URL, err) }

// keySettings returns where and how often to fetch the issuer's keys, with the defaults applied.
func (i *Issuer) keySettings() issuer.Settings {
	refresh := cmp.Or(time.Duration(i.JWKSRefresh), defaultJWKSRefresh)
	return issuer.Settings{
		URL:          i.URL,
		DiscoveryURL: i.DiscoveryURL,
		JWKSURL:      i.JWKSURL,
		JWKSFile:     i.JWKSFile,
		Refresh:      refresh,
		Cooldown:     cmp.Or(time.Duration(i.JWKSCooldown), min(defaultJWKSCooldown, refresh)),
		MaxStale:     cmp.Or(time.Duration(i.JWKSMaxStale), defaultJWKSMaxStale),
	}
}

// clientSettings returns the settings for introspection and token exchange. It returns nil if the
// plugin only fetches keys from this issuer.
func (i *Issuer) clientSettings() *issuer.ClientSettings {
	if i.ClientID == "" && i.Introspection == nil {
		return nil
	}

	settings := &issuer.ClientSettings{ID: i.ClientID, Secret: i.ClientSecret}
	if i.Introspection != nil {
		settings.IntrospectionURL = i.Introspection.URL
		settings.IntrospectionCache = config.DurationOr(i.Introspection.Cache, defaultIntrospectionCache)
	}
	return settings
}

// tokenCheckSettings returns the settings with which this issuer's access tokens are verified, with
// the defaults applied. Exactly one of lease and local is non-nil, and that one verifies
// signatures.
func (i *Issuer) tokenCheckSettings(lease *issuerpool.Lease, local localissuer.Issuer) *tokencheck.Issuer {
	settings := &tokencheck.Issuer{
		URL:              i.URL,
		Algorithms:       i.Algorithms,
		RequireATJWT:     i.RequireATJWT,
		IntrospectOpaque: i.Introspection != nil,
		IntrospectJWTs:   i.Introspection != nil && i.Introspection.Always,
		Audience:         i.Audience,
		AudienceClaim:    cmp.Or(i.AudienceClaim, "aud"),
		ScopeClaims:      i.ScopeClaims,
		ScopePrefix:      i.ScopePrefix,
	}
	if len(settings.Algorithms) == 0 {
		settings.Algorithms = token.Algorithms
	}
	settings.SubjectClaims = slices.DeleteFunc(
		[]string{i.SubjectClaim, i.SubjectFallback},
		func(name string) bool { return name == "" },
	)

	if local != nil {
		settings.Verifier = local
		settings.Local = local
	} else {
		settings.Verifier = lease.Issuer
		settings.Client = lease.Client
	}
	return settings
}
