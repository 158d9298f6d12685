package commands

import (
	"context"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"unicode"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

func TestCheckCallsNoRealToolAndEndsItsSessions(t *testing.T) {
	b := testbed.New(t)
	var mu sync.Mutex
	var calledTools []string
	server := sampleserver.New()
	server.AddReceivingMiddleware(func(next mcp.MethodHandler) mcp.MethodHandler {
		return func(ctx context.Context, method string, request mcp.Request) (mcp.Result, error) {
			if call, ok := request.(*mcp.CallToolRequest); ok {
				mu.Lock()
				calledTools = append(calledTools, call.Params.Name)
				mu.Unlock()
			}
			return next(ctx, method, request)
		}
	})
	b.Upstream.SetHandler(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, nil))
	b.Start(testbed.Site("", `scopes use
		policy {
			tool whoami allow
			tool * public
		}`))

	got := checkWithToken(t, b)

	got.WantProblemsAt("401", "public")
	got.WantStep(report.Warning, "401", "unknown tool")
	mu.Lock()
	defer mu.Unlock()
	couldBeRealTool := func(name string) bool { return !strings.HasPrefix(name, "mcp-auth-check-") }
	if len(calledTools) == 0 || slices.ContainsFunc(calledTools, couldBeRealTool) {
		t.Errorf("called %q", calledTools)
	}
	testbed.Eventually(t, "every session's end", func() bool { return len(slices.Collect(server.Sessions())) == 0 })
}

func TestCheckTrustsAPrivateCAOnlyIfToldTo(t *testing.T) {
	b := newSampleServerBed(t)
	b.Origin = "https://127.0.0.1:" + b.Port
	b.Resource = b.Origin + "/mcp"
	b.GlobalOptions = "auto_https disable_redirects"
	httpsSiteWith := func(block string) string { return directiveBlock("$ORIGIN", "tls internal", block, "$PROXY") }
	b.Start(httpsSiteWith(authBlock))
	b.WantLog("certificate obtained successfully")
	caFlag := "--ca-file=" + filepath.Join(b.Home, "caddy/pki/authorities/local/root.crt")
	testbed.Eventually(t, "the certificate to be served", func() bool {
		return b.RunCommand("", "mcp-auth", "check", b.Resource, caFlag).ExitCode == 0
	})

	got := checkWithToken(t, b)
	got.WantProblemsAt("401")
	got.WantStep(report.Failure, "401", "--ca-file")

	checkWithToken(t, b, caFlag).WantProblemsAt()

	// Over TLS, the command uses HTTP/2, which refuses a large header differently from HTTP/1.1.
	largeToken := b.Token(object{"groups": strings.Repeat("g", 20_000)})
	got = testbed.RunCheck(t, b, b.Resource, largeToken, caFlag)
	got.WantStep(report.Failure, "token", "max_header_size")

	// An https site whose resource is an http URL fails.
	b.Reload(httpsSiteWith(replaceFirst(authBlock, "$RESOURCE", "http://127.0.0.1:$PORT/mcp")))
	got = checkWithoutToken(t, b, caFlag)
	got.WantStep(report.Failure, "metadata", "is http, but the server is https")
	got.WantStep(report.Failure, "resource", "URL that clients use")
}

func TestCheckLeaksNoTokenAndPrintsNoControlCharacters(t *testing.T) {
	// Printed as it is, this text would control the terminal and forge a line of the report.
	const hostileText = "\x1b]0;title\a\x1b[2J\u009b31m\u202e\r\npass  forged"
	b := testbed.New(t)

	// The server echoes the token in an error, and redirects requests for metadata to another origin.
	otherOrigin := testbed.NewUpstream(t)
	mux := serveWithSDKAuth(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, hostileText+r.Header.Get("Authorization"), http.StatusTeapot)
	}))
	mux.Handle("GET "+testbed.ResourceMetadataPath+"/mcp", http.RedirectHandler("http://"+otherOrigin.Address, http.StatusFound))
	hostileMetadata := oauthex.ProtectedResourceMetadata{
		Resource:             hostileText,
		AuthorizationServers: []string{b.Issuer.URL, hostileText},
	}
	otherOrigin.SetHandler(testbed.RespondJSON(testbed.ToJSON(hostileMetadata)))
	b.Issuer.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "the issuer's Authorization", r.Header.Get("Authorization"), "")
		b.Issuer.Issuer.ServeHTTP(w, r)
	})
	token := validToken(b)
	tokenPath := b.WriteFile("token", "Bearer "+token+"\r\n")
	isControlCharacter := func(c rune) bool { return c != '\n' && !unicode.IsPrint(c) }

	for _, formatFlag := range []string{"--json=false", "--json"} {
		got := b.RunCommand("", "mcp-auth", "check", b.Resource, formatFlag, "--token-file", tokenPath)

		output := got.Stdout + got.Stderr
		assert.Equal(t, "exit code", got.ExitCode, 1)
		assert.Contains(t, "the output", got.Stdout, "Bearer [token]", "title")
		assert.NotContains(t, "the output", output, token[:12], token[100:112], "\npass  forged")
		assert.Equal(t, "index of a control character", strings.IndexFunc(output, isControlCharacter), -1)
		assert.Equal(t, "the other origin's Authorization", otherOrigin.LastRequest().Header.Get("Authorization"), "")
	}
}
