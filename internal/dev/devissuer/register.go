package devissuer

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// clientMetadata is the part of RFC 7591's metadata that the issuer acts on.
type clientMetadata struct {
	Name         string   `json:"client_name,omitempty"`
	RedirectURIs []string `json:"redirect_uris"`
	AuthMethod   string   `json:"token_endpoint_auth_method"`
}

type client struct {
	clientMetadata
	secret string // empty for a public client
}

type registration struct {
	clientMetadata
	ID            string   `json:"client_id"`
	Secret        string   `json:"client_secret,omitempty"`
	SecretExpires int64    `json:"client_secret_expires_at"`
	GrantTypes    []string `json:"grant_types"`
	ResponseTypes []string `json:"response_types"`
}

func (i *Issuer) serveRegister(w http.ResponseWriter, r *http.Request) {
	c, no := readClient(r)
	if no != nil {
		no.write(w)
		return
	}
	writeJSON(w, http.StatusCreated, registration{
		clientMetadata: c.clientMetadata,
		ID:             i.clients.add(c),
		Secret:         c.secret,
		GrantTypes:     grantTypes,
		ResponseTypes:  responseTypes,
	})
}

func readClient(r *http.Request) (client, *oauthError) {
	var c client
	if err := json.NewDecoder(r.Body).Decode(&c.clientMetadata); err != nil {
		return c, &oauthError{"invalid_client_metadata", "the body is too large, or is not client metadata in JSON"}
	}
	c.AuthMethod = cmp.Or(c.AuthMethod, "client_secret_basic") // RFC 7591 section 2
	if !slices.Contains(authMethods, c.AuthMethod) {
		return c, &oauthError{"invalid_client_metadata", "token_endpoint_auth_method is not supported"}
	}
	if len(c.RedirectURIs) == 0 || slices.ContainsFunc(c.RedirectURIs, unsafeRedirect) {
		return c, &oauthError{"invalid_redirect_uri", "redirect_uris must be https, loopback or an app's own scheme, with no fragment"}
	}
	if c.AuthMethod != "none" {
		c.secret = rand.Text()
	}
	return c, nil
}

func unsafeRedirect(uri string) bool {
	u, err := url.Parse(uri)
	if err != nil || strings.Contains(uri, "#") {
		return true
	}
	switch u.Scheme {
	case "https":
		return u.Hostname() == ""
	case "http":
		return !isLoopback(u)
	case "", "about", "blob", "data", "file", "ftp", "javascript", "vbscript", "ws", "wss":
		return true
	}
	return false
}

func isLoopback(u *url.URL) bool {
	addr, err := netip.ParseAddr(u.Hostname())
	return u.Hostname() == "localhost" || err == nil && addr.IsLoopback()
}

// registered reports whether uri is one of the client's redirect URIs.
func (c client) registered(uri string) bool {
	return slices.ContainsFunc(c.RedirectURIs, func(known string) bool {
		return withoutLoopbackPort(known) == withoutLoopbackPort(uri)
	})
}

// withoutLoopbackPort lets a native app pick its port at each login (RFC 8252 section 7.3).
func withoutLoopbackPort(uri string) string {
	u, err := url.Parse(uri)
	if err != nil || u.Scheme != "http" || !isLoopback(u) {
		return uri
	}
	u.Host = strings.TrimSuffix(u.Host, ":"+u.Port())
	return u.String()
}
