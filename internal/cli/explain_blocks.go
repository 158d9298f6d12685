package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// resourceOf returns the resource in an mcp_auth block's JSON config, with its placeholders
// resolved. It ignores errors, which are reported later if this block is loaded.
func resourceOf(block json.RawMessage) string {
	var fields struct{ Resource string }
	_ = json.Unmarshal(block, &fields)
	new(config.Resolver).Resolve("resource", &fields.Resource)
	return fields.Resource
}

// collectBlocks returns the JSON config of every mcp_auth block at any depth of a Caddy config,
// grouped by resource. Identical blocks are listed once.
func collectBlocks(caddyConfig rawjson.Value) (map[string][]json.RawMessage, error) {
	blocks, err := routes.FindHandlers(caddyConfig, "mcp_auth")
	if err != nil {
		return nil, err
	}

	byResource := map[string][]json.RawMessage{}
	for _, block := range blocks {
		resource := resourceOf(block)
		block = caddy.RemoveMetaFields(block)
		isSame := func(other json.RawMessage) bool { return bytes.Equal(other, block) }
		if !slices.ContainsFunc(byResource[resource], isSame) {
			byResource[resource] = append(byResource[resource], block)
		}
	}
	return byResource, nil
}

// chooseResource returns the key of blocksByResource that --resource names, exactly or as an
// equivalent URL. The flag may be omitted if the config has only one resource.
func (f *explainFlags) chooseResource(blocksByResource map[string][]json.RawMessage) (string, error) {
	resources := slices.Sorted(maps.Keys(blocksByResource))
	switch {
	case len(resources) == 0:
		return "", fmt.Errorf("%s has no mcp_auth block", f.config)
	case f.resource == "" && len(resources) == 1:
		return resources[0], nil
	case blocksByResource[f.resource] != nil:
		return f.resource, nil
	}

	for _, resource := range resources {
		if u, err := weburl.ParseIdentifier(resource); err == nil && weburl.SameResource(u, f.resource) {
			return resource, nil
		}
	}
	return "", fmt.Errorf("give --resource with one of: %s", strings.Join(resources, " "))
}
