package mcpauth

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/spf13/cobra"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// explainFlags say which request to explain.
type explainFlags struct {
	config, adapter, resource, tokenFile   string
	tool, prompt, uri, arguments, clientIP string
}

func explainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain --config <path> [--adapter <name>] [--resource <url>] --token-file <path> [--tool <name> | --prompt <name> | --uri <uri>] [--json]",
		Short: "Shows what a config makes of a token",
		Long: `Runs mcp_auth's own checks on a token, and on a call if you name one, and shows
each with what was expected and what came. Caddy need not be running, but the
issuer must be reachable as it would be for Caddy.

Exits 0 if the request would be allowed, 1 if refused, and 2 on misuse.`,
		DisableFlagsInUseLine: true,
	}
	var f explainFlags
	flags := cmd.Flags()
	flags.StringVarP(&f.config, "config", "c", "", "Configuration file (required)")
	flags.StringVarP(&f.adapter, "adapter", "a", "", "Name of config adapter to apply")
	flags.StringVar(&f.resource, "resource", "", "Resource of the block to ask, if the config has several")
	flags.StringVar(&f.tokenFile, "token-file", "", "File with the access token, or - for standard input (required)")
	flags.StringVar(&f.tool, "tool", "", "Explain a call of this tool")
	flags.StringVar(&f.prompt, "prompt", "", "Explain a request for this prompt")
	flags.StringVar(&f.uri, "uri", "", "Explain a read of this resource")
	flags.StringVar(&f.arguments, "arguments", "", "Arguments of the tool or prompt, as a JSON object")
	flags.StringVar(&f.clientIP, "client-ip", "127.0.0.1", "Address that matchers see")
	return reporting(cmd, func(args []string) (report.Report, error) {
		for _, name := range [...]string{"tool", "prompt", "uri"} {
			// An unset shell variable must not turn the question into one about initialize.
			if flags.Changed(name) && flags.Lookup(name).Value.String() == "" {
				return report.Report{}, fmt.Errorf("--%s is empty", name)
			}
		}
		return f.run(cmd.Context(), args)
	})
}

func (f *explainFlags) check(args []string) error {
	_, badIP := netip.ParseAddr(f.clientIP)
	switch {
	case len(args) > 0:
		return errors.New("explain takes only flags")
	case f.config == "" || f.tokenFile == "":
		return errors.New("--config and --token-file are required")
	case f.config == "-" && f.tokenFile == "-":
		return errors.New("only one of --config and --token-file can be standard input")
	case len(slices.DeleteFunc([]string{f.tool, f.prompt, f.uri}, func(s string) bool { return s == "" })) > 1:
		return errors.New("give only one of --tool, --prompt and --uri")
	case f.arguments != "" && (f.tool+f.prompt == "" || rawjson.Value(f.arguments).Kind() != '{' || !json.Valid([]byte(f.arguments))):
		return errors.New("--arguments takes a JSON object, and goes with --tool or --prompt")
	case badIP != nil:
		return errors.New("--client-ip is not an IP address")
	}
	return nil
}

func (f *explainFlags) run(ctx context.Context, args []string) (report.Report, error) {
	if err := f.check(args); err != nil {
		return report.Report{}, err
	}
	raw, err := readTokenFile(f.tokenFile)
	if err != nil {
		return report.Report{}, err
	}
	handlers, err := f.loadHandlers()
	if err != nil {
		return report.Report{}, err
	}
	// Blocks with one resource may all be on a request's way, and then each must pass.
	var found report.Report
	var steps []report.Step
	for i, h := range handlers {
		r, err := f.request(ctx, h.Resource, raw)
		if err != nil {
			return report.Report{}, err
		}
		if len(handlers) > 1 {
			steps = append(steps, report.Step{Name: "block", Status: report.Pass, Detail: fmt.Sprintf("%d of %d with this resource", i+1, len(handlers))})
		}
		found = h.explain(r)
		if steps = append(steps, found.Steps...); !found.OK {
			break
		}
	}
	found.Steps = steps
	return found, nil
}

