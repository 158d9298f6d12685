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

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/spf13/cobra"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// explainFlags holds the flags of the explain command.
type explainFlags struct {
	// These flags select the config, and the mcp_auth blocks in it.
	config   string
	adapter  string
	resource string

	// These flags describe the request. At most one of tool, prompt and uri may be set.
	tokenFile string
	tool      string
	prompt    string
	uri       string
	arguments string
	clientIP  string
}

// explainCommand returns the explain command, which runs one request through a config's mcp_auth
// blocks without a running Caddy.
func explainCommand(explain ExplainFunc) *cobra.Command {
	cmd := &cobra.Command{
		Use: "explain --config <path> [--adapter <name>] [--resource <url>] --token-file <path> " +
			"[--tool <name> | --prompt <name> | --uri <uri>] [--json]",
		Short: "Shows whether a config would allow a request with a token, and why",
		Long: `Loads a config and runs mcp_auth's checks on one request with the given token.
It prints each check, with the expected and the received value. The request is
initialize, unless you give --tool, --prompt or --uri.

Caddy does not have to be running, but this command must be able to reach the
issuer at the addresses in the config.

The exit code is 0 if the request would be allowed, 1 if it would be refused or
would bypass mcp_auth, and 2 if the arguments or the config are invalid.`,
		DisableFlagsInUseLine: true,
	}

	var f explainFlags
	flags := cmd.Flags()
	flags.StringVarP(&f.config, "config", "c", "", "Configuration file (required)")
	flags.StringVarP(&f.adapter, "adapter", "a", "", "Name of config adapter to apply")
	flags.StringVar(&f.resource, "resource", "", "Resource URL of the mcp_auth block to use, if the config has several")
	flags.StringVar(&f.tokenFile, "token-file", "", "File with the access token or API key, or - for standard input (required)")
	flags.StringVar(&f.tool, "tool", "", "Explain a call of this tool")
	flags.StringVar(&f.prompt, "prompt", "", "Explain a request for this prompt")
	flags.StringVar(&f.uri, "uri", "", "Explain a request to read the MCP resource with this URI")
	flags.StringVar(&f.arguments, "arguments", "", "Arguments of the tool or prompt, as a JSON object")
	flags.StringVar(&f.clientIP, "client-ip", "127.0.0.1", "Client IP address of the request, for matchers")

	return withReportOutput(cmd, func(args []string) (report.Report, error) {
		for _, name := range [...]string{"tool", "prompt", "uri"} {
			// An unset variable in a script must not silently turn the request into initialize.
			if flags.Changed(name) && flags.Lookup(name).Value.String() == "" {
				return report.Report{}, fmt.Errorf("--%s is empty", name)
			}
		}
		return f.runExplain(cmd.Context(), explain, args)
	})
}

// validate returns an error if there are positional arguments, or if a flag is missing, malformed or
// in conflict with another.
func (f *explainFlags) validate(args []string) error {
	targets := 0
	for _, target := range []string{f.tool, f.prompt, f.uri} {
		if target != "" {
			targets++
		}
	}
	acceptsArguments := f.tool != "" || f.prompt != ""
	argumentsAreObject := rawjson.Value(f.arguments).Kind() == '{' && json.Valid([]byte(f.arguments))
	_, clientIPErr := netip.ParseAddr(f.clientIP)

	switch {
	case len(args) > 0:
		return errors.New("explain takes only flags")
	case f.config == "" || f.tokenFile == "":
		return errors.New("--config and --token-file are required")
	case f.config == "-" && f.tokenFile == "-":
		return errors.New("only one of --config and --token-file can be standard input")
	case targets > 1:
		return errors.New("give only one of --tool, --prompt and --uri")
	case f.arguments != "" && (!acceptsArguments || !argumentsAreObject):
		return errors.New("--arguments must be a JSON object, and needs --tool or --prompt")
	case clientIPErr != nil:
		return errors.New("--client-ip is not an IP address")
	}
	return nil
}

// runExplain loads the token and the config, builds the request that the flags describe, and reports
// what the config's routes and mcp_auth blocks do with it. An error means that the arguments or the
// config are invalid. A refusal is a step in the report.
func (f *explainFlags) runExplain(ctx context.Context, explain ExplainFunc, args []string) (report.Report, error) {
	if err := f.validate(args); err != nil {
		return report.Report{}, err
	}
	token, err := readTokenFile(f.tokenFile)
	if err != nil {
		return report.Report{}, err
	}

	config, _, _, err := caddycmd.LoadConfig(f.config, f.adapter)
	if err != nil {
		return report.Report{}, err
	}
	blocksByResource, err := collectBlocks(config)
	if err != nil {
		return report.Report{}, err
	}
	resource, err := f.chooseResource(blocksByResource)
	if err != nil {
		return report.Report{}, err
	}
	blocks := blocksByResource[resource]

	e, err := newExplainer(explain)
	if err != nil {
		return report.Report{}, err
	}
	// Load a block before building a request for its resource. If the resource is invalid, the
	// block's own error says what is wrong with it.
	if _, err := e.loadBlock(blocks[0]); err != nil {
		return report.Report{}, err
	}
	r, err := f.newRequest(ctx, resource, token)
	if err != nil {
		return report.Report{}, err
	}

	if reached := e.followRoutes(config, resource, r); !reached {
		// Show what the blocks would have decided if the request had reached them.
		for _, block := range blocks {
			e.runBlock(block, r, len(blocks))
		}
	}
	return e.finalReport(resource)
}

// newRequest returns the POST that an MCP client would send to the resource's URL with the token.
// The request is prepared as Caddy's server prepares one, so that matchers and placeholders work on
// it.
func (f *explainFlags) newRequest(ctx context.Context, resource, token string) (*http.Request, error) {
	body, err := f.requestBody()
	if err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, resource, body)
	if err != nil {
		return nil, err
	}

	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("Authorization", "Bearer "+token)
	if r.URL.Scheme == "https" {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, ServerName: r.URL.Hostname()}
	}
	r.RemoteAddr = net.JoinHostPort(f.clientIP, "0")
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, new(caddyhttp.Server)), nil
}

// requestBody returns the JSON-RPC request that --tool, --prompt or --uri describes, or an
// initialize request if none of them is set.
func (f *explainFlags) requestBody() (*bytes.Buffer, error) {
	type rpcParams struct {
		Name      string          `json:"name,omitempty"`
		URI       string          `json:"uri,omitempty"`
		Arguments json.RawMessage `json:"arguments,omitempty"`
	}
	type rpcRequest struct {
		Version string    `json:"jsonrpc"`
		ID      int       `json:"id"`
		Method  string    `json:"method"`
		Params  rpcParams `json:"params"`
	}

	request := rpcRequest{Version: "2.0", ID: 1, Params: rpcParams{Arguments: json.RawMessage(f.arguments)}}
	switch {
	case f.tool != "":
		request.Method = "tools/call"
		request.Params.Name = f.tool
	case f.prompt != "":
		request.Method = "prompts/get"
		request.Params.Name = f.prompt
	case f.uri != "":
		request.Method = "resources/read"
		request.Params.URI = f.uri
	default:
		request.Method = "initialize"
	}

	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	// A matcher may read the raw body, so characters such as "<" must stay as they were typed.
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(request); err != nil {
		return nil, err
	}
	return &body, nil
}
