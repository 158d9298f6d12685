package pluginstorage

import (
	"fmt"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/certmagic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/memstorage"
)

func init() {
	caddy.RegisterModule(new(Module))
}

// Module is a Caddy storage module that behaves as one of Plugins, or as Unlistable.
// Its values outlast a reload, but not the process.
//
//	storage test_plugin <name>
type Module struct {
	Name string `json:"name"`
}

// CaddyModule returns the Caddy module information.
func (*Module) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.storage.test_plugin", New: func() caddy.Module { return new(Module) }}
}

// UnmarshalCaddyfile implements caddyfile.Unmarshaler.
func (m *Module) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if !d.AllArgs(&m.Name) {
		return d.ArgErr()
	}
	return nil
}

// serversByName has a *Server for each name.
var serversByName sync.Map

// CertMagicStorage implements caddy.StorageConverter.
func (m *Module) CertMagicStorage() (certmagic.Storage, error) {
	for _, behavior := range append(slices.Clone(Plugins), Unlistable) {
		if behavior.Name == m.Name {
			server, _ := serversByName.LoadOrStore(m.Name, NewServer(behavior, memstorage.New(nil)))
			return server.(*Server).Connect(), nil
		}
	}
	return nil, fmt.Errorf("no storage behaviour is named %q", m.Name)
}

// Interface guards
var (
	_ caddy.StorageConverter = (*Module)(nil)
	_ caddyfile.Unmarshaler  = (*Module)(nil)
)
