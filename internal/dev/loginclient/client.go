package loginclient

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
)

// Client is an OAuth client of mcp_login. Each step takes changes, which may be nil: they replace the
// parameters that it would send, and a nil value removes one. A step's error is for a request that got
// no answer; a refusal is a Reply. To use another instance, copy the client and change Issuer.
type Client struct {
	HTTP *http.Client
	// Issuer is the URL that the endpoints are under.
	Issuer string
	// RedirectURI is never asked for, so nothing has to listen there.
	RedirectURI string
	// Resource and Scope are sent unless empty.
	Resource, Scope string
	// ID, Secret and AuthMethod are set by Register. A secret goes in the form, unless the method is client_secret_basic.
	ID, Secret, AuthMethod string
}

// New returns a public client that has not registered yet. transport may be nil.
func New(issuer, resource string, transport http.RoundTripper) *Client {
	return &Client{HTTP: newHTTPClient(transport), Issuer: issuer, Resource: resource, RedirectURI: "http://127.0.0.1:7777/callback"}
}

// Reply is an answer of the registration, token or revocation endpoint. What it lacks is zero.
type Reply struct {
	Page   *Page       `json:"-"`
	Status int         `json:"-"`
	Header http.Header `json:"-"`
	Body   string      `json:"-"`

	Error       string `json:"error"`
	Description string `json:"error_description"`

	AccessToken  string `json:"access_token"`
	RefreshToken string `json:"refresh_token"`
	TokenType    string `json:"token_type"`
	ExpiresIn    int    `json:"expires_in"`
	Scope        string `json:"scope"`

	ClientID     string   `json:"client_id"`
	ClientSecret string   `json:"client_secret"`
	AuthMethod   string   `json:"token_endpoint_auth_method"`
	RedirectURIs []string `json:"redirect_uris"`
	GrantTypes   []string `json:"grant_types"`
}

// Err returns nil for a success, and otherwise the answer as a *Page.
func (r *Reply) Err() error {
	if r.Status/100 == 2 {
		return nil
	}
	return r.Page
}

func parseResponse(page *Page, err error) (*Reply, error) {
	if err != nil {
		return nil, err
	}
	response := &Reply{Page: page, Status: page.Status, Header: page.Header, Body: page.Body}
	_ = json.Unmarshal([]byte(page.Body), response) // an answer that is not JSON leaves the fields zero
	return response, nil
}

// requireSuccess makes an error of a refusal too.
func requireSuccess(response *Reply, err error) (*Reply, error) {
	if err != nil {
		return nil, err
	}
	return response, response.Err()
}

// Register registers it as a public client with both grants, and keeps the ID and secret if that succeeds.
func (c *Client) Register(ctx context.Context, changes map[string]any) (*Reply, error) {
	metadata := map[string]any{
		"client_name": "Test client", "redirect_uris": []string{c.RedirectURI}, "token_endpoint_auth_method": "none",
		"grant_types": []string{"authorization_code", "refresh_token"}, "response_types": []string{"code"},
	}
	maps.Copy(metadata, changes)
	maps.DeleteFunc(metadata, func(_ string, value any) bool { return value == nil })
	body, err := json.Marshal(metadata)
	if err != nil {
		return nil, err
	}
	response, err := parseResponse(send(ctx, c.HTTP, http.MethodPost, c.Issuer+"/oauth/register", "application/json", string(body)))
	if err == nil && response.Err() == nil {
		c.ID, c.Secret, c.AuthMethod = response.ClientID, response.ClientSecret, response.AuthMethod
	}
	return response, err
}

// Flow is one authorization request.
type Flow struct {
	// URL is for the browser.
	URL                          string
	State, Verifier, RedirectURI string
	// Result is the query that came back to the redirect URI, once Authorize has run.
	Result url.Values
}

// Begin makes an authorization request with S256, and sends nothing.
func (c *Client) Begin(changes url.Values) *Flow {
	verifier := rand.Text() + rand.Text()
	digest := sha256.Sum256([]byte(verifier))
	query := buildParams(map[string]string{
		"response_type": "code", "client_id": c.ID, "redirect_uri": c.RedirectURI, "state": rand.Text(), "resource": c.Resource, "scope": c.Scope,
		"code_challenge": base64.RawURLEncoding.EncodeToString(digest[:]), "code_challenge_method": "S256",
	}, changes)
	flow := &Flow{URL: c.Issuer + "/oauth/authorize?" + query.Encode(), State: query.Get("state"), Verifier: verifier, RedirectURI: query.Get("redirect_uri")}
	if flow.RedirectURI == "" {
		flow.RedirectURI = c.RedirectURI
	}
	return flow
}

// Authorize takes a browser through a new flow, to the redirect URI. The Result has a code or an
// error. If the browser stops at a page, that *Page is the error.
func (c *Client) Authorize(ctx context.Context, browser *Browser, changes url.Values) (*Flow, error) {
	flow := c.Begin(changes)
	redirect, err := browser.Visit(ctx, flow.URL, flow.RedirectURI)
	if err == nil {
		flow.Result = redirect.Query()
	}
	return flow, err
}

// Redeem trades the code in a flow's Result for tokens.
func (c *Client) Redeem(ctx context.Context, flow *Flow, changes url.Values) (*Reply, error) {
	return c.postForm(ctx, "/oauth/token", map[string]string{"grant_type": "authorization_code", "code": flow.Result.Get("code"),
		"code_verifier": flow.Verifier, "redirect_uri": flow.RedirectURI, "resource": c.Resource}, changes)
}

// Refresh trades a refresh token for new tokens.
func (c *Client) Refresh(ctx context.Context, refreshToken string, changes url.Values) (*Reply, error) {
	return c.postForm(ctx, "/oauth/token", map[string]string{"grant_type": "refresh_token", "refresh_token": refreshToken, "resource": c.Resource}, changes)
}

// Revoke gives a token up.
func (c *Client) Revoke(ctx context.Context, token string, changes url.Values) (*Reply, error) {
	return c.postForm(ctx, "/oauth/revoke", map[string]string{"token": token}, changes)
}

// Login registers unless it has an ID, authorizes and redeems. Here any refusal is an error.
func (c *Client) Login(ctx context.Context, browser *Browser) (*Reply, error) {
	if c.ID == "" {
		if _, err := requireSuccess(c.Register(ctx, nil)); err != nil {
			return nil, err
		}
	}
	flow, err := c.Authorize(ctx, browser, nil)
	if err != nil {
		return nil, err
	}
	if flow.Result.Get("code") == "" || flow.Result.Get("state") != flow.State {
		return nil, fmt.Errorf("the browser came back with no code, or another state: %s", flow.Result.Encode())
	}
	return requireSuccess(c.Redeem(ctx, flow, nil))
}

func (c *Client) postForm(ctx context.Context, path string, defaults map[string]string, changes url.Values) (*Reply, error) {
	header := http.Header{}
	if c.AuthMethod == "client_secret_basic" {
		header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(url.QueryEscape(c.ID)+":"+url.QueryEscape(c.Secret))))
	} else {
		defaults["client_id"], defaults["client_secret"] = c.ID, c.Secret
	}
	return parseResponse(send(ctx, c.HTTP, http.MethodPost, c.Issuer+path, formContentType, buildParams(defaults, changes).Encode(), header))
}

func buildParams(defaults map[string]string, changes url.Values) url.Values {
	values := url.Values{}
	for name, value := range defaults {
		if value != "" {
			values.Set(name, value)
		}
	}
	maps.Copy(values, changes)
	return values
}
