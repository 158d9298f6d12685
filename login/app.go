package login

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

func init() {
	caddy.RegisterModule(new(app))
}

var processState store.Process

// app holds the issuers of one config, where `mcp_auth` handlers find them. It has no
// options, the first handler loads it, and without an `mcp_login` it does nothing.
type app struct {
	ctx         caddy.Context
	servers     []*server
	routeTables *routes.Servers
	started     bool
}

// CaddyModule returns the Caddy module information.
func (*app) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  localissuer.AppID,
		New: func() caddy.Module { return new(app) },
	}
}

func loadApp(ctx caddy.Context) (*app, error) {
	loaded, err := ctx.App(localissuer.AppID)
	if err != nil {
		return nil, err
	}
	a := loaded.(*app)
	if a.routeTables == nil {
		a.routeTables = routes.NewServers(ctx)
		return a, ctx.GetMetricsRegistry().Register(event.Counter)
	}
	return a, nil
}

// Provision looks ahead for the config's issuers, since Caddy may load a block before the handler that it names.
func (a *app) Provision(ctx caddy.Context) error {
	a.ctx = ctx
	declared, err := routes.DeclaredHandlers(ctx, "mcp_login")
	for _, raw := range declared {
		var fields struct{ Issuer string }
		_ = json.Unmarshal(raw, &fields) // the handler's own load reports these errors
		new(config.Resolver).Resolve("issuer", &fields.Issuer)
		a.findOrAddServer(fields.Issuer)
	}
	return err
}

func (a *app) findOrAddServer(issuer string) *server {
	if i := slices.IndexFunc(a.servers, func(s *server) bool { return s.issuer == issuer }); i >= 0 {
		return a.servers[i]
	}
	a.servers = append(a.servers, &server{app: a, issuer: issuer})
	return a.servers[len(a.servers)-1]
}

// configuredServers returns the servers whose handler was loaded.
func (a *app) configuredServers() []*server {
	return slices.DeleteFunc(slices.Clone(a.servers), func(s *server) bool { return s.config == nil })
}

// runningServers returns those of the config that runs now.
func runningServers() []*server {
	if loaded, err := caddy.ActiveContext().AppIfConfigured(localissuer.AppID); err == nil {
		return loaded.(*app).configuredServers()
	}
	return nil
}

// Attach implements localissuer.Directory.
func (a *app) Attach(issuerURL string, block localissuer.Resource) (localissuer.Issuer, error) {
	if i := slices.IndexFunc(a.servers, func(s *server) bool { return s.issuer == issuerURL }); i >= 0 {
		a.servers[i].blocks = append(a.servers[i].blocks, block)
		return a.servers[i], nil
	}
	u, err := weburl.ParseIdentifier(issuerURL)
	for _, s := range a.servers {
		if err == nil && weburl.SameResource(u, s.issuer) {
			return nil, fmt.Errorf("mcp_login spells it %s; write it exactly so", s.issuer)
		}
	}
	return nil, err
}

// Start does what needs the network or storage, which `caddy validate` so never touches.
func (a *app) Start() error {
	a.started = true
	for _, s := range a.configuredServers() {
		s.logSetupAndWarnings()
		s.start()
	}
	return nil
}

// Stop implements caddy.App. The upkeep ends with the config's context.
func (*app) Stop() error { return nil }

// Cleanup is also the only call that `caddy validate` makes once all routes are known.
func (a *app) Cleanup() error {
	var errs []error
	for _, s := range a.servers {
		if s.config != nil && !a.started {
			s.logSetupAndWarnings()
		}
		if s.providerLease != nil {
			errs = append(errs, s.providerLease.Release())
		}
	}
	return errors.Join(errs...)
}

// Interface guards
var (
	_ caddy.App            = (*app)(nil)
	_ caddy.Provisioner    = (*app)(nil)
	_ caddy.CleanerUpper   = (*app)(nil)
	_ localissuer.Registry = (*app)(nil)
)
