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
	// requestIDHeader carries the request's ID, which is its index in the request log.
	requestIDHeader = "Soak-Request-Id"
	// instanceHeader tells the upstream which instance forwarded the request.
	instanceHeader = "Soak-Instance"
	// failedInstanceHeader is set by the load balancer when an instance gave it no response. Its
	// value is that instance's address.
	failedInstanceHeader = "Soak-Failed-Instance"
	// wantStatusHeader carries the status that the request must get. Only the cluster without the
	// plugin reads it.
	wantStatusHeader = "Soak-Want-Status"
	sessionHeader    = "Mcp-Session-Id"
)

// send turns a valid call into a request of the given kind, sends it to address exactly once, and
// records it in the request log. It returns the response's session ID, if any, and the response.
func (c *cluster) send(ctx context.Context, address string, kind *requestKind, call mcpCall) (session string, _ response) {
	kind.modify(c, &call)
	requestID := c.requests.begin(kind, call.subject)
	session, got := c.post(ctx, address, requestID, kind.wantStatus, call)
	c.requests.finish(requestID, got)
	return session, got
}

// post makes the HTTP request for send. If no complete response comes, the result has status 0 and
// the error as its detail.
func (c *cluster) post(ctx context.Context, address string, requestID, wantStatus int, call mcpCall) (session string, _ response) {
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":%q,"params":{"name":%q}}`, requestID, call.method, call.tool)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+address+"/mcp", strings.NewReader(body))
	if err != nil {
		return "", response{detail: err.Error()}
	}
	req.GetBody = nil // Without GetBody, the transport can't retry the request.
	maps.Copy(req.Header, call.header)
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(requestIDHeader, strconv.Itoa(requestID))
	req.Header.Set(wantStatusHeader, strconv.Itoa(wantStatus))
	if call.token != "" {
		req.Header.Set("Authorization", "Bearer "+call.token)
	}
	if call.session != "" {
		req.Header.Set(sessionHeader, call.session)
	}

	resp, err := c.client.Do(req)
	if err != nil {
		return "", response{detail: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	responseBody, err := io.ReadAll(resp.Body)
	if err != nil {
		return "", response{detail: err.Error()}
	}

	got := response{status: resp.StatusCode, failedInstance: resp.Header.Get(failedInstanceHeader)}
	if got.status >= http.StatusInternalServerError {
		got.detail = string(responseBody)
	}
	return resp.Header.Get(sessionHeader), got
}

// validCall returns a tool call that the policy allows. It has no token or session yet.
func validCall(subject string) mcpCall {
	return mcpCall{subject: subject, method: "tools/call", tool: "read_file"}
}

// runUser acts as one user until stop is closed. At most once in each interval, it sends a request
// of a kind picked at random from kinds through the load balancer. It gets a new access token
// whenever the signing key changes, and begins a session whenever it has none.
func (c *cluster) runUser(ctx context.Context, subject string, kinds []*requestKind, interval time.Duration, stop <-chan struct{}) {
	call := validCall(subject)
	var signedBy *loadtest.Key
	ticks := time.Tick(interval)
	for {
		select {
		case <-stop:
			return
		case <-ticks:
		}

		if key := c.keys.Load().current; key != signedBy {
			call.token = key.Sign(c.issuer.NewClaims(subject))
			signedBy = key
		}
		kind := kinds[rand.IntN(len(kinds))]
		if call.session == "" {
			kind = newSessionKind
		}

		session, _ := c.send(ctx, c.balancer.Address(), kind, call)
		// Most new sessions are discarded, so that the session in use lives through reloads and
		// key rotations.
		if kind == newSessionKind && (call.session == "" || rand.IntN(1000) == 0) {
			call.session = session
		}
	}
}
