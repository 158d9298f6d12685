package issuer

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// maxCacheBytes is the capacity of the cache of active tokens, and also that of the exchange cache.
const maxCacheBytes = 64 << 20

// ClientSettings holds the credentials with which mcp_auth authenticates to an issuer, and its
// introspection options. It is comparable, so that blocks with equal settings can share one Client.
type ClientSettings struct {
	// ID and Secret are the client credentials. If ID is empty, requests are not authenticated.
	ID     string
	Secret string

	// IntrospectionURL overrides the metadata's introspection_endpoint, unless it is empty.
	IntrospectionURL string

	// IntrospectionCache is how long the result of an introspection is reused.
	IntrospectionCache time.Duration
}

// Client makes and caches the requests that send a user's token to the issuer: token introspection
// and token exchange. It is safe for concurrent use.
type Client struct {
	issuer   *Issuer
	settings ClientSettings

	// Anyone can send invalid tokens. Unknown tokens, which have neither a verified signature nor
	// an entry in activeCache, therefore have their own limiter, and inactive ones their own cache,
	// so that a flood of them can neither delay nor evict valid tokens.
	unknownTokenLimiter callLimiter
	knownTokenLimiter   callLimiter
	activeCache         *otter.Cache[token.Digest, *Introspection]
	inactiveCache       *otter.Cache[token.Digest, time.Time]
	introspectionGroup  singleflight.Group

	exchangeLimiter callLimiter
	exchangeCache   *otter.Cache[exchangeKey, *exchangeResult]
	exchangeGroup   singleflight.Group
}

// NewClient returns a Client that finds its endpoints in issuer's metadata. Call Destruct when the
// Client is no longer needed.
func NewClient(issuer *Issuer, settings ClientSettings) *Client {
	return &Client{
		issuer:              issuer,
		settings:            settings,
		unknownTokenLimiter: newCallLimiter(),
		knownTokenLimiter:   newCallLimiter(),
		exchangeLimiter:     newCallLimiter(),
		activeCache:         newActiveCache(),
		inactiveCache:       newInactiveCache(),
		exchangeCache:       newExchangeCache(),
	}
}

// Destruct stops the goroutines of the Client's caches. It implements caddy.Destructor, and always
// returns nil.
func (c *Client) Destruct() error {
	c.activeCache.StopAllGoroutines()
	c.inactiveCache.StopAllGoroutines()
	c.exchangeCache.StopAllGoroutines()
	return nil
}

// EndpointError is the error for a status other than 200 from the introspection or token endpoint.
// It leaves out the error_description, which may repeat the token or the client secret that was
// sent.
type EndpointError struct {
	URL    string
	Status int

	// Code is the OAuth error code, or "" if the response had none that matches errorCodePattern.
	Code string
}

func (e *EndpointError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("%s responded with %d %s", e.URL, e.Status, e.Code))
}

// RefusesCredentials reports whether the issuer refused the configured client_id and client_secret,
// as opposed to the user's token.
func (e *EndpointError) RefusesCredentials() bool {
	return e.Status == http.StatusUnauthorized || e.Code == "invalid_client"
}

// errorCodePattern matches text that looks like a standard OAuth error code, and so is safe to log.
var errorCodePattern = regexp.MustCompile(`^(invalid|unsupported|unauthorized|access|server|temporarily|insufficient)_[a-z_]{1,24}$`)

// postForm posts a form to an endpoint, with the client credentials in the place that the endpoint's
// authMethods call for. It returns the members of the JSON response and its size in bytes. A status
// other than 200 gives an *EndpointError.
func (c *Client) postForm(endpoint string, authMethods []string, form url.Values) (token.Claims, int, error) {
	req, err := c.newFormRequest(endpoint, authMethods, form)
	if err != nil {
		return nil, 0, err
	}
	resp, err := send(c.issuer.client, req)
	if err != nil {
		return nil, 0, err
	}

	// The members point into the body and may be cached, so parse a copy without spare capacity.
	members, parseErr := token.ParseClaims(slices.Clone(resp.body))
	if resp.status != http.StatusOK {
		return nil, 0, &EndpointError{
			URL:    weburl.WithoutQuery(endpoint),
			Status: resp.status,
			Code:   errorCodePattern.FindString(members.FirstString("error")),
		}
	}
	if parseErr != nil {
		return nil, 0, fmt.Errorf("the response from %s %w", weburl.WithoutQuery(endpoint), parseErr)
	}
	return members, len(resp.body), nil
}

// newFormRequest builds the POST for postForm, and may add the client credentials to form. The
// request has no context: only the timeout ends it, so that a reload does not fail the callers
// waiting for it.
func (c *Client) newFormRequest(endpoint string, authMethods []string, form url.Values) (*http.Request, error) {
	hasCredentials := c.settings.ID != ""
	secretInForm := WantsSecretInForm(authMethods)
	if hasCredentials && secretInForm {
		form.Set("client_id", c.settings.ID)
		form.Set("client_secret", c.settings.Secret)
	}

	req, err := http.NewRequest(http.MethodPost, endpoint, strings.NewReader(form.Encode()))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	// This key lets net/http retry the POST if the issuer has just closed an idle connection.
	// Because its value is nil, no header is sent.
	req.Header["Idempotency-Key"] = nil

	if hasCredentials && !secretInForm {
		// Both values are form-encoded before they go in the header (RFC 6749 section 2.3.1).
		req.SetBasicAuth(url.QueryEscape(c.settings.ID), url.QueryEscape(c.settings.Secret))
	}
	return req, nil
}
