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
	caddy.RegisterModule(new(entryLogger))
	httpcaddyfile.RegisterHandlerDirective("soak_door", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		d := new(entryLogger)
		if h.Next(); !h.AllArgs(&d.Path) {
			return nil, h.ArgErr()
		}
		return d, nil
	})
}

// entryLogger is an instance's first handler, and writes down each request's mark. A request
// that is lost without a line there never met the plugin, so the plugin did not lose it.
type entryLogger struct {
	Path string `json:"path"`

	file *os.File // left for the garbage collector to close, since requests outlive their config
}

// CaddyModule returns the Caddy module information.
func (*entryLogger) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.soak_door", New: func() caddy.Module { return new(entryLogger) }}
}

// Provision implements caddy.Provisioner.
func (d *entryLogger) Provision(caddy.Context) (err error) {
	d.file, err = os.OpenFile(d.Path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	return err
}

// ServeHTTP implements caddyhttp.MiddlewareHandler. The write is unbuffered, and so survives a kill.
func (d *entryLogger) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if requestID := r.Header.Get(requestIDHeader); requestID != "" {
		if _, err := fmt.Fprintln(d.file, requestID); err != nil {
			return err
		}
	}
	return next.ServeHTTP(w, r)
}

// readEntryLog calls enter with each mark in a door's file.
func readEntryLog(path string, enter func(requestID int)) error {
	marks, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	for field := range strings.FieldsSeq(string(marks)) {
		requestID, err := strconv.Atoi(field)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		enter(requestID)
	}
	return nil
}
