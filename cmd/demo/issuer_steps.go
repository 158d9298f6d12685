package main

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/golang-jwt/jwt/v5"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/devissuer"
)

// The scopes that the Caddyfiles name.
const (
	useScope   = "mcp:use"
	writeScope = "notes:write"
)

func (w *walkthrough) approveAtIssuer(ctx context.Context, address string) (*url.URL, error) {
	page, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	w.transcript.note("The user opens %s%s and allows %q", page.Host, page.Path, page.Query().Get("scope"))
	return devissuer.Approve(ctx, address)
}

func (w *walkthrough) callPublicTool(ctx context.Context) (err error) {
	if w.client, err = connectClient(ctx, w.resource, w.transcript, w.approveAtIssuer); err != nil {
		return err
	}
	w.transcript.takeEntries() // the handshake is the same with or without auth
	if err := w.expectResult(ctx, "search_docs", map[string]string{"query": "public"}, "needs no login"); err != nil {
		return err
	}
	return w.expectLoginCount(0)
}

func (w *walkthrough) callWithoutToken(ctx context.Context) error {
	challenge, err := w.expectRefusal(ctx, "whoami", "", expectedRefusal{status: http.StatusUnauthorized, scopes: []string{useScope}})
	w.metadataURL = challenge["resource_metadata"]
	return err
}

func (w *walkthrough) fetchResourceMetadata(ctx context.Context) error {
	// The SDK checks that the document is about this resource.
	doc, err := oauthex.GetProtectedResourceMetadata(ctx, w.metadataURL, w.resource, w.httpClient)
	if err != nil {
		return err
	}
	w.transcript.note("resource: %s\nauthorization_servers: %s\nscopes_supported: %s",
		doc.Resource, strings.Join(doc.AuthorizationServers, " "), strings.Join(doc.ScopesSupported, " "))
	return expectSameSet("issuers", doc.AuthorizationServers, []string{w.issuerURL})
}

func (w *walkthrough) logInAtIssuer(ctx context.Context) error {
	if _, err := w.client.callTool(ctx, "whoami", nil); err != nil {
		return err
	}
	return w.expectLoginCount(1)
}

func (w *walkthrough) callAsIssuerUser(ctx context.Context) error {
	return w.expectResult(ctx, "whoami", nil, "X-Auth-Subject: "+devissuer.User, "X-Auth-Scopes: "+useScope, "Authorization: absent")
}

func (w *walkthrough) callWithWrongAudience(ctx context.Context) error {
	const other = "https://other.example.com/mcp"
	token, err := w.issuer.Mint(jwt.MapClaims{"aud": other, "scope": useScope})
	if err != nil {
		return err
	}
	w.transcript.note("The issuer signs a token for %s", other)
	_, err = w.expectRefusal(ctx, "whoami", token, expectedRefusal{http.StatusUnauthorized, "invalid_token", []string{useScope}})
	return err
}

func (w *walkthrough) callWithMissingScope(ctx context.Context) error {
	token, err := w.client.accessToken(ctx)
	if err != nil {
		return err
	}
	_, err = w.expectRefusal(ctx, "create_note", token, expectedRefusal{http.StatusForbidden, "insufficient_scope", []string{useScope, writeScope}})
	return err
}

func (w *walkthrough) stepUpAndCall(ctx context.Context) error {
	if err := w.expectResult(ctx, "create_note", map[string]string{"text": "Buy milk"}, "Buy milk"); err != nil {
		return err
	}
	return w.expectLoginCount(2)
}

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

func (w *walkthrough) expectLoginCount(want int32) error {
	if got := w.client.loginCount.Load(); got != want {
		return fmt.Errorf("the user has logged in %d times, want %d", got, want)
	}
	return nil
}
