package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	// recheckInterval is mcp_login's recheck option: how often it asks the provider about a user again.
	recheckInterval = time.Second
	// providerTokenLifetime is the usual lifetime of the identity provider's access tokens.
	providerTokenLifetime = 10 * time.Second
)

// loginCluster is the setup of the part "login": Caddy instances with mcp_login that share storage,
// with a load balancer in front of them, an upstream behind them, and a mock identity provider.
//
// The provider is strict, so that mistakes show. It rotates a refresh token at each use and treats
// a second use as theft, so two instances that used the same one would log the user out. A refresh
// also revokes the previous access token, so an unnecessary refresh would make calls fail.
type loginCluster struct {
	tempDir string
	// issuer is mcp_login's issuer URL, which is also the load balancer's origin.
	issuer              string
	accessTokenLifetime time.Duration
	volume              *storageVolume
	provider            *loginProvider
	upstream            *httptest.Server
	balancer            *caddyproc.Process

	// instancesMu must be locked to reload, kill or restart an instance while traffic runs.
	instancesMu sync.Mutex
	instances   []*instance
	// logs has a function that returns the log of each process that has run, even a killed one.
	logs []func() string

	attempts attemptLog
	cleanups []func()
}

// startLoginCluster starts a cluster with one or two instances, which have the given names. If
// onTmpfs is true, its storage can be filled. The caller must close the cluster even after an error.
func startLoginCluster(accessTokenLifetime time.Duration, onTmpfs bool, instanceNames ...string) (c *loginCluster, err error) {
	c = &loginCluster{accessTokenLifetime: accessTokenLifetime}
	if c.tempDir, err = os.MkdirTemp("", "mcp-login-soak"); err != nil {
		return c, err
	}
	c.cleanups = append(c.cleanups, func() { _ = os.RemoveAll(c.tempDir) })
	if c.volume, err = newStorageVolume(c.tempDir, onTmpfs); err != nil {
		return c, err
	}
	c.upstream = httptest.NewServer(http.HandlerFunc(c.serveUpstream))
	c.cleanups = append(c.cleanups, c.volume.unmount, c.upstream.Close)

	balancerPort, err := caddyproc.FreePort()
	if err != nil {
		return c, err
	}
	c.issuer = fmt.Sprintf("http://127.0.0.1:%d", balancerPort)
	if c.provider, err = startLoginProvider(c.issuer+"/oauth/callback", c.tempDir); err != nil {
		return c, err
	}
	c.cleanups = append(c.cleanups, c.provider.Close)

	for _, name := range instanceNames {
		inst := &instance{Caddy: new(loadtest.Caddy), name: name}
		if inst.Port, err = caddyproc.FreePort(); err != nil {
			return c, err
		}
		if err := c.startInstance(inst); err != nil {
			return c, err
		}
		c.instances = append(c.instances, inst)
	}

	// With a single instance, both of the load balancer's addresses are the same.
	balancerSite := fmt.Sprintf(balancerConfig, c.instances[0].Address(), c.instances[len(c.instances)-1].Address())
	if c.balancer, err = caddyproc.Start(c.tempDir, loadtest.Caddyfile(balancerPort, balancerSite)); err != nil {
		return c, err
	}
	c.cleanups = append(c.cleanups, c.balancer.Kill)
	return c, nil
}

// startInstance starts a process for a new or killed instance, with the first version of the config.
func (c *loginCluster) startInstance(inst *instance) error {
	process, err := caddyproc.Start(c.tempDir, c.config(inst, 0))
	if err != nil {
		return err
	}
	inst.Process = process
	inst.killed = false
	c.logs = append(c.logs, process.Log)
	c.cleanups = append(c.cleanups, process.Kill)
	return nil
}

// combinedLog returns the logs of all instance processes so far, one after another.
func (c *loginCluster) combinedLog() string {
	var combined strings.Builder
	for _, log := range c.logs {
		combined.WriteString(log())
	}
	return combined.String()
}

// close stops everything that the cluster has started, in reverse order.
func (c *loginCluster) close() {
	for _, cleanup := range slices.Backward(c.cleanups) {
		cleanup()
	}
}

// serveUpstream is the MCP server behind the cluster. It serves every request. In the attempt log,
// it records whether the identity header and the forwarded provider token both belong to the user
// who called, and whether a refresh has revoked that token too early.
func (c *loginCluster) serveUpstream(w http.ResponseWriter, r *http.Request) {
	// The request counts as arrived even if its body is incomplete.
	_, _ = io.Copy(io.Discard, r.Body)
	providerToken := bearerToken(r)
	tokenOwner, _ := c.provider.AccessTokenOwner(providerToken)
	c.attempts.recordAtUpstream(requestIDOf(r), c.provider.stateOf(providerToken), func(user string) bool {
		return tokenOwner == user && r.Header.Get("X-Auth-Subject") == c.provider.Subject(user)
	})

	w.Header().Set("Content-Type", "application/json")
	// The write fails only if the instance has gone.
	_, _ = io.WriteString(w, `{"jsonrpc":"2.0","id":1,"result":{}}`)
}
