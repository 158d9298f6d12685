package auth

import (
	"context"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// wantStreamEndsAt reads stream to its end, and checks that it ends cleanly, with no more data, and
// not before expiry.
func wantStreamEndsAt(t *testing.T, stream io.Reader, expiry time.Time) {
	t.Helper()
	const tolerance = 10 * time.Millisecond
	rest, err := io.ReadAll(stream)
	early := time.Until(expiry)
	if err != nil || len(rest) > 0 || early > tolerance {
		t.Errorf("the stream ended with %q and %v, %s before its credential expired", rest, err, early)
	}
}

func TestEventsArriveAsSentAndADisconnectReachesTheUpstream(t *testing.T) {
	t.Parallel()
	const event = "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/progress\"}\n\n"
	for _, tc := range []struct {
		name    string
		options string
		request testbed.Request
		// Each chunk must reach the client before the upstream sends the next.
		chunks []string
	}{
		{
			name:   "POST",
			chunks: []string{event, "data: half", " an event\n\n"},
		},
		{
			name:    "GET",
			request: testbed.Request{Method: "GET"},
			chunks:  []string{event, event},
		},
		{
			name:    "a call under a policy",
			options: "policy",
			request: testbed.Request{Body: testbed.ToolCall("x")},
			chunks:  []string{event, "data: {half", " an event\n\n"},
		},
		{
			name:    "GET under a policy",
			options: "policy",
			request: testbed.Request{Method: "GET"},
			chunks:  []string{": ping\n", event, "event: endpoint\ndata: /messages?id=1\n\n"},
		},
		{
			name:    "a list under a policy",
			options: "policy",
			request: testbed.Request{Body: testbed.RPC("tools/list", "{}")},
			chunks:  []string{"id: 1\ndata:\n\n", event},
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			b := testbed.StartProtected(t, tc.options)
			source := b.ServeEvents()
			ctx, disconnect := context.WithTimeout(t.Context(), testbed.Timeout)
			tc.request.Token = b.Token(nil)
			stream := b.OpenStream(ctx, t, tc.request)

			for _, chunk := range tc.chunks {
				source.WantRelayed(t, stream, chunk)
			}

			disconnect()
			source.WantDisconnected(t)
		})
	}
}

func TestListeningStreamsEndWhenTheirTokenExpires(t *testing.T) {
	t.Parallel()
	listen := testbed.RPC("subscriptions/listen", "{}")
	listenWithHeader := testbed.Request{Body: listen, Header: http.Header{"Mcp-Method": {"subscriptions/listen"}}}
	for _, tc := range []struct {
		name, options string
		request       testbed.Request
		endsAtExpiry  bool
	}{
		{"GET", "end_streams_at_expiry", testbed.Request{Method: "GET"}, true},
		{"GET under a policy", "end_streams_at_expiry\npolicy", testbed.Request{Method: "GET"}, true},
		{"listen by its header", "end_streams_at_expiry", listenWithHeader, true},
		{"listen by its body", "end_streams_at_expiry\npolicy", testbed.Request{Body: listen}, true},
		{"a tool call", "end_streams_at_expiry\npolicy", testbed.Request{Body: testbed.ToolCall("slow")}, false},
		{"by default", "", testbed.Request{Method: "GET"}, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			b := testbed.StartProtected(t, "leeway 0s\n"+tc.options)
			// This request waits for the issuer's keys, so that the short-lived token does not have to.
			b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
			source := b.ServeEvents()
			expiry := time.Now().Add(3 * time.Second)
			tc.request.Token = b.Token(object{"exp": float64(expiry.UnixMilli()) / 1000})

			stream := b.OpenStream(t.Context(), t, tc.request)
			source.WantRelayed(t, stream, "data: before\n\n")

			if !tc.endsAtExpiry {
				time.Sleep(time.Until(expiry) + 200*time.Millisecond)
				source.WantRelayed(t, stream, "data: after\n\n")
				return
			}
			wantStreamEndsAt(t, stream, expiry)
			source.WantDisconnected(t)
			b.Want(t, 401, tc.request)
		})
	}
}

func TestStreamWithAnAPIKeyEndsOnlyWhenTheKeyExpires(t *testing.T) {
	t.Parallel()

	// The stream of a key without an expiry stays open.
	lastingKey, lastingBlock := newAPIKey("lasting", "")
	b := testbed.StartProtected(t, lastingBlock+"end_streams_at_expiry\nleeway 0s")
	source := b.ServeEvents()
	stream := b.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Token: lastingKey})
	source.WantRelayed(t, stream, "data: before\n\n")
	time.Sleep(200 * time.Millisecond)
	source.WantRelayed(t, stream, "data: after\n\n")

	// The stream of a key with an expiry ends at that time, and leeway does not extend it.
	expiry := time.Now().Add(5 * time.Second)
	expiringKey, expiringBlock := newAPIKey("ending", "expires "+expiry.Format(time.RFC3339Nano))
	source = b.ServeEvents()
	b.Reload(testbed.ReasonSite("", expiringBlock+"end_streams_at_expiry\nleeway 1h"))
	stream = b.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Token: expiringKey})
	source.WantRelayed(t, stream, "data: before\n\n")
	wantStreamEndsAt(t, stream, expiry)

	testbed.Eventually(t, "the key's expiry", func() bool { return time.Now().After(expiry) })
	b.WantReason(t, 401, "api_key_expired", testbed.Request{Token: expiringKey})
}

func TestTokenThatExpiresBeforeTheUpstreamRespondsGets401(t *testing.T) {
	t.Parallel()
	neverRespond := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	for _, options := range []string{"", "policy"} {
		b := testbed.StartProtected(t, "end_streams_at_expiry\n"+options)
		b.Upstream.SetHandler(neverRespond)
		token := b.Token(object{"exp": time.Now().Add(3 * time.Second).Unix()})

		got := b.Do(testbed.Request{Method: "GET", Token: token})

		assert.Equal(t, "requests at the upstream", b.Upstream.RequestCount(), 1)
		assert.Equal(t, "status", got.Status, 401)
		assert.Contains(t, "the challenge", got.Challenge(), `error="invalid_token"`)
		assert.Contains(t, "the body", got.Body, `"error_description":"The access token has expired"`)
	}
}
