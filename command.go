package mcpauth

import (
	"errors"
	"fmt"
	"os"
	"strings"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// The exit codes of the commands, besides 0.
const (
	exitFailure = 1
	exitMisuse  = 2
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "mcp-auth",
		Usage: "<command>",
		Short: "Finds out why an MCP client can't connect",
		CobraFunc: func(cmd *cobra.Command) {
			cmd.AddCommand(checkCommand(), explainCommand())
			cmd.Args = cobra.ArbitraryArgs
			cmd.Run = func(cmd *cobra.Command, _ []string) {
				exitOnMisuse(cmd, errors.New("name a command: check or explain"))
			}
			cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
				exitOnMisuse(cmd, err)
				return nil
			})
		},
	})
}

// exitOnMisuse ends the process, since Caddy gives every error of a command the code 1.
func exitOnMisuse(cmd *cobra.Command, err error) {
	if err != nil {
		cmd.PrintErrf("Error: %s\nSee '%s --help'.\n", report.Printable(err.Error()), cmd.CommandPath())
		os.Exit(exitMisuse)
	}
}

// reporting makes cmd print what run finds. An error from run is a misuse.
func reporting(cmd *cobra.Command, run func(args []string) (report.Report, error)) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "Print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		found, err := run(args)
		exitOnMisuse(cmd, err)
		write := found.WriteText
		if *asJSON {
			write = found.WriteJSON
		}
		if err := write(cmd.OutOrStdout()); err != nil {
			return err
		}
		if !found.OK {
			os.Exit(exitFailure)
		}
		return nil
	}
	return cmd
}

// readTokenFile takes a token as people save one: bare, or as the header that carries it.
// The path "-" is standard input. Errors repeat no part of a token.
func readTokenFile(path string) (string, error) {
	file := os.Stdin
	if path != "-" {
		var err error
		// Unlike a file in the config, this may be a pipe, as with <(command).
		if file, err = os.Open(path); err != nil {
			// The error's own text has the path, which may be the token.
			return "", fmt.Errorf("--token-file: %w; it takes the path of a file, or -, not the token itself", errors.Unwrap(err))
		}
		defer func() { _ = file.Close() }()
	}
	text, err := textfile.Decode(file)
	if err != nil {
		return "", fmt.Errorf("--token-file %s: %w", path, err)
	}

	// cmd.exe's echo, and jq without -r, keep the quotes.
	words := strings.Fields(strings.Trim(text, `"'`))
	for _, lead := range [...]string{"Authorization:", "Bearer"} {
		if len(words) > 0 && strings.EqualFold(words[0], lead) {
			words = words[1:]
		}
	}
	switch {
	case len(words) == 0:
		return "", fmt.Errorf("--token-file %s is empty", path)
	case words[0][0] == '{':
		return "", fmt.Errorf("--token-file %s is JSON; save only its access_token", path)
	case len(words) > 1:
		return "", fmt.Errorf("--token-file %s has several words or lines; save one token, on one line", path)
	case !token.Presentable(words[0]):
		return "", fmt.Errorf("--token-file %s is over 64 KiB, or has characters that are not ASCII, such as curly quotes", path)
	}
	return words[0], nil
}
