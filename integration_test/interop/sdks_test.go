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

// These are the official SDKs. The TypeScript values are part of the scripts' file names.
const (
	sdkGo          = "go"
	sdkTypeScript1 = "v1"
	sdkTypeScript2 = "v2"
)

// These are the revisions of MCP.
const (
	protocol2025 = "2025-11-25"
	protocol2026 = "2026-07-28"
)

// initializeRequest is a body that every SDK's server accepts without a session.
var initializeRequest = testbed.RPC("initialize",
	`{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"interop","version":"1"}}`)

// startSDKServer makes an SDK's server the bed's upstream, for clients of one revision of MCP. Call
// it before the bed is started.
func startSDKServer(b *testbed.Bed, sdk, version string) {
	b.T.Helper()
	if sdk != sdkGo {
		startTypeScriptServer(b, sdk)
		return
	}
	// The Go server speaks 2026-07-28 only when it is stateless.
	options := &mcp.StreamableHTTPOptions{Stateless: version == protocol2026}
	b.Upstream.SetHandler(sampleserver.Handler(options))
}

// startTypeScriptServer makes a TypeScript SDK's server the bed's upstream. Caddy connects straight
// to that server, so b.Upstream records no requests.
func startTypeScriptServer(b *testbed.Bed, sdk string) *script {
	b.T.Helper()
	server := startScript(b.T, "server-"+sdk+".ts", nil)
	b.Upstream = &testbed.Upstream{Address: sendCommand[string](server, "address", nil)}
	return server
}

// sdkClient is an SDK's client that has connected. It was given only the resource's URL, and logs in
// whenever it has to.
type sdkClient interface {
	// callTool calls a tool with no arguments, and returns the result as JSON.
	callTool(tool string) (string, error)
}

// clientSettings configure any SDK's client. node/client-commands.ts describes each of them.
type clientSettings struct {
	URL         string `json:"url"`
	RedirectURI string `json:"redirect"`
	Version     string `json:"version"`
	DPoP        bool   `json:"dpop"`
	DocumentURL string `json:"document,omitempty"`
}

// browserUser plays the user and their browser when a client needs a login.
type browserUser interface {
	// test returns the test that the user belongs to.
	test() *testing.T

	// authorize follows an authorization URL, and returns the query of the redirect to the client.
	authorize(ctx context.Context, authorizationURL string) (url.Values, error)
}

// connectClient connects an SDK's client to settings.URL, and sends its logins to user.
func connectClient(user browserUser, sdk string, settings clientSettings) sdkClient {
	user.test().Helper()
	if sdk == sdkGo {
		return connectGoClient(user, settings)
	}
	return connectTypeScriptClient(user, sdk, settings)
}

// mustCallTool returns a tool's result as JSON. It fails the test if the call or the tool fails.
func mustCallTool(t *testing.T, client sdkClient, tool string) string {
	t.Helper()
	result, err := client.callTool(tool)
	if err != nil {
		t.Fatalf("calling %s: %v", tool, err)
	}
	assert.NotContains(t, "the result of "+tool, result, `"isError":true`)
	return result
}

// goClient is an sdkClient on the Go SDK.
type goClient struct {
	t       *testing.T
	session *mcp.ClientSession
}

// connectGoClient connects the Go SDK's client, and checks that it uses settings.Version.
func connectGoClient(user browserUser, settings clientSettings) goClient {
	t := user.test()
	t.Helper()
	transport := &mcp.StreamableClientTransport{
		Endpoint:     settings.URL,
		OAuthHandler: newGoOAuthHandler(user, settings.DocumentURL),
	}
	client := mcp.NewClient(&mcp.Implementation{Name: "interop", Version: "1"}, nil)

	ctx, cancel := context.WithTimeout(t.Context(), 2*slowTimeout)
	t.Cleanup(cancel)
	session, err := client.Connect(ctx, transport, &mcp.ClientSessionOptions{ProtocolVersion: settings.Version})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = session.Close() })

	assert.Equal(t, "the version in use", session.InitializeResult().ProtocolVersion, settings.Version)
	return goClient{t: t, session: session}
}

