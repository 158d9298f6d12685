package issuer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// Metadata is what an issuer says of itself (RFC 8414).
type Metadata struct {
	Issuer                   string
	JWKSURI                  string
	AuthorizationEndpoint    string
	TokenEndpoint            string
	IntrospectionEndpoint    string
	RegistrationEndpoint     string
	UserinfoEndpoint         string
	Scopes                   []string
	ResponseTypes            []string
	GrantTypes               []string
	CodeChallengeMethods     []string
	TokenAuthMethods         []string
	IntrospectionAuthMethods []string
	ClientIDDocuments        bool
	IssParameter             bool // each authorization response has iss (RFC 9207)

	// URL is where the document was found, and Date the server's clock then, if it said.
	URL  string
	Date time.Time
}

// MismatchError is the error for a document that belongs to another issuer.
type MismatchError struct {
	Want  string
	Found *Metadata
}

func (e *MismatchError) Error() string {
	if strings.TrimSuffix(e.Want, "/") == strings.TrimSuffix(e.Found.Issuer, "/") {
		return fmt.Sprintf("%s names the issuer %q, which differs from %q by a final slash; write it as the document does",
			e.Found.URL, e.Found.Issuer, e.Want)
	}
	return fmt.Sprintf("%s names the issuer %.200q, not %q; the two must match exactly", e.Found.URL, e.Found.Issuer, e.Want)
}

// Discover finds an issuer's metadata: at discoveryURL, or if that is empty at the standard places.
func Discover(ctx context.Context, client *http.Client, issuerURL, discoveryURL string) (*Metadata, error) {
	metadataURLs := []string{discoveryURL}
	if discoveryURL == "" {
		var err error
		if metadataURLs, err = wellKnownURLs(issuerURL); err != nil {
			return nil, err
		}
	}
	var keyless *Metadata
	var failures []error
	for _, metadataURL := range metadataURLs {
		found, err := fetchMetadata(ctx, client, issuerURL, metadataURL)
		switch {
		case err != nil:
			failures = append(failures, err)
		case found.JWKSURI != "":
			return found, nil
		case keyless == nil:
			// RFC 8414 makes jwks_uri optional, and OpenID Connect does not.
			keyless = found
		}
		// The other places are on the same host. They would take as long, and
		// if it came up just now, their document would be taken out of turn.
		if os.IsTimeout(err) || isDialError(err, metadataURL) || ctx.Err() != nil {
			break
		}
	}
	if keyless != nil {
		return keyless, nil
	}
	if mismatch, ok := errors.AsType[*MismatchError](errors.Join(failures...)); ok {
		return nil, mismatch
	}
	return nil, fmt.Errorf("discovery failed: %s", strings.ReplaceAll(errors.Join(failures...).Error(), "\n", "; "))
}

// isDialError reports whether err is a failure to connect to place itself, not to where it redirects.
func isDialError(err error, metadataURL string) bool {
	call, ok := errors.AsType[*url.Error](err)
	if !ok || call.URL != metadataURL {
		return false
	}
	network, ok := errors.AsType[*net.OpError](err)
	return ok && network.Op == "dial"
}

func wellKnownURLs(issuerURL string) ([]string, error) {
	u, err := weburl.ParseIdentifier(issuerURL)
	if err != nil {
		return nil, fmt.Errorf("the issuer %w", err)
	}
	origin, path := u.Scheme+"://"+u.Host, strings.TrimSuffix(u.EscapedPath(), "/")
	return slices.Compact([]string{
		origin + "/.well-known/oauth-authorization-server" + path,
		origin + "/.well-known/openid-configuration" + path,
		origin + path + "/.well-known/openid-configuration",
	}), nil
}

func fetchMetadata(ctx context.Context, client *http.Client, issuerURL, metadataURL string) (*Metadata, error) {
	r, err := get(ctx, client, metadataURL)
	if err != nil {
		return nil, err
	}
	found := &Metadata{URL: weburl.WithoutQuery(metadataURL)}
	if err := found.parse(r.body); err != nil {
		return nil, fmt.Errorf("%s is not issuer metadata: %w", found.URL, err)
	}
	if found.Issuer == "" {
		return nil, fmt.Errorf("%s names no issuer", found.URL)
	}
	found.Date, _ = http.ParseTime(r.header.Get("Date")) // zero if the server did not say
	if found.Issuer != issuerURL {
		return nil, &MismatchError{Want: issuerURL, Found: found}
	}
	return found, nil
}

// parse takes a member of the wrong type as absent, so that one which nothing needs can't cause an outage.
func (m *Metadata) parse(document []byte) error {
	texts := map[string]*string{
		"issuer": &m.Issuer, "jwks_uri": &m.JWKSURI, "userinfo_endpoint": &m.UserinfoEndpoint,
		"authorization_endpoint": &m.AuthorizationEndpoint, "token_endpoint": &m.TokenEndpoint,
		"introspection_endpoint": &m.IntrospectionEndpoint, "registration_endpoint": &m.RegistrationEndpoint,
	}
	lists := map[string]*[]string{
		"response_types_supported": &m.ResponseTypes, "grant_types_supported": &m.GrantTypes, "scopes_supported": &m.Scopes,
		"code_challenge_methods_supported":              &m.CodeChallengeMethods,
		"token_endpoint_auth_methods_supported":         &m.TokenAuthMethods,
		"introspection_endpoint_auth_methods_supported": &m.IntrospectionAuthMethods,
	}
	return rawjson.Object(document, rawjson.Lenient, func(member rawjson.Member) error {
		if text := texts[string(member.Name)]; text != nil {
			*text, _ = member.Value.Text()
		} else if list := lists[string(member.Name)]; list != nil && member.Value.Kind() == '[' {
			*list = []string{}
			for _, item := range member.Value.Items() {
				*list = append(*list, item.String())
			}
		} else if string(member.Name) == "client_id_metadata_document_supported" {
			m.ClientIDDocuments = string(member.Value) == "true"
		} else if string(member.Name) == "authorization_response_iss_parameter_supported" {
			m.IssParameter = string(member.Value) == "true"
		}
		return nil
	})
}

// Endpoint vets the URL that the document gives in field before it is called.
func (m *Metadata) Endpoint(field, address string) (string, error) {
	if address == "" {
		return "", fmt.Errorf("%s has no %s", m.URL, field)
	}
	endpoint, err := weburl.Parse(address)
	if err != nil {
		return "", fmt.Errorf("the %s in %s %w", field, m.URL, err)
	}
	// An operator who writes an http discovery_url has chosen to trust the network to that origin, and to no other.
	document, err := weburl.Parse(m.URL)
	onDocumentsOrigin := err == nil && weburl.Origin(endpoint) == weburl.Origin(document)
	if isHTTPS(m.Issuer) && !isHTTPS(address) && !onDocumentsOrigin {
		return "", fmt.Errorf("the %s in %s is http, but the issuer is https", field, m.URL)
	}
	return address, nil
}

// WantsSecretInForm reports whether an endpoint with these methods takes no Basic, which is the default (RFC 8414 section 2).
func WantsSecretInForm(methods []string) bool {
	return slices.Contains(methods, "client_secret_post") && !slices.Contains(methods, "client_secret_basic")
}
