package mcpauth

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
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

	remote    *issuer.Issuer
	client    *issuer.Client // nil without introspection and credentials
	sharedKey sharedKey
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

// Handlers with the same settings share keys and look-ups, also across a reload.
// Credentials are no part of the first pool's key, so changing them costs no keys.
var (
	issuerPool = caddy.NewUsagePool()
	clientPool = caddy.NewUsagePool()
)

type sharedKey struct {
	issuer issuer.Settings
	client issuer.ClientSettings
}

func (i *Issuer) checkOptions() error {
	err := cmp.Or(
		checkURL("issuer", i.URL, weburl.ParseIdentifier),
		checkURL("discovery_url", i.DiscoveryURL, weburl.Parse),
		checkURL("jwks_url", i.JWKSURL, weburl.Parse),
		checkURL("advertise", i.Advertise, weburl.ParseIdentifier),
		checkScopes("scope_prefix", []string{cmp.Or(i.ScopePrefix, "none")}),
		checkLiteral("audience_claim", i.AudienceClaim),
		checkLiteral("scope_claims", i.ScopeClaims...),
	)
	for _, algorithm := range i.Algorithms {
		err = cmp.Or(err, checkChoice("a value of algorithms", algorithm, token.Algorithms...))
	}
	switch {
	case err != nil:
		return err
	case i.JWKSURL != "" && i.JWKSFile != "":
		return errors.New("jwks_url and jwks_file are both set; keep one")
	case slices.Contains(i.Audience, ""), slices.Contains(i.ScopeClaims, ""):
		return errors.New("audience or scope_claims has an empty value; remove it")
	case i.JWKSRefresh < 0, i.JWKSCooldown < 0, i.JWKSMaxStale < 0:
		return errors.New("jwks_refresh, jwks_cooldown and jwks_max_stale must be more than 0")
	case i.Introspection == nil:
		return nil
	case durationOr(i.Introspection.Cache, 0) < 0:
		return errors.New("introspection's cache must not be negative")
	}
	return checkURL("introspection", i.Introspection.URL, weburl.Parse)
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

func (i *Issuer) provision(logger *zap.Logger) error {
	settings, err := i.settings()
	if err != nil {
		return err
	}
	i.sharedKey = sharedKey{settings, issuer.ClientSettings{ID: i.ClientID, Secret: i.ClientSecret}}
	if i.Introspection != nil {
		i.sharedKey.client.IntrospectionURL = i.Introspection.URL
		i.sharedKey.client.IntrospectionCache = durationOr(i.Introspection.Cache, 30*time.Second)
	}
	for _, address := range []string{i.URL, i.DiscoveryURL, i.JWKSURL, i.sharedKey.client.IntrospectionURL} {
		if u, err := weburl.Parse(address); err == nil && u.Scheme == "http" && !weburl.IsLoopback(u) {
			logger.Warn("an issuer is reached over plain http, so anyone on the way can forge tokens; use https", zap.String("url", weburl.WithoutQuery(address)))
		}
	}

	if settings.Cooldown > settings.Refresh {
		logger.Warn("jwks_cooldown is longer than jwks_refresh, so a removed key serves until the cooldown has passed", zap.String("issuer", i.URL))
	}

	others := issuersInUse() // the pool can't be read while it makes an entry
	remote, _, err := issuerPool.LoadOrNew(settings, func() (caddy.Destructor, error) {
		remote, err := issuer.New(settings, observeCalls(settings.URL))
		if err != nil {
			return nil, err
		}
		for _, other := range others {
			remote.Inherit(other)
		}
		return remote, nil
	})
	if err != nil {
		return fmt.Errorf("ca_file %s %w", i.CAFile, err) // nothing else can fail
	}
	i.remote = remote.(*issuer.Issuer)
	if i.ClientID == "" && i.Introspection == nil {
		return nil
	}
	client, _, err := clientPool.LoadOrNew(i.sharedKey, func() (caddy.Destructor, error) {
		return issuer.NewClient(i.remote, i.sharedKey.client), nil
	})
	if err == nil {
		i.client = client.(*issuer.Client)
	}
	return err
}

// settings also reads the files, so that a wrong one stops the load.
func (i *Issuer) settings() (s issuer.Settings, err error) {
	s = issuer.Settings{
		URL: i.URL, DiscoveryURL: i.DiscoveryURL, JWKSURL: i.JWKSURL, JWKSFile: i.JWKSFile,
		Refresh:  cmp.Or(time.Duration(i.JWKSRefresh), 10*time.Minute),
		MaxStale: cmp.Or(time.Duration(i.JWKSMaxStale), 24*time.Hour),
	}
	s.Cooldown = cmp.Or(time.Duration(i.JWKSCooldown), min(5*time.Second, s.Refresh))
	if i.CAFile != "" {
		if s.CA, err = textfile.Read(i.CAFile); err != nil {
			return s, fmt.Errorf("ca_file must be PEM text: %w", err)
		}
		if s.CA == "" {
			return s, fmt.Errorf("ca_file %s is empty", i.CAFile)
		}
	}
	if i.JWKSFile != "" {
		if _, err := issuer.ReadKeySet(i.JWKSFile); err != nil {
			return s, fmt.Errorf("jwks_file: %w", err)
		}
	}
	return s, nil
}

func (i *Issuer) cleanup() error {
	if i == nil || i.remote == nil {
		return nil
	}
	var clientErr error
	if i.client != nil {
		_, clientErr = clientPool.Delete(i.sharedKey)
	}
	_, err := issuerPool.Delete(i.sharedKey.issuer)
	forgetUnusedIssuer(i.URL)
	return errors.Join(clientErr, err)
}

func (i *Issuer) algorithms() []string {
	if len(i.Algorithms) > 0 {
		return i.Algorithms
	}
	return token.Algorithms
}

func issuersInUse() (all []*issuer.Issuer) {
	issuerPool.Range(func(_, remote any) bool {
		all = append(all, remote.(*issuer.Issuer))
		return true
	})
	return all
}

// issuerStatuses returns the state of each issuer in use, ordered by name.
func issuerStatuses() []issuer.Status {
	statuses := []issuer.Status{}
	for _, remote := range issuersInUse() {
		statuses = append(statuses, remote.Status())
	}
	slices.SortFunc(statuses, func(a, b issuer.Status) int {
		return cmp.Or(cmp.Compare(a.Issuer, b.Issuer), cmp.Compare(a.Source, b.Source))
	})
	return statuses
}
