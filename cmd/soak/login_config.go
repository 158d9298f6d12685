package main

import (
	"context"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	useScope      = "mcp:use"
	adminScope    = "mcp:admin"    // A second block requires it, and its scope line has a condition.
	requiredScope = "reports:read" // A third block requires it, in wide configs only.
	optionalScope = "files:write"  // A scope line offers it, in wide configs only.

	adminGroup = "admins"
	adminPath  = "/mcp/admin"

	// mistypedPath is added to the provider's URL in a rejected config, so that URL still leads to the mock.
	mistypedPath = "/mistyped"

	configHeader = "Soak-Config" // the kind of the config that answered

	// unusedConnectionTimeout is how long a Go server that is shutting down keeps a connection that has had no request yet.
	// It drops the first request on such a connection, and the balancer pools one whenever it has dialed one too many.
	unusedConnectionTimeout = 6 * time.Second
)

var allScopes = []string{useScope, adminScope, requiredScope, optionalScope}

// configKind tells the configs of a storm apart.
type configKind string

const (
	narrowConfig   configKind = "narrow"
	wideConfig     configKind = "wide"     // It has two more scopes to grant.
	rejectedConfig configKind = "rejected" // It has a mistyped provider, and a site on a busy port.
)

// loginConfig takes the config's kind, the issuer, the provider's block, the tokens'
// lifetime, recheck, a number that makes each config differ from the last, and more lines.
const loginConfig = `header ` + configHeader + ` %s
mcp_login {
	issuer %s
	%s
	allow email *@example.com
	scope ` + adminScope + ` groups ` + adminGroup + `
	access_token_lifetime %s
	recheck %s
	name soak-%d
	%s
}
`

// blockConfig takes a path, the issuer and a scope. With this leeway no
// token expires in a run, so only the end of its login can stop one.
const blockConfig = `handle %[1]s {
	mcp_auth {
		resource %[2]s/mcp
		issuer %[2]s
		scopes %[3]s
		scopes_supported ` + useScope + `
		leeway 10m
		upstream_token provider
	}
}
`

// busySiteConfig takes a port.
const busySiteConfig = ":%d {\nbind 127.0.0.1\nrespond 204\n}\n"

// config returns one that Caddy accepts. The instances take turns to reload, so each of them alternates between the two kinds.
func (c *loginCluster) config(in *instance, version int) string {
	kind := narrowConfig
	if version/2%2 == 1 {
		kind = wideConfig
	}
	return c.configOfKind(in, version, kind)
}

func (c *loginCluster) configOfKind(in *instance, version int, kind configKind) string {
	provider := c.provider.Block("")
	blocks := fmt.Sprintf(blockConfig, adminPath, c.issuer, adminScope)
	var scopeLine string
	switch kind {
	case wideConfig:
		scopeLine = "scope " + optionalScope
		blocks += fmt.Sprintf(blockConfig, "/mcp/reports", c.issuer, requiredScope)
	case rejectedConfig:
		provider = strings.Replace(provider, c.provider.Issuer(), c.provider.Issuer()+mistypedPath, 1)
	}
	blocks += fmt.Sprintf(blockConfig, "", c.issuer, useScope)
	guard := fmt.Sprintf(loginConfig, kind, c.issuer, provider, c.accessTokenLifetime, recheckInterval, version, scopeLine) + blocks
	return loadtest.Caddyfile(in.Port, fmt.Sprintf(instanceConfig, c.entryLogPath(in), guard, c.upstream.Listener.Addr(), in.name))
}

// keepReloading reloads the instances in turn, in the faults too. Before two in three reloads it tries one that Caddy rejects.
func (c *loginLoad) keepReloading(ctx context.Context, h *loginTimeline) (count int, err error) {
	busy, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return 0, err
	}
	defer func() { _ = busy.Close() }()
	busyPort := busy.Addr().(*net.TCPAddr).Port

	reload := func(in *instance, load func() error) {
		c.instancesMu.Lock()
		defer c.instancesMu.Unlock()
		if in.killed || err != nil {
			return
		}
		start := time.Now()
		if err = load(); err != nil {
			err = fmt.Errorf("reloading instance %s: %w", in.name, err)
		}
		h.reloads[in.Address()] = append(h.reloads[in.Address()], timeSpan{start, time.Now().Add(unusedConnectionTimeout + settleTime)})
	}
	for turn := 0; err == nil && sleep(ctx, time.Second/2) && c.pauseAndContinue(ctx); turn++ {
		// The rejected reload goes to the other instance, whose running config must then go on for a while.
		in, other := c.instances[turn%2], c.instances[(turn+1)%2]
		if turn%3 != 0 {
			reload(other, func() error { return c.loadRejectedUntilStarted(other, turn+1, busyPort, h) })
		}
		sleep(ctx, time.Second/2)
		reload(in, func() error {
			count++
			return in.Load(c.config(in, turn+1))
		})
	}
	return count, err
}

// loadRejectedUntilStarted loads a rejected config, and does so again while none has yet got as far as starting mcp_login.
// Caddy starts its apps in random order, and a config can do harm only if mcp_login's turn comes before the busy port's.
func (c *loginCluster) loadRejectedUntilStarted(in *instance, version, busyPort int, h *loginTimeline) error {
	const maxTries = 20
	for range maxTries {
		if err := c.loadRejected(in, version, busyPort); err != nil {
			return err
		}
		h.rejectedReloads++
		// Only an mcp_login that has started asks its provider for metadata, and logs the failure.
		h.startedInRejectedConfig = h.startedInRejectedConfig || strings.Contains(in.Log(), mistypedPath+"/.well-known/")
		if h.startedInRejectedConfig {
			break
		}
	}
	return nil
}

// loadRejected returns nil only if Caddy got as far as the busy port, since an earlier error would show nothing.
func (c *loginCluster) loadRejected(in *instance, version, busyPort int) error {
	err := in.Load(c.configOfKind(in, version, rejectedConfig) + fmt.Sprintf(busySiteConfig, busyPort))
	switch {
	case err == nil:
		return fmt.Errorf("a config with the busy port %d was accepted", busyPort)
	case strings.Contains(err.Error(), fmt.Sprintf("listening on 127.0.0.1:%d", busyPort)):
		return nil
	}
	return err
}
