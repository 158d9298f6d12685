package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	requestIDHeader      = "Soak-Mark"     // the request's place in the ledger
	instanceHeader       = "Soak-Instance" // tells the upstream which instance sent it
	failedInstanceHeader = "Soak-Silent"   // the instance from which the balancer got no answer
	wantStatusHeader     = "Soak-Want"     // the status that the request must get, which only the control reads
	sessionHeader        = "Mcp-Session-Id"
)

// send makes one attempt, never a second, and enters it in the ledger. It returns the answer's session ID, if any.
func (c *cluster) send(ctx context.Context, address string, k *requestKind, r mcpCall) (session string, _ response) {
	k.modify(c, &r)
	requestID := c.requests.begin(k, r.subject)
	session, got := c.post(ctx, address, requestID, k.wantStatus, r)
	c.requests.finish(requestID, got)
	return session, got
}

func (c *cluster) post(ctx context.Context, address string, requestID, want int, r mcpCall) (session string, _ response) {
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":%q,"params":{"name":%q}}`, requestID, r.method, r.tool)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+address+"/mcp", strings.NewReader(body))
	if err != nil {
		return "", response{detail: err.Error()}
	}
	req.GetBody = nil // or the transport might send it again
	maps.Copy(req.Header, r.header)
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(requestIDHeader, strconv.Itoa(requestID))
	req.Header.Set(wantStatusHeader, strconv.Itoa(want))
	if r.token != "" {
		req.Header.Set("Authorization", "Bearer "+r.token)
	}
	if r.session != "" {
		req.Header.Set(sessionHeader, r.session)
	}
	resp, err := c.client.Do(req)
	if err != nil {
		return "", response{detail: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return "", response{detail: err.Error()}
	}
	got := response{status: resp.StatusCode, failedInstance: resp.Header.Get(failedInstanceHeader)}
	if got.status >= http.StatusInternalServerError {
		got.detail = string(text)
	}
	return resp.Header.Get(sessionHeader), got
}

func validCall(subject, token string) mcpCall {
	return mcpCall{subject: subject, token: token, method: "tools/call", tool: "read_file"}
}

// runUser sends calls of random kinds through the balancer until stop is closed.
func (c *cluster) runUser(ctx context.Context, subject string, kinds []*requestKind, every time.Duration, stop <-chan struct{}) {
	usual := validCall(subject, "")
	var signedBy *loadtest.Key
	// The pace bounds the number of requests.
	for pace := time.Tick(every); ; {
		select {
		case <-stop:
			return
		case <-pace:
		}
		if key := c.keys.Load().current; key != signedBy {
			usual.token, signedBy = key.Sign(c.issuer.Claims(subject)), key
		}
		k := kinds[rand.IntN(len(kinds))]
		if usual.session == "" {
			k = newSessionKind
		}
		// Most new sessions are let go, so that the one in use lives through reloads and rotations.
		if session, _ := c.send(ctx, c.balancer.Address(), k, usual); k == newSessionKind && (usual.session == "" || rand.IntN(1000) == 0) {
			usual.session = session
		}
	}
}
