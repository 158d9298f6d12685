package released

import (
	"encoding/json"
	"maps"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestReleasedCaddyfilesMeanTheSameAndLoad(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, release releaseFolder) {
		for _, caddyfile := range release.glob(t, "caddyfiles/*.caddyfile") {
			t.Run(path.Base(caddyfile), func(t *testing.T) {
				b := newConfigBed(t, release)

				adapted := b.RunCommand("", "adapt", "--pretty", "--adapter", "caddyfile", "--config", release.path(caddyfile))
				if adapted.ExitCode != 0 {
					t.Fatalf("caddy adapt: %s", adapted.Stderr)
				}
				jsonFixture := strings.TrimSuffix(caddyfile, ".caddyfile") + ".json"
				if release.shouldRecord(jsonFixture) {
					release.record(t, jsonFixture, adapted.Stdout)
				}

				wantRoutes := normalizeRoutes(t, release.read(t, jsonFixture))
				gotRoutes := normalizeRoutes(t, adapted.Stdout)
				assert.Contains(t, "the release's routes", wantRoutes, `"handler": "mcp_`)
				assert.Equal(t, "the routes", gotRoutes, wantRoutes)
				wantConfigLoads(b, release, caddyfile)
				wantConfigLoads(b, release, jsonFixture)
			})
		}
	})
}

func TestReleasedJSONConfigsLoad(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, release releaseFolder) {
		for _, fixture := range release.glob(t, "json/*.json") {
			t.Run(path.Base(fixture), func(t *testing.T) {
				b := newConfigBed(t, release)
				wantConfigLoads(b, release, fixture)
			})
		}
	})
}

// newConfigBed returns a bed that has no servers and only runs commands, with the environment
// variables that a release's configs expect.
func newConfigBed(t *testing.T, release releaseFolder) *testbed.Bed {
	env := nonEmptyLines(readWithLocalPaths(t, release, "env.txt"))
	return &testbed.Bed{T: t, Home: t.TempDir(), Env: env}
}

// readWithLocalPaths returns a fixture's text, with each path under /run/secrets/ changed to point
// into the release's folder "files".
func readWithLocalPaths(t *testing.T, release releaseFolder, fixture string) string {
	filesFolder := filepath.ToSlash(release.path("files"))
	return strings.ReplaceAll(release.read(t, fixture), "/run/secrets/", filesFolder+"/")
}

// wantConfigLoads fails the test unless `caddy validate` accepts a recorded config. That command
// provisions the config but starts nothing, so no issuer or CA that the config names is called.
func wantConfigLoads(b *testbed.Bed, release releaseFolder, fixture string) {
	b.T.Helper()
	configFile := b.WriteFile(path.Base(fixture), readWithLocalPaths(b.T, release, fixture))
	args := []string{"validate", "--config", configFile}
	if path.Ext(fixture) == ".caddyfile" {
		args = append(args, "--adapter", "caddyfile")
	}

	if result := b.RunCommand("", args...); result.ExitCode != 0 {
		b.T.Errorf("%s does not load:\n%s", fixture, result.Stderr)
	}
}

// normalizeRoutes reduces a JSON config to its routes and the plugin's own apps, and formats them so
// that two configs can be compared as text. Other handlers lose their options, which are Caddy's to
// change.
func normalizeRoutes(t *testing.T, config string) string {
	t.Helper()
	var parsed struct {
		Apps struct {
			Auth  map[string]any `json:"mcp_auth,omitempty"`
			Login map[string]any `json:"mcp_login,omitempty"`
			HTTP  struct {
				Servers map[string]struct {
					Routes []any
					Errors map[string]any `json:",omitempty"`
				}
			}
		}
	}
	if err := json.Unmarshal([]byte(config), &parsed); err != nil {
		t.Fatal(err)
	}

	for _, server := range parsed.Apps.HTTP.Servers {
		removeOtherHandlersOptions(server.Routes)
		removeOtherHandlersOptions(server.Errors)
	}
	return string(testbed.Must(json.MarshalIndent(parsed, "", " ")))
}

// removeOtherHandlersOptions edits decoded JSON routes in place. Each handler that is not the
// plugin's keeps only its name and its subroutes.
func removeOtherHandlersOptions(value any) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			removeOtherHandlersOptions(item)
		}
	case map[string]any:
		if handler, ok := value["handler"].(string); ok && !strings.HasPrefix(handler, "mcp_") {
			maps.DeleteFunc(value, func(key string, _ any) bool { return key != "handler" && key != "routes" })
		}
		removeOtherHandlersOptions(value["routes"])
		removeOtherHandlersOptions(value["handle"])
	}
}
