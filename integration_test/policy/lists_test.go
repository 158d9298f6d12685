package policy

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// listPolicy returns a policy with one rule of each kind for the entries of testbed.UnfilteredList,
// followed by options. No rule names the entries called "other".
func listPolicy(options string) string {
	return `policy {
		tool open public
		tool denied deny
		tool scoped scopes more
		tool claimed claim groups admins
		tool matched match client_ip 192.0.2.1
		prompt denied deny
		resource x://open* public
		resource x://denied* deny
		resource x://scoped* scopes more
		` + options + `
	}`
}

// filteredList is what listPolicy leaves of testbed.UnfilteredList, for a caller whose token has no
// scope and no group.
var filteredList = testbed.ListResponse("private", "open scoped matched other", "other", "open scoped other")

func TestListEntriesDependOnTheCallerAndTheListMode(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	b.Upstream.SetHandler(testbed.RespondJSON(testbed.UnfilteredList))
	const anonymous = ""
	user := b.Token(nil)
	admin := b.Token(jwt.MapClaims{"scope": "more", "groups": "admins"})

	got := b.Do(testbed.Request{Token: user, Body: testbed.RPC("tools/list", "{}")})
	assert.Equal(t, "without a policy", got.Body, testbed.UnfilteredList)

	for _, tc := range []struct{ options, token, wantTools, wantPrompts, wantResources string }{
		{"", anonymous, "open scoped claimed matched other", "other", "open"},
		{"", user, "open scoped matched other", "other", "open scoped other"},
		{"", admin, "open scoped claimed matched other", "other", "open scoped other"},
		{"list usable", anonymous, "open", "", "open"},
		{"list usable", user, "open matched other", "other", "open other"},
		{"list all", anonymous, "open denied scoped claimed matched other", "denied other", "open"},
		{"list all", user, "open denied scoped claimed matched other", "denied other", "open denied scoped other"},
		{"default deny", user, "open scoped matched", "", "open scoped"},
		{"method prompts/get deny", user, "open scoped matched other", "", "open scoped other"},
		{"report_only", user, "open denied scoped claimed matched other", "denied other", "open denied scoped other"},
		{"report_only", anonymous, "open denied scoped claimed matched other", "denied other", "open"},
	} {
		b.Reload(testbed.Site("", listPolicy(tc.options)))

		got := b.Want(t, 200, testbed.Request{Token: tc.token, Body: testbed.RPC("tools/list", `{"cursor":"page 2"}`)})

		want := testbed.ListResponse("private", tc.wantTools, tc.wantPrompts, tc.wantResources)
		assert.Equal(t, tc.options, got.Body, want)
	}
	b.WantLog("would hide list entries", `"entries":["denied","claimed"`)
}

func TestListsAreFilteredInEveryResponseFormat(t *testing.T) {
	t.Parallel()
	const encode = "encode gzip {\nminimum_length 1\n}"
	site := testbed.Site("", listPolicy(""))
	layouts := map[string]string{
		"encode after the block": beforeProxy(site, encode),
		// This wraps the site's directives in handle, which runs after a site-level encode.
		"encode before the block": strings.Replace(site, "{", "{\n"+encode+"\nhandle {", 1) + "\n}",
	}

	for layout, config := range layouts {
		b := testbed.New(t).Start(config)
		for _, tc := range responseFormatCases() {
			t.Run(layout+" "+tc.name, func(t *testing.T) {
				b.Upstream.SetHandler(tc.upstream)
				request := testbed.Request{
					Method: tc.method,
					Token:  b.Token(nil),
					Header: headers("Accept-Encoding", "gzip", "Last-Event-Id", "0"),
				}
				if tc.method == "POST" {
					request.Body = testbed.RPC("tools/list", "{}")
				}

				got := b.Do(request)

				body := got.Body
				if got.Header.Get("Content-Encoding") == "gzip" {
					body = decompress(body)
				}
				assert.Equal(t, "status", got.Status, tc.status)
				if tc.wantBody != "" {
					assert.Equal(t, "body", body, tc.wantBody)
				} else {
					assert.Contains(t, "body", body, `"id":7,"error":{"code":502`)
					assert.NotContains(t, "body", body, "denied")
				}
			})
		}
	}
}

// responseFormatCase is one way for the upstream to respond to a request for a list.
type responseFormatCase struct {
	name     string
	method   string
	upstream http.HandlerFunc
	status   int

	// wantBody is what the client must get. If it is empty, the plugin can't read the upstream's
	// response, and must replace it with a JSON-RPC error.
	wantBody string
}

