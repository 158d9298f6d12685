//go:build interop

package interop

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// application is a program that people use. Each is driven as docs/clients.md tells its users to,
// but with time limits that allow for a busy machine.
type application struct {
	name string
	sse  bool // it speaks HTTP+SSE
	// connect is given only the URL, and logs in.
	connect func(h *userAccount, url string) (appSession, error)
}

// appSession returns what the application prints.
type appSession struct {
	list func() (string, error)
	echo func(message string) (string, error)
}

var (
	appRemote    = application{"mcp-remote", true, connectRemote}
	appInspector = application{"inspector", true, connectInspector}
	appCodex     = application{"codex", false, connectCodex}
	appOpencode  = application{"opencode", true, connectOpencode}
	appMcpc      = application{"mcpc", false, connectMcpc}
	appMcporter  = application{"mcporter", true, connectMcporter}

	applications = []application{appRemote, appInspector, appCodex, appOpencode, appMcpc, appMcporter}
)

func connectRemote(h *userAccount, url string) (appSession, error) {
	p := h.pipe("mcp-remote", url)
	if _, err := p.request("initialize", `{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"test","version":"1"}}`); err != nil {
		return appSession{}, err
	}
	return appSession{
		list: func() (string, error) { return p.request("tools/list", "{}") },
		echo: func(message string) (string, error) {
			return p.request("tools/call", `{"name":"echo","arguments":{"message":"`+message+`"}}`)
		},
	}, p.notify("notifications/initialized")
}

// The Inspector's command line has no session: each run connects, and logs in if it must.
func connectInspector(h *userAccount, url string) (appSession, error) {
	h.env = append(h.env, "MCP_AUTO_OPEN_ENABLED=true", "MCP_INSPECTOR_SECRET_STORE=file")
	run := func(method ...string) (string, error) {
		return h.run("mcp-inspector", append([]string{"--cli", url, "--connect-timeout", "0", "--format", "json", "--method"}, method...)...)
	}
	return appSession{
		list: func() (string, error) { return run("tools/list") },
		echo: func(message string) (string, error) {
			return run("tools/call", "--tool-name", "echo", "--tool-arg", "message="+message)
		},
	}, nil
}

// codexConfig keeps tokens in a file, and turns off all that would call OpenAI. No turn is started, so the model is never asked.
const codexConfig = `mcp_oauth_credentials_store = "file"
check_for_update_on_startup = false
model = "none"
model_provider = "none"
model_providers.none = { name = "none", base_url = "%s", wire_api = "responses" }
analytics.enabled = false
feedback.enabled = false
otel = { exporter = "none", trace_exporter = "none", metrics_exporter = "none" }

[features]
plugins = false
apps = false
remote_plugin = false
model_catalog_lookup = false
api_key_model_discovery = false
daemon_updates = false
in_app_updates = false
`

// Codex's app server is what its terminal and editor front ends talk to.
func connectCodex(h *userAccount, url string) (appSession, error) {
	model := httptest.NewServer(http.NotFoundHandler())
	h.t.Cleanup(model.Close)
	h.write(".codex/config.toml", fmt.Sprintf(codexConfig, model.URL))
	if _, err := h.run("codex", "mcp", "add", "s", "--url", url); err != nil {
		return appSession{}, err
	}
	p := h.pipe("codex", "-c", "mcp_servers.s.startup_timeout_sec=120", "app-server")
	_, err := p.request("initialize", `{"clientInfo":{"name":"test","version":"1"}}`)
	if err := errors.Join(err, p.notify("initialized")); err != nil {
		return appSession{}, err
	}
	var started struct{ Thread struct{ ID string } }
	result, err := p.request("thread/start", "{}")
	if err != nil {
		return appSession{}, err
	}
	err = json.Unmarshal([]byte(result), &started)
	return appSession{
		list: func() (string, error) {
			return p.request("mcpServerStatus/list", `{"threadId":"`+started.Thread.ID+`"}`)
		},
		echo: func(message string) (string, error) {
			return p.request("mcpServer/tool/call", `{"threadId":"`+started.Thread.ID+`","server":"s","tool":"echo","arguments":{"message":"`+message+`"}}`)
		},
	}, err
}

