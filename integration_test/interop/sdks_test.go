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
	interopGo  = "go"
	interopTS1 = "v1"
	interopTS2 = "v2"

	interop2025 = "2025-11-25"
	interop2026 = "2026-07-28"
)

// interopServe makes an SDK's server the upstream of a bed that has not started.
func interopServe(b *testbed.Bed, sdk, version string) {
	b.T.Helper()
	if sdk != interopGo {
		interopServeTS(b, sdk)
		return
	}
	// The Go server speaks 2026-07-28 only when it is stateless.
	b.Upstream.SetHandler(sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: version == interop2026}))
}

// interopServeTS has Caddy talk straight to the server, so the bed's upstream records nothing.
func interopServeTS(b *testbed.Bed, sdk string) *interopPeer {
	b.T.Helper()
	server := interopStart(b.T, "server-"+sdk+".ts", nil)
	b.Upstream = &testbed.Upstream{Address: interopAsk[string](server, "address", nil)}
	return server
}

// interopClient is a connected client, which was told only the resource's URL and logs in when it has to.
type interopClient interface {
	// call returns a tool's result as JSON.
	call(tool string) (string, error)
}

// interopClientSettings are those of interop/client-commands.ts.
type interopClientSettings struct {
	URL      string `json:"url"`
	Redirect string `json:"redirect"`
	Version  string `json:"version"`
	DPoP     bool   `json:"dpop"`
	Document string `json:"document,omitempty"`
}

// interopUser plays the browser when a client wants a login.
type interopUser interface {
	test() *testing.T
	// approve goes from an authorization URL to the query of the redirect to the client.
	approve(ctx context.Context, address string) (url.Values, error)
}

func (p *interopProvider) test() *testing.T { return p.t }

func interopConnect(p interopUser, sdk string, settings interopClientSettings) interopClient {
	p.test().Helper()
	if sdk == interopGo {
		return interopConnectGo(p, settings)
	}
	return interopConnectTS(p, sdk, settings)
}

// interopCall returns the result of a call that must succeed.
func interopCall(t *testing.T, client interopClient, tool string) string {
	t.Helper()
	result, err := client.call(tool)
	if err != nil {
		t.Fatalf("calling %s: %v", tool, err)
	}
	assert.NotContains(t, "the result of "+tool, result, `"isError":true`)
	return result
}

type interopGoClient struct {
	t       *testing.T
	session *mcp.ClientSession
}

func interopConnectGo(p interopUser, settings interopClientSettings) interopGoClient {
	t := p.test()
	t.Helper()
	var document *auth.ClientIDMetadataDocumentConfig
	if settings.Document != "" {
		document = &auth.ClientIDMetadataDocumentConfig{URL: settings.Document}
	}
	oauth := testbed.Must(auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		ClientIDMetadataDocumentConfig: document,
		DynamicClientRegistrationConfig: &auth.DynamicClientRegistrationConfig{Metadata: &oauthex.ClientRegistrationMetadata{
			RedirectURIs: []string{interopRedirect}, TokenEndpointAuthMethod: "none", GrantTypes: []string{"authorization_code", "refresh_token"},
		}},
		AuthorizationCodeFetcher: func(ctx context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
			back, err := p.approve(ctx, args.URL)
			return &auth.AuthorizationResult{Code: back.Get("code"), State: back.Get("state"), Iss: back.Get("iss")}, err
		},
	}))
	ctx, cancel := context.WithTimeout(t.Context(), 2*interopPatience)
	t.Cleanup(cancel)
	session, err := mcp.NewClient(&mcp.Implementation{Name: "interop", Version: "1"}, nil).Connect(ctx,
		&mcp.StreamableClientTransport{Endpoint: settings.URL, OAuthHandler: oauth}, &mcp.ClientSessionOptions{ProtocolVersion: settings.Version})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = session.Close() })
	assert.Equal(t, "the version in use", session.InitializeResult().ProtocolVersion, settings.Version)
	return interopGoClient{t, session}
}

func (c interopGoClient) call(tool string) (string, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), interopPatience)
	defer cancel()
	result, err := c.session.CallTool(ctx, &mcp.CallToolParams{Name: tool})
	return testbed.ToJSON(result), err
}

type interopTSClient struct {
	*interopPeer
	user interopUser
}

func interopConnectTS(p interopUser, sdk string, settings interopClientSettings) interopTSClient {
	p.test().Helper()
	settings.Redirect = interopRedirect
	c := interopTSClient{interopStart(p.test(), "client-"+sdk+".ts", settings), p}
	assert.Equal(p.test(), "the version in use", c.text("connect"), settings.Version)
	return c
}

func (c interopTSClient) call(tool string) (string, error) { return c.withLogin("call", tool) }

// text returns the string that a command must give.
func (c interopTSClient) text(command string) string {
	c.t.Helper()
	var text string
	result, err := c.withLogin(command, nil)
	if err != nil || json.Unmarshal([]byte(result), &text) != nil {
		c.t.Fatalf("%s gave %s, %v", command, result, err)
	}
	return text
}

// withLogin runs a command, and once more after the login that it may ask for.
func (c interopTSClient) withLogin(command string, argument any) (string, error) {
	c.t.Helper()
	for range 2 {
		var outcome struct {
			Value json.RawMessage
			Login string
		}
		if err := c.try(command, argument, &outcome); err != nil || outcome.Login == "" {
			return string(outcome.Value), err
		}
		back, err := c.user.approve(c.t.Context(), outcome.Login)
		if err == nil {
			err = c.try("finishLogin", back.Encode(), nil)
		}
		if err != nil {
			return "", err
		}
	}
	return "", errors.New("the client asks for one login after another")
}
