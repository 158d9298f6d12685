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

const redirectURI = "http://127.0.0.1/callback" // read, never visited

// approveFunc stands in for the user and their browser. It returns where the browser was sent in the end.
type approveFunc func(ctx context.Context, address string) (*url.URL, error)

// mcpClient is the official Go SDK's client and OAuth handler, on one connection.
// It is told only the resource's URL, and finds the issuer by itself.
type mcpClient struct {
	approve      approveFunc
	oauthHandler *auth.AuthorizationCodeHandler
	session      *mcp.ClientSession
	loginCount   atomic.Int32
}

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
	transport := &mcp.StreamableClientTransport{Endpoint: resource, HTTPClient: httpClient, OAuthHandler: c.oauthHandler}
	c.session, err = mcp.NewClient(&mcp.Implementation{Name: "demo", Version: "1.0.0"}, nil).Connect(ctx, transport, nil)
	if err != nil {
		return nil, fmt.Errorf("connecting: %w", err)
	}
	return c, nil
}

func (c *mcpClient) fetchAuthorizationCode(ctx context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
	redirect, err := c.approve(ctx, args.URL)
	if err != nil {
		return nil, err
	}
	c.loginCount.Add(1)
	answer := redirect.Query()
	return &auth.AuthorizationResult{Code: answer.Get("code"), State: answer.Get("state"), Iss: answer.Get("iss")}, nil
}

// callTool returns the text of a tool's result.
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
