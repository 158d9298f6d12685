package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/diagnose"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
)

// checkFlags say what check has besides a URL.
type checkFlags struct{ tokenFile, caFile string }

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check <url> [--token-file <path>] [--ca-file <path>] [--json]",
		Short: "Tries an MCP URL as a client would",
		Long: `Follows the path of an MCP client, from the first 401 through the metadata to
each issuer, and prints each step with its remedy. The server need not be Caddy.
With a token it also connects and lists the tools, but calls none. The token
goes only to the URL that you give.

Exits 0 if no step failed, 1 if one did, and 2 on misuse.`,
		DisableFlagsInUseLine: true,
	}
	var f checkFlags
	cmd.Flags().StringVar(&f.tokenFile, "token-file", "", "File with an access token or API key, or - for standard input")
	cmd.Flags().StringVar(&f.caFile, "ca-file", "", "PEM file with a CA to trust besides the system's")
	return withReportOutput(cmd, func(args []string) (report.Report, error) {
		// An unset variable in a script must not turn into a check without the token, which passes.
		if cmd.Flags().Changed("token-file") && f.tokenFile == "" {
			return report.Report{}, errors.New("--token-file needs a path")
		}
		return f.runCheck(cmd.Context(), args)
	})
}

func (f *checkFlags) runCheck(ctx context.Context, args []string) (_ report.Report, err error) {
	if len(args) != 1 {
		return report.Report{}, errors.New("check takes one URL, as you would give it to an MCP client")
	}
	options := diagnose.Options{URL: args[0]}
	if f.tokenFile != "" {
		if options.Token, err = readTokenFile(f.tokenFile); err != nil {
			return report.Report{}, err
		}
	}
	if f.caFile != "" {
		pem, err := textfile.Read(f.caFile)
		if err != nil {
			return report.Report{}, fmt.Errorf("--ca-file: %w", err)
		}
		if options.Roots, err = issuer.CertPool(pem); err != nil {
			return report.Report{}, fmt.Errorf("--ca-file %s %w", f.caFile, err)
		}
	}
	return diagnose.Check(ctx, options)
}
