//go:build interop

package interop

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// buildDex builds Dex into the user's cache folder, unless it is there from this very go.mod.
var buildDex = sync.OnceValues(func() (string, error) {
	source := testbed.Must(filepath.Abs("dex"))
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256(testbed.Must(os.ReadFile(filepath.Join(source, "go.mod"))))
	binary := filepath.Join(cache, "caddy-mcp-auth", fmt.Sprintf("dex-%x", sum[:8]))
	if _, err := os.Stat(binary); err == nil {
		return binary, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Minute)
	defer cancel()
	partial := fmt.Sprint(binary, ".", os.Getpid())
	cmd := exec.CommandContext(ctx, "nice", "go", "build", "-o", partial, "github.com/dexidp/dex/cmd/dex")
	// Dex needs a newer Go than the plugin does, and C only for SQLite.
	cmd.Dir, cmd.Env, cmd.WaitDelay = source, append(os.Environ(), "GOTOOLCHAIN=auto", "CGO_ENABLED=0"), testbed.Timeout
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building Dex: %w\n%s", err, output)
	}
	return binary, os.Rename(partial, binary)
})

// startDex runs Dex at an address, with the app and the user of the login tests, until stop is called. It keeps nothing.
func startDex(b *testbed.Bed, address string) (stop func()) {
	t := b.T
	t.Helper()
	binary, err := buildDex()
	if err != nil {
		t.Fatal(err)
	}
	// The hash is that of "password".
	config := b.WriteFile("dex.yaml", fmt.Sprintf(`
issuer: http://%[1]s/dex
web: {http: "%[1]s"}
storage: {type: memory}
oauth2: {skipApprovalScreen: true, pkce: {enforce: true}}
staticClients:
- {id: %q, secret: %q, name: MCP, redirectURIs: [%q]}
enablePasswordDB: true
staticPasswords:
- email: %q
  hash: "$2a$10$2b2cU8CPhOTaGrs1HRQuAueS7JTT5ZHsHSzYiFPm1leZck7Mc8T4W"
  emailVerified: true
  username: alice
  preferredUsername: alice
  userID: "1"
  groups: [staff]
`, address, providerClientID, providerClientSecret, b.Origin+"/oauth/callback", userEmail))

	ctx, cancel := context.WithCancel(t.Context())
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, binary, "serve", config)
	// Without sessions, its memory store hangs on a refresh for a user who has a password.
	cmd.Env = []string{"DEX_SESSIONS_ENABLED=true"}
	startInBackground(t, "Dex", cmd)
	status := func() int {
		req := testbed.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address+"/dex/keys", nil))
		req.Close = true
		return testbed.Send(testbed.PlainClient, req).Status
	}
	testbed.Eventually(t, "Dex", func() bool { return status() == http.StatusOK })
	return func() {
		cancel()
		testbed.Eventually(t, "the end of Dex", func() bool { return status() == 0 })
	}
}
