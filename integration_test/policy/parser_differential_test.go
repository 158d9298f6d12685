package policy

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// recordingServer is a real SDK server that notes each method and name that it is about to act on.
type recordingServer struct {
	http.Handler
	mu    sync.Mutex
	acted []string
}

func newRecordingServer() *recordingServer {
	w := new(recordingServer)
	server := mcp.NewServer(&mcp.Implementation{Name: "witness"}, nil)
	server.AddReceivingMiddleware(func(mcp.MethodHandler) mcp.MethodHandler {
		return func(_ context.Context, method string, r mcp.Request) (mcp.Result, error) {
			// The SDK's own structs hold what it decoded, and encode without ambiguity.
			var params callParams
			if err := json.Unmarshal([]byte(testbed.ToJSON(r.GetParams())), &params); err != nil {
				return nil, err
			}
			w.mu.Lock()
			defer w.mu.Unlock()
			w.acted = append(w.acted, params.describe(method)...)
			return nil, errors.New("noted")
		}
	})
	w.Handler = mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, &mcp.StreamableHTTPOptions{Stateless: true, JSONResponse: true})
	return w
}

func (w *recordingServer) take() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	acted := w.acted
	w.acted = nil
	return acted
}

// callParams is how a server that is built on encoding/json reads a call: in any case, and the last key wins.
type callParams struct {
	Name, URI     string
	Ref           struct{ Type, Name, URI string }
	Notifications struct{ ResourceSubscriptions []string }
}

func (p callParams) describe(method string) []string {
	var names []string
	switch method {
	case "tools/call", "prompts/get":
		names = []string{p.Name}
	case "resources/read", "resources/subscribe", "resources/unsubscribe":
		names = []string{p.URI}
	case "completion/complete":
		names = []string{p.Ref.URI}
		if p.Ref.Type == "ref/prompt" {
			names = []string{p.Ref.Name}
		}
	case "subscriptions/listen":
		names = p.Notifications.ResourceSubscriptions
	}
	acts := []string{method + "|"}
	for _, name := range names {
		acts = append(acts, method+"|"+name)
	}
	return acts
}

func readWithEncodingJSON(body []byte) (acts []string) {
	var batch []json.RawMessage
	if json.Unmarshal(body, &batch) != nil {
		batch = []json.RawMessage{body}
	}
	for _, one := range batch {
		var call struct {
			Method string
			Params callParams
		}
		// After a value of the wrong type it still fills in the rest, which a careless server would use.
		if _ = json.Unmarshal(one, &call); call.Method != "" {
			acts = append(acts, call.Params.describe(call.Method)...)
		}
	}
	return acts
}

