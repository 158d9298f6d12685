package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

const (
	// processesPerLogin is how many client processes share one login.
	processesPerLogin = 4
	// callsPerBurst is how many calls each process makes in a burst, which is one batch of requests
	// from all processes of a login. The last call goes to adminPath.
	callsPerBurst = 3
)

// clientProcess simulates one process of an MCP client. It has its own connections and its own copy
// of a login's tokens, and it never learns of the tokens that the login's other processes get. Each
// of its steps is recorded as an attempt in the cluster's attempt log.
type clientProcess struct {
	*login
	cluster      *loginCluster
	client       loginclient.Client
	accessToken  string
	refreshToken string
}

// newClientProcess returns the first process of a new login for user. It has not signed in yet.
func (c *loginCluster) newClientProcess(user string) *clientProcess {
	process := &clientProcess{
		login:   &login{user: user, startedAt: time.Now(), inAdminGroup: c.provider.isAdmin(user)},
		cluster: c,
		client:  *loginclient.New(c.issuer, c.issuer+"/mcp", c.newTransport()),
	}
	// Every client requests every scope, so that only the config and the consent page limit what it gets.
	process.client.Scope = strings.Join(allScopes, " ")
	return process
}

// newTransport returns a transport with its own connections, for one client process.
func (c *loginCluster) newTransport() *recordingTransport {
	return &recordingTransport{Transport: http.Transport{IdleConnTimeout: 5 * time.Second}, attempts: &c.attempts}
}

// fork returns another process of the same client and login. It starts with a copy of this process's
// tokens, and sends its requests to origin, which is the load balancer or one instance.
func (p *clientProcess) fork(origin string) *clientProcess {
	forked := *p
	forked.client = *loginclient.New(origin, p.client.Resource, p.cluster.newTransport())
	forked.client.ID = p.client.ID
	return &forked
}

// tryLogIn signs in and redeems the authorization code once, and reports whether both succeeded.
func (p *clientProcess) tryLogIn(ctx context.Context) bool {
	flow, signIn := p.signIn(ctx)
	return signIn.succeeded() && p.redeemCode(ctx, flow).succeeded()
}

// signIn registers the client, and takes a browser through consent and the provider's sign-in. If
// the attempt succeeded, flow has the authorization code.
func (p *clientProcess) signIn(ctx context.Context) (flow *loginclient.Flow, _ *attempt) {
	signIn := p.cluster.attempts.record(ctx, stepSignIn, p.login, func(ctx context.Context) stepResult {
		var err error
		flow, err = p.registerAndAuthorize(ctx)
		return signInResult(flow, err)
	})
	return flow, signIn
}

// signInResult converts the results of registerAndAuthorize to the result of a sign-in attempt. An
// authorization response (RFC 6749, section 4.1.2) is given the status 200 if it has a code, 503 if
// its error is temporarily_unavailable, and otherwise 303. If the browser stopped at a page, the
// result has that page's status, and 403 counts as denied.
func signInResult(flow *loginclient.Flow, err error) stepResult {
	page, stoppedAtPage := errors.AsType[*loginclient.Page](err)
	switch {
	case stoppedAtPage:
		return stepResult{status: page.Status, denied: page.Status == http.StatusForbidden, detail: page.URL.Path}
	case err != nil:
		return stepResult{detail: err.Error()}
	case flow.AuthorizationResponse.Has("code"):
		return stepResult{status: http.StatusOK}
	case flow.AuthorizationResponse.Get("error") == "temporarily_unavailable":
		return stepResult{status: http.StatusServiceUnavailable, detail: flow.AuthorizationResponse.Encode()}
	}
	return stepResult{status: http.StatusSeeOther, detail: flow.AuthorizationResponse.Encode()}
}

// registerAndAuthorize registers the client, and takes a browser from the authorization request to
// the redirect URI. It records in the login which scopes the consent page showed.
func (p *clientProcess) registerAndAuthorize(ctx context.Context) (*loginclient.Flow, error) {
	registration, err := p.client.Register(ctx, nil)
	if err != nil {
		return nil, err
	}
	if err := registration.Err(); err != nil {
		return nil, err
	}

	flow := p.client.NewFlow(nil)
	browser := loginclient.NewBrowser(p.user, p.client.HTTP.Transport)
	consentPage, err := browser.Get(ctx, flow.URL)
	if err != nil {
		return nil, err
	}
	consentText := consentPage.Text()
	for _, scope := range allScopes {
		if strings.Contains(consentText, scope) {
			p.consentedScopes = append(p.consentedScopes, scope)
		}
	}

	redirectURL, err := browser.Follow(ctx, consentPage, flow.RedirectURI)
	if err != nil {
		return nil, err
	}
	flow.AuthorizationResponse = redirectURL.Query()
	return flow, nil
}

// recordTokenRequest runs send, which calls the token or the revocation endpoint, as an attempt of
// the given step. If the response has tokens, they replace those of the process.
func (p *clientProcess) recordTokenRequest(
	ctx context.Context,
	s step,
	send func(context.Context) (*loginclient.Response, error),
) *attempt {
	return p.cluster.attempts.record(ctx, s, p.login, func(ctx context.Context) stepResult {
		resp, err := send(ctx)
		if err != nil {
			return stepResult{detail: err.Error()}
		}
		if resp.AccessToken == "" {
			return stepResult{status: resp.Status, denied: resp.Error == "invalid_grant", detail: resp.Description}
		}

		p.accessToken = resp.AccessToken
		p.refreshToken = resp.RefreshToken
		attemptFromContext(ctx).scopes = scopesOf(p.accessToken)
		return stepResult{status: resp.Status, detail: keyID(p.accessToken)}
	})
}