// newGoOAuthHandler returns the Go SDK's OAuth handler, which sends its logins to user. The client
// has a client ID metadata document if documentURL is not empty, and otherwise registers.
func newGoOAuthHandler(user browserUser, documentURL string) *auth.AuthorizationCodeHandler {
	config := &auth.AuthorizationCodeHandlerConfig{
		DynamicClientRegistrationConfig: &auth.DynamicClientRegistrationConfig{
			Metadata: &oauthex.ClientRegistrationMetadata{
				RedirectURIs:            []string{clientRedirectURI},
				TokenEndpointAuthMethod: "none",
				GrantTypes:              []string{"authorization_code", "refresh_token"},
			},
		},
		AuthorizationCodeFetcher: func(ctx context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
			query, err := user.authorize(ctx, args.URL)
			return &auth.AuthorizationResult{Code: query.Get("code"), State: query.Get("state"), Iss: query.Get("iss")}, err
		},
	}
	if documentURL != "" {
		config.ClientIDMetadataDocumentConfig = &auth.ClientIDMetadataDocumentConfig{URL: documentURL}
	}
	return testbed.Must(auth.NewAuthorizationCodeHandler(config))
}

func (c goClient) callTool(tool string) (string, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), slowTimeout)
	defer cancel()
	result, err := c.session.CallTool(ctx, &mcp.CallToolParams{Name: tool})
	return testbed.ToJSON(result), err
}

// typeScriptClient is an sdkClient on a TypeScript SDK: node/client-v1.ts or node/client-v2.ts.
type typeScriptClient struct {
	*script
	user browserUser
}

// connectTypeScriptClient connects a TypeScript SDK's client, and checks that it uses
// settings.Version.
func connectTypeScriptClient(user browserUser, sdk string, settings clientSettings) typeScriptClient {
	t := user.test()
	t.Helper()
	settings.RedirectURI = clientRedirectURI
	client := typeScriptClient{script: startScript(t, "client-"+sdk+".ts", settings), user: user}

	version := client.stringResult("connect")
	assert.Equal(t, "the version in use", version, settings.Version)
	return client
}

func (c typeScriptClient) callTool(tool string) (string, error) {
	return c.sendWithLogin("call", tool)
}

// listTools returns the names of the tools that the client is shown, sorted and joined by spaces.
func (c typeScriptClient) listTools() string {
	c.t.Helper()
	return c.stringResult("list")
}

// stringResult sends a command that has no argument, and returns its result. It fails the test
// unless the result is a string.
func (c typeScriptClient) stringResult(command string) string {
	c.t.Helper()
	var text string
	result, err := c.sendWithLogin(command, nil)
	if err != nil || json.Unmarshal([]byte(result), &text) != nil {
		c.t.Fatalf("%s gave %s, %v", command, result, err)
	}
	return text
}

// sendWithLogin sends a command, and returns its result as JSON. If the client needs a login first,
// the user logs in and the command is sent once more.
func (c typeScriptClient) sendWithLogin(command string, argument any) (string, error) {
	c.t.Helper()
	for range 2 {
		var outcome struct {
			Value            json.RawMessage
			AuthorizationURL string `json:"login"`
		}
		err := c.tryCommand(command, argument, &outcome)
		if err != nil || outcome.AuthorizationURL == "" {
			return string(outcome.Value), err
		}

		callbackQuery, err := c.user.authorize(c.t.Context(), outcome.AuthorizationURL)
		if err != nil {
			return "", err
		}
		if err := c.tryCommand("finishLogin", callbackQuery.Encode(), nil); err != nil {
			return "", err
		}
	}
	return "", errors.New("the client asks for one login after another")
}
