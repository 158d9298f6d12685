package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"text/tabwriter"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
)

// usersPerPage is the limit parameter of each request for the list of logins.
const usersPerPage = "1000"

// loginsFlags holds the flags of the logins command.
type loginsFlags struct {
	// These flags say where Caddy's admin API is.
	address string
	config  string
	adapter string

	issuer    string
	revoke    string
	revokeAll bool
	asJSON    bool
}

// loginsCommand returns the logins command, which lists or revokes the logins of mcp_login through
// the admin API of a running Caddy.
func loginsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "logins [--revoke <subject or email> | --revoke-all] [--issuer <url>] [--json] " +
			"[--address <interface> | --config <path> [--adapter <name>]]",
		Short: "Lists or revokes the logins of mcp_login",
		Long: `Lists or revokes logins through the admin API of a running Caddy.

A revoked login stops working within 30 seconds on every instance. The user can
log in again, unless the allow lines or the identity provider refuse them.
--revoke-all also replaces the signing keys.

The exit code is 0 on success, 1 on failure or if --revoke finds no login, and
2 if the arguments are invalid.`,
		DisableFlagsInUseLine: true,
	}

	var f loginsFlags
	flags := cmd.Flags()
	flags.StringVar(&f.revoke, "revoke", "", "Revoke the logins of the user with this subject or email")
	flags.BoolVar(&f.revokeAll, "revoke-all", false, "Revoke every login")
	flags.StringVar(&f.issuer, "issuer", "", "Issuer URL of the mcp_login to use, if the config has several")
	flags.BoolVar(&f.asJSON, "json", false, "Print JSON")
	flags.StringVar(&f.address, "address", "", "Address of the admin API, if it is not the default")
	flags.StringVarP(&f.config, "config", "c", "", "Configuration file from which to read the admin API's address")
	flags.StringVarP(&f.adapter, "adapter", "a", "", "Name of config adapter to apply")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		exitOnMisuse(cmd, f.validate(args, flags.Changed("revoke")))
		address, err := caddycmd.DetermineAdminAPIAddress(f.address, nil, f.config, f.adapter)
		exitOnMisuse(cmd, err)
		f.address = address

		if f.revoke != "" || f.revokeAll {
			return f.revokeLogins(cmd.OutOrStdout())
		}
		return f.listLogins(cmd.OutOrStdout())
	}
	return cmd
}

// validate returns an error if there are positional arguments, or if the revoke flags are misused.
// revokeGiven says whether --revoke was on the command line, even with an empty value.
func (f *loginsFlags) validate(args []string, revokeGiven bool) error {
	switch {
	case len(args) > 0:
		return errors.New("logins takes only flags")
	case revokeGiven && f.revoke == "":
		// With an unset variable, a script would list the logins and mistake that for a revocation.
		return errors.New("--revoke needs a subject or an email")
	case f.revoke != "" && f.revokeAll:
		return errors.New("give only one of --revoke and --revoke-all")
	}
	return nil
}

// callAdminAPI sends one request to the admin API's logins endpoint, and decodes the JSON response.
// It adds the --issuer flag to query.
func callAdminAPI[T logins.Page | logins.RevokeResult](f *loginsFlags, method string, query url.Values) (T, error) {
	if f.issuer != "" {
		query.Set("issuer", f.issuer)
	}

	var result T
	resp, err := caddycmd.AdminAPIRequest(f.address, method, logins.Path+"?"+query.Encode(), nil, nil)
	if err != nil {
		return result, errors.New(report.Printable(strings.TrimSpace(err.Error())))
	}
	defer func() { _ = resp.Body.Close() }()

	err = json.NewDecoder(resp.Body).Decode(&result)
	return result, err
}

