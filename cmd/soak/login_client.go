package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

// clientProcess stands for one process of a client. It has its own connections and its own copy of a
// login's tokens, and never learns of those that its siblings get.
type clientProcess struct {
	*login
	cluster                   *loginCluster
	client                    loginclient.Client
	accessToken, refreshToken string
}

func (c *loginCluster) newClientProcess(user string) *clientProcess {
	h := &clientProcess{login: &login{user: user, startedAt: time.Now(), inAdminGroup: c.provider.isAdmin(user)}, cluster: c}
	h.client = *loginclient.New(c.issuer, c.issuer+"/mcp", c.newTransport())
	// Every client asks for every scope, so that only the config and the consent page keep one from it.
	h.client.Scope = strings.Join(allScopes, " ")
	return h
}

func (c *loginCluster) newTransport() *recordingTransport {
	return &recordingTransport{Transport: http.Transport{IdleConnTimeout: 5 * time.Second}, attempts: &c.attempts}
}

// fork returns another process, which starts with the same tokens and sends its requests to origin.
func (h *clientProcess) fork(origin string) *clientProcess {
	other := *h
	other.client = *loginclient.New(origin, h.client.Resource, h.cluster.newTransport())
	other.client.ID = h.client.ID
	return &other
}

// signIn registers, and takes a browser as far as the code.
func (h *clientProcess) signIn(ctx context.Context) (flow *loginclient.Flow, _ *attempt) {
	a := h.cluster.attempts.record(ctx, stepSignIn, h.login, func(ctx context.Context) (int, bool, string) {
		reply, err := h.client.Register(ctx, nil)
		if err == nil {
			err = reply.Err()
		}
		if err == nil {
			flow, err = h.authorize(ctx)
		}
		switch page, stopped := errors.AsType[*loginclient.Page](err); {
		case stopped:
			return page.Status, page.Status == http.StatusForbidden, page.URL.Path
		case err != nil:
			return 0, false, err.Error()
		case flow.Result.Has("code"):
			return http.StatusOK, false, ""
		case flow.Result.Get("error") == "temporarily_unavailable":
			return http.StatusServiceUnavailable, false, flow.Result.Encode()
		}
		return http.StatusSeeOther, false, flow.Result.Encode()
	})
	return flow, a
}

// authorize takes a browser to the redirect URI, and notes the scopes that the consent page showed.
func (h *clientProcess) authorize(ctx context.Context) (*loginclient.Flow, error) {
	flow := h.client.Begin(nil)
	browser := loginclient.NewBrowser(h.user, h.client.HTTP.Transport)
	consent, err := browser.Get(ctx, flow.URL)
	if err != nil {
		return nil, err
	}
	text := consent.Text()
	for _, scope := range allScopes {
		if strings.Contains(text, scope) {
			h.consentedScopes = append(h.consentedScopes, scope)
		}
	}
	back, err := browser.Follow(ctx, consent, flow.RedirectURI)
	if err != nil {
		return nil, err
	}
	flow.Result = back.Query()
	return flow, nil
}

// post records a request to the token or revocation endpoint, and keeps any tokens that come.
func (h *clientProcess) post(ctx context.Context, s step, send func(context.Context) (*loginclient.Reply, error)) *attempt {
	return h.cluster.attempts.record(ctx, s, h.login, func(ctx context.Context) (int, bool, string) {
		reply, err := send(ctx)
		if err != nil {
			return 0, false, err.Error()
		}
		if reply.AccessToken != "" {
			h.accessToken, h.refreshToken = reply.AccessToken, reply.RefreshToken
			attemptFromContext(ctx).scopes = scopesOf(h.accessToken)
			return reply.Status, false, keyID(h.accessToken)
		}
		return reply.Status, reply.Error == "invalid_grant", reply.Description
	})
}

func (h *clientProcess) redeemCode(ctx context.Context, flow *loginclient.Flow) *attempt {
	return h.post(ctx, stepRedeemCode, func(ctx context.Context) (*loginclient.Reply, error) { return h.client.Redeem(ctx, flow, nil) })
}

func (h *clientProcess) refreshTokens(ctx context.Context) *attempt {
	return h.post(ctx, stepRefresh, func(ctx context.Context) (*loginclient.Reply, error) {
		return h.client.Refresh(ctx, h.refreshToken, nil)
	})
}

func (h *clientProcess) revoke(ctx context.Context) *attempt {
	return h.post(ctx, stepRevoke, func(ctx context.Context) (*loginclient.Reply, error) {
		return h.client.Revoke(ctx, h.refreshToken, nil)
	})
}

func (h *clientProcess) call(ctx context.Context) *attempt { return h.callAt(ctx, "/mcp") }

func (h *clientProcess) callAt(ctx context.Context, path string) *attempt {
	return h.cluster.attempts.record(ctx, stepCall, h.login, func(ctx context.Context) (int, bool, string) {
		attemptFromContext(ctx).toAdminBlock = path == adminPath
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, h.client.Issuer+path, strings.NewReader(`{"jsonrpc":"2.0","id":1,"method":"ping"}`))
		if err != nil {
			return 0, false, err.Error()
		}
		req.Header = http.Header{"Content-Type": {"application/json"}, "Authorization": {"Bearer " + h.accessToken}}
		resp, err := h.client.HTTP.Do(req)
		if err != nil {
			return 0, false, err.Error()
		}
		defer func() { _ = resp.Body.Close() }()
		body, _ := io.ReadAll(resp.Body) // the status is the answer
		if resp.StatusCode == http.StatusOK {
			body = nil
		}
		return resp.StatusCode, resp.StatusCode == http.StatusUnauthorized, string(body)
	})
}
