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

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func block(path string) object {
	return object{"handler": "mcp_auth", "resource": "https://a.test" + path}
}

func proxyTo(address string) object {
	return object{"handler": "reverse_proxy", "upstreams": []object{{"dial": address}}}
}

func stripPrefix(prefix string) object {
	return object{"handler": "rewrite", "strip_path_prefix": prefix}
}

func pathIs(patterns ...string) object { return object{"path": patterns} }

func pathMatches(pattern string) object { return object{"path_regexp": object{"pattern": pattern}} }

// handle returns a route as the Caddyfile's directive of that name makes it. A nil set matches any request.
func handle(set object, handlers ...object) object {
	route := object{"group": "handle", "handle": []object{{"handler": "subroute", "routes": []object{{"handle": handlers}}}}}
	if set != nil {
		route["match"] = []object{set}
	}
	return route
}

func configJSON(t testing.TB, server object) []byte {
	t.Helper()
	config, err := json.Marshal(object{"apps": object{"http": object{"servers": object{"s": server}}}})
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func resourceOf(config json.RawMessage) string {
	var fields struct{ Resource string }
	_ = json.Unmarshal(config, &fields)
	return fields.Resource
}

func loadServer(t testing.TB, server object) *Servers {
	t.Helper()
	ctx, cancel := caddy.NewContext(caddy.Context{Context: context.Background()})
	t.Cleanup(cancel)
	atlas, err := LoadRoutesOnly(ctx, configJSON(t, server), resourceOf)
	if err != nil {
		t.Fatal(err)
	}
	return atlas
}

// newRequest returns a POST as Caddy's server hands it to the routes.
func newRequest(t testing.TB, m *Table, target string) *http.Request {
	t.Helper()
	u, err := url.ParseRequestURI(target)
	if err != nil {
		t.Fatal(err)
	}
	r := &http.Request{Method: http.MethodPost, URL: u, Host: "a.test", Header: http.Header{}, RemoteAddr: "192.0.2.1:1"}
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, m.server)
}