// revokeLogins revokes the logins that --revoke or --revoke-all selects, and prints the result. It
// returns an error if --revoke matches no login.
func (f *loginsFlags) revokeLogins(out io.Writer) error {
	var total logins.RevokeResult
	for _, query := range f.revokeQueries() {
		revoked, err := callAdminAPI[logins.RevokeResult](f, http.MethodDelete, query)
		if err != nil {
			return err
		}
		total.All = revoked.All
		total.Users += revoked.Users
		total.Logins += revoked.Logins
	}

	if total == (logins.RevokeResult{}) {
		return fmt.Errorf("no login has the subject or email %s; a user name is not accepted, so use the subject from the list of logins",
			report.Printable(f.revoke))
	}
	if f.asJSON {
		return json.NewEncoder(out).Encode(total)
	}

	summary := fmt.Sprintf("logins revoked: %d, users affected: %d", total.Logins, total.Users)
	if total.All {
		summary = "revoked every login, and replaced the signing keys"
	}
	_, err := fmt.Fprintln(out, summary)
	return err
}

// revokeQueries returns the query of each DELETE request that the revoke flags call for. A value
// with an "@" is tried both as a subject and as an email, because a subject may contain that
// character too.
func (f *loginsFlags) revokeQueries() []url.Values {
	switch {
	case f.revokeAll:
		return []url.Values{{"all": {"true"}}}
	case strings.Contains(f.revoke, "@"):
		return []url.Values{{"subject": {f.revoke}}, {"email": {f.revoke}}}
	}
	return []url.Values{{"subject": {f.revoke}}}
}

// listLogins prints every user's logins, as a table or as JSON. It prints each page before it
// fetches the next, so that its memory use does not grow with the number of users.
func (f *loginsFlags) listLogins(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	usersListed := 0
	cursor := ""
	for {
		page, err := callAdminAPI[logins.Page](f, http.MethodGet, url.Values{"limit": {usersPerPage}, "after": {cursor}})
		if err != nil {
			return err
		}
		isLastPage := page.Next == ""

		var text strings.Builder
		for _, user := range page.Users {
			if err := f.writeUser(&text, user, usersListed == 0); err != nil {
				return err
			}
			usersListed++
		}
		if isLastPage {
			text.WriteString(f.listFooter(usersListed))
		}

		if _, err := io.WriteString(table, text.String()); err != nil {
			return err
		}
		if err := table.Flush(); err != nil {
			return err
		}
		if isLastPage {
			return nil
		}
		cursor = page.Next
	}
}

// writeUser appends one user to the list, as an item of the JSON array or as a table row for each
// login. The first user is preceded by the start of the JSON object, or by the table's heading.
func (f *loginsFlags) writeUser(text *strings.Builder, user logins.User, isFirst bool) error {
	if f.asJSON {
		data, err := json.Marshal(user)
		if err != nil {
			return err
		}
		if isFirst {
			text.WriteString("{\"users\":[\n")
		} else {
			text.WriteString(",\n")
		}
		text.WriteString(report.PrintableJSON(data))
		return nil
	}

	if isFirst {
		text.WriteString("SUBJECT\tUSER\tCLIENT\tRESOURCE\tCREATED\tREFRESHED\tEXPIRES\n")
	}
	for _, login := range user.Logins {
		writeLoginRow(text, user, login)
	}
	return nil
}

// writeLoginRow appends one tab-separated row of the table. Text that a client or a provider chose
// is escaped, so that it can't break the table or control the terminal.
func writeLoginRow(text *strings.Builder, user logins.User, login logins.Login) {
	client := cmp.Or(login.ClientName, "-")
	if login.ClientHost != "" {
		client += " (" + login.ClientHost + ")"
	}
	for _, cell := range [...]string{user.Subject, cmp.Or(user.Email, user.Username, "-"), client, login.Resource} {
		text.WriteString(report.Printable(cell) + "\t")
	}
	fmt.Fprintf(text, "%s\t%s\t%s\n",
		login.CreatedAt.Format(time.RFC3339), login.RefreshedAt.Format(time.RFC3339), login.ExpiresAt.Format(time.RFC3339))
}

// listFooter returns the text that ends the list: the count of users below a table, or whatever
// completes the JSON object.
func (f *loginsFlags) listFooter(usersListed int) string {
	switch {
	case !f.asJSON:
		return fmt.Sprintf("users: %d\n", usersListed)
	case usersListed == 0:
		return "{\"users\":[]}\n"
	}
	return "\n]}\n"
}
