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
	writerUser   = "alice" // whom Caddyfile.login.tmpl gives writeScope
	readerUser   = "bob"
	outsiderUser = "mallory"

	outsiderEmail = outsiderUser + "@elsewhere.example"
)

// loginSteps are the walk of -login.
var loginSteps = []step{
	{"401: a call needs a token", (*walkthrough).callBeforeLogin},
	{"Metadata: the challenge leads to Caddy itself, as the issuer", (*walkthrough).fetchResourceMetadata},
	{"Login: the client registers, and the user consents and signs in at the provider", (*walkthrough).logInAsWriter},
	{"Tool call: the server learns who called, and never sees a token", (*walkthrough).callAsWriter},
	{"Roles: another user is let in, but without the scope for notes", (*walkthrough).logInAsReader},
	{"Not allowed: a user whom no allow line names gets a page, and no token", (*walkthrough).logInAsOutsider},
	{"Refresh: the client gets new tokens, while the provider vouches for the user", (*walkthrough).refreshReaderTokens},
	{"Withdrawn: once the provider refuses, the login ends and its token stops", (*walkthrough).revokeReaderAtProvider},
}

func (w *walkthrough) callBeforeLogin(ctx context.Context) error {
	challenge, err := w.expectRefusal(ctx, "whoami", "", expectedRefusal{status: http.StatusUnauthorized, scopes: []string{useScope, writeScope}})
	w.metadataURL = challenge["resource_metadata"]
	return err
}

func (w *walkthrough) logInAsWriter(ctx context.Context) (err error) {
	w.client, err = connectClient(ctx, w.resource, w.transcript, func(ctx context.Context, address string) (*url.URL, error) {
		browser := loginclient.NewBrowser(writerUser, w.transcript)
		consent, err := browser.Get(ctx, address)
		if err != nil {
			return nil, err
		}
		w.transcript.note("%s allows it on the consent page, and then signs in at the provider", writerUser)
		return browser.Follow(ctx, consent, redirectURI)
	})
	if err != nil {
		return err
	}
	return w.expectLoginCount(1)
}

func (w *walkthrough) callAsWriter(ctx context.Context) error {
	if err := w.expectResult(ctx, "whoami", nil, "X-Auth-Subject: "+w.provider.Subject(writerUser), "Authorization: absent"); err != nil {
		return err
	}
	if err := w.expectResult(ctx, "create_note", map[string]string{"text": "Buy milk"}, "Buy milk"); err != nil {
		return err
	}
	return w.expectLoginCount(1)
}

// logInAsReader uses a plain OAuth client, since the SDK's keeps its refresh token to itself.
func (w *walkthrough) logInAsReader(ctx context.Context) (err error) {
	w.oauthClient = loginclient.New(w.issuerURL, w.resource, w.transcript)
	w.oauthClient.Scope = useScope + " " + writeScope
	if w.tokens, err = w.oauthClient.Login(ctx, loginclient.NewBrowser(readerUser, w.transcript)); err != nil {
		return err
	}
	w.transcript.takeEntries() // it went as the first login did
	w.transcript.note("%s logs in, asks for %q, and gets %q", readerUser, w.oauthClient.Scope, w.tokens.Scope)
	_, err = w.expectRefusal(ctx, "create_note", w.tokens.AccessToken, expectedRefusal{http.StatusForbidden, "insufficient_scope", []string{useScope, writeScope}})
	return err
}

func (w *walkthrough) logInAsOutsider(ctx context.Context) error {
	_, err := w.oauthClient.Authorize(ctx, loginclient.NewBrowser(outsiderUser, w.transcript), nil)
	page, stopped := errors.AsType[*loginclient.Page](err)
	switch {
	case err == nil:
		return fmt.Errorf("%s was sent back to the client", outsiderUser)
	case !stopped || page.Status != http.StatusForbidden || !strings.Contains(page.Text(), outsiderEmail):
		return err
	}
	w.transcript.note("The page says that %s may not use this server", outsiderEmail)
	return nil
}

func (w *walkthrough) refreshReaderTokens(ctx context.Context) error {
	renewed, err := w.oauthClient.Refresh(ctx, w.tokens.RefreshToken, nil)
	if err != nil {
		return err
	} else if err := renewed.Err(); err != nil {
		return err
	}
	w.transcript.note("%s's refresh token %s is replaced by %s", readerUser, shortenToken(w.tokens.RefreshToken), shortenToken(renewed.RefreshToken))
	w.tokens = renewed
	return nil
}

func (w *walkthrough) revokeReaderAtProvider(ctx context.Context) error {
	w.provider.Withdraw(readerUser)
	w.transcript.note("%s withdraws the app at the provider", readerUser)
	refused, err := w.oauthClient.Refresh(ctx, w.tokens.RefreshToken, nil)
	if err != nil {
		return err
	} else if refused.Error != "invalid_grant" {
		return fmt.Errorf("the refresh got status %d and error %q, want invalid_grant", refused.Status, refused.Error)
	}
	w.transcript.note("  %s: %s", refused.Error, refused.Description)
	_, err = w.expectRefusal(ctx, "whoami", w.tokens.AccessToken, expectedRefusal{http.StatusUnauthorized, "invalid_token", []string{useScope, writeScope}})
	return err
}
