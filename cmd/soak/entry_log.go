package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func init() {
	caddy.RegisterModule(new(entryLogger))
	httpcaddyfile.RegisterHandlerDirective("soak_entry_log", parseEntryLogger)
}

// parseEntryLogger parses the handler's Caddyfile directive, whose argument is the log file's path.
func parseEntryLogger(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	logger := new(entryLogger)
	helper.Next() // Skip the directive's name.
	if !helper.AllArgs(&logger.Path) {
		return nil, helper.ArgErr()
	}
	return logger, nil
}

// entryLogger is the first Caddy handler of each instance. It appends the ID of every request that
// enters the instance to a file, the entry log. If a request got no response and is not in that
// file, it never reached the plugin, so the plugin is not what lost it.
type entryLogger struct {
	Path string `json:"path"`

	// file is left for the garbage collector to close, because requests can outlive their config.
	file *os.File
}

// CaddyModule returns the Caddy module information.
func (*entryLogger) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.soak_entry_log",
		New: func() caddy.Module { return new(entryLogger) },
	}
}

// Provision opens the entry log for appending, so that the log survives reloads and restarts.
func (l *entryLogger) Provision(caddy.Context) (err error) {
	l.file, err = os.OpenFile(l.Path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	return err
}

// ServeHTTP logs the request's ID, if it has one, and calls next. The write is unbuffered, so the
// ID is not lost if the process is killed.
func (l *entryLogger) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if requestID := r.Header.Get(requestIDHeader); requestID != "" {
		if _, err := fmt.Fprintln(l.file, requestID); err != nil {
			return err
		}
	}
	return next.ServeHTTP(w, r)
}

// entryLogPath returns the path of the named instance's entry log in a cluster's temporary directory.
func entryLogPath(tempDir, instanceName string) string {
	return filepath.Join(tempDir, "entry-log-"+instanceName)
}

// readEntryLog calls visit with each request ID in the entry log at path.
func readEntryLog(path string, visit func(requestID int)) error {
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	for line := range strings.FieldsSeq(string(content)) {
		requestID, err := strconv.Atoi(line)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		visit(requestID)
	}
	return nil
}
