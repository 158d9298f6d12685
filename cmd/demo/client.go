package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"sync/atomic"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"
)

// redirectURI is the MCP client's redirect URI. Nothing listens there, because the scripted browser
// reads the authorization response from the redirect without following it.
const redirectURI = "http://127.0.0.1/callback"

// approveFunc plays the user and their browser. It opens authorizeURL, approves the request, and
// returns the redirect URI with the authorization response in its query.
type approveFunc func(ctx context.Context, authorizeURL string) (*url.URL, error)

// mcpClient is one session of the official Go SDK's MCP client, with the SDK's OAuth handler. It is
// given only the resource's URL, and discovers the authorization server by itself.
type mcpClient struct {
	approve      approveFunc
	oauthHandler *auth.AuthorizationCodeHandler
	session      *mcp.ClientSession

	// loginCount is the number of authorization requests that the user has approved.
	loginCount atomic.Int32
}

// connectClient opens an MCP session with resource, and records its HTTP requests in log. Whenever
// the SDK needs the user to log in, during the handshake or later, it calls approve.
func connectClient(ctx context.Context, resource string, log *transcript, approve approveFunc) (*mcpClient, error) {
	c := &mcpClient{approve: approve}
	httpClient := &http.Client{Transport: log}

	var err error
	c.oauthHandler, err = auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		DynamicClientRegistrationConfig: &auth.DynamicClientRegistrationConfig{
			Metadata: &oauthex.ClientRegistrationMetadata{
				ClientName:              "Demo client",
				RedirectURIs:            []string{redirectURI},
				TokenEndpointAuthMethod: "none",
			},
		},
		AuthorizationCodeFetcher: c.fetchAuthorizationCode,
		Client:                   httpClient,
	})
	if err != nil {
		return nil, err
	}

	transport := &mcp.StreamableClientTransport{
		Endpoint:     resource,
		HTTPClient:   httpClient,
		OAuthHandler: c.oauthHandler,
	}
	sdkClient := mcp.NewClient(&mcp.Implementation{Name: "demo", Version: "1.0.0"}, nil)
	c.session, err = sdkClient.Connect(ctx, transport, nil)
	if err != nil {
		return nil, fmt.Errorf("connecting: %w", err)
	}
	return c, nil
}

// fetchAuthorizationCode is the SDK's callback for the part of a login that happens in a browser.
// It has the user approve the request, counts the login, and returns the authorization response.
func (c *mcpClient) fetchAuthorizationCode(ctx context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
	redirect, err := c.approve(ctx, args.URL)
	if err != nil {
		return nil, err
	}
	c.loginCount.Add(1)

	response := redirect.Query()
	return &auth.AuthorizationResult{
		Code:  response.Get("code"),
		State: response.Get("state"),
		Iss:   response.Get("iss"),
	}, nil
}

// callTool calls a tool and returns the text of its result. A result that the tool marks as an
// error is returned as an error. args may be nil.
func (c *mcpClient) callTool(ctx context.Context, tool string, args map[string]string) (string, error) {
	params := &mcp.CallToolParams{Name: tool}
	if args != nil {
		params.Arguments = args
	}
	result, err := c.session.CallTool(ctx, params)
	if err != nil {
		return "", err
	}

	var text string
	for _, content := range result.Content {
		if part, ok := content.(*mcp.TextContent); ok {
			text += part.Text
		}
	}
	if result.IsError {
		return "", fmt.Errorf("%s failed: %s", tool, text)
	}
	return text, nil
}

// toolNames returns the names of the tools that tools/list shows to this client.
func (c *mcpClient) toolNames(ctx context.Context) ([]string, error) {
	var names []string
	for tool, err := range c.session.Tools(ctx, nil) {
		if err != nil {
			return nil, err
		}
		names = append(names, tool.Name)
	}
	return names, nil
}

// accessToken returns the access token that the SDK is using, so that a step can send it in a
// request of its own. It fails if the client has not logged in.
func (c *mcpClient) accessToken(ctx context.Context) (string, error) {
	source, err := c.oauthHandler.TokenSource(ctx)
	if err != nil {
		return "", err
	}
	if source == nil {
		return "", errors.New("the client has not logged in")
	}
	token, err := source.Token()
	if err != nil {
		return "", err
	}
	return token.AccessToken, nil
}
