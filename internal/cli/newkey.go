package cli

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// newKeyOutput is the JSON output of the new-key command.
type newKeyOutput struct {
	Name      string `json:"name"`
	Key       string `json:"key"`
	SHA256    string `json:"sha256"`
	Caddyfile string `json:"caddyfile"`
}

// newKeyText is the format of new-key's text output. Its arguments are the key and its api_key
// block.
const newKeyText = `This is the API key. It is not stored, and can't be shown again. The caller sends it as a Bearer token:

%s

Paste this into your mcp_auth block, add the scopes and claims that the caller needs, and reload Caddy:

%s`

// newKeyCommand returns the new-key command, which generates an API key and prints it together with
// the api_key block that admits it.
func newKeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "new-key <name> [--json]",
		Short: "Generates an API key for a caller that can't log in",
		Long: `Prints a random API key, and an api_key block to paste into mcp_auth. The block
contains only the key's hash. The name becomes the subject of the caller who
sends the key. No file is read or written.

The exit code is 0 on success, and 2 if the arguments are invalid.`,
		DisableFlagsInUseLine: true,
	}

	asJSON := cmd.Flags().Bool("json", false, "Print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			exitOnMisuse(cmd, errors.New("new-key takes one name, which identifies the caller who will use the key"))
		}
		name := args[0]
		exitOnMisuse(cmd, token.CheckAPIKeyName(name))

		key := token.NewAPIKey()
		hash := fmt.Sprintf("%x", token.Sum(key))
		block := fmt.Sprintf("api_key %s {\n\tsha256 %s\n}\n", name, hash)

		if *asJSON {
			return json.NewEncoder(cmd.OutOrStdout()).Encode(newKeyOutput{Name: name, Key: key, SHA256: hash, Caddyfile: block})
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), newKeyText, key, block)
		return err
	}
	return cmd
}
