package main

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

const walkthroughTimeout = time.Minute

// These are the scopes that both Caddyfiles use.
const (
	useScope   = "mcp:use"
	writeScope = "notes:write"
)

// step is one numbered part of a walkthrough. Steps run in order, and each may depend on the state
// that earlier steps left. A step returns an error if the servers did not behave as its title says.
type step struct {
	title string
	run   func(*walkthrough, context.Context) error
}

// walkthrough is the state that the steps share.
type walkthrough struct {
	*stack
	transcript *transcript
	// httpClient sends the requests that bypass the SDK. It records them in the transcript.
	httpClient *http.Client

	// client is the SDK's MCP client. It is nil until callPublicTool or logInAsWriter connects it.
	client *mcpClient
	// metadataURL is the resource_metadata parameter of the first 401's challenge.
	metadataURL string

	// oauthClient is the plain OAuth client that logInAsReader creates.
	oauthClient *loginclient.Client
	// tokens is the latest successful token response that oauthClient received.
	tokens *loginclient.Response
}

// runWalkthrough runs the stack's steps in order, and prints each step's title and transcript. It
// stops at the first step that fails, and returns an error with that step's number.
func runWalkthrough(ctx context.Context, servers *stack, out printer) error {
	ctx, cancel := context.WithTimeout(ctx, walkthroughTimeout)
	defer cancel()

	log := &transcript{}
	w := &walkthrough{stack: servers, transcript: log, httpClient: &http.Client{Transport: log}}
	defer w.close()

	for i, step := range servers.steps {
		out.line("%d. %s", i+1, step.title)
		err := step.run(w, ctx)
		for _, entry := range log.takeEntries() {
			out.indented(entry)
		}
		out.line("")
		if err != nil {
			return fmt.Errorf("step %d failed: %w", i+1, err)
		}
	}
	return nil
}

// close ends the MCP session, if there is one, and closes idle connections.
func (w *walkthrough) close() {
	if w.client != nil {
		// The steps are over, so an error here can't change the walkthrough's result.
		_ = w.client.session.Close()
	}
	w.transcript.transport.CloseIdleConnections()
}

// fetchResourceMetadata is a step of both walkthroughs. It fetches the protected resource metadata
// (RFC 9728) that the first challenge pointed to, and checks that it names only the expected issuer.
func (w *walkthrough) fetchResourceMetadata(ctx context.Context) error {
	// The SDK checks that the document is about this resource.
	metadata, err := oauthex.GetProtectedResourceMetadata(ctx, w.metadataURL, w.resource, w.httpClient)
	if err != nil {
		return err
	}
	w.transcript.note("resource: %s\nauthorization_servers: %s\nscopes_supported: %s",
		metadata.Resource,
		strings.Join(metadata.AuthorizationServers, " "),
		strings.Join(metadata.ScopesSupported, " "))
	return expectSameSet("issuers", metadata.AuthorizationServers, []string{w.issuerURL})
}

// expectResult calls a tool through the SDK's client, adds the result to the transcript, and fails
// unless the result contains every string in wants.
func (w *walkthrough) expectResult(ctx context.Context, tool string, args map[string]string, wants ...string) error {
	text, err := w.client.callTool(ctx, tool, args)
	if err != nil {
		return err
	}
	w.transcript.note("Result: %s", strings.ReplaceAll(text, "\n", "\n        "))

	for _, want := range wants {
		if !strings.Contains(text, want) {
			return fmt.Errorf("the result of %s lacks %q", tool, want)
		}
	}
	return nil
}

// expectLoginCount fails unless the SDK's client has had the user log in exactly want times.
func (w *walkthrough) expectLoginCount(want int32) error {
	if got := w.client.loginCount.Load(); got != want {
		return fmt.Errorf("the user has logged in %d times, want %d", got, want)
	}
	return nil
}
