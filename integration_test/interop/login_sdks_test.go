//go:build interop

package interop

import (
	"context"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// The app and the user at each real provider. The secret has characters that Basic authentication must escape.
const (
	providerClientID     = "mcp-login"
	providerClientSecret = "s3cret+with/odd~characters=and-enough-length"
	userEmail            = "alice@example.com"
)

func TestInteropLoginServesTheSDKs(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Provider.SetClaims(userEmail, mockidp.Claims{"email": userEmail})
	wantSDKLoginsSurvive(b, b.Provider.Block("")+"\nallow email *@example.com")
	assert.Equal(t, "the provider was asked again", b.Provider.Calls(mockidp.Refresh) > 1, true)
	assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.Reuses(), 0)
}

func TestInteropLoginWithOIDCProviderBehindIt(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	provider := startScript(t, "provider-login.ts", map[string]string{
		"clientId": providerClientID, "clientSecret": providerClientSecret, "redirect": b.Origin + "/oauth/callback"})
	refresh := wantSDKLoginsSurvive(b, oidcProviderBlock(sendCommand[string](provider, "url", nil), "")+"\nallow email *@example.com")

	counts := sendCommand[struct{ Refreshes, Refusals int }](provider, "counts", nil)
	assert.Equal(t, "the provider was asked again", counts.Refreshes > 1, true)
	assert.Equal(t, "requests that the provider refused", counts.Refusals, 0)

	sendCommand[any](provider, "disable", userEmail)
	assert.Equal(t, "a disabled user's refresh", refresh().Error, "invalid_grant")
}

// Dex keeps one refresh token for a user and an app, so each login kills the one before.
func TestInteropLoginWithDexBehindIt(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	address := "127.0.0.1:" + testbed.FreePort(t)
	stop := startDex(b.Bed, address)
	refresh := wantSDKLoginsSurvive(b, oidcProviderBlock("http://"+address+"/dex", "scopes groups")+"\nallow groups staff")

	stop()
	assert.Equal(t, "a refresh while Dex is down", refresh().Status, http.StatusServiceUnavailable)
	startDex(b.Bed, address)
	var verdict *loginclient.Reply
	testbed.Eventually(t, "a verdict", func() bool { verdict = refresh(); return verdict.Status != http.StatusServiceUnavailable })
	assert.Equal(t, "a refresh once Dex has forgotten the user", verdict.Error, "invalid_grant")
}

func oidcProviderBlock(issuer, options string) string {
	return fmt.Sprintf("provider oidc %s {\nclient_id %s\nclient_secret %s\n%s\n}", issuer, providerClientID, providerClientSecret, options)
}

// wantSDKLoginsSurvive logs one user in from each SDK, by registration and by a metadata document, and takes all
// six through a reload, a restart and their tokens' end. It returns the refresh of one more login of that user.
func wantSDKLoginsSurvive(b *testbed.LoginBed, loginOptions string) (refresh func() *loginclient.Reply) {
	t := b.T
	t.Helper()
	b.Upstream.SetHandler(sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: true}))
	document := serveClientDocument(b.Bed)
	// The Go client drops a token 10 seconds before its end. Each refresh asks the provider.
	config := testbed.LoginSite(loginOptions+"\naccess_token_lifetime 12s\nrecheck 1ms",
		"scopes mcp:use\nleeway 0s\nclaim_header X-Auth-Expires exp\nclaim_header X-Auth-Email email")
	// A reload closes idle connections, and no SDK sends a POST again that went out on one just then.
	config = strings.Replace(config, "{", "{\nheader Connection close", 1)
	b.Start(config)

	plain, tokens := b.ClientAndTokens(userEmail)
	refresh = func() *loginclient.Reply {
		reply := testbed.Must(plain.Refresh(t.Context(), tokens.RefreshToken, nil))
		if reply.Err() == nil {
			tokens = reply
		}
		return reply
	}

	var users []*sdkUser
	for sdk, version := range map[string]string{sdkGo: protocol2026, sdkTypeScript1: protocol2025, sdkTypeScript2: protocol2026} {
		for _, id := range []string{"", document} {
			user := &sdkUser{bed: b, name: fmt.Sprintf("%s with the document %q", sdk, id), document: id}
			user.client = connectClient(user, sdk, clientSettings{URL: b.Resource, Version: version, DocumentURL: id})
			users = append(users, user)
		}
	}
	// callAll returns when the last of the tokens in use ends.
	callAll := func(when string) (end time.Time) {
		for _, user := range users {
			if own := user.whoami(when, document); own.After(end) {
				end = own
			}
		}
		if err := refresh().Err(); err != nil {
			t.Fatalf("the first login's refresh %s: %v", when, err)
		}
		return end
	}

	callAll("at first")
	b.Reload(config)
	end := callAll("after a reload")
	old := tokens.AccessToken
	b.Restart(config)
	callAll("after a restart")
	testbed.Eventually(t, "the end of the tokens from before the restart", func() bool {
		return time.Now().After(end) && b.Do(testbed.Request{Token: old}).Status == http.StatusUnauthorized
	})
	callAll("after expiry")
	return refresh
}

// serveClientDocument serves a client ID metadata document under a certificate that the bed's Caddy will trust.
func serveClientDocument(b *testbed.Bed) (id string) {
	server := httptest.NewUnstartedServer(nil)
	id = "https://" + server.Listener.Addr().String() + "/client.json"
	server.Config.Handler = testbed.RespondJSON(testbed.ToJSON(map[string]any{
		"client_id": id, "client_name": "Interop", "redirect_uris": []string{clientRedirectURI},
		"grant_types": []string{"authorization_code", "refresh_token"}, "token_endpoint_auth_method": "none",
	}))
	server.StartTLS()
	b.T.Cleanup(server.Close)
	b.Env = append(b.Env, "SSL_CERT_FILE="+b.WriteFile("document-ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))))
	return id
}

// sdkUser is the user of one client, and counts how often that sends them to log in.
type sdkUser struct {
	bed            *testbed.LoginBed
	name, document string
	client         sdkClient
	logins         atomic.Int32
}

func (u *sdkUser) test() *testing.T { return u.bed.T }

func (u *sdkUser) authorize(ctx context.Context, address string) (url.Values, error) {
	u.logins.Add(1)
	back, err := u.bed.NewBrowser(userEmail).Visit(ctx, address, clientRedirectURI)
	if err != nil {
		return nil, err
	}
	return back.Query(), nil
}

var expiresHeaderPattern = regexp.MustCompile(`X-Auth-Expires: (\d+)`)

// whoami checks that a call works with no second login, and returns the end of the token that it used.
func (u *sdkUser) whoami(when, document string) time.Time {
	t, what := u.bed.T, u.name+", "+when
	t.Helper()
	before := time.Now()
	result := mustCallTool(t, u.client, "whoami")
	assert.Contains(t, what, result, "X-Auth-Email: "+userEmail, "X-Auth-Issuer: "+u.bed.Origin, "X-Auth-Scopes: mcp:use", "Authorization: absent")
	assert.Equal(t, what+": the document is its ID", strings.Contains(result, "X-Auth-Client-Id: "+document), u.document != "")
	assert.Equal(t, what+": logins", u.logins.Load(), 1)
	found := expiresHeaderPattern.FindStringSubmatch(result)
	if found == nil {
		t.Fatalf("%s: the result has no expiry: %s", what, result)
	}
	end := time.Unix(testbed.Must(strconv.ParseInt(found[1], 10, 64)), 0)
	assert.Equal(t, what+": its token had not ended", end.Before(before), false)
	return end
}
