package main

import (
	"fmt"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	// useScope is required by the main mcp_auth block.
	useScope = "mcp:use"
	// adminScope is required by the admin block, and is granted only to members of adminGroup.
	adminScope = "mcp:admin"
	// requiredScope is required by a third block, which only a wide config has.
	requiredScope = "reports:read"
	// optionalScope is required by no block. A scope line offers it, in a wide config only.
	optionalScope = "files:write"

	adminGroup = "admins"
	// adminPath leads to the admin block.
	adminPath = "/mcp/admin"

	// mistypedPath is appended to the provider's URL in a rejected config. The mistake is in the
	// path, so that the wrong URL still leads to the mock provider.
	mistypedPath = "/mistyped"

	// configHeader is a response header with the configKind of the config that responded.
	configHeader = "Soak-Config"
)

var allScopes = []string{useScope, adminScope, requiredScope, optionalScope}

// configKind names one of the variants of the config that the instances are reloaded with.
type configKind string

const (
	// narrowConfig grants only useScope and adminScope.
	narrowConfig configKind = "narrow"
	// wideConfig also grants requiredScope and optionalScope.
	wideConfig configKind = "wide"
	// rejectedConfig has a mistyped provider URL. It is loaded together with a site on a port that
	// is in use, so Caddy rejects it.
	rejectedConfig configKind = "rejected"
)

// loginConfig is the format of the mcp_login block. Its arguments are the config's kind, the issuer,
// the provider's block, the access token lifetime, the recheck interval, a version number that makes
// each config differ from the last, and an extra line.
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

// blockConfig is the format of a route with an mcp_auth block. Its arguments are the path, the
// issuer and the required scope. The leeway is so long that no access token expires during a run,
// so only the end of its login can make a token stop working.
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

// busySiteConfig is the format of a site that can't start, because the port in its argument is in use.
const busySiteConfig = ":%d {\nbind 127.0.0.1\nrespond 204\n}\n"

// config returns a version of the instance's Caddyfile that Caddy accepts. The kind changes with
// every second version. The two instances take turns to reload, so each of them alternates between
// narrowConfig and wideConfig, which grants two more scopes.
func (c *loginCluster) config(inst *instance, version int) string {
	kind := narrowConfig
	if version/2%2 == 1 {
		kind = wideConfig
	}
	return c.configOfKind(inst, version, kind)
}

// configOfKind returns a whole Caddyfile of the given kind for the instance.
func (c *loginCluster) configOfKind(inst *instance, version int, kind configKind) string {
	providerBlock := c.provider.ProviderBlock("")
	authBlocks := fmt.Sprintf(blockConfig, adminPath, c.issuer, adminScope)
	var scopeLine string
	switch kind {
	case wideConfig:
		scopeLine = "scope " + optionalScope
		authBlocks += fmt.Sprintf(blockConfig, "/mcp/reports", c.issuer, requiredScope)
	case rejectedConfig:
		providerBlock = strings.Replace(providerBlock, c.provider.Issuer(), c.provider.Issuer()+mistypedPath, 1)
	}
	authBlocks += fmt.Sprintf(blockConfig, "", c.issuer, useScope)

	loginBlock := fmt.Sprintf(loginConfig,
		kind, c.issuer, providerBlock, c.accessTokenLifetime, recheckInterval, version, scopeLine)
	site := fmt.Sprintf(instanceConfig,
		entryLogPath(c.tempDir, inst.name), loginBlock+authBlocks, c.upstream.Listener.Addr(), inst.name)
	return loadtest.Caddyfile(inst.Port, site)
}
