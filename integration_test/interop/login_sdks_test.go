//go:build interop

package interop

import (
	"context"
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
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// These are mcp_login's client and the user at each real identity provider. The secret has
// characters that Basic authentication must escape.
const (
	providerClientID     = "mcp-login"
	providerClientSecret = "s3cret+with/odd~characters=and-enough-length"
	userEmail            = "alice@example.com"
)

func TestInteropSDKsStayLoggedInWithAMockProviderBehindLogin(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Provider.SetClaims(userEmail, mockidp.Claims{"email": userEmail})

	wantSDKLoginsSurvive(b, b.Provider.ProviderBlock("")+"\nallow email *@example.com")

	assert.Equal(t, "the user was rechecked", b.Provider.Calls(mockidp.Refresh) > 1, true)
	assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.RefreshTokenReuses(), 0)
}

func TestInteropSDKsStayLoggedInWithOIDCProviderBehindLogin(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	provider := startScript(t, "provider-login.ts", map[string]string{
		"clientId":     providerClientID,
		"clientSecret": providerClientSecret,
		"redirect":     b.Origin + "/oauth/callback",
	})
	providerURL := sendCommand[string](provider, "url", nil)

	login := wantSDKLoginsSurvive(b, oidcProviderBlock(providerURL, "")+"\nallow email *@example.com")

	counts := sendCommand[struct{ Refreshes, Refusals int }](provider, "counts", nil)
	assert.Equal(t, "the user was rechecked", counts.Refreshes > 1, true)
	assert.Equal(t, "requests that the provider refused", counts.Refusals, 0)

	sendCommand[any](provider, "disable", userEmail)
	response := login.Refresh(t, nil)
	assert.Equal(t, "a disabled user's refresh", response.Error, "invalid_grant")
}

// Dex keeps only one refresh token for a user and a client, so each sign-in revokes the one before.
func TestInteropSDKsStayLoggedInWithDexBehindLogin(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	dexAddress := "127.0.0.1:" + testbed.FreePort(t)
	stopDex := startDex(b.Bed, dexAddress)
	providerBlock := oidcProviderBlock("http://"+dexAddress+"/dex", "scopes groups")

	login := wantSDKLoginsSurvive(b, providerBlock+"\nallow groups staff")

	stopDex()
	response := login.Refresh(t, nil)
	assert.Equal(t, "a refresh while Dex is down", response.Status, http.StatusServiceUnavailable)

	startDex(b.Bed, dexAddress)
	testbed.Eventually(t, "mcp_login to reach Dex again", func() bool {
		response = login.Refresh(t, nil)
		return response.Status != http.StatusServiceUnavailable
	})
	assert.Equal(t, "a refresh once Dex has forgotten the user", response.Error, "invalid_grant")
}

// oidcProviderBlock returns mcp_login's provider block for a real identity provider, with options
// added to the client's credentials.
func oidcProviderBlock(issuer, options string) string {
	return `provider oidc ` + issuer + ` {
		client_id ` + providerClientID + `
		client_secret ` + providerClientSecret + `
		` + options + `
	}`
}

// wantSDKLoginsSurvive starts Caddy with loginOptions, and logs one user in twice from each SDK: once
// by registration, and once by a client ID metadata document. It checks that all six clients keep
// working, with no second login, after a reload, a restart and the expiry of their tokens. It
// returns a seventh login of the same user, made before the others, for the caller to refresh.
func wantSDKLoginsSurvive(b *testbed.LoginBed, loginOptions string) *testbed.Login {
	t := b.T
	t.Helper()
	b.Upstream.SetHandler(sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: true}))
	documentURL := serveClientDocument(b.Bed)
	// The Go client drops a token 10 seconds before it expires. Every refresh rechecks the user.
	loginOptions += `
		access_token_lifetime 12s
		recheck 1ms`
	config := testbed.LoginSite(loginOptions, `scopes mcp:use
		leeway 0s
		claim_header X-Auth-Expires exp
		claim_header X-Auth-Email email`)
	// A reload closes idle connections, and no SDK retries a POST that it sent on one just then.
	config = strings.Replace(config, "{", "{\nheader Connection close", 1)
	b.Start(config)

	firstClient, tokens := b.ClientAndTokens(userEmail)
	firstLogin := &testbed.Login{Client: firstClient, Response: tokens}

	var users []*sdkUser
	for sdk, version := range map[string]string{sdkGo: protocol2026, sdkTypeScript1: protocol2025, sdkTypeScript2: protocol2026} {
		for _, ownDocumentURL := range []string{"", documentURL} {
			user := &sdkUser{
				bed:          b,
				name:         fmt.Sprintf("%s with the document %q", sdk, ownDocumentURL),
				usesDocument: ownDocumentURL != "",
			}
			user.client = connectClient(user, sdk, clientSettings{URL: b.Resource, Version: version, DocumentURL: ownDocumentURL})
			users = append(users, user)
		}
	}

	// wantAllWork returns the time at which the last of the SDKs' current access tokens expires.
	wantAllWork := func(stage string) (lastExpiry time.Time) {
		for _, user := range users {
			if expiry := user.wantStillLoggedIn(stage, documentURL); expiry.After(lastExpiry) {
				lastExpiry = expiry
			}
		}
		if err := firstLogin.Refresh(t, nil).Err(); err != nil {
			t.Fatalf("the first login's refresh %s: %v", stage, err)
		}
		return lastExpiry
	}
	wantAllWork("at first")

	b.Reload(config)
	lastExpiry := wantAllWork("after a reload")
	tokenBeforeRestart := firstLogin.AccessToken

	b.Restart(config)
	wantAllWork("after a restart")

	testbed.Eventually(t, "the tokens from before the restart to expire", func() bool {
		return time.Now().After(lastExpiry) && b.Do(testbed.Request{Token: tokenBeforeRestart}).Status == http.StatusUnauthorized
	})
	wantAllWork("after expiry")
	return firstLogin
}

