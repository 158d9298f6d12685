package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// The mock provider's users. Each has the address <name>@example.com, but for the outsider.
const (
	writer   = "alice" // whom Caddyfile.login.tmpl gives writeScope
	reader   = "bob"
	outsider = "mallory"

	outsidersEmail = outsider + "@elsewhere.example"
)

// loginSteps are the walk of -login.
var loginSteps = []step{
	{"401: a call needs a token", (*walk).noTokenYet},
	{"Metadata: the challenge leads to Caddy itself, as the issuer", (*walk).metadata},
	{"Login: the client registers, and the user consents and signs in at the provider", (*walk).providerLogin},
	{"Tool call: the server learns who called, and never sees a token", (*walk).signedInCall},
	{"Roles: another user is let in, but without the scope for notes", (*walk).readerLogin},
	{"Not allowed: a user whom no allow line names gets a page, and no token", (*walk).outsiderLogin},
	{"Refresh: the client gets new tokens, while the provider vouches for the user", (*walk).refresh},
	{"Withdrawn: once the provider refuses, the login ends and its token stops", (*walk).withdrawn},
}

func (w *walk) noTokenYet(ctx context.Context) error {
	challenge, err := w.expectRefusal(ctx, "whoami", "", refusal{status: http.StatusUnauthorized, scopes: []string{useScope, writeScope}})
	w.metadataURL = challenge["resource_metadata"]
	return err
}

func (w *walk) providerLogin(ctx context.Context) (err error) {
	w.client, err = connect(ctx, w.resource, w.log, func(ctx context.Context, address string) (*url.URL, error) {
		browser := loginclient.NewBrowser(writer, w.log)
		consent, err := browser.Get(ctx, address)
		if err != nil {
			return nil, err
		}
		w.log.note("%s allows it on the consent page, and then signs in at the provider", writer)
		return browser.Follow(ctx, consent, redirectURI)
	})
	if err != nil {
		return err
	}
	return w.expectLogins(1)
}

func (w *walk) signedInCall(ctx context.Context) error {
	if err := w.expectResult(ctx, "whoami", nil, "X-Auth-Subject: "+w.provider.Subject(writer), "Authorization: absent"); err != nil {
		return err
	}
	if err := w.expectResult(ctx, "create_note", map[string]string{"text": "Buy milk"}, "Buy milk"); err != nil {
		return err
	}
	return w.expectLogins(1)
}

// readerLogin uses a plain OAuth client, since the SDK's keeps its refresh token to itself.
func (w *walk) readerLogin(ctx context.Context) (err error) {
	w.plain = loginclient.New(w.issuerURL, w.resource, w.log)
	w.plain.Scope = useScope + " " + writeScope
	if w.tokens, err = w.plain.Login(ctx, loginclient.NewBrowser(reader, w.log)); err != nil {
		return err
	}
	w.log.take() // it went as the first login did
	w.log.note("%s logs in, asks for %q, and gets %q", reader, w.plain.Scope, w.tokens.Scope)
	_, err = w.expectRefusal(ctx, "create_note", w.tokens.AccessToken, refusal{http.StatusForbidden, "insufficient_scope", []string{useScope, writeScope}})
	return err
}

func (w *walk) outsiderLogin(ctx context.Context) error {
	_, err := w.plain.Authorize(ctx, loginclient.NewBrowser(outsider, w.log), nil)
	page, stopped := errors.AsType[*loginclient.Page](err)
	switch {
	case err == nil:
		return fmt.Errorf("%s was sent back to the client", outsider)
	case !stopped || page.Status != http.StatusForbidden || !strings.Contains(page.Text(), outsidersEmail):
		return err
	}
	w.log.note("The page says that %s may not use this server", outsidersEmail)
	return nil
}

func (w *walk) refresh(ctx context.Context) error {
	renewed, err := w.plain.Refresh(ctx, w.tokens.RefreshToken, nil)
	if err != nil {
		return err
	} else if err := renewed.Err(); err != nil {
		return err
	}
	w.log.note("%s's refresh token %s is replaced by %s", reader, shorten(w.tokens.RefreshToken), shorten(renewed.RefreshToken))
	w.tokens = renewed
	return nil
}

func (w *walk) withdrawn(ctx context.Context) error {
	w.provider.Withdraw(reader)
	w.log.note("%s withdraws the app at the provider", reader)
	refused, err := w.plain.Refresh(ctx, w.tokens.RefreshToken, nil)
	if err != nil {
		return err
	} else if refused.Error != "invalid_grant" {
		return fmt.Errorf("the refresh got status %d and error %q, want invalid_grant", refused.Status, refused.Error)
	}
	w.log.note("  %s: %s", refused.Error, refused.Description)
	_, err = w.expectRefusal(ctx, "whoami", w.tokens.AccessToken, refusal{http.StatusUnauthorized, "invalid_token", []string{useScope, writeScope}})
	return err
}
