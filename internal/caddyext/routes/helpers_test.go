package routes

import (
	"context"
	"encoding/json"
	"math/rand/v2"
	"net/http"
	"net/url"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// object is a piece of Caddy's JSON.
type object = map[string]any

// pick returns one of the choices at random.
func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// blockHandler returns an mcp_auth handler for the resource at a path of a.test.
func blockHandler(path string) object {
	return object{"handler": "mcp_auth", "resource": "https://a.test" + path}
}

// proxyTo returns a reverse_proxy handler with one upstream.
func proxyTo(address string) object {
	return object{"handler": "reverse_proxy", "upstreams": []object{{"dial": address}}}
}

// stripPrefix returns the rewrite handler that handle_path adds.
func stripPrefix(prefix string) object {
	return object{"handler": "rewrite", "strip_path_prefix": prefix}
}

// pathIs returns a matcher set with a path matcher.
func pathIs(patterns ...string) object { return object{"path": patterns} }

// pathMatches returns a matcher set with a path_regexp matcher.
func pathMatches(pattern string) object { return object{"path_regexp": object{"pattern": pattern}} }

// handle returns a route like those of the Caddyfile's handle directive. A nil matcher set matches
// every request.
func handle(set object, handlers ...object) object {
	subroute := object{"handler": "subroute", "routes": []object{{"handle": handlers}}}
	route := object{"group": "handle", "handle": []object{subroute}}
	if set != nil {
		route["match"] = []object{set}
	}
	return route
}

// configJSON returns a whole Caddy config with one HTTP server.
func configJSON(t testing.TB, server object) []byte {
	t.Helper()
	config, err := json.Marshal(object{"apps": object{"http": object{"servers": object{"s": server}}}})
	if err != nil {
		t.Fatal(err)
	}
	return config
}

// resourceOf returns the resource in the JSON of a blockHandler.
func resourceOf(config json.RawMessage) string {
	var fields struct{ Resource string }
	_ = json.Unmarshal(config, &fields)
	return fields.Resource
}

// loadServer loads the routes of a config with one HTTP server.
func loadServer(t testing.TB, server object) *Servers {
	t.Helper()
	ctx, cancel := caddy.NewContext(caddy.Context{Context: context.Background()})
	t.Cleanup(cancel)
	servers, err := LoadRoutesOnly(ctx, configJSON(t, server), resourceOf)
	if err != nil {
		t.Fatal(err)
	}
	return servers
}

// loadTable is loadServer for a test that needs only the server's Table.
func loadTable(t testing.TB, server object) *Table {
	t.Helper()
	return loadServer(t, server).tables[0]
}

// newRequest returns a POST to a.test, as Caddy's server hands it to the routes.
func newRequest(t testing.TB, table *Table, target string) *http.Request {
	t.Helper()
	u, err := url.ParseRequestURI(target)
	if err != nil {
		t.Fatal(err)
	}
	r := &http.Request{Method: http.MethodPost, URL: u, Host: "a.test", Header: http.Header{}, RemoteAddr: "192.0.2.1:1"}
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, table.server)
}
