package main

import (
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func init() {
	caddy.RegisterModule(new(door))
	httpcaddyfile.RegisterHandlerDirective("soak_door", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		d := new(door)
		if h.Next(); !h.AllArgs(&d.Path) {
			return nil, h.ArgErr()
		}
		return d, nil
	})
}

// door is an instance's first handler, and writes down each request's mark. A request
// that is lost without a line there never met the plugin, so the plugin did not lose it.
type door struct {
	Path string `json:"path"`

	file *os.File // left for the garbage collector to close, since requests outlive their config
}

// CaddyModule returns the Caddy module information.
func (*door) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.soak_door", New: func() caddy.Module { return new(door) }}
}

// Provision implements caddy.Provisioner.
func (d *door) Provision(caddy.Context) (err error) {
	d.file, err = os.OpenFile(d.Path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	return err
}

// ServeHTTP implements caddyhttp.MiddlewareHandler. The write is unbuffered, and so survives a kill.
func (d *door) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if mark := r.Header.Get(markHeader); mark != "" {
		if _, err := fmt.Fprintln(d.file, mark); err != nil {
			return err
		}
	}
	return next.ServeHTTP(w, r)
}

// readDoor calls enter with each mark in a door's file.
func readDoor(path string, enter func(mark int)) error {
	marks, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	for field := range strings.FieldsSeq(string(marks)) {
		mark, err := strconv.Atoi(field)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		enter(mark)
	}
	return nil
}
