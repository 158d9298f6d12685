package testbed

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/devissuer"
)

// ConnectGoClient connects the official Go SDK's client to the resource at url, with this MCP
// version. The client knows only the URL, so it must discover the development issuer, register and
// log in by itself. The counter that is returned says how many logins it has started so far.
func ConnectGoClient(t *testing.T, url, version string) (*mcp.ClientSession, *atomic.Int32) {
	t.Helper()
	loginCount := new(atomic.Int32)
	transport := &mcp.StreamableClientTransport{Endpoint: url, OAuthHandler: newOAuthHandler(loginCount)}
	client := mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil)

	session, err := client.Connect(t.Context(), transport, &mcp.ClientSessionOptions{ProtocolVersion: version})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = session.Close() })
	return session, loginCount
}

// newOAuthHandler returns the SDK's handler for a public client that registers dynamically. In
// place of a user with a browser, it approves each authorization request and adds 1 to loginCount.
func newOAuthHandler(loginCount *atomic.Int32) *auth.AuthorizationCodeHandler {
	// Nothing listens at this URI, because devissuer.Approve returns the redirect without following it.
	const redirectURI = "http://127.0.0.1/callback"

	approve := func(ctx context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
		loginCount.Add(1)
		redirect, err := devissuer.Approve(ctx, args.URL)
		if err != nil {
			return nil, err
		}
		query := redirect.Query()
		return &auth.AuthorizationResult{Code: query.Get("code"), State: query.Get("state"), Iss: query.Get("iss")}, nil
	}
	metadata := &oauthex.ClientRegistrationMetadata{
		RedirectURIs:            []string{redirectURI},
		TokenEndpointAuthMethod: "none",
		GrantTypes:              []string{"authorization_code", "refresh_token"},
	}
	return Must(auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		RedirectURL:                     redirectURI,
		DynamicClientRegistrationConfig: &auth.DynamicClientRegistrationConfig{Metadata: metadata},
		AuthorizationCodeFetcher:        approve,
	}))
}