// wantOnlyCheckedActions checks that nobody acts on anything in body but what the plugin read there.
func wantOnlyCheckedActions(t *testing.T, body []byte, sdkActs []string) {
	t.Helper()
	messages, err := message.Parse(body)
	if err != nil {
		t.Fatalf("%s reached the upstream: %v", body, err)
	}
	var judged []string
	for _, m := range messages {
		judged = append(judged, m.Method+"|")
		for _, target := range m.Targets {
			judged = append(judged, m.Method+"|"+target.Name)
		}
	}
	for reader, acts := range map[string][]string{"the SDK server": sdkActs, "encoding/json": readWithEncodingJSON(body)} {
		for _, act := range acts {
			if !slices.Contains(judged, act) {
				t.Fatalf("%s\n%s acts on %q, but the plugin judged %q", body, reader, act, judged)
			}
		}
	}
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

// randomBody returns a call of "safe" or "denied", now and then with keys that are repeated, escaped or misspelt.
func randomBody(random *rand.Rand) string {
	object := func(members ...func() (key, value string)) string {
		var parts []string
		for _, member := range members {
			for range pick(random, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2) {
				key, value := member()
				if random.IntN(12) == 0 {
					key = pick(random, strings.ToUpper(key), key+`\u0000`, strings.Replace(key, "s", "ſ", 1), strings.Replace(key, "a", `\u0061`, 1),
						strings.Replace(key, "i", "ı", 1), key+" ")
				}
				parts = append(parts, `"`+key+`"`+pick(random, ":", " :\n")+value)
			}
		}
		random.Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
		return "{" + strings.Join(parts, ",") + "}"
	}
	oneOf := func(key string, values ...string) func() (string, string) {
		return func() (string, string) { return key, pick(random, values...) }
	}
	name := oneOf("name", `"safe"`, `"safe"`, `"s\u0061fe"`, `"denied"`, `"d\u0065nied"`, `["denied"]`)
	uri := oneOf("uri", `"x://safe"`, `"x:\/\/safe"`, `"x://denied"`, `null`)
	call := func() string {
		return object(oneOf("jsonrpc", `"2.0"`), func() (string, string) { return "id", testbed.ToJSON(random.Int32()) },
			oneOf("method", `"tools/call"`, `"tools\/call"`, `"prompts/get"`, `"resources/read"`, `"resources/subscribe"`, `"completion/complete"`, `"ping"`),
			func() (string, string) {
				return "params", object(name, uri, func() (string, string) {
					return "ref", pick(random, object(oneOf("type", `"ref/prompt"`), name), object(oneOf("type", `"ref/resource"`), uri), object(oneOf("type", `"ref/prompt"`), name, uri))
				})
			})
	}
	return pick(random, "", "", "", " ", "\uFEFF") + pick(random, call(), call(), call(), "["+call()+","+call()+"]") + pick(random, "", "", "", "", "", "\n", call())
}

func TestServersActOnlyOnWhatThePluginChecked(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(strings.Replace(testbed.Site("", "policy {\ntool denied deny\nprompt denied deny\nresource x://denied deny\n}"),
		"$PROXY", "request_header X-Judged {http.mcp_auth.method}|{http.mcp_auth.name}\n$PROXY", 1))
	server := newRecordingServer()
	b.Upstream.SetHandler(server)
	token, random := b.Token(nil), rand.New(rand.NewPCG(4, 3))
	statuses, acted := map[int]int{}, 0
	for range 3000 {
		before, body := b.Upstream.RequestCount(), randomBody(random)
		got := b.Do(testbed.Request{Token: token, Body: body})
		if b.Upstream.RequestCount() == before {
			statuses[got.Status]++
			continue
		}
		arrived, acts := b.Upstream.LastRequest(), server.take()
		assert.Equal(t, "the upstream's body", arrived.Body, strings.TrimPrefix(body, "\uFEFF"))
		wantOnlyCheckedActions(t, []byte(arrived.Body), acts)
		assert.NotContains(t, "what was acted on", strings.Join(append(acts, readWithEncodingJSON([]byte(arrived.Body))...), " "), "denied")
		if len(acts) == 2 && !strings.HasPrefix(acts[0], "completion") && json.Unmarshal([]byte(arrived.Body), new([]any)) != nil {
			assert.Equal(t, "the running plugin's own word", arrived.Header.Get("X-Judged"), acts[1])
			acted++
		}
	}
	if acted < 100 || statuses[400] < 100 || statuses[403] < 100 || statuses[500]+statuses[0] > 0 {
		t.Errorf("the cases are lopsided: %d were acted on, and the refusals are %v", acted, statuses)
	}
}

func FuzzServersActOnlyOnWhatThePluginChecked(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 40 {
		f.Add([]byte(randomBody(random)))
	}
	f.Add([]byte(testbed.RPC("subscriptions/listen", `{"notifications":{"resourceSubscriptions":["x://a","x://b"]}}`)))
	server := newRecordingServer()
	f.Fuzz(func(t *testing.T, sent []byte) {
		post := func(body []byte) *http.Request {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second) // the SDK waits for ever on some batches
			t.Cleanup(cancel)
			r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", bytes.NewReader(body))
			r.Header = http.Header{"Content-Type": {"application/json"}, "Accept": {"application/json, text/event-stream"}}
			return r
		}
		body, err := message.Read(post(sent), 1<<20)
		if err != nil {
			return
		}
		if !json.Valid(message.ResponseID(body)) {
			t.Fatal("the id of a refusal is not JSON")
		}
		if _, err := message.Parse(body); err == nil {
			server.ServeHTTP(httptest.NewRecorder(), post(body))
			wantOnlyCheckedActions(t, body, server.take())
		}
	})
}
