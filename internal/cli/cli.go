// Package cli is `caddy mcp-auth`. Each of its commands has a file here.
package cli

import (
	"errors"
	"os"
	"strings"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// The exit codes of the commands, besides 0.
const (
	exitFailure = 1
	exitMisuse  = 2
)

// Command returns mcp-auth, with its commands.
func Command(explain ExplainFunc) caddycmd.Command {
	return caddycmd.Command{
		Name:  "mcp-auth",
		Usage: "<command>",
		Short: "Finds out why an MCP client can't connect, makes API keys, and ends logins",
		CobraFunc: func(cmd *cobra.Command) {
			var names []string
			for _, command := range []*cobra.Command{checkCommand(), explainCommand(explain), newKeyCommand(), loginsCommand()} {
				cmd.AddCommand(command)
				names = append(names, command.Name())
			}
			cmd.Args = cobra.ArbitraryArgs
			cmd.Run = func(cmd *cobra.Command, _ []string) {
				exitOnMisuse(cmd, errors.New("name a command: "+strings.Join(names, ", ")))
			}
			cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
				exitOnMisuse(cmd, err)
				return nil
			})
		},
	}
}

// exitOnMisuse ends the process, since Caddy gives every error of a command the code 1.
func exitOnMisuse(cmd *cobra.Command, err error) {
	if err != nil {
		cmd.PrintErrf("Error: %s\nSee '%s --help'.\n", report.Printable(err.Error()), cmd.CommandPath())
		os.Exit(exitMisuse)
	}
}

// withReportOutput makes cmd print what run finds. An error from run is a misuse.
func withReportOutput(cmd *cobra.Command, run func(args []string) (report.Report, error)) *cobra.Command {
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