// responseFormatCases returns the rows of TestListsAreFilteredInEveryResponseFormat.
func responseFormatCases() []responseFormatCase {
	list := testbed.UnfilteredList
	truncatedList := list[:len(list)-1]

	// Both the media type and the event use valid but unusual forms.
	respondSSE := func(body string) http.HandlerFunc {
		return testbed.Respond(200, "Text/Event-Stream; charset=utf-8", body)
	}
	event := func(data string) string {
		onTwoLines := strings.Replace(data, `"result"`, "\r\ndata: \"result\"", 1)
		return byteOrderMark + "id: 1\r\ndata: " + onTwoLines + "\r\n\r\n"
	}

	compressedSSE := withContentEncoding("gzip", respondSSE(compress(event(list))))
	compressedIfAccepted := func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			withContentEncoding("gzip", testbed.RespondJSON(compress(list)))(w, r)
			return
		}
		testbed.RespondJSON(list)(w, r)
	}

	return []responseFormatCase{
		{"JSON", "POST", testbed.RespondJSON(list), 200, filteredList},
		{"a batch", "POST", testbed.RespondJSON("[" + list + ", {}]"), 200, "[" + filteredList + ", {}]"},
		{"compressed JSON", "POST", compressedIfAccepted, 200, filteredList},
		{"SSE", "POST", respondSSE(event(list)), 200, event(filteredList)},
		{"compressed SSE", "POST", compressedSSE, 200, event(filteredList)},
		{"a GET stream", "GET", respondSSE(event(list)), 200, event(filteredList)},
		{"the 202 of HTTP+SSE", "POST", testbed.Respond(202, "text/plain", "Accepted"), 202, "Accepted"},
		{"an error", "POST", testbed.Respond(500, "text/plain", "oops"), 500, "oops"},

		{"broken JSON", "POST", testbed.RespondJSON(truncatedList), 502, ""},
		{"another type", "POST", testbed.Respond(200, "text/plain", list), 502, ""},
		{"an encoding that was not requested", "POST", withContentEncoding("br", testbed.RespondJSON(list)), 502, ""},
		{"too much JSON", "POST", testbed.RespondJSON(list + strings.Repeat(" ", 16<<20)), 502, ""},
		{"a broken event", "POST", respondSSE(event(truncatedList)), 200, ""},
	}
}

// withContentEncoding labels the response of next with this encoding, and leaves its body as it is.
func withContentEncoding(encoding string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", encoding)
		next(w, r)
	}
}

// compress returns text in the gzip format.
func compress(text string) string {
	var compressed bytes.Buffer
	w := gzip.NewWriter(&compressed)
	testbed.Must(io.WriteString(w, text))
	testbed.Must(0, w.Close())
	return compressed.String()
}

// decompress undoes compress, and panics if data is not valid gzip.
func decompress(data string) string {
	r := testbed.Must(gzip.NewReader(strings.NewReader(data)))
	return string(testbed.Must(io.ReadAll(r)))
}

// A server routes a result by its id, so a call that reuses a pending list's id can get that list.
func TestAListIsFilteredOnAnyRequestOfItsSession(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, listPolicy(""))
	token := b.Token(nil)
	sessionID := b.BeginSession(t, token)
	call := testbed.InSession("POST", token, sessionID)
	call.Body = testbed.ToolCall("other")

	const toolResultStart = `{"id":7,"result":{"_meta":{},"content":[{"text":"`
	const extensionResult = `{"id":7,"result":{"resources":["of an extension"]}}`
	largeToolResult := toolResultStart + strings.Repeat("x", 17<<20) + `"}]}}`
	thenAnotherEvent := func(first, second string) string {
		return "data: " + first + "\r\n\r\ndata: " + second + "\n\n"
	}

	// The bodies are compared as booleans, so that a failure does not print 17 MiB.
	for response, want := range map[string]string{
		testbed.UnfilteredList: filteredList,
		largeToolResult:        largeToolResult,
		extensionResult:        extensionResult,
	} {
		b.Upstream.SetHandler(testbed.RespondJSON(response))
		got := b.Want(t, 200, call)
		assert.Equal(t, fmt.Sprintf("%.60s as JSON", response), got.Body == want, true)

		b.Upstream.SetHandler(testbed.Respond(200, "text/event-stream", thenAnotherEvent(response, testbed.UnfilteredList)))
		got = b.Want(t, 200, call)
		assert.Equal(t, fmt.Sprintf("%.60s as SSE", response), got.Body == thenAnotherEvent(want, filteredList), true)
	}

	// Once its start shows that a message is a tool's result, it streams on without waiting for its end.
	source := b.ServeEvents()
	stream := b.OpenStream(t.Context(), t, call)
	source.WantRelayed(t, stream, "data: "+toolResultStart)
	source.WantRelayed(t, stream, "more")
}
