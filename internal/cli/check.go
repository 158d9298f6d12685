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

// checkFlags holds the flags of the check command.
type checkFlags struct {
	tokenFile string
	caFile    string
}

// checkCommand returns the check command, which tests a running MCP server from the outside.
func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check <url> [--token-file <path>] [--ca-file <path>] [--json]",
		Short: "Connects to an MCP URL as a client would, and reports what is wrong",
		Long: `Makes the requests that an MCP client makes before it logs in: it gets the 401
response, then the resource's metadata, then each authorization server's
metadata and keys. It prints the result of each step, and how to fix each
problem. It works with any MCP server, whether or not Caddy is in front of it.

With --token-file, it also connects with that token and lists the tools. It
never calls any of the server's tools. The token is sent only to the URL that
you give, and to an HTTP+SSE message endpoint on the same origin.

The exit code is 0 if no step failed, 1 if a step failed, and 2 if the
arguments are invalid.`,
		DisableFlagsInUseLine: true,
	}

	var f checkFlags
	flags := cmd.Flags()
	flags.StringVar(&f.tokenFile, "token-file", "", "File with an access token or API key, or - for standard input")
	flags.StringVar(&f.caFile, "ca-file", "", "PEM file with a CA certificate to trust in addition to the system's")

	return withReportOutput(cmd, func(args []string) (report.Report, error) {
		// An unset variable in a script must not turn this into a check without a token, which may
		// pass.
		if flags.Changed("token-file") && f.tokenFile == "" {
			return report.Report{}, errors.New("--token-file needs a path")
		}
		return f.runCheck(cmd.Context(), args)
	})
}

// runCheck reads the files that the flags name, and checks the one URL in args. An error means that
// the arguments are invalid. Problems with the server are steps in the report.
func (f *checkFlags) runCheck(ctx context.Context, args []string) (report.Report, error) {
	if len(args) != 1 {
		return report.Report{}, errors.New("check takes one URL, as you would give it to an MCP client")
	}
	options := diagnose.Options{URL: args[0]}

	if f.tokenFile != "" {
		token, err := readTokenFile(f.tokenFile)
		if err != nil {
			return report.Report{}, err
		}
		options.Token = token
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
