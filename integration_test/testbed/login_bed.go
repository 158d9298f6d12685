package testbed

import (
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// LoginBed is a bed whose issuer is mcp_login, at $ORIGIN, with a mock provider behind it.
type LoginBed struct {
	*Bed
	Provider *mockidp.Server
}

// NewLoginBed starts only the provider. Its app has the callback under $ORIGIN, and under any other issuers given.
func NewLoginBed(t *testing.T, shape mockidp.Shape, issuers ...string) *LoginBed {
	t.Helper()
	b := &LoginBed{Bed: New(t)}
	config := mockidp.Config{Shape: shape}
	for _, issuer := range append(issuers, "$ORIGIN") {
		config.RedirectURIs = append(config.RedirectURIs, b.Expand(issuer)+"/oauth/callback")
	}
	b.Provider = Must(mockidp.Start(config, b.Home))
	t.Cleanup(b.Provider.Close)
	return b
}

// StartWithLogin starts a login bed with a plain OpenID provider. The options are mcp_login's, and need an allow line.
func StartWithLogin(t *testing.T, options string) *LoginBed {
	t.Helper()
	b := NewLoginBed(t, mockidp.OIDC)
	b.Start(b.Site("", options, "scopes mcp:use"))
	return b
}

// Site is a Caddyfile with these options for the provider, for mcp_login and for mcp_auth.
func (b *LoginBed) Site(providerOptions, loginOptions, authOptions string) string {
	return LoginSite(b.Provider.Block(providerOptions)+"\n"+loginOptions, authOptions)
}

// LoginSite is a Caddyfile with mcp_login and one block that trusts it. loginOptions has the provider.
func LoginSite(loginOptions, authOptions string) string {
	return ":$PORT {\nmcp_login {\nissuer $ORIGIN\n" + loginOptions + "\n}\n" +
		"mcp_auth {\nresource $RESOURCE\nissuer $ORIGIN\n" + authOptions + "\n}\n$PROXY\n}"
}

// NewBrowser has no cookies yet, and signs in as user.
func (b *LoginBed) NewBrowser(user string) *loginclient.Browser {
	return loginclient.NewBrowser(user, NoKeepAlive(b.Provider.Transport()))
}

// NewClient has not registered. It keeps no connection, so a reload or a restart drops none.
func (b *LoginBed) NewClient() *loginclient.Client {
	return loginclient.New(b.Origin, b.Resource, NoKeepAlive(nil))
}

// RegisterClient is a new public client.
func (b *LoginBed) RegisterClient() *loginclient.Client {
	b.T.Helper()
	client := b.NewClient()
	if err := Must(client.Register(b.T.Context(), nil)).Err(); err != nil {
		b.T.Fatal(err)
	}
	return client
}

// ClientAndTokens takes a new client and a new browser through a whole login.
func (b *LoginBed) ClientAndTokens(user string) (*loginclient.Client, *loginclient.Reply) {
	b.T.Helper()
	client := b.NewClient()
	tokens, err := client.Login(b.T.Context(), b.NewBrowser(user))
	if err != nil {
		b.T.Fatalf("the login of %s: %v", user, err)
	}
	return client, tokens
}

// WantLoginStopped returns the page at which a login of user stops, and fails if it does not.
func (b *LoginBed) WantLoginStopped(user string) *loginclient.Page {
	b.T.Helper()
	flow, err := b.RegisterClient().Authorize(b.T.Context(), b.NewBrowser(user), nil)
	page, stopped := errors.AsType[*loginclient.Page](err)
	if !stopped {
		b.T.Fatalf("the login of %s stopped at no page: %v %v", user, flow.Result, err)
	}
	return page
}

// Restart kills Caddy, and starts another with the same storage.
func (b *LoginBed) Restart(config string) {
	b.T.Helper()
	b.Caddy.Kill()
	b.Client.CloseIdleConnections()
	b.Start(config)
}

// AccessTokenClaims reads an access token without checking it.
func AccessTokenClaims(t *testing.T, token string) jwt.MapClaims {
	t.Helper()
	claims := jwt.MapClaims{}
	if _, _, err := jwt.NewParser().ParseUnverified(token, claims); err != nil {
		t.Fatalf("the access token %q: %v", token, err)
	}
	return claims
}

// NoKeepAlive is a transport like base, which may be nil, that opens a connection for each request.
func NoKeepAlive(base http.RoundTripper) http.RoundTripper {
	transport := &http.Transport{DisableKeepAlives: true}
	if base, ok := base.(*http.Transport); ok {
		transport.TLSClientConfig = base.TLSClientConfig.Clone()
	}
	return transport
}

// SetProviderBehavior changes the provider's behavior, until the test ends or undo is called.
func (b *LoginBed) SetProviderBehavior(t *testing.T, change func(*mockidp.Behavior)) (undo func()) {
	var before mockidp.Behavior
	b.Provider.Set(func(now *mockidp.Behavior) { before = *now; change(now) })
	undo = func() { b.Provider.Set(func(now *mockidp.Behavior) { *now = before }) }
	t.Cleanup(undo)
	return undo
}

// StartSecondInstance starts another Caddy with the same storage and the same public URLs, on a port of its own.
func (b *LoginBed) StartSecondInstance(config string) *Bed {
	b.T.Helper()
	other := *b.Bed
	other.Port, other.Client = FreePort(b.T), NewPlainClient()
	other.Origin = "http://127.0.0.1:" + other.Port
	return other.Start(b.Expand(strings.ReplaceAll(config, "$PORT", other.Port)))
}

func (b *LoginBed) LoginFolder() string { return filepath.Join(b.Home, "caddy", "mcp_login") }

// StoredFiles returns each of mcp_login's files in storage, by its path there.
func (b *LoginBed) StoredFiles() map[string]string {
	b.T.Helper()
	files := map[string]string{}
	err := fs.WalkDir(os.DirFS(b.LoginFolder()), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(Must(os.ReadFile(filepath.Join(b.LoginFolder(), path))))
		}
		return err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		b.T.Fatal(err)
	}
	return files
}
