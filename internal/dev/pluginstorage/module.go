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
// Stored values survive a config reload, but are lost when the process exits.
//
//	storage test_plugin <name>
type Module struct {
	// Name is the name of the Behavior to imitate.
	Name string `json:"name"`
}

// CaddyModule returns the Caddy module information.
func (*Module) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.storage.test_plugin", New: func() caddy.Module { return new(Module) }}
}

// UnmarshalCaddyfile implements caddyfile.Unmarshaler.
func (m *Module) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next() // Skip the module's name.
	if !d.AllArgs(&m.Name) {
		return d.ArgErr()
	}
	return nil
}

// serversByName maps a Behavior's name to its *Server, so that a reloaded config sees the same data.
var serversByName sync.Map

// CertMagicStorage implements caddy.StorageConverter. It returns a new connection to the process's
// one Server for the named Behavior.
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
