package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	recheckInterval       = time.Second
	providerTokenLifetime = 10 * time.Second
)

// loginCluster is instances with mcp_login that share storage, and all that surrounds them. Its provider
// replaces a refresh token at each use, and takes a second use for theft: two writers would log a user out.
// A refresh also kills the access token before it, so a needless one would make calls fail.
type loginCluster struct {
	tempDir, issuer     string
	accessTokenLifetime time.Duration // of access tokens
	volume              *storageVolume
	provider            *loginProvider
	upstream            *httptest.Server
	balancer            *caddyproc.Process

	instancesMu sync.Mutex // held to reload, kill or start an instance
	instances   []*instance
	logs        []func() string // of every instance that has run

	attempts attemptLog
	cleanups []func()
}

// startLoginCluster returns a cluster that must be closed even if there is an error.
func startLoginCluster(lifetime time.Duration, smallDisk bool, names ...string) (c *loginCluster, err error) {
	c = &loginCluster{accessTokenLifetime: lifetime}
	if c.tempDir, err = os.MkdirTemp("", "mcp-login-soak"); err != nil {
		return c, err
	}
	c.cleanups = append(c.cleanups, func() { _ = os.RemoveAll(c.tempDir) })
	if c.volume, err = newStorageVolume(c.tempDir, smallDisk); err != nil {
		return c, err
	}
	c.upstream = httptest.NewServer(http.HandlerFunc(c.serveUpstream))
	c.cleanups = append(c.cleanups, c.volume.unmount, c.upstream.Close)
	port, err := caddyproc.FreePort()
	if err != nil {
		return c, err
	}
	c.issuer = fmt.Sprintf("http://127.0.0.1:%d", port)
	if c.provider, err = startLoginProvider(c.issuer+"/oauth/callback", c.tempDir); err != nil {
		return c, err
	}
	c.cleanups = append(c.cleanups, c.provider.Close)

	for _, name := range names {
		in := &instance{Caddy: new(loadtest.Caddy), name: name}
		if in.Port, err = caddyproc.FreePort(); err == nil {
			err = c.startInstance(in)
		}
		if err != nil {
			return c, err
		}
		c.instances = append(c.instances, in)
	}
	balance := fmt.Sprintf(balancerConfig, c.instances[0].Address(), c.instances[len(names)-1].Address())
	if c.balancer, err = caddyproc.Start(c.tempDir, loadtest.Caddyfile(port, balance)); err == nil {
		c.cleanups = append(c.cleanups, c.balancer.Kill)
	}
	return c, err
}

func (c *loginCluster) startInstance(in *instance) error {
	process, err := caddyproc.Start(c.tempDir, c.config(in, 0))
	if err == nil {
		in.Process, in.killed = process, false
		c.logs, c.cleanups = append(c.logs, process.Log), append(c.cleanups, process.Kill)
	}
	return err
}

func (c *loginCluster) entryLogPath(in *instance) string {
	return filepath.Join(c.tempDir, "door-"+in.name)
}

func (c *loginCluster) combinedLog() string {
	var all strings.Builder
	for _, log := range c.logs {
		all.WriteString(log())
	}
	return all.String()
}

func (c *loginCluster) close() {
	for i := range c.cleanups {
		c.cleanups[len(c.cleanups)-1-i]()
	}
}

// serveUpstream admits everything, and enters in the journal whose name and whose token at the provider came.
func (c *loginCluster) serveUpstream(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body) // the request has arrived, whole or not
	requestID, err := strconv.Atoi(r.Header.Get(requestIDHeader))
	if err != nil {
		requestID = -1
	}
	token := bearerToken(r)
	owner, _ := c.provider.Owner(token)
	c.attempts.recordAtUpstream(requestID, c.provider.stateOf(token), func(user string) bool {
		return owner == user && r.Header.Get("X-Auth-Subject") == c.provider.Subject(user)
	})
	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, `{"jsonrpc":"2.0","id":1,"result":{}}`) // it fails only if the instance has gone
}
