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

func resourceOf(block json.RawMessage) string {
	var fields struct{ Resource string }
	_ = json.Unmarshal(block, &fields) // an error shows if this block is chosen
	new(config.Resolver).Resolve("resource", &fields.Resource)
	return fields.Resource
}

// collectBlocks finds each distinct mcp_auth handler, at any depth of a JSON config.
func collectBlocks(value rawjson.Value, byResource map[string][]json.RawMessage) error {
	found, err := routes.FindHandlers(value, "mcp_auth")
	for _, raw := range found {
		resource := resourceOf(raw)
		raw = caddy.RemoveMetaFields(raw)
		if !slices.ContainsFunc(byResource[resource], func(other json.RawMessage) bool { return bytes.Equal(other, raw) }) {
			byResource[resource] = append(byResource[resource], raw)
		}
	}
	return err
}

func (f *explainFlags) chooseResource(byResource map[string][]json.RawMessage) (string, error) {
	resources := slices.Sorted(maps.Keys(byResource))
	switch {
	case len(resources) == 0:
		return "", fmt.Errorf("%s has no mcp_auth block", f.config)
	case f.resource == "" && len(resources) == 1:
		return resources[0], nil
	case byResource[f.resource] != nil:
		return f.resource, nil
	}
	for _, resource := range resources {
		if u, err := weburl.ParseIdentifier(resource); err == nil && weburl.SameResource(u, f.resource) {
			return resource, nil
		}
	}
	return "", fmt.Errorf("give --resource with one of: %s", strings.Join(resources, " "))
}