// opencode lists and calls tools only for a model, so it gets scriptedModel.
func connectOpencode(h *userAccount, url string) (appSession, error) {
	model := httptest.NewServer(http.HandlerFunc(scriptedModel))
	h.t.Cleanup(model.Close)
	for _, feature := range []string{"AUTOUPDATE", "MODELS_FETCH", "DEFAULT_PLUGINS", "LSP_DOWNLOAD"} {
		h.env = append(h.env, "OPENCODE_DISABLE_"+feature+"=1")
	}
	h.env = append(h.env, "npm_config_offline=true") // or it fetches its package for plugins
	h.write("opencode.json", `{"mcp":{"s":{"type":"remote","url":"`+url+`","timeout":120000}},"share":"disabled","snapshot":false,"enabled_providers":["test"],"model":"test/script",
		"provider":{"test":{"npm":"@ai-sdk/openai-compatible","options":{"baseURL":"`+model.URL+`"},"models":{"script":{}}}}}`)
	// The package opencode-ai only chooses among such builds, with an install script.
	build := map[string]string{"amd64": "x64-baseline", "arm64": "arm64"}[runtime.GOARCH]
	program := filepath.Join(appsModules, "opencode-linux-"+build, "bin", "opencode")
	_, err := h.run(program, "--pure", "mcp", "auth", "s")
	prompt := func(text string) (string, error) { return h.run(program, "--pure", "run", "--title", "test", text) }
	return appSession{list: func() (string, error) { return prompt("list") }, echo: prompt}, err
}

// scriptedModel speaks OpenAI's chat completions. It answers "list" with the names of its tools, any
// other prompt with a call of echo, and a tool's result with that result.
func scriptedModel(w http.ResponseWriter, r *http.Request) {
	var chat struct {
		Tools    []struct{ Function struct{ Name string } }
		Messages []struct{ Role, Content string }
	}
	if err := json.NewDecoder(r.Body).Decode(&chat); err != nil || len(chat.Messages) == 0 {
		http.Error(w, fmt.Sprint("not a chat: ", err), http.StatusBadRequest)
		return
	}
	last := chat.Messages[len(chat.Messages)-1]
	delta, finish := `{"content":`+testbed.ToJSON(last.Content)+`}`, "stop"
	switch prompt := strings.TrimSpace(last.Content); {
	case last.Role == "tool":
	case prompt == "list":
		delta = `{"content":` + testbed.ToJSON(testbed.ToJSON(chat.Tools)) + `}`
	default:
		arguments := testbed.ToJSON(`{"message":` + testbed.ToJSON(prompt) + `}`)
		delta, finish = `{"tool_calls":[{"index":0,"id":"1","type":"function","function":{"name":"s_echo","arguments":`+arguments+`}}]}`, "tool_calls"
	}
	testbed.Respond(http.StatusOK, "text/event-stream", `data: {"choices":[{"index":0,"delta":`+delta+`,"finish_reason":"`+finish+`"}]}`+"\n\ndata: [DONE]\n\n")(w, r)
}

// mcpc keeps a session in a daemon.
func connectMcpc(h *userAccount, url string) (appSession, error) {
	_, err := h.run("mcpc", "login", url)
	if err == nil {
		_, err = h.run("mcpc", "connect", url, "@s")
	}
	return appSession{
		list: func() (string, error) { return h.run("mcpc", "@s", "tools-list", "--json") },
		echo: func(message string) (string, error) {
			return h.run("mcpc", "@s", "tools-call", "echo", "message:="+message, "--json")
		},
	}, err
}

func connectMcporter(h *userAccount, url string) (appSession, error) {
	h.env = append(h.env, "MCPORTER_LIST_TIMEOUT=120000", "MCPORTER_CALL_TIMEOUT=120000")
	h.write(".mcporter/mcporter.json", `{"mcpServers":{"s":{"baseUrl":"`+url+`"}}}`)
	_, err := h.run("mcporter", "auth", "s")
	return appSession{
		list: func() (string, error) { return h.run("mcporter", "list", "s", "--json") },
		echo: func(message string) (string, error) { return h.run("mcporter", "call", "s.echo", "message="+message) },
	}, err
}
