package integration

import (
	"context"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

const newProviderWarning = "a subject from the old provider may now be another person"

func TestARejectedConfigChangesNothingInStorage(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	good := b.site("", "allow anyone", "scopes mcp:use")
	login, stored := b.hold(t, "ada", nil), b.storedLogins()
	busy := must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = busy.Close() }()
	onBusyPort := "\nhttp://" + busy.Addr().String() + " {\nrespond ok\n}"

	for _, mistake := range []string{
		strings.Replace(good, b.idp.Issuer(), b.idp.Issuer()+"/mistyped", 1),
		b.site("subject_claim oid", "allow anyone", ""),
		b.site("", "allow sub nobody\nmax_age 1ms\naccess_token_lifetime 24h", ""),
	} {
		// Caddy starts its apps in any order, so mcp_login may or may not start before the port fails.
		for range 6 {
			if b.caddy.Load(b.config(mistake+onBusyPort)) == nil {
				t.Fatal("the config loaded")
			}
		}
	}
	equal(t, "storage is as it was", maps.Equal(b.storedLogins(), stored), true)
	b.restart(good)
	b.want(t, 200, login.ping())
	login.goesOn(t)
}

func TestARequestDuringARejectedReloadEndsNoLogin(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	busy := must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = busy.Close() }()
	// Caddy opens the first port, and answers on it, before it comes to the busy one.
	rejected := b.config(b.site("", "allow sub nobody", "scopes mcp:use") + "\nhttp://" + busy.Addr().String() + " {\nrespond ok\n}")

	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	logins := []*heldLogin{b.hold(t, "ada", nil), b.hold(t, "bob", nil)}
	for _, login := range logins {
		clients.Go(func() {
			for ctx.Err() == nil {
				// Caddy drops some connections in a reload, so those errors do not count.
				if reply, err := login.client.Refresh(t.Context(), login.RefreshToken, nil); err == nil && reply.Err() == nil {
					login.Reply = reply
				}
				if statusOfCall(ctx, b.resource, login.AccessToken) == http.StatusUnauthorized {
					t.Error("a call got 401")
					return
				}
			}
		})
	}
	for range 100 {
		equal(t, "the config is rejected", b.caddy.Load(rejected) != nil, true)
	}
	stop()
	clients.Wait()
	b.restart(b.site("", "allow anyone", "scopes mcp:use"))
	for _, login := range logins {
		login.goesOn(t)
	}
}

// statusOfCall returns 0 if the request fails.
func statusOfCall(ctx context.Context, address, accessToken string) int {
	req := must(http.NewRequestWithContext(ctx, http.MethodGet, address, nil))
	req.Header.Set("Authorization", "Bearer "+accessToken)
	resp, err := unpooled(nil).RoundTrip(req)
	if err != nil {
		return 0
	}
	_ = resp.Body.Close()
	return resp.StatusCode
}

func TestLoginsOfAnotherProviderWaitUntilTheConfigGoesBack(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	login, revoked := b.hold(t, "ada", nil), b.hold(t, "bob", nil)
	first := b.idp
	b.idp = must(mockidp.Start(mockidp.Config{RedirectURIs: first.RedirectURIs}, b.home))
	t.Cleanup(b.idp.Close)
	equal(t, "warnings before the change", len(b.logLines(newProviderWarning)), 0)

	second := b.site("", "allow anyone", "")
	b.reload(second)
	b.wantLog(`"level":"warn"`, newProviderWarning, first.Issuer())
	b.restart(second)
	b.wantLog(`"level":"warn"`, newProviderWarning, first.Issuer())

	namesake := b.holdWith(t, login.client, "ada", nil) // This user has the same subject there.
	b.want(t, 200, namesake.ping())
	b.want(t, 401, login.ping())
	login.hasEnded(t)
	equal(t, "the listed subjects", b.pagedSubjects(t, 10), "id-ada")
	equal(t, "the exit code", b.loginsCommand("--revoke", "bob@example.com").code, 0)

	b.reload(loginSite(first.Block("")+"\nallow anyone", ""))
	b.want(t, 200, login.ping())
	login.goesOn(t)
	namesake.hasEnded(t)
	revoked.hasEnded(t)
}

func TestAReloadReplacesNoSecretOrKeyringThatHasGoneMissing(t *testing.T) {
	t.Parallel()
	for name, option := range map[string]string{"a generated secret": "", "the config's secret": "secret a-secret-that-is-long-enough"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := withLogin(t, "allow anyone\n"+option)
			login := b.hold(t, "ada", nil)
			folders := []string{b.loginFolder(), filepath.Join(b.home, "caddy", "mcp_auth")}
			for _, folder := range folders {
				equal(t, "moving the folder", os.Rename(folder, folder+".away"), nil)
			}
			b.reload(b.site("", "allow anyone\nname Reloaded\n"+option, "scopes mcp:use"))
			b.wantLog(`"level":"error"`, "it was there before", "restart Caddy")
			wantOAuthError(t, login.try(t, nil), 503, "temporarily_unavailable")
			for _, folder := range folders {
				equal(t, "putting it back where nothing was made", os.Rename(folder+".away", folder), nil)
			}
			login.goesOn(t)
		})
	}
}

func TestAReloadToOtherStorageMakesItsOwnSecret(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	old := b.hold(t, "ada", nil)
	b.globals = "storage file_system " + t.TempDir()
	b.reload(b.site("", "allow anyone", ""))
	b.hold(t, "ada", nil).goesOn(t)

	// This is also what a client meets after storage was lost.
	b.want(t, 401, old.ping())
	contains(t, "the log", b.wantLog(`"reason":"unknown_key"`), "must persist")
	lacks(t, "the log", b.caddy.Log(), "jwks_url")
	wantOAuthError(t, old.try(t, nil), 401, "invalid_client")
	b.wantLog(`"reason":"unknown_client"`, "make storage persist")
}
