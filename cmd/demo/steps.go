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

func (w *walk) approve(ctx context.Context, address string) (*url.URL, error) {
	page, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	w.log.note("The user opens %s%s and allows %q", page.Host, page.Path, page.Query().Get("scope"))
	return devissuer.Approve(ctx, address)
}

func (w *walk) publicTool(ctx context.Context) (err error) {
	if w.client, err = connect(ctx, w.resource, w.log, w.approve); err != nil {
		return err
	}
	w.log.take() // the handshake is the same with or without auth
	if err := w.expectResult(ctx, "search_docs", map[string]string{"query": "public"}, "needs no login"); err != nil {
		return err
	}
	return w.expectLogins(0)
}

func (w *walk) noToken(ctx context.Context) error {
	challenge, err := w.expectRefusal(ctx, "whoami", "", refusal{status: http.StatusUnauthorized, scopes: []string{useScope}})
	w.metadataURL = challenge["resource_metadata"]
	return err
}

func (w *walk) metadata(ctx context.Context) error {
	// The SDK checks that the document is about this resource.
	doc, err := oauthex.GetProtectedResourceMetadata(ctx, w.metadataURL, w.resource, w.http)
	if err != nil {
		return err
	}
	w.log.note("resource: %s\nauthorization_servers: %s\nscopes_supported: %s",
		doc.Resource, strings.Join(doc.AuthorizationServers, " "), strings.Join(doc.ScopesSupported, " "))
	return sameSet("issuers", doc.AuthorizationServers, []string{w.issuerURL})
}

func (w *walk) login(ctx context.Context) error {
	if _, err := w.client.call(ctx, "whoami", nil); err != nil {
		return err
	}
	return w.expectLogins(1)
}

func (w *walk) toolCall(ctx context.Context) error {
	return w.expectResult(ctx, "whoami", nil, "X-Auth-Subject: "+devissuer.User, "X-Auth-Scopes: "+useScope, "Authorization: absent")
}

func (w *walk) wrongAudience(ctx context.Context) error {
	const other = "https://other.example.com/mcp"
	token, err := w.issuer.Mint(jwt.MapClaims{"aud": other, "scope": useScope})
	if err != nil {
		return err
	}
	w.log.note("The issuer signs a token for %s", other)
	_, err = w.expectRefusal(ctx, "whoami", token, refusal{http.StatusUnauthorized, "invalid_token", []string{useScope}})
	return err
}

func (w *walk) missingScope(ctx context.Context) error {
	token, err := w.client.accessToken(ctx)
	if err != nil {
		return err
	}
	_, err = w.expectRefusal(ctx, "create_note", token, refusal{http.StatusForbidden, "insufficient_scope", []string{useScope, writeScope}})
	return err
}

func (w *walk) stepUp(ctx context.Context) error {
	if err := w.expectResult(ctx, "create_note", map[string]string{"text": "Buy milk"}, "Buy milk"); err != nil {
		return err
	}
	return w.expectLogins(2)
}

func (w *walk) deniedTool(ctx context.Context) error {
	names, err := w.client.toolNames(ctx)
	if err != nil {
		return err
	}
	w.log.note("Tools: %s", strings.Join(names, ", "))
	if err := sameSet("tools", names, []string{"create_note", "search_docs", "whoami"}); err != nil {
		return err
	}
	token, err := w.client.accessToken(ctx)
	if err != nil {
		return err
	}
	_, err = w.expectRefusal(ctx, "debug_dump", token, refusal{status: http.StatusForbidden})
	return err
}

func (w *walk) expectResult(ctx context.Context, tool string, args map[string]string, wants ...string) error {
	text, err := w.client.call(ctx, tool, args)
	if err != nil {
		return err
	}
	w.log.note("Result: %s", strings.ReplaceAll(text, "\n", "\n        "))
	for _, want := range wants {
		if !strings.Contains(text, want) {
			return fmt.Errorf("the result of %s lacks %q", tool, want)
		}
	}
	return nil
}

func (w *walk) expectLogins(want int32) error {
	if got := w.client.logins.Load(); got != want {
		return fmt.Errorf("the user has logged in %d times, want %d", got, want)
	}
	return nil
}
