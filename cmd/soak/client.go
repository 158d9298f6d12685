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
	markHeader     = "Soak-Mark"     // the request's place in the ledger
	instanceHeader = "Soak-Instance" // tells the upstream which instance sent it
	silentHeader   = "Soak-Silent"   // the instance from which the balancer got no answer
	wantHeader     = "Soak-Want"     // the status that the request must get, which only the control reads
	sessionHeader  = "Mcp-Session-Id"
)

// send makes one attempt, never a second, and enters it in the ledger. It returns the answer's session ID, if any.
func (c *cluster) send(ctx context.Context, address string, k *kind, r call) (session string, _ answer) {
	k.change(c, &r)
	mark := c.ledger.open(k, r.subject)
	session, got := c.post(ctx, address, mark, k.want, r)
	c.ledger.close(mark, got)
	return session, got
}

func (c *cluster) post(ctx context.Context, address string, mark, want int, r call) (session string, _ answer) {
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":%q,"params":{"name":%q}}`, mark, r.method, r.tool)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+address+"/mcp", strings.NewReader(body))
	if err != nil {
		return "", answer{detail: err.Error()}
	}
	req.GetBody = nil // or the transport might send it again
	maps.Copy(req.Header, r.header)
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(markHeader, strconv.Itoa(mark))
	req.Header.Set(wantHeader, strconv.Itoa(want))
	if r.token != "" {
		req.Header.Set("Authorization", "Bearer "+r.token)
	}
	if r.session != "" {
		req.Header.Set(sessionHeader, r.session)
	}
	resp, err := c.client.Do(req)
	if err != nil {
		return "", answer{detail: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return "", answer{detail: err.Error()}
	}
	got := answer{status: resp.StatusCode, silent: resp.Header.Get(silentHeader)}
	if got.status >= http.StatusInternalServerError {
		got.detail = string(text)
	}
	return resp.Header.Get(sessionHeader), got
}

func goodCall(subject, token string) call {
	return call{subject: subject, token: token, method: "tools/call", tool: "read_file"}
}

// actAsUser sends calls of random kinds through the balancer until stop is closed.
func (c *cluster) actAsUser(ctx context.Context, subject string, kinds []*kind, every time.Duration, stop <-chan struct{}) {
	usual := goodCall(subject, "")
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
			k = newSession
		}
		// Most new sessions are let go, so that the one in use lives through reloads and rotations.
		if session, _ := c.send(ctx, c.balancer.Address(), k, usual); k == newSession && (usual.session == "" || rand.IntN(1000) == 0) {
			usual.session = session
		}
	}
}
