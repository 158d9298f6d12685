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
	forEachRelease(t, func(t *testing.T, r releaseFolder) {
		for _, name := range r.glob(t, "caddyfiles/*.caddyfile") {
			t.Run(path.Base(name), func(t *testing.T) {
				b := newConfigBed(t, r)
				adapted := b.RunCommand("", "adapt", "--pretty", "--adapter", "caddyfile", "--config", r.path(name))
				if adapted.Code != 0 {
					t.Fatalf("caddy adapt: %s", adapted.Stderr)
				}
				recorded := strings.TrimSuffix(name, ".caddyfile") + ".json"
				if r.shouldRecord(recorded) {
					r.record(t, recorded, adapted.Stdout)
				}
				want := normalizeRoutes(t, r.read(t, recorded))
				assert.Contains(t, "the release's routing", want, `"handler": "mcp_`)
				assert.Equal(t, "the routing", normalizeRoutes(t, adapted.Stdout), want)
				wantConfigLoads(b, r, name)
				wantConfigLoads(b, r, recorded)
			})
		}
	})
}

func TestReleasedJSONConfigsLoad(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, r releaseFolder) {
		for _, name := range r.glob(t, "json/*.json") {
			t.Run(path.Base(name), func(t *testing.T) { wantConfigLoads(newConfigBed(t, r), r, name) })
		}
	})
}

// newConfigBed runs commands in the environment that a release's configs expect.
func newConfigBed(t *testing.T, r releaseFolder) *testbed.Bed {
	return &testbed.Bed{T: t, Home: t.TempDir(), Env: nonEmptyLines(readWithLocalPaths(t, r, "env.txt"))}
}

// readWithLocalPaths reads a fixture, and points its paths at the release's own files.
func readWithLocalPaths(t *testing.T, r releaseFolder, name string) string {
	return strings.ReplaceAll(r.read(t, name), "/run/secrets/", filepath.ToSlash(r.path("files"))+"/")
}

// wantConfigLoads provisions a config but starts nothing, so no issuer or CA that it names is called.
func wantConfigLoads(b *testbed.Bed, r releaseFolder, name string) {
	b.T.Helper()
	args := []string{"validate", "--config", b.WriteFile(path.Base(name), readWithLocalPaths(b.T, r, name))}
	if path.Ext(name) == ".caddyfile" {
		args = append(args, "--adapter", "caddyfile")
	}
	if result := b.RunCommand("", args...); result.Code != 0 {
		b.T.Errorf("%s does not load:\n%s", name, result.Stderr)
	}
}

// normalizeRoutes is a config's routes in one spelling, with the plugin's handlers whole.
// Of other handlers it keeps only the place, since their options are Caddy's to change.
func normalizeRoutes(t *testing.T, config string) string {
	t.Helper()
	var parsed struct {
		Apps struct {
			Plugin map[string]any `json:"mcp_auth,omitempty"`
			Login  map[string]any `json:"mcp_login,omitempty"`
			HTTP   struct {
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
	var prune func(any)
	prune = func(value any) {
		switch value := value.(type) {
		case []any:
			for _, item := range value {
				prune(item)
			}
		case map[string]any:
			if handler, ok := value["handler"].(string); ok && !strings.HasPrefix(handler, "mcp_") {
				maps.DeleteFunc(value, func(name string, _ any) bool { return name != "handler" && name != "routes" })
			}
			prune(value["routes"])
			prune(value["handle"])
		}
	}
	for _, server := range parsed.Apps.HTTP.Servers {
		prune(server.Routes)
		prune(server.Errors)
	}
	return string(testbed.Must(json.MarshalIndent(parsed, "", " ")))
}
