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

// buildDex builds the Dex that dex/go.mod pins, and returns the binary's path. The build takes
// minutes, so the binary is kept in the user's cache folder under the hash of that go.mod.
var buildDex = sync.OnceValues(func() (string, error) {
	moduleDir := testbed.Must(filepath.Abs("dex"))
	cacheDir, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	goMod := testbed.Must(os.ReadFile(filepath.Join(moduleDir, "go.mod")))
	sum := sha256.Sum256(goMod)
	binary := filepath.Join(cacheDir, "caddy-mcp-auth", fmt.Sprintf("dex-%x", sum[:8]))
	if _, err := os.Stat(binary); err == nil {
		return binary, nil
	}

	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Minute)
	defer cancel()
	tempBinary := fmt.Sprint(binary, ".", os.Getpid())
	cmd := exec.CommandContext(ctx, "nice", "go", "build", "-o", tempBinary, "github.com/dexidp/dex/cmd/dex")
	cmd.Dir = moduleDir
	// Dex needs a newer Go than the plugin does, and needs cgo only for SQLite.
	cmd.Env = append(os.Environ(), "GOTOOLCHAIN=auto", "CGO_ENABLED=0")
	cmd.WaitDelay = testbed.Timeout
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building Dex: %w\n%s", err, output)
	}
	return binary, os.Rename(tempBinary, binary)
})

// dexConfig is a format for Dex's address, the client's ID, secret and redirect URI, and the user's
// email address. The user's password is "password".
const dexConfig = `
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
`

// startDex runs Dex at address until stop is called or the test ends. Dex has a client for the bed's
// mcp_login, and the user userEmail. Its storage is in memory, so a new Dex knows no earlier token.
func startDex(b *testbed.Bed, address string) (stop func()) {
	t := b.T
	t.Helper()
	binary, err := buildDex()
	if err != nil {
		t.Fatal(err)
	}
	config := fmt.Sprintf(dexConfig, address, providerClientID, providerClientSecret, b.Origin+"/oauth/callback", userEmail)
	configFile := b.WriteFile("dex.yaml", config)

	ctx, cancel := context.WithCancel(t.Context())
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, binary, "serve", configFile)
	// Without sessions, Dex's memory store hangs on a refresh for a user who has a password.
	cmd.Env = []string{"DEX_SESSIONS_ENABLED=true"}
	startInBackground(t, "Dex", cmd)

	// The status is 0 while nothing listens at the address.
	keysStatus := func() int {
		request := testbed.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address+"/dex/keys", nil))
		request.Close = true
		return testbed.Send(testbed.PlainClient, request).Status
	}
	testbed.Eventually(t, "Dex to start", func() bool { return keysStatus() == http.StatusOK })
	return func() {
		cancel()
		testbed.Eventually(t, "Dex to stop", func() bool { return keysStatus() == 0 })
	}
}