// loadHandlers provisions the chosen handlers and nothing else of the config, so no log is opened and no certificate made.
func (f *explainFlags) loadHandlers() ([]*Handler, error) {
	config, _, _, err := caddycmd.LoadConfig(f.config, f.adapter)
	if err != nil {
		return nil, err
	}
	byResource := map[string][]json.RawMessage{}
	if err := collectHandlers(config, byResource); err != nil {
		return nil, err
	}
	chosen, err := f.choose(byResource)
	if err != nil {
		return nil, err
	}

	quiet := &caddy.CustomLog{BaseLog: caddy.BaseLog{WriterRaw: json.RawMessage(`{"output":"discard"}`)}}
	ctx, err := caddy.ProvisionContext(&caddy.Config{Logging: &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": quiet}}})
	if err != nil {
		return nil, err
	}
	var handlers []*Handler
	for _, raw := range chosen {
		module, err := ctx.LoadModuleByID("http.handlers.mcp_auth", raw)
		if err != nil {
			return nil, err
		}
		handlers = append(handlers, module.(*Handler))
	}
	return handlers, nil
}

// collectHandlers finds each distinct mcp_auth handler, at any depth of a JSON config.
func collectHandlers(value rawjson.Value, byResource map[string][]json.RawMessage) error {
	descend := func(m rawjson.Member) error { return collectHandlers(m.Value, byResource) }
	if value.Kind() == '[' {
		return rawjson.Array(value, rawjson.Lenient, descend)
	}
	if value.Kind() != '{' {
		return nil
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(value, &fields); err != nil {
		return err
	}
	if string(fields["handler"]) != `"mcp_auth"` {
		return rawjson.Object(value, rawjson.Lenient, descend)
	}
	delete(fields, "handler")
	raw, err := json.Marshal(fields)
	if err != nil {
		return err
	}
	var r resolver
	resource := rawjson.Value(fields["resource"]).String()
	r.resolve("resource", &resource) // an error shows if this handler is chosen
	raw = caddy.RemoveMetaFields(raw)
	if !slices.ContainsFunc(byResource[resource], func(other json.RawMessage) bool { return bytes.Equal(other, raw) }) {
		byResource[resource] = append(byResource[resource], raw)
	}
	return nil
}

func (f *explainFlags) choose(byResource map[string][]json.RawMessage) ([]json.RawMessage, error) {
	resources := slices.Sorted(maps.Keys(byResource))
	switch {
	case len(resources) == 0:
		return nil, fmt.Errorf("%s has no mcp_auth block", f.config)
	case f.resource == "" && len(resources) == 1:
		return byResource[resources[0]], nil
	case byResource[f.resource] != nil:
		return byResource[f.resource], nil
	}
	for _, resource := range resources {
		if u, err := weburl.ParseIdentifier(resource); err == nil && weburl.SameResource(u, f.resource) {
			return byResource[resource], nil
		}
	}
	return nil, fmt.Errorf("give --resource with one of: %s", strings.Join(resources, " "))
}

// request returns the request that a client would send, prepared as Caddy's server does.
func (f *explainFlags) request(ctx context.Context, resource, raw string) (*http.Request, error) {
	var call struct {
		Version string `json:"jsonrpc"`
		ID      int    `json:"id"`
		Method  string `json:"method"`
		Params  struct {
			Name      string          `json:"name,omitempty"`
			URI       string          `json:"uri,omitempty"`
			Arguments json.RawMessage `json:"arguments,omitempty"`
		} `json:"params"`
	}
	call.Version, call.ID, call.Method = "2.0", 1, "initialize"
	call.Params.Name, call.Params.URI, call.Params.Arguments = f.tool+f.prompt, f.uri, json.RawMessage(f.arguments)
	switch {
	case f.tool != "":
		call.Method = "tools/call"
	case f.prompt != "":
		call.Method = "prompts/get"
	case f.uri != "":
		call.Method = "resources/read"
	}
	body, err := json.Marshal(call)
	if err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, resource, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("Authorization", "Bearer "+raw)
	if r.URL.Scheme == "https" {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, ServerName: r.URL.Hostname()}
	}
	r.RemoteAddr = net.JoinHostPort(f.clientIP, "0")
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, new(caddyhttp.Server)), nil
}
