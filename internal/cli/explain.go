package cli

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/spf13/cobra"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// explainFlags say which request to explain.
type explainFlags struct {
	config, adapter, resource, tokenFile   string
	tool, prompt, uri, arguments, clientIP string
}

func explainCommand(explain ExplainFunc) *cobra.Command {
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
	flags.StringVar(&f.tokenFile, "token-file", "", "File with the access token or API key, or - for standard input (required)")
	flags.StringVar(&f.tool, "tool", "", "Explain a call of this tool")
	flags.StringVar(&f.prompt, "prompt", "", "Explain a request for this prompt")
	flags.StringVar(&f.uri, "uri", "", "Explain a read of this resource")
	flags.StringVar(&f.arguments, "arguments", "", "Arguments of the tool or prompt, as a JSON object")
	flags.StringVar(&f.clientIP, "client-ip", "127.0.0.1", "Address that matchers see")
	return withReportOutput(cmd, func(args []string) (report.Report, error) {
		for _, name := range [...]string{"tool", "prompt", "uri"} {
			// An unset shell variable must not turn the question into one about initialize.
			if flags.Changed(name) && flags.Lookup(name).Value.String() == "" {
				return report.Report{}, fmt.Errorf("--%s is empty", name)
			}
		}
		return f.runExplain(cmd.Context(), explain, args)
	})
}

func (f *explainFlags) validate(args []string) error {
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

func (f *explainFlags) runExplain(ctx context.Context, explain ExplainFunc, args []string) (report.Report, error) {
	if err := f.validate(args); err != nil {
		return report.Report{}, err
	}
	raw, err := readTokenFile(f.tokenFile)
	if err != nil {
		return report.Report{}, err
	}
	config, _, _, err := caddycmd.LoadConfig(f.config, f.adapter)
	if err != nil {
		return report.Report{}, err
	}
	byResource := map[string][]json.RawMessage{}
	if err := collectBlocks(config, byResource); err != nil {
		return report.Report{}, err
	}
	resource, err := f.chooseResource(byResource)
	if err != nil {
		return report.Report{}, err
	}
	// Only routes and blocks are loaded, so no log is opened and no certificate made.
	quiet := &caddy.CustomLog{BaseLog: caddy.BaseLog{WriterRaw: json.RawMessage(`{"output":"discard"}`)}}
	loader, err := caddy.ProvisionContext(&caddy.Config{Logging: &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": quiet}}})
	if err != nil {
		return report.Report{}, err
	}
	e := explainer{caddyCtx: loader, explain: explain}
	if _, err := e.loadBlock(byResource[resource][0]); err != nil {
		return report.Report{}, err // which says what is wrong with its resource
	}
	r, err := f.newRequest(ctx, resource, raw)
	if err != nil {
		return report.Report{}, err
	}
	if !e.followRoutes(config, resource, r) {
		for _, block := range byResource[resource] {
			e.runBlock(block, r, len(byResource[resource]))
		}
	}
	e.lastReport.URL, e.lastReport.Steps, e.lastReport.OK = resource, e.steps, report.New(resource, e.steps).OK
	return e.lastReport, e.err
}

// newRequest returns the request that a client would send, prepared as Caddy's server does.
func (f *explainFlags) newRequest(ctx context.Context, resource, raw string) (*http.Request, error) {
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
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false) // a matcher may read the body as it is
	if err := encoder.Encode(call); err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, resource, &body)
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
