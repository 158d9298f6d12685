package main

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// pluginConfig takes the resource, the issuer, and a number that makes each config differ from the last.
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

// controlConfig stands in for the guard. It refuses the same requests, on the client's word, so that the
// balancer's connections and the upstream are as busy as with the plugin.
const controlConfig = `@401 header ` + wantStatusHeader + ` 401
@403 header ` + wantStatusHeader + ` 403
@404 header ` + wantStatusHeader + ` 404
respond @401 "refused" 401
respond @403 "refused" 403
respond @404 "refused" 404`

// instanceConfig takes the door's file, the guard, the upstream and the instance's name.
const instanceConfig = `route {
	soak_door * %#q
	%s
	reverse_proxy %s {
		header_up ` + instanceHeader + ` %s
	}
}`

// balancerConfig tries the other instance only if it can't connect: Caddy never sends a POST twice.
const balancerConfig = `reverse_proxy %s %s {
	lb_policy round_robin
	lb_retries 20
}
handle_errors {
	header ` + failedInstanceHeader + ` {http.reverse_proxy.upstream.hostport}
	respond "{err.message}" 502
}`

type instance struct {
	*loadtest.Caddy
	name              string
	killed            bool
	initialGoroutines int64 // at the start
}

// cluster is two instances that share storage, and all that surrounds them.
type cluster struct {
	usesPlugin            bool // false in the control
	tempDir               string
	issuer, foreignIssuer *loadtest.Issuer
	upstream              *httptest.Server
	instances             []*instance
	balancer              *loadtest.Caddy
	client                *http.Client

	requests           requestLog
	keys               atomic.Pointer[issuerKeys]
	unpublishedKey     *loadtest.Key // which the issuer never publishes
	crossInstanceCalls atomic.Int64  // requests whose session was begun on the other instance
}

// issuerKeys is the state of the issuer's keys. A rotation replaces it whole.
type issuerKeys struct {
	current, previous *loadtest.Key // both published
	withdrawn         *loadtest.Key // no longer published, though an instance may not know yet
	retired           *loadtest.Key // every instance knows that it is gone
}

func startCluster(ctx context.Context, guarded bool) (_ *cluster, err error) {
	c := &cluster{usesPlugin: guarded, unpublishedKey: loadtest.NewKey("EdDSA", "outsider")}
	if c.tempDir, err = os.MkdirTemp("", "mcp-auth-soak"); err != nil {
		return nil, err
	}
	keys := &issuerKeys{current: loadtest.NewKey("EdDSA", "first"), previous: loadtest.NewKey("EdDSA", "earlier"), withdrawn: c.unpublishedKey}
	c.keys.Store(keys)
	c.issuer, c.foreignIssuer = loadtest.NewIssuer(keys.current, keys.previous), loadtest.NewIssuer(c.unpublishedKey)
	c.upstream = httptest.NewServer(http.HandlerFunc(c.serveUpstream))
	c.client = &http.Client{Timeout: 45 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	if err := c.startCaddies(ctx); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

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
	c.balancer, err = loadtest.StartCaddy(c.tempDir, fmt.Sprintf(balancerConfig, c.instances[0].Address(), c.instances[1].Address()))
	return err
}

func (c *cluster) siteConfig(name string, version int) string {
	guard := controlConfig
	if c.usesPlugin {
		guard = fmt.Sprintf(pluginConfig, loadtest.Resource, c.issuer.URL, version)
	}
	return fmt.Sprintf(instanceConfig, c.entryLogPath(name), guard, c.upstream.Listener.Addr(), name)
}

func (c *cluster) entryLogPath(name string) string { return filepath.Join(c.tempDir, "door-"+name) }

func (c *cluster) close() {
	if c.balancer != nil {
		c.balancer.Kill()
	}
	for _, in := range c.instances {
		in.Kill()
	}
	c.upstream.Close()
	c.issuer.Close()
	c.foreignIssuer.Close()
	_ = os.RemoveAll(c.tempDir)
}
