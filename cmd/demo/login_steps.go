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

// These are the users who sign in at the mock identity provider. A user's email address is
// <name>@example.com, except for the outsider's.
const (
	// writerUser is the only user to whom Caddyfile.login.tmpl grants writeScope.
	writerUser = "alice"
	// readerUser is allowed in, but does not get writeScope.
	readerUser = "bob"
	// outsiderUser matches no allow line, and is refused.
	outsiderUser  = "mallory"
	outsiderEmail = outsiderUser + "@elsewhere.example"
)

// loginSteps are the walkthrough for -login, in which mcp_login issues the tokens.
var loginSteps = []step{
	{
		title: "401: a call needs an access token",
		run:   (*walkthrough).callBeforeLogin,
	},
	{
		title: "Metadata: the 401 points to a document that names Caddy as the issuer",
		run:   (*walkthrough).fetchResourceMetadata,
	},
	{
		title: "Login: the client registers, and the user consents and signs in at the provider",
		run:   (*walkthrough).logInAsWriter,
	},
	{
		title: "Tool call: the server learns who called, and never sees a token",
		run:   (*walkthrough).callAsWriter,
	},
	{
		title: "Roles: another user is allowed in, but does not get the scope to write notes",
		run:   (*walkthrough).logInAsReader,
	},
	{
		title: "Not allowed: a user who matches no allow line gets an error page and no token",
		run:   (*walkthrough).logInAsOutsider,
	},
	{
		title: "Refresh: Caddy rechecks the user with the provider, and issues new tokens",
		run:   (*walkthrough).refreshReaderTokens,
	},
	{
		title: "Revoked: once the provider refuses the user, the login ends and its tokens stop working",
		run:   (*walkthrough).revokeReaderAtProvider,
	},
}

// callBeforeLogin checks that an anonymous call gets a 401 whose challenge lists both scopes. It
// saves the challenge's metadata URL for the next step.
func (w *walkthrough) callBeforeLogin(ctx context.Context) error {
	challenge, err := w.expectRefusal(ctx, "whoami", "", expectedRefusal{
		status: http.StatusUnauthorized,
		scopes: []string{useScope, writeScope},
	})
	w.metadataURL = challenge["resource_metadata"]
	return err
}

// logInAsWriter connects the MCP client, and checks that connecting takes exactly one login. This
// Caddyfile has no public tool, so the MCP handshake already needs an access token.
func (w *walkthrough) logInAsWriter(ctx context.Context) error {
	client, err := connectClient(ctx, w.resource, w.transcript, w.approveAsWriter)
	if err != nil {
		return err
	}
	w.client = client
	return w.expectLoginCount(1)
}

// approveAsWriter is the approveFunc for mcp_login. It takes a scripted browser through the consent
// page and the provider's sign-in page as writerUser.
func (w *walkthrough) approveAsWriter(ctx context.Context, authorizeURL string) (*url.URL, error) {
	browser := loginclient.NewBrowser(writerUser, w.transcript)
	consentPage, err := browser.Get(ctx, authorizeURL)
	if err != nil {
		return nil, err
	}
	w.transcript.note("%s approves the client on the consent page, and then signs in at the provider", writerUser)
	return browser.Follow(ctx, consentPage, redirectURI)
}

// callAsWriter checks that the upstream receives the user's subject and no token, and that
// writerUser can create a note without logging in again.
func (w *walkthrough) callAsWriter(ctx context.Context) error {
	subjectHeader := "X-Auth-Subject: " + w.provider.Subject(writerUser)
	if err := w.expectResult(ctx, "whoami", nil, subjectHeader, "Authorization: absent"); err != nil {
		return err
	}

	args := map[string]string{"text": "Buy milk"}
	if err := w.expectResult(ctx, "create_note", args, "Buy milk"); err != nil {
		return err
	}
	return w.expectLoginCount(1)
}

// logInAsReader logs readerUser in with a request for both scopes, and checks that the access token
// still can't create a note. It uses a plain OAuth client, because later steps need the refresh
// token, which the SDK's client manages privately.
func (w *walkthrough) logInAsReader(ctx context.Context) error {
	w.oauthClient = loginclient.New(w.issuerURL, w.resource, w.transcript)
	w.oauthClient.Scope = useScope + " " + writeScope
	tokens, err := w.oauthClient.Login(ctx, loginclient.NewBrowser(readerUser, w.transcript))
	if err != nil {
		return err
	}
	w.tokens = tokens

	// Leave this login's requests out of the output, because they repeat those of the first login.
	w.transcript.takeEntries()
	w.transcript.note("%s logs in, requests %q, and gets %q", readerUser, w.oauthClient.Scope, tokens.Scope)

	_, err = w.expectRefusal(ctx, "create_note", tokens.AccessToken, expectedRefusal{
		status:    http.StatusForbidden,
		errorCode: "insufficient_scope",
		scopes:    []string{useScope, writeScope},
	})
	return err
}

// logInAsOutsider checks that a user who matches no allow line ends on a 403 page that shows their
// email address, and is not redirected to the client.
func (w *walkthrough) logInAsOutsider(ctx context.Context) error {
	_, err := w.oauthClient.Authorize(ctx, loginclient.NewBrowser(outsiderUser, w.transcript), nil)
	if err == nil {
		return fmt.Errorf("%s was redirected to the client, want an error page", outsiderUser)
	}

	page, stoppedAtPage := errors.AsType[*loginclient.Page](err)
	if !stoppedAtPage || page.Status != http.StatusForbidden || !strings.Contains(page.Text(), outsiderEmail) {
		return err
	}
	w.transcript.note("The page says that %s may not use this server", outsiderEmail)
	return nil
}

// refreshReaderTokens checks that readerUser's refresh token can be exchanged for new tokens, and
// saves them for the next step.
func (w *walkthrough) refreshReaderTokens(ctx context.Context) error {
	renewed, err := w.oauthClient.Refresh(ctx, w.tokens.RefreshToken, nil)
	if err != nil {
		return err
	}
	if err := renewed.Err(); err != nil {
		return err
	}

	w.transcript.note("%s's refresh token %s is replaced by %s",
		readerUser, shortenToken(w.tokens.RefreshToken), shortenToken(renewed.RefreshToken))
	w.tokens = renewed
	return nil
}

// revokeReaderAtProvider revokes readerUser's grant at the identity provider. It checks that the
// next refresh fails with invalid_grant, and that the unexpired access token is then refused too.
func (w *walkthrough) revokeReaderAtProvider(ctx context.Context) error {
	w.provider.RevokeGrants(readerUser)
	w.transcript.note("%s revokes the app's access at the provider", readerUser)

	response, err := w.oauthClient.Refresh(ctx, w.tokens.RefreshToken, nil)
	if err != nil {
		return err
	}
	if response.Error != "invalid_grant" {
		return fmt.Errorf("the refresh got status %d and error %q, want invalid_grant", response.Status, response.Error)
	}
	w.transcript.note("  %s: %s", response.Error, response.Description)

	_, err = w.expectRefusal(ctx, "whoami", w.tokens.AccessToken, expectedRefusal{
		status:    http.StatusUnauthorized,
		errorCode: "invalid_token",
		scopes:    []string{useScope, writeScope},
	})
	return err
}
