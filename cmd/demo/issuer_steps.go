package main

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/devissuer"
)

// issuerSteps are the default walkthrough, in which mcp_auth trusts the development issuer.
var issuerSteps = []step{
	{
		title: "Public tool: the client connects and calls it without logging in",
		run:   (*walkthrough).callPublicTool,
	},
	{
		title: "401: any other tool needs an access token",
		run:   (*walkthrough).callWithoutToken,
	},
	{
		title: "Metadata: the 401 points to a document that names the issuer",
		run:   (*walkthrough).fetchResourceMetadata,
	},
	{
		title: "Login: after the 401, the client registers and asks the user for consent",
		run:   (*walkthrough).logInAtIssuer,
	},
	{
		title: "Tool call: the server learns who called, and never sees the access token",
		run:   (*walkthrough).callAsIssuerUser,
	},
	{
		title: "Wrong audience: an access token for another server is refused",
		run:   (*walkthrough).callWithWrongAudience,
	},
	{
		title: "Missing scope: the 403 lists the scopes to request",
		run:   (*walkthrough).callWithMissingScope,
	},
	{
		title: "Step-up: after the 403, the client asks the user for the missing scope",
		run:   (*walkthrough).stepUpAndCall,
	},
	{
		title: "Denied tool: it is not listed, and no scope unlocks it",
		run:   (*walkthrough).callDeniedTool,
	},
}

// approveAtIssuer is the approveFunc for the development issuer. It notes the requested scopes in
// the transcript, and presses Allow on the consent page.
func (w *walkthrough) approveAtIssuer(ctx context.Context, authorizeURL string) (*url.URL, error) {
	page, err := url.Parse(authorizeURL)
	if err != nil {
		return nil, err
	}
	w.transcript.note("The user opens %s%s and allows %q", page.Host, page.Path, page.Query().Get("scope"))
	return devissuer.Approve(ctx, authorizeURL)
}

// callPublicTool connects the MCP client, and checks that it can call a public tool without a login.
func (w *walkthrough) callPublicTool(ctx context.Context) error {
	client, err := connectClient(ctx, w.resource, w.transcript, w.approveAtIssuer)
	if err != nil {
		return err
	}
	w.client = client

	// Leave the MCP handshake out of the output, because it is the same with or without auth.
	w.transcript.takeEntries()

	args := map[string]string{"query": "public"}
	if err := w.expectResult(ctx, "search_docs", args, "needs no login"); err != nil {
		return err
	}
	return w.expectLoginCount(0)
}

// callWithoutToken checks that an anonymous call to a tool that is not public gets a 401. It saves
// the challenge's metadata URL for the next step.
func (w *walkthrough) callWithoutToken(ctx context.Context) error {
	challenge, err := w.expectRefusal(ctx, "whoami", "", expectedRefusal{
		status: http.StatusUnauthorized,
		scopes: []string{useScope},
	})
	w.metadataURL = challenge["resource_metadata"]
	return err
}

// logInAtIssuer calls a protected tool through the SDK, and checks that the 401 makes the SDK log in
// once and repeat the call.
func (w *walkthrough) logInAtIssuer(ctx context.Context) error {
	if _, err := w.client.callTool(ctx, "whoami", nil); err != nil {
		return err
	}
	return w.expectLoginCount(1)
}

// callAsIssuerUser checks that the upstream receives the user's subject and scopes in headers, and
// does not receive the access token.
func (w *walkthrough) callAsIssuerUser(ctx context.Context) error {
	return w.expectResult(ctx, "whoami", nil,
		"X-Auth-Subject: "+devissuer.User,
		"X-Auth-Scopes: "+useScope,
		"Authorization: absent")
}

// callWithWrongAudience checks that an access token from the trusted issuer gets a 401 if it was
// issued for another resource.
func (w *walkthrough) callWithWrongAudience(ctx context.Context) error {
	const otherResource = "https://other.example.com/mcp"
	token, err := w.issuer.Mint(jwt.MapClaims{"aud": otherResource, "scope": useScope})
	if err != nil {
		return err
	}
	w.transcript.note("The issuer signs a token for %s", otherResource)

	_, err = w.expectRefusal(ctx, "whoami", token, expectedRefusal{
		status:    http.StatusUnauthorized,
		errorCode: "invalid_token",
		scopes:    []string{useScope},
	})
	return err
}

// callWithMissingScope checks that an access token without writeScope gets a 403 from create_note,
// with a challenge that lists the scopes to request.
func (w *walkthrough) callWithMissingScope(ctx context.Context) error {
	token, err := w.client.accessToken(ctx)
	if err != nil {
		return err
	}
	_, err = w.expectRefusal(ctx, "create_note", token, expectedRefusal{
		status:    http.StatusForbidden,
		errorCode: "insufficient_scope",
		scopes:    []string{useScope, writeScope},
	})
	return err
}

// stepUpAndCall calls create_note through the SDK, and checks that the 403 makes the SDK log in a
// second time for the missing scope, after which the call succeeds.
func (w *walkthrough) stepUpAndCall(ctx context.Context) error {
	args := map[string]string{"text": "Buy milk"}
	if err := w.expectResult(ctx, "create_note", args, "Buy milk"); err != nil {
		return err
	}
	return w.expectLoginCount(2)
}

// callDeniedTool checks that a tool that the policy denies is missing from tools/list, and that
// calling it gets a 403 whose challenge offers no scope.
func (w *walkthrough) callDeniedTool(ctx context.Context) error {
	names, err := w.client.toolNames(ctx)
	if err != nil {
		return err
	}
	w.transcript.note("Tools: %s", strings.Join(names, ", "))
	if err := expectSameSet("tools", names, []string{"create_note", "search_docs", "whoami"}); err != nil {
		return err
	}

	token, err := w.client.accessToken(ctx)
	if err != nil {
		return err
	}
	_, err = w.expectRefusal(ctx, "debug_dump", token, expectedRefusal{status: http.StatusForbidden})
	return err
}
