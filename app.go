package mcpauth

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/issuerpool"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/session"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/metadata"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/secret"
)

func init() {
	caddy.RegisterModule(new(app))
}

// storageTimeout allows for a lock that a crashed instance left behind to go stale.
const storageTimeout = 15 * time.Second

// lastSecret keeps sessions alive across reloads while storage fails.
var lastSecret atomic.Pointer[[]byte]

// seenSecrets keeps a reload from replacing a secret that storage fails to show.
var seenSecrets secret.SeenKeys

// app holds what the `mcp_auth` handlers of one config share. It has no
// options, and the first handler loads it.
type app struct {
	ctx               caddy.Context
	logger            *zap.Logger
	blocks            []*steps
	metadata          metadata.Documents
	servers           *routes.Servers
	storedSecret      func() []byte
	needsStoredSecret bool // some block needs the secret
	started           bool
}

// CaddyModule returns the Caddy module information.
func (*app) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "mcp_auth",
		New: func() caddy.Module { return new(app) },
	}
}

func loadApp(ctx caddy.Context) (*app, error) {
	loaded, err := ctx.App("mcp_auth")
	if err != nil {
		return nil, err
	}
	return loaded.(*app), nil
}

// Provision implements caddy.Provisioner.
func (a *app) Provision(ctx caddy.Context) error {
	a.ctx, a.logger = ctx, ctx.Logger()
	a.metadata, a.servers = metadata.Documents{}, routes.NewServers(ctx)
	// Apps start in any order, so a request may need the secret before Start.
	a.storedSecret = sync.OnceValue(a.loadSecret)
	var errs []error
	for _, collector := range append(audit.Collectors(), issuerpool.Collectors()...) {
		errs = append(errs, ctx.GetMetricsRegistry().Register(collector))
	}
	return errors.Join(errs...)
}

// secretSource is for a block that seals. It gives the block's own secret, if that is not empty, or else the stored one.
func (a *app) secretSource(own string) func() []byte {
	if own != "" {
		return func() []byte { return []byte(own) }
	}
	a.needsStoredSecret = true
	return a.storedSecret
}

// Start does what needs the network or storage, which `caddy validate` so never touches.
func (a *app) Start() error {
	a.started = true
	for _, block := range a.blocks {
		for _, lease := range block.leases {
			if lease != nil {
				lease.Issuer.Start(a.logger)
			}
		}
	}
	if a.needsStoredSecret {
		a.storedSecret()
	}
	a.logLayoutWarnings()
	return nil
}

// Stop implements caddy.App. Each handler's Cleanup ends what it started.
func (*app) Stop() error { return nil }

// Cleanup is the only call that `caddy validate` makes once all routes are known.
func (a *app) Cleanup() error {
	if !a.started {
		a.logLayoutWarnings()
	}
	return nil
}

func (a *app) logLayoutWarnings() {
	for _, f := range a.servers.CheckLayout() {
		a.logger.Warn(f.Problem, zap.String("resource", f.Resource), zap.String("remedy", f.Remedy))
	}
}

func (a *app) loadSecret() []byte {
	ctx, cancel := context.WithTimeout(a.ctx, storageTimeout)
	defer cancel()
	sealing, err := seenSecrets.Load(ctx, a.ctx.Storage(), session.SecretKey)
	if err == nil {
		lastSecret.Store(&sealing)
		return sealing
	}
	a.logger.Warn("can't keep a secret in storage, so sessions won't survive a restart or work on another instance; "+
		"repair the storage, or set secret in mcp_auth", zap.Error(err))
	lastSecret.CompareAndSwap(nil, new(secret.New()))
	return *lastSecret.Load()
}

// Interface guards
var (
	_ caddy.App          = (*app)(nil)
	_ caddy.Provisioner  = (*app)(nil)
	_ caddy.CleanerUpper = (*app)(nil)
)
