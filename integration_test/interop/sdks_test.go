//go:build interop

package interop

import (
	"context"
	"encoding/json"
	"errors"
	"net/url"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// The SDKs, and the revisions of MCP.
const (
	sdkGo          = "go"
	sdkTypeScript1 = "v1"
	sdkTypeScript2 = "v2"

	protocol2025 = "2025-11-25"
	protocol2026 = "2026-07-28"
)

// startSDKServer makes an SDK's server the upstream of a bed that has not started.
func startSDKServer(b *testbed.Bed, sdk, version string) {
	b.T.Helper()
	if sdk != sdkGo {
		startTypeScriptServer(b, sdk)
		return
	}
	// The Go server speaks 2026-07-28 only when it is stateless.
	b.Upstream.SetHandler(sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: version == protocol2026}))
}

// startTypeScriptServer has Caddy talk straight to the server, so the bed's upstream records nothing.
func startTypeScriptServer(b *testbed.Bed, sdk string) *script {
	b.T.Helper()
	server := startScript(b.T, "server-"+sdk+".ts", nil)
	b.Upstream = &testbed.Upstream{Address: sendCommand[string](server, "address", nil)}
	return server
}

// sdkClient is a connected client, which was told only the resource's URL and logs in when it has to.
type sdkClient interface {
	// callTool returns a tool's result as JSON.
	callTool(tool string) (string, error)
}

// clientSettings are those of interop/client-commands.ts.
type clientSettings struct {
	URL         string `json:"url"`
	RedirectURI string `json:"redirect"`
	Version     string `json:"version"`
	DPoP        bool   `json:"dpop"`
	DocumentURL string `json:"document,omitempty"`
}

// browserUser plays the browser when a client wants a login.
type browserUser interface {
	test() *testing.T
	// authorize goes from an authorization URL to the query of the redirect to the client.
	authorize(ctx context.Context, address string) (url.Values, error)
}

func (p *oidcProvider) test() *testing.T { return p.t }

func connectClient(p browserUser, sdk string, settings clientSettings) sdkClient {
	p.test().Helper()
	if sdk == sdkGo {
		return connectGoClient(p, settings)
	}
	return connectTypeScriptClient(p, sdk, settings)
}

// mustCallTool returns the result of a call that must succeed.
func mustCallTool(t *testing.T, client sdkClient, tool string) string {
	t.Helper()
	result, err := client.callTool(tool)
	if err != nil {
		t.Fatalf("calling %s: %v", tool, err)
	}
	assert.NotContains(t, "the result of "+tool, result, `"isError":true`)
	return result
}

type goClient struct {
	t       *testing.T
	session *mcp.ClientSession
}

func connectGoClient(p browserUser, settings clientSettings) goClient {
	t := p.test()
	t.Helper()
	var document *auth.ClientIDMetadataDocumentConfig
	if settings.DocumentURL != "" {
		document = &auth.ClientIDMetadataDocumentConfig{URL: settings.DocumentURL}
	}
	oauth := testbed.Must(auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		ClientIDMetadataDocumentConfig: document,
		DynamicClientRegistrationConfig: &auth.DynamicClientRegistrationConfig{Metadata: &oauthex.ClientRegistrationMetadata{
			RedirectURIs: []string{clientRedirectURI}, TokenEndpointAuthMethod: "none", GrantTypes: []string{"authorization_code", "refresh_token"},
		}},
		AuthorizationCodeFetcher: func(ctx context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
			back, err := p.authorize(ctx, args.URL)
			return &auth.AuthorizationResult{Code: back.Get("code"), State: back.Get("state"), Iss: back.Get("iss")}, err
		},
	}))
	ctx, cancel := context.WithTimeout(t.Context(), 2*slowTimeout)
	t.Cleanup(cancel)
	session, err := mcp.NewClient(&mcp.Implementation{Name: "interop", Version: "1"}, nil).Connect(ctx,
		&mcp.StreamableClientTransport{Endpoint: settings.URL, OAuthHandler: oauth}, &mcp.ClientSessionOptions{ProtocolVersion: settings.Version})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = session.Close() })
	assert.Equal(t, "the version in use", session.InitializeResult().ProtocolVersion, settings.Version)
	return goClient{t, session}
}

func (c goClient) callTool(tool string) (string, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), slowTimeout)
	defer cancel()
	result, err := c.session.CallTool(ctx, &mcp.CallToolParams{Name: tool})
	return testbed.ToJSON(result), err
}

type typeScriptClient struct {
	*script
	user browserUser
}

func connectTypeScriptClient(p browserUser, sdk string, settings clientSettings) typeScriptClient {
	p.test().Helper()
	settings.RedirectURI = clientRedirectURI
	c := typeScriptClient{startScript(p.test(), "client-"+sdk+".ts", settings), p}
	assert.Equal(p.test(), "the version in use", c.stringResult("connect"), settings.Version)
	return c
}

func (c typeScriptClient) callTool(tool string) (string, error) { return c.sendWithLogin("call", tool) }

// stringResult returns the string that a command must give.
func (c typeScriptClient) stringResult(command string) string {
	c.t.Helper()
	var text string
	result, err := c.sendWithLogin(command, nil)
	if err != nil || json.Unmarshal([]byte(result), &text) != nil {
		c.t.Fatalf("%s gave %s, %v", command, result, err)
	}
	return text
}

// sendWithLogin runs a command, and once more after the login that it may ask for.
func (c typeScriptClient) sendWithLogin(command string, argument any) (string, error) {
	c.t.Helper()
	for range 2 {
		var outcome struct {
			Value json.RawMessage
			Login string
		}
		if err := c.tryCommand(command, argument, &outcome); err != nil || outcome.Login == "" {
			return string(outcome.Value), err
		}
		back, err := c.user.authorize(c.t.Context(), outcome.Login)
		if err == nil {
			err = c.tryCommand("finishLogin", back.Encode(), nil)
		}
		if err != nil {
			return "", err
		}
	}
	return "", errors.New("the client asks for one login after another")
}
