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

// A policy can be bypassed if a server finds a method or a name in a body that the plugin did not.
// These tests compare the plugin's parser with two others: the Go SDK's server, and encoding/json.
// What a parser finds is written as actions: "method|" for each message, and "method|name" for each
// tool, prompt or resource that the message names.

func TestServersActOnlyOnWhatThePluginChecked(t *testing.T) {
	t.Parallel()
	site := testbed.Site("", `policy {
		tool denied deny
		prompt denied deny
		resource x://denied deny
	}`)
	b := testbed.New(t).Start(beforeProxy(site, "request_header X-Checked {http.mcp_auth.method}|{http.mcp_auth.name}"))
	server := newRecordingServer()
	b.Upstream.SetHandler(server)
	token := b.Token(nil)
	random := rand.New(rand.NewPCG(4, 3))

	refusalsByStatus := map[int]int{}
	singleCalls := 0
	for range 3000 {
		body := randomBody(random)
		countBefore := b.Upstream.RequestCount()

		got := b.Do(testbed.Request{Token: token, Body: body})

		if b.Upstream.RequestCount() == countBefore {
			refusalsByStatus[got.Status]++
			continue
		}
		forwarded := b.Upstream.LastRequest()
		forwardedBody := []byte(forwarded.Body)
		sdkActions := server.takeActions()
		allActions := slices.Concat(sdkActions, actionsByEncodingJSON(forwardedBody))
		assert.Equal(t, "the upstream's body", forwarded.Body, strings.TrimPrefix(body, byteOrderMark))
		wantOnlyCheckedActions(t, forwardedBody, sdkActions)
		assert.NotContains(t, "what was acted on", strings.Join(allActions, " "), "denied")

		// The checks above parse the body again in this process. For a single call with one name,
		// the placeholders show what the plugin in Caddy read.
		isBatch := json.Unmarshal(forwardedBody, new([]any)) == nil
		if len(sdkActions) == 2 && !strings.HasPrefix(sdkActions[0], "completion") && !isBatch {
			assert.Equal(t, "what the running plugin checked", forwarded.Header.Get("X-Checked"), sdkActions[1])
			singleCalls++
		}
	}

	coversEveryOutcome := singleCalls >= 100 && refusalsByStatus[400] >= 100 && refusalsByStatus[403] >= 100
	hasFailures := refusalsByStatus[500] > 0 || refusalsByStatus[0] > 0
	if !coversEveryOutcome || hasFailures {
		t.Errorf("the cases are lopsided: %d were acted on, and the refusals are %v", singleCalls, refusalsByStatus)
	}
}

func FuzzServersActOnlyOnWhatThePluginChecked(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 40 {
		f.Add([]byte(randomBody(random)))
	}
	f.Add([]byte(listen(`{"resourceSubscriptions":["x://a","x://b"]}`)))
	server := newRecordingServer()

	f.Fuzz(func(t *testing.T, sent []byte) {
		newPost := func(body []byte) *http.Request {
			// The SDK waits for ever on some batches.
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			t.Cleanup(cancel)
			r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", bytes.NewReader(body))
			r.Header = headers("Content-Type", "application/json", "Accept", "application/json, text/event-stream")
			return r
		}

		// A body that the plugin can't read or parse is refused, and never reaches a server.
		body, err := message.Read(newPost(sent), 1<<20)
		if err != nil {
			return
		}
		if !json.Valid(message.ResponseID(body)) {
			t.Fatal("the id of a refusal is not JSON")
		}
		if _, err := message.Parse(body); err != nil {
			return
		}

		server.ServeHTTP(httptest.NewRecorder(), newPost(body))
		wantOnlyCheckedActions(t, body, server.takeActions())
	})
}

// wantOnlyCheckedActions stops the test unless the plugin's parser accepts body, and finds in it all
// of sdkActions and every action that encoding/json finds.
func wantOnlyCheckedActions(t *testing.T, body []byte, sdkActions []string) {
	t.Helper()
	messages, err := message.Parse(body)
	if err != nil {
		t.Fatalf("%s reached the upstream: %v", body, err)
	}
	var checked []string
	for _, m := range messages {
		checked = append(checked, m.Method+"|")
		for _, target := range m.Targets {
			checked = append(checked, m.Method+"|"+target.Name)
		}
	}

	actionsByParser := map[string][]string{
		"the SDK server": sdkActions,
		"encoding/json":  actionsByEncodingJSON(body),
	}
	for parser, actions := range actionsByParser {
		for _, action := range actions {
			if !slices.Contains(checked, action) {
				t.Fatalf("%s\n%s acts on %q, but the plugin checked %q", body, parser, action, checked)
			}
		}
	}
}

// recordingServer is a real SDK server that records each action that it would take, and responds
// with an error instead of taking it.
type recordingServer struct {
	http.Handler

	mu      sync.Mutex
	actions []string
}

// newRecordingServer returns a stateless server, so that a call needs no initialize before it.
func newRecordingServer() *recordingServer {
	s := new(recordingServer)
	server := mcp.NewServer(&mcp.Implementation{Name: "recorder"}, nil)
	server.AddReceivingMiddleware(func(mcp.MethodHandler) mcp.MethodHandler { return s.record })
	s.Handler = mcp.NewStreamableHTTPHandler(
		func(*http.Request) *mcp.Server { return server },
		&mcp.StreamableHTTPOptions{Stateless: true, JSONResponse: true},
	)
	return s
}

