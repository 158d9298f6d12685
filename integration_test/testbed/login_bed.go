package testbed

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// LoginBed is a bed for testing mcp_login. Its authorization server is the mcp_login at $ORIGIN,
// and users sign in at a mock identity provider.
type LoginBed struct {
	*Bed
	Provider *mockidp.Server
}

// NewLoginBed returns a bed whose mock provider imitates vendor, and whose Caddy is not started
// yet. The provider accepts the callback URL under $ORIGIN, and under each of otherIssuers.
func NewLoginBed(t *testing.T, vendor mockidp.Vendor, otherIssuers ...string) *LoginBed {
	t.Helper()
	b := &LoginBed{Bed: New(t)}
	config := mockidp.Config{Vendor: vendor}
	for _, issuer := range append(otherIssuers, "$ORIGIN") {
		config.RedirectURIs = append(config.RedirectURIs, b.Expand(issuer)+"/oauth/callback")
	}
	b.Provider = Must(mockidp.Start(config, b.Home))
	t.Cleanup(b.Provider.Close)
	return b
}

// StartWithLogin starts a login bed with a plain OpenID provider, and an mcp_auth block that
// requires the scope mcp:use. loginOptions goes inside mcp_login, and must have an allow line.
func StartWithLogin(t *testing.T, loginOptions string) *LoginBed {
	t.Helper()
	b := NewLoginBed(t, mockidp.OIDC)
	b.Start(b.Site("", loginOptions, "scopes mcp:use"))
	return b
}

// Site returns a LoginSite for the bed's provider, with these options for the provider, for
// mcp_login and for mcp_auth.
func (b *LoginBed) Site(providerOptions, loginOptions, authOptions string) string {
	return LoginSite(b.Provider.ProviderBlock(providerOptions)+"\n"+loginOptions, authOptions)
}

// Restart kills Caddy without a graceful shutdown, and starts it again with this config and the
// same storage.
func (b *LoginBed) Restart(config string) {
	b.T.Helper()
	b.Caddy.Kill()
	b.Client.CloseIdleConnections()
	b.Start(config)
}

// StartSecondInstance starts another Caddy on its own port, and returns its bed. It has the same
// storage, and its config has the first instance's $ORIGIN and $RESOURCE, as it would behind a load
// balancer.
func (b *LoginBed) StartSecondInstance(config string) *Bed {
	b.T.Helper()
	second := b.NewInstance(b.Home)
	config = strings.ReplaceAll(config, "$PORT", second.Port)
	return second.Start(b.Expand(config))
}

// SetProviderBehavior applies change to the provider's behavior. The earlier behavior is restored
// when t ends, or when undo is called.
func (b *LoginBed) SetProviderBehavior(t *testing.T, change func(*mockidp.Behavior)) (undo func()) {
	var original mockidp.Behavior
	b.Provider.SetBehavior(func(behavior *mockidp.Behavior) {
		original = *behavior
		change(behavior)
	})

	undo = func() {
		b.Provider.SetBehavior(func(behavior *mockidp.Behavior) { *behavior = original })
	}
	t.Cleanup(undo)
	return undo
}

// LoginFolder returns the folder of Caddy's file storage in which mcp_login saves its data.
func (b *LoginBed) LoginFolder() string { return filepath.Join(b.Home, "caddy", "mcp_login") }

// StoredFiles returns the content of each file under LoginFolder, keyed by its relative path. The
// map is empty if the folder does not exist.
func (b *LoginBed) StoredFiles() map[string]string {
	b.T.Helper()
	files := map[string]string{}
	err := fs.WalkDir(os.DirFS(b.LoginFolder()), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		files[path] = string(Must(os.ReadFile(filepath.Join(b.LoginFolder(), path))))
		return nil
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		b.T.Fatal(err)
	}
	return files
}