// serveClientDocument serves a client ID metadata document over TLS, and returns its URL, which is
// also the client's ID. Call it before the bed is started, so that Caddy trusts the certificate.
func serveClientDocument(b *testbed.Bed) string {
	server := httptest.NewUnstartedServer(nil)
	documentURL := "https://" + server.Listener.Addr().String() + "/client.json"
	server.Config.Handler = testbed.RespondJSON(testbed.ToJSON(map[string]any{
		"client_id":                  documentURL,
		"client_name":                "Interop",
		"redirect_uris":              []string{clientRedirectURI},
		"grant_types":                []string{"authorization_code", "refresh_token"},
		"token_endpoint_auth_method": "none",
	}))
	server.StartTLS()
	b.T.Cleanup(server.Close)

	caFile := b.WriteFile("document-ca.pem", testbed.EncodePEM("CERTIFICATE", server.Certificate().Raw))
	b.Env = append(b.Env, "SSL_CERT_FILE="+caFile)
	return documentURL
}

// sdkUser is the browserUser of one SDK's client at mcp_login. It counts how often the client sends
// the user to log in.
type sdkUser struct {
	bed    *testbed.LoginBed
	name   string
	client sdkClient
	logins atomic.Int32

	// usesDocument is true if the client has a client ID metadata document, and false if it registers.
	usesDocument bool
}

func (u *sdkUser) test() *testing.T { return u.bed.T }

// authorize consents at mcp_login in a new browser, and signs in at the identity provider. It
// returns the query of the redirect to the client.
func (u *sdkUser) authorize(ctx context.Context, authorizationURL string) (url.Values, error) {
	u.logins.Add(1)
	callback, err := u.bed.NewBrowser(userEmail).Visit(ctx, authorizationURL, clientRedirectURI)
	if err != nil {
		return nil, err
	}
	return callback.Query(), nil
}

var expiresHeaderPattern = regexp.MustCompile(`X-Auth-Expires: (\d+)`)

// wantStillLoggedIn checks that the client can call a tool with no second login, and that its client
// ID is documentURL only if it uses that document. It returns the expiry of the access token that
// the client used. stage labels any failure.
func (u *sdkUser) wantStillLoggedIn(stage, documentURL string) time.Time {
	t := u.bed.T
	t.Helper()
	label := u.name + ", " + stage

	calledAt := time.Now()
	result := mustCallTool(t, u.client, "whoami")

	assert.Contains(t, label, result,
		"X-Auth-Email: "+userEmail, "X-Auth-Issuer: "+u.bed.Origin, "X-Auth-Scopes: mcp:use", "Authorization: absent")
	clientIDIsDocument := strings.Contains(result, "X-Auth-Client-Id: "+documentURL)
	assert.Equal(t, label+": the document is its ID", clientIDIsDocument, u.usesDocument)
	assert.Equal(t, label+": logins", u.logins.Load(), 1)

	match := expiresHeaderPattern.FindStringSubmatch(result)
	if match == nil {
		t.Fatalf("%s: the result has no expiry: %s", label, result)
	}
	expiry := time.Unix(testbed.Must(strconv.ParseInt(match[1], 10, 64)), 0)
	assert.Equal(t, label+": its token had expired", expiry.Before(calledAt), false)
	return expiry
}
