package main

import (
	"encoding/json"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	mcpauth "github.com/caddymcpauth/caddy-mcp-auth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// unusedPort is the port in configs that are provisioned but never started, so nothing listens on it.
const unusedPort = 8080

// discardLogs changes config so that Caddy discards its default log, and returns config.
func discardLogs(config *caddy.Config) *caddy.Config {
	discard := &caddy.CustomLog{BaseLog: caddy.BaseLog{WriterRaw: json.RawMessage(`{"output":"discard"}`)}}
	config.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": discard}}
	return config
}

// provisionHandler loads a Caddy handler from config in this process, and returns it in a chain
// that ends in respondOK. The caller must call release to clean the handler up.
func provisionHandler(config caddy.Module) (_ handlerChain, release func(), err error) {
	raw, err := json.Marshal(config)
	if err != nil {
		return handlerChain{}, nil, err
	}
	caddyConfig := discardLogs(new(caddy.Config))
	root, err := caddy.ProvisionContext(caddyConfig)
	if err != nil {
		return handlerChain{}, nil, err
	}

	// An mcp_auth block searches the HTTP app's config for anything that could read a call's
	// arguments, so the config must have such an app.
	caddyConfig.AppsRaw = caddy.ModuleMap{"http": raw}
	ctx, cancel := caddy.NewContext(root)
	module, err := ctx.LoadModuleByID(string(config.CaddyModule().ID), raw)
	if err != nil {
		cancel()
		return handlerChain{}, nil, err
	}
	return handlerChain{handler: module.(caddyhttp.MiddlewareHandler), next: respondOK}, cancel, nil
}

// parseBlock parses the Caddyfile text of one mcp_auth block into the handler's config.
func parseBlock(block string) (*mcpauth.Handler, error) {
	tokens, err := caddyfile.Tokenize([]byte(block), "Caddyfile")
	if err != nil {
		return nil, err
	}
	config := new(mcpauth.Handler)
	return config, config.UnmarshalCaddyfile(caddyfile.NewDispenser(tokens))
}

// provisionAndVerify provisions an in-process handler that lives until the group ends. It returns
// an error unless the handler passes verifyTokenChecks.
func (b *bench) provisionAndVerify(config caddy.Module) (handlerChain, error) {
	chain, release, err := provisionHandler(config)
	if err != nil {
		return handlerChain{}, err
	}
	b.atGroupEnd(release)
	return chain, b.verifyTokenChecks(config.CaddyModule().ID.Name(), "RS256", chain.statusFor)
}

// configFactory adapts a Caddyfile once, and returns a function that decodes a new copy of the
// config on each call, because Caddy can load a caddy.Config only once. That function also returns
// any error from adapting.
func configFactory(text string) func() (*caddy.Config, error) {
	raw, _, adaptErr := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), nil)
	return func() (*caddy.Config, error) {
		if adaptErr != nil {
			return nil, adaptErr
		}
		config := new(caddy.Config)
		err := json.Unmarshal(raw, config)
		return discardLogs(config), err
	}
}

// provisionSite provisions a Caddy server with the site's directives in this process. The server is
// not started, so the caller serves requests by calling its ServeHTTP.
func provisionSite(site string) (*caddyhttp.Server, error) {
	newConfig := configFactory(loadtest.Caddyfile(unusedPort, site))
	config, err := newConfig()
	if err != nil {
		return nil, err
	}
	ctx, err := caddy.ProvisionContext(config)
	if err != nil {
		return nil, err
	}
	app, err := ctx.App("http")
	if err != nil {
		return nil, err
	}
	return app.(*caddyhttp.App).Servers["srv0"], nil
}