// record handles every method. It saves the actions of a request that the SDK has decoded.
func (s *recordingServer) record(_ context.Context, method string, r mcp.Request) (mcp.Result, error) {
	// The SDK's own structs contain what it decoded, and encode without ambiguity.
	var params callParams
	if err := json.Unmarshal([]byte(testbed.ToJSON(r.GetParams())), &params); err != nil {
		return nil, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.actions = append(s.actions, params.actions(method)...)
	return nil, errors.New("recorded")
}

// takeActions returns the actions that were recorded since the previous call.
func (s *recordingServer) takeActions() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	actions := s.actions
	s.actions = nil
	return actions
}

// callParams is a message's params as a server that uses encoding/json decodes them: keys match in
// any case, and the last of two equal keys wins.
type callParams struct {
	Name          string
	URI           string
	Ref           struct{ Type, Name, URI string }
	Notifications struct{ ResourceSubscriptions []string }
}

// actions returns the actions of a message with this method and these params.
func (p callParams) actions(method string) []string {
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

	actions := []string{method + "|"}
	for _, name := range names {
		actions = append(actions, method+"|"+name)
	}
	return actions
}

// actionsByEncodingJSON returns the actions that a careless server would take on a message or a
// batch, if it decoded body with encoding/json and ignored errors.
func actionsByEncodingJSON(body []byte) []string {
	var messages []json.RawMessage
	if json.Unmarshal(body, &messages) != nil {
		messages = []json.RawMessage{body}
	}

	var actions []string
	for _, raw := range messages {
		var call struct {
			Method string
			Params callParams
		}
		// After a value of the wrong type, Unmarshal still fills in the other fields.
		_ = json.Unmarshal(raw, &call)
		if call.Method != "" {
			actions = append(actions, call.Params.actions(call.Method)...)
		}
	}
	return actions
}

// randomBody returns a call or a batch that names "safe" or "denied". Some bodies have keys that are
// repeated, escaped or misspelled, and some have text before or after the JSON.
func randomBody(random *rand.Rand) string {
	call := func() string { return randomCall(random) }
	prefix := pick(random, "", "", "", " ", byteOrderMark)
	content := pick(random, call(), call(), call(), batch(call(), call()))
	suffix := pick(random, "", "", "", "", "", "\n", call())
	return prefix + content + suffix
}

// memberGenerator returns the key of a JSON object's member, and a random value for it as raw JSON.
type memberGenerator func() (key, value string)

// randomCall returns one JSON-RPC request with a random method. Its params have a name, a URI and a
// ref, whichever of them the method uses.
func randomCall(random *rand.Rand) string {
	oneOf := func(key string, values ...string) memberGenerator {
		return func() (string, string) { return key, pick(random, values...) }
	}
	name := oneOf("name", `"safe"`, `"safe"`, `"s\u0061fe"`, `"denied"`, `"d\u0065nied"`, `["denied"]`)
	uri := oneOf("uri", `"x://safe"`, `"x:\/\/safe"`, `"x://denied"`, `null`)
	ref := func() (string, string) {
		toPrompt := randomObject(random, oneOf("type", `"ref/prompt"`), name)
		toResource := randomObject(random, oneOf("type", `"ref/resource"`), uri)
		toBoth := randomObject(random, oneOf("type", `"ref/prompt"`), name, uri)
		return "ref", pick(random, toPrompt, toResource, toBoth)
	}

	id := func() (string, string) { return "id", testbed.ToJSON(random.Int32()) }
	method := oneOf("method",
		`"tools/call"`, `"tools\/call"`, `"prompts/get"`, `"resources/read"`, `"resources/subscribe"`, `"completion/complete"`, `"ping"`)
	params := func() (string, string) { return "params", randomObject(random, name, uri, ref) }
	return randomObject(random, oneOf("jsonrpc", `"2.0"`), id, method, params)
}

// randomObject returns a JSON object with these members in a random order. One member in 15 appears
// twice, and one key in 12 is replaced by a lookalike.
func randomObject(random *rand.Rand, generators ...memberGenerator) string {
	var members []string
	for _, generate := range generators {
		copies := 1
		if random.IntN(15) == 14 {
			copies = 2
		}
		for range copies {
			key, value := generate()
			if random.IntN(12) == 0 {
				key = lookalikeKey(random, key)
			}
			separator := pick(random, ":", " :\n")
			members = append(members, `"`+key+`"`+separator+value)
		}
	}

	random.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	return "{" + strings.Join(members, ",") + "}"
}

// lookalikeKey returns a variant of key that some JSON parser might treat as the key itself.
func lookalikeKey(random *rand.Rand, key string) string {
	return pick(random,
		strings.ToUpper(key),
		key+`\u0000`,
		strings.Replace(key, "s", "ſ", 1), // The upper case of a long s is S.
		strings.Replace(key, "a", `\u0061`, 1),
		strings.Replace(key, "i", "ı", 1), // The upper case of a dotless i is I.
		key+" ",
	)
}
