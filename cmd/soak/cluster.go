package main

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// pluginConfig is the format of the mcp_auth block. Its arguments are the resource, the issuer, and
// a version number that makes each config differ from the last.
const pluginConfig = `mcp_auth {
	resource %s
	issuer %s {
		jwks_cooldown 500ms
	}
	scopes mcp:use
	policy {
		tool drop_* deny
		tool write_* scopes files:write
		tool read_* scopes files:read
		tool unused_%d deny
	}
}`

// controlConfig replaces pluginConfig in the cluster without the plugin. It refuses the same
// requests, with the status that the client names in wantStatusHeader, so that the load balancer's
// connections and the upstream are as busy as they are with the plugin.
const controlConfig = `@401 header ` + wantStatusHeader + ` 401
@403 header ` + wantStatusHeader + ` 403
@404 header ` + wantStatusHeader + ` 404
respond @401 "refused" 401
respond @403 "refused" 403
respond @404 "refused" 404`

// instanceConfig is the format of an instance's site. Its arguments are the entry log's path, the
// directives under test, the upstream's address and the instance's name.
const instanceConfig = `route {
	soak_entry_log * %#q
	%s
	reverse_proxy %s {
		header_up ` + instanceHeader + ` %s
	}
}`

// balancerConfig is the format of the load balancer's site. Its arguments are the two instances'
// addresses. Caddy never sends a POST twice, so it tries the other instance only if it can't connect.
const balancerConfig = `reverse_proxy %s %s {
	lb_policy round_robin
	lb_retries 20
}
handle_errors {
	header ` + failedInstanceHeader + ` {http.reverse_proxy.upstream.hostport}
	respond "{err.message}" 502
}`

// instance is one of the Caddy processes behind the load balancer.
type instance struct {
	*loadtest.Caddy
	name string
	// killed is true from when the process is killed until it is started again.
	killed            bool
	initialGoroutines int64
}

// cluster is the setup of the parts "tokens" and "reloads": two Caddy instances that share storage,
// with a load balancer in front of them, an upstream behind them, and two issuers.
type cluster struct {
	// usesPlugin is false in the control cluster of the part "reloads".
	usesPlugin bool
	// tempDir holds the instances' storage and entry logs.
	tempDir string
	// issuer is the issuer that the instances trust.
	issuer *loadtest.Issuer
	// foreignIssuer is not trusted, so no instance may ever call it.
	foreignIssuer *loadtest.Issuer
	upstream      *httptest.Server
	instances     []*instance
	balancer      *loadtest.Caddy
	client        *http.Client

	requests requestLog
	keys     atomic.Pointer[issuerKeys]
	// unpublishedKey signs forged tokens. The trusted issuer never publishes it.
	unpublishedKey *loadtest.Key
	// crossInstanceCalls counts the requests in a session that began on the other instance.
	crossInstanceCalls atomic.Int64
}

// issuerKeys is the state of the trusted issuer's signing keys. Senders read it concurrently, so a
// change replaces the whole struct.
type issuerKeys struct {
	// current is published, and signs new tokens.
	current *loadtest.Key
	// previous is still published.
	previous *loadtest.Key
	// withdrawn is not published any more, but an instance may still have it cached.
	withdrawn *loadtest.Key
	// retired is a withdrawn key that every instance is known to have dropped.
	retired *loadtest.Key
}

// startCluster starts a cluster whose instances run mcp_auth, or controlConfig if usesPlugin is
// false. The caller must close the cluster.
func startCluster(ctx context.Context, usesPlugin bool) (_ *cluster, err error) {
	c := &cluster{usesPlugin: usesPlugin, unpublishedKey: loadtest.NewKey("EdDSA", "outsider")}
	if c.tempDir, err = os.MkdirTemp("", "mcp-auth-soak"); err != nil {
		return nil, err
	}

	keys := &issuerKeys{
		current:   loadtest.NewKey("EdDSA", "first"),
		previous:  loadtest.NewKey("EdDSA", "earlier"),
		withdrawn: c.unpublishedKey,
	}
	c.keys.Store(keys)
	c.issuer = loadtest.NewIssuer(keys.current, keys.previous)
	c.foreignIssuer = loadtest.NewIssuer(c.unpublishedKey)
	c.upstream = httptest.NewServer(http.HandlerFunc(c.serveUpstream))
	c.client = &http.Client{Timeout: 45 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

	if err := c.startCaddies(ctx); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// startCaddies starts both instances, makes sure that they have the issuer's keys, counts their
// goroutines for checkGoroutines, and then starts the load balancer.
func (c *cluster) startCaddies(ctx context.Context) (err error) {
	for _, name := range []string{"a", "b"} {
		caddy, err := loadtest.StartCaddy(c.tempDir, c.siteConfig(name, 0))
		if err != nil {
			return err
		}
		c.instances = append(c.instances, &instance{Caddy: caddy, name: name})
	}
	if err := c.propagateKeys(ctx); err != nil {
		return err
	}
	if err := c.countInitialGoroutines(); err != nil {
		return err
	}

	balancerSite := fmt.Sprintf(balancerConfig, c.instances[0].Address(), c.instances[1].Address())
	c.balancer, err = loadtest.StartCaddy(c.tempDir, balancerSite)
	return err
}

// siteConfig returns the Caddyfile directives of the named instance's site. With the plugin, each
// version gives a different config that behaves in the same way.
func (c *cluster) siteConfig(instanceName string, version int) string {
	directives := controlConfig
	if c.usesPlugin {
		directives = fmt.Sprintf(pluginConfig, loadtest.Resource, c.issuer.URL, version)
	}
	return fmt.Sprintf(instanceConfig, entryLogPath(c.tempDir, instanceName), directives, c.upstream.Listener.Addr(), instanceName)
}

// close stops all of the cluster's processes and servers, and deletes its temporary directory.
func (c *cluster) close() {
	if c.balancer != nil {
		c.balancer.Kill()
	}
	for _, inst := range c.instances {
		inst.Kill()
	}
	c.upstream.Close()
	c.issuer.Close()
	c.foreignIssuer.Close()
	_ = os.RemoveAll(c.tempDir)
}
