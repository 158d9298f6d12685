package integration

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// This file has single steps of a login, and what their answers must be.

// granted wants a success of the registration, token or revocation endpoint.
func granted(t *testing.T, reply *loginclient.Reply) *loginclient.Reply {
	t.Helper()
	if err := reply.Err(); err != nil {
		t.Fatal(err)
	}
	return reply
}

// wantOAuthError wants this error, and nothing that a client could use.
func wantOAuthError(t *testing.T, reply *loginclient.Reply, status int, code string) {
	t.Helper()
	if reply.Status != status || reply.Error != code || reply.Description == "" || reply.AccessToken+reply.RefreshToken+reply.ClientID != "" {
		t.Errorf("got %d %.300s, want %d %s", reply.Status, reply.Body, status, code)
	}
}

// wantErrorPage wants a page that names the reason, and from which the browser goes nowhere by itself.
func wantErrorPage(t *testing.T, page *loginclient.Page, status int, reason string) {
	t.Helper()
	if page.Status != status || page.Header.Get("Location") != "" || page.Form() != nil || !strings.Contains(page.Text(), reason) {
		t.Errorf("got %d %s %.400s, want %d and a page with %s", page.Status, page.Header.Get("Location"), page.Text(), status, reason)
	}
}

func wantConsentPage(t *testing.T, page *loginclient.Page) {
	t.Helper()
	if form := page.Form(); page.Status != http.StatusOK || form == nil || !form.Offers("decision", "allow") || !form.Offers("decision", "deny") {
		t.Fatalf("got %d %s %.400s, want the consent page", page.Status, page.Header.Get("Location"), page.Text())
	}
}

// wantErrorAtClient wants the URL that takes an error to the flow's client.
func (b *loginBed) wantErrorAtClient(t *testing.T, to *url.URL, flow *loginclient.Flow, code string) {
	t.Helper()
	if to == nil || !strings.HasPrefix(to.String(), flow.RedirectURI+"?") {
		t.Fatalf("got %v, want %s at %s", to, code, flow.RedirectURI)
	}
	query := to.Query()
	equal(t, "error, state, iss and code", [4]string{query.Get("error"), query.Get("state"), query.Get("iss"), query.Get("code")}, [4]string{code, flow.State, b.origin, ""})
}

// firstPage is the answer to an authorization request from a new browser.
func (b *loginBed) firstPage(client *loginclient.Client, changes url.Values) *loginclient.Page {
	return must(b.browser("ada").Get(b.t.Context(), client.Begin(changes).URL))
}

// upToCallback takes a browser through consent and the provider, and returns the callback's URL without asking for it.
func (b *loginBed) upToCallback(t *testing.T, browser *loginclient.Browser, flow *loginclient.Flow) string {
	t.Helper()
	callback, err := browser.Visit(t.Context(), flow.URL, b.origin+"/oauth/callback")
	if err != nil {
		t.Fatal(err)
	}
	return callback.String()
}

// codeFor returns a flow with a code that is not redeemed yet.
func (b *loginBed) codeFor(t *testing.T, client *loginclient.Client, user string, changes url.Values) *loginclient.Flow {
	t.Helper()
	flow, err := client.Authorize(t.Context(), b.browser(user), changes)
	if err != nil || flow.Result.Get("code") == "" {
		t.Fatalf("no code for %s: %v %v", user, flow.Result, err)
	}
	return flow
}

// heldLogin is a client with its latest tokens.
type heldLogin struct {
	client *loginclient.Client
	*loginclient.Reply
}

// hold logs a new client in, with changes to its authorization request.
func (b *loginBed) hold(t *testing.T, user string, changes url.Values) *heldLogin {
	t.Helper()
	return b.holdWith(t, b.registered(), user, changes)
}

func (b *loginBed) holdWith(t *testing.T, client *loginclient.Client, user string, changes url.Values) *heldLogin {
	t.Helper()
	if changes.Has("resource") {
		client.Resource = changes.Get("resource")
	}
	return &heldLogin{client, granted(t, must(client.Redeem(t.Context(), b.codeFor(t, client, user, changes), nil)))}
}

// try sends a refresh, and keeps the new tokens if there are any.
func (l *heldLogin) try(t *testing.T, changes url.Values) *loginclient.Reply {
	reply := must(l.client.Refresh(t.Context(), l.RefreshToken, changes))
	if reply.Err() == nil {
		l.Reply = reply
	}
	return reply
}

func (l *heldLogin) goesOn(t *testing.T) {
	t.Helper()
	granted(t, l.try(t, nil))
}

func (l *heldLogin) hasEnded(t *testing.T) {
	t.Helper()
	wantOAuthError(t, l.try(t, nil), http.StatusBadRequest, "invalid_grant")
}

func (l *heldLogin) ping() request { return request{token: l.AccessToken} }

// at returns the same login, at another instance.
func (l *heldLogin) at(other *bed) *heldLogin {
	client := *l.client
	client.Issuer = other.origin
	return &heldLogin{&client, l.Reply}
}

// beside starts another Caddy with the same storage and the same public URLs, on a port of its own.
func (b *loginBed) beside(config string) *bed {
	b.t.Helper()
	other := *b.bed
	other.port, other.client = freePort(b.t), newPlainClient()
	other.origin = "http://127.0.0.1:" + other.port
	return other.start(b.expand(strings.ReplaceAll(config, "$PORT", other.port)))
}

func (b *loginBed) loginFolder() string { return filepath.Join(b.home, "caddy", "mcp_login") }

// storedLogins returns each of mcp_login's files in storage, by its path there.
func (b *loginBed) storedLogins() map[string]string {
	b.t.Helper()
	files := map[string]string{}
	err := fs.WalkDir(os.DirFS(b.loginFolder()), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(must(os.ReadFile(filepath.Join(b.loginFolder(), path))))
		}
		return err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		b.t.Fatal(err)
	}
	return files
}

// newUserName is for a row that needs a user of its own.
func newUserName() string { return "user-" + strings.ToLower(rand.Text()[:8]) }

// oneLetterOff returns sealed text with one character changed.
func oneLetterOff(text string) string {
	i, letter := len(text)/2, "A"
	if text[i] == 'A' {
		letter = "B"
	}
	return text[:i] + letter + text[i+1:]
}
