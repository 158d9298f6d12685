package policy

import (
	"math/rand/v2"
	"net/http"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// byteOrderMark is the mark that may precede a JSON body or an event stream.
const byteOrderMark = "\uFEFF"

// beforeProxy returns a site's Caddyfile with directives inserted before its $PROXY.
func beforeProxy(site, directives string) string {
	return strings.Replace(site, "$PROXY", directives+"\n$PROXY", 1)
}

// batch returns a JSON-RPC batch of these messages.
func batch(messages ...string) string {
	return "[" + strings.Join(messages, ",") + "]"
}

// toolCallWithArguments returns a tools/call request. arguments is inserted as raw JSON.
func toolCallWithArguments(tool, arguments string) string {
	return testbed.RPC("tools/call", `{"name":"`+tool+`","arguments":`+arguments+`}`)
}

// readResource returns a resources/read request for uri.
func readResource(uri string) string {
	return testbed.RPC("resources/read", `{"uri":`+testbed.ToJSON(uri)+`}`)
}

// listen returns a subscriptions/listen request. notifications is inserted as raw JSON.
func listen(notifications string) string {
	return testbed.RPC("subscriptions/listen", `{"notifications":`+notifications+`}`)
}

// headers builds a header from pairs of a name and a value. A name may be repeated.
func headers(pairs ...string) http.Header {
	header := http.Header{}
	for i := 0; i < len(pairs); i += 2 {
		header.Add(pairs[i], pairs[i+1])
	}
	return header
}

// pick returns one of choices at random. Repeating a choice makes it more likely.
func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }
