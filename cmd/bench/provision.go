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

// discardLogs sends a config's log nowhere.
func discardLogs(config *caddy.Config) *caddy.Config {
	discard := &caddy.CustomLog{BaseLog: caddy.BaseLog{WriterRaw: json.RawMessage(`{"output":"discard"}`)}}
	config.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": discard}}
	return config
}

// provisionHandler sets up one handler in this process, until release is called.
func provisionHandler(config caddy.Module) (_ handlerChain, release func(), err error) {
	raw, err := json.Marshal(config)
	if err != nil {
		return handlerChain{}, nil, err
	}
	whole := discardLogs(new(caddy.Config))
	root, err := caddy.ProvisionContext(whole)
	if err != nil {
		return handlerChain{}, nil, err
	}
	// A block looks in the config for what could read a call's arguments.
	whole.AppsRaw = caddy.ModuleMap{"http": raw}
	ctx, cancel := caddy.NewContext(root)
	module, err := ctx.LoadModuleByID(string(config.CaddyModule().ID), raw)
	if err != nil {
		cancel()
		return handlerChain{}, nil, err
	}
	return handlerChain{module.(caddyhttp.MiddlewareHandler), respondOK}, cancel, nil
}

func parseBlock(block string) (*mcpauth.Handler, error) {
	tokens, err := caddyfile.Tokenize([]byte(block), "Caddyfile")
	if err != nil {
		return nil, err
	}
	config := new(mcpauth.Handler)
	return config, config.UnmarshalCaddyfile(caddyfile.NewDispenser(tokens))
}

// provisionAndVerify provisions a handler for the current group, and vets it.
func (b *bench) provisionAndVerify(config caddy.Module) (handlerChain, error) {
	c, release, err := provisionHandler(config)
	if err != nil {
		return handlerChain{}, err
	}
	b.atGroupEnd(release)
	return c, b.verifyTokenChecks(config.CaddyModule().ID.Name(), "RS256", c.statusFor)
}

// configFactory returns a function that makes a Caddyfile's config anew, since loading uses one up. Nothing ever listens on its port.
func configFactory(text string) func() (*caddy.Config, error) {
	raw, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), nil)
	return func() (*caddy.Config, error) {
		if err != nil {
			return nil, err
		}
		config := new(caddy.Config)
		err := json.Unmarshal(raw, config)
		return discardLogs(config), err
	}
}

// provisionSite sets up a whole server in this process, without starting it.
func provisionSite(site string) (*caddyhttp.Server, error) {
	config, err := configFactory(loadtest.Caddyfile(8080, site))()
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
