package routes

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// UnloadedHandler stands for a handler in a sketch.
type UnloadedHandler struct {
	caddyhttp.MiddlewareHandler // nil: a walk never runs it

	ID     string
	Config json.RawMessage // without the handler's name
}

func moduleID(handler caddyhttp.MiddlewareHandler) string {
	if unloaded, ok := handler.(*UnloadedHandler); ok {
		return unloaded.ID
	}
	return caddy.GetModuleID(handler)
}

// LoadRoutesOnly loads no more of a JSON config's routes than it takes to follow them, so it opens no log and makes
// no certificate. Each block's Handler is an *Unloaded, and resourceOf finds the resource in its Config.
func LoadRoutesOnly(ctx caddy.Context, config []byte, resourceOf func(json.RawMessage) string) (*Servers, error) {
	var parsed struct {
		Apps struct {
			HTTP struct{ Servers map[string]*caddyhttp.Server }
		}
	}
	if err := json.Unmarshal(caddy.RemoveMetaFields(config), &parsed); err != nil {
		return nil, err
	}
	atlas, servers := &Servers{patterns: readConfigPatterns(config)}, parsed.Apps.HTTP.Servers
	for _, name := range slices.Sorted(maps.Keys(servers)) {
		if servers[name] == nil {
			continue
		}
		s := routeLoader{ctx, atlas.tableForServer(servers[name]), resourceOf}
		err := s.loadRoutes(s.server.Routes, s.server.Errors)
		for _, route := range s.server.NamedRoutes {
			if err == nil {
				err = s.loadRoute(route)
			}
		}
		if err != nil {
			return nil, fmt.Errorf("server %s: %w", name, err)
		}
	}
	return atlas, nil
}

type routeLoader struct {
	ctx caddy.Context
	*Table
	resourceOf func(json.RawMessage) string
}

func (s routeLoader) loadRoutes(list caddyhttp.RouteList, onError *caddyhttp.HTTPErrorConfig) error {
	for i := range list {
		if err := s.loadRoute(&list[i]); err != nil {
			return err
		}
	}
	if onError != nil {
		return s.loadRoutes(onError.Routes, nil)
	}
	return nil
}

func (s routeLoader) loadRoute(route *caddyhttp.Route) error {
	if err := route.ProvisionMatchers(s.ctx); err != nil {
		return err
	}
	for _, raw := range route.HandlersRaw {
		handler, err := s.loadHandler(raw)
		if err != nil {
			return err
		}
		route.Handlers = append(route.Handlers, handler)
	}
	route.HandlersRaw = nil
	return nil
}

func (s routeLoader) loadHandler(raw json.RawMessage) (caddyhttp.MiddlewareHandler, error) {
	name, config, err := SplitHandler(raw)
	if err != nil {
		return nil, err
	}
	switch name {
	case "subroute":
		subroute := new(caddyhttp.Subroute)
		if err := json.Unmarshal(config, subroute); err != nil {
			return nil, err
		}
		return subroute, s.loadRoutes(subroute.Routes, subroute.Errors)
	case "reverse_proxy":
		proxy := new(reverseproxy.Handler)
		if err := json.Unmarshal(config, proxy); err != nil || proxy.Rewrite == nil {
			return proxy, err
		}
		return proxy, proxy.Rewrite.Provision(s.ctx)
	case "file_server":
		files := new(fileserver.FileServer)
		return files, json.Unmarshal(config, files)
	case "invoke", "rewrite", "headers", "vars", "map", "error", "static_response":
		module, err := s.ctx.LoadModuleByID("http.handlers."+name, config)
		if err != nil {
			return nil, err
		}
		return module.(caddyhttp.MiddlewareHandler), nil
	}
	unloaded := &UnloadedHandler{ID: "http.handlers." + name, Config: config}
	if unloaded.ID == blockModuleID {
		resource := s.resourceOf(config)
		if u, err := weburl.ParseIdentifier(resource); err == nil { // or else it is no block of a config that runs here
			s.AddBlock(&Block{unloaded, resource, u})
		}
	}
	return unloaded, nil
}

// SplitHandler parts a handler's JSON into its name and the rest.
func SplitHandler(raw json.RawMessage) (name string, config json.RawMessage, err error) {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(raw, &fields); err != nil {
		return "", nil, err
	}
	_ = json.Unmarshal(fields["handler"], &name) // any other object has no name
	delete(fields, "handler")
	config, err = json.Marshal(fields)
	return name, config, err
}

// Follow takes r, a request for a resource's URL, through the first server where it meets a block of that
// resource, and calls visit with each block on the way and the request as it is there. If it meets
// none, open says whether it reaches an upstream all the same.
func (s *Servers) Follow(resource string, r *http.Request, visit func(b *Block, r *http.Request, of int)) (reached, open bool) {
	for _, m := range s.tables {
		for _, b := range m.allBlocks {
			if b.Resource != resource {
				continue
			}
			like := *r
			like.Host = m.clientRequest(b).Host
			start := func() *walker { return m.newWalker(&like, r.Method, withPath(url.URL{}, requestPath(b.URL))) }
			result := start().run(nil)
			if open = open || result.isUnguarded(); !result.passesBlockFor(resource) {
				continue
			}
			w := start()
			w.r.Header, w.r.Body, w.r.ContentLength = r.Header.Clone(), r.Body, r.ContentLength
			w.onBlock = func(b *Block, r *http.Request) { visit(b, r, len(result.blocks)) }
			w.run(nil)
			return true, false
		}
	}
	return false, open
}