// redeemCode exchanges the flow's authorization code for tokens (RFC 6749, section 4.1.3).
func (p *clientProcess) redeemCode(ctx context.Context, flow *loginclient.Flow) *attempt {
	return p.recordTokenRequest(ctx, stepRedeemCode, func(ctx context.Context) (*loginclient.Response, error) {
		return p.client.RedeemCode(ctx, flow, nil)
	})
}

// refreshTokens exchanges the process's refresh token for new tokens (RFC 6749, section 6).
func (p *clientProcess) refreshTokens(ctx context.Context) *attempt {
	return p.recordTokenRequest(ctx, stepRefresh, func(ctx context.Context) (*loginclient.Response, error) {
		return p.client.Refresh(ctx, p.refreshToken, nil)
	})
}

// revoke revokes the process's refresh token (RFC 7009), which ends the whole login.
func (p *clientProcess) revoke(ctx context.Context) *attempt {
	return p.recordTokenRequest(ctx, stepRevoke, func(ctx context.Context) (*loginclient.Response, error) {
		return p.client.Revoke(ctx, p.refreshToken, nil)
	})
}

// call sends an MCP ping with the process's access token through the main mcp_auth block.
func (p *clientProcess) call(ctx context.Context) *attempt { return p.callAt(ctx, "/mcp") }

// callAt sends an MCP ping with the process's access token to path.
func (p *clientProcess) callAt(ctx context.Context, path string) *attempt {
	const ping = `{"jsonrpc":"2.0","id":1,"method":"ping"}`
	return p.cluster.attempts.record(ctx, stepCall, p.login, func(ctx context.Context) stepResult {
		attemptFromContext(ctx).toAdminBlock = path == adminPath
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, p.client.Issuer+path, strings.NewReader(ping))
		if err != nil {
			return stepResult{detail: err.Error()}
		}
		req.Header = http.Header{"Content-Type": {"application/json"}, "Authorization": {"Bearer " + p.accessToken}}

		resp, err := p.client.HTTP.Do(req)
		if err != nil {
			return stepResult{detail: err.Error()}
		}
		defer func() { _ = resp.Body.Close() }()
		body, _ := io.ReadAll(resp.Body) // Only the status decides the outcome.

		result := stepResult{status: resp.StatusCode, denied: resp.StatusCode == http.StatusUnauthorized}
		if resp.StatusCode != http.StatusOK {
			result.detail = string(body)
		}
		return result
	})
}

// processGroup is the client processes that share one login.
type processGroup []*clientProcess

// forkProcesses returns processesPerLogin forks of a process, which all use the load balancer.
func (c *loginCluster) forkProcesses(original *clientProcess) (group processGroup) {
	for range processesPerLogin {
		group = append(group, original.fork(c.issuer))
	}
	return group
}

// runConcurrently calls act for all processes at the same time, and returns their attempts in the
// order of the processes.
func (g processGroup) runConcurrently(act func(*clientProcess) []*attempt) []*attempt {
	attempts := make([][]*attempt, len(g))
	var running sync.WaitGroup
	for i, process := range g {
		running.Go(func() { attempts[i] = act(process) })
	}
	running.Wait()
	return slices.Concat(attempts...)
}

// sendBurst runs all processes at the same time. Each refreshes its tokens if withRefresh is true,
// and then makes callsPerBurst calls one after another, the last to adminPath. allWorked is true if
// every attempt succeeded, except that the admin block may refuse a user who is no admin.
// loginEnded is true if any attempt was denied.
func (g processGroup) sendBurst(ctx context.Context, withRefresh bool) (allWorked, loginEnded bool) {
	attempts := g.runConcurrently(func(process *clientProcess) (made []*attempt) {
		if withRefresh {
			made = append(made, process.refreshTokens(ctx))
		}
		for range callsPerBurst - 1 {
			made = append(made, process.call(ctx))
		}
		return append(made, process.callAt(ctx, adminPath))
	})

	anyFailed := slices.ContainsFunc(attempts, func(a *attempt) bool { return !a.succeeded() && !a.isNonAdminRefusal() })
	return !anyFailed, anyDenied(attempts)
}

// keyID returns the kid in an access token's header, or "" if there is none. It verifies nothing.
func keyID(accessToken string) string {
	parsed, _, err := jwt.NewParser().ParseUnverified(accessToken, jwt.MapClaims{})
	if err != nil {
		return ""
	}
	id, _ := parsed.Header["kid"].(string)
	return id
}

// unverifiedClaims returns an access token's claims without verifying the token. It ignores a parse
// error, because a malformed token is noticed anyway when its calls fail.
func unverifiedClaims(accessToken string) jwt.MapClaims {
	claims := jwt.MapClaims{}
	_, _, _ = jwt.NewParser().ParseUnverified(accessToken, claims)
	return claims
}

// scopesOf returns the scopes in an access token's scope claim.
func scopesOf(accessToken string) []string {
	scope, _ := unverifiedClaims(accessToken)["scope"].(string)
	return strings.Fields(scope)
}
