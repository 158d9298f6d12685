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

// loginsFlags say which Caddy to ask, and what.
type loginsFlags struct {
	address, config, adapter, issuer, revoke string
	revokeAll, asJSON                        bool
}

func loginsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "logins [--revoke <subject or email> | --revoke-all] [--issuer <url>] [--json] [--address <interface> | --config <path> [--adapter <name>]]",
		Short: "Lists or ends the logins of mcp_login",
		Long: `Asks a running Caddy's admin API. An ended login stops working within 30 seconds
on every instance. Its user can log in again, unless the allow lines or the
provider refuse that. --revoke-all also replaces the signing keys.

Exits 0 on success, 1 on failure or if --revoke finds no login, and 2 on misuse.`,
		DisableFlagsInUseLine: true,
	}
	var f loginsFlags
	flags := cmd.Flags()
	flags.StringVar(&f.revoke, "revoke", "", "End the logins of the user with this subject or email")
	flags.BoolVar(&f.revokeAll, "revoke-all", false, "End every login")
	flags.StringVar(&f.issuer, "issuer", "", "Issuer to ask, if the config has several")
	flags.BoolVar(&f.asJSON, "json", false, "Print JSON")
	flags.StringVar(&f.address, "address", "", "Address of the admin API, if it is not the default")
	flags.StringVarP(&f.config, "config", "c", "", "Configuration file that names the admin API's address")
	flags.StringVarP(&f.adapter, "adapter", "a", "", "Name of config adapter to apply")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch {
		case len(args) > 0:
			err = errors.New("logins takes only flags")
		case flags.Changed("revoke") && f.revoke == "": // an unset variable in a script must not pass for a revocation
			err = errors.New("--revoke needs a subject or an email")
		case f.revoke != "" && f.revokeAll:
			err = errors.New("give only one of --revoke and --revoke-all")
		default:
			f.address, err = caddycmd.DetermineAdminAPIAddress(f.address, nil, f.config, f.adapter)
		}
		exitOnMisuse(cmd, err)
		if f.revoke != "" || f.revokeAll {
			return f.revokeLogins(cmd.OutOrStdout())
		}
		return f.listLogins(cmd.OutOrStdout())
	}
	return cmd
}

func callAdminAPI[T logins.Page | logins.RevokeResult](f *loginsFlags, method string, query url.Values) (answer T, err error) {
	if f.issuer != "" {
		query.Set("issuer", f.issuer)
	}
	resp, err := caddycmd.AdminAPIRequest(f.address, method, logins.Path+"?"+query.Encode(), nil, nil)
	if err != nil {
		return answer, errors.New(report.Printable(strings.TrimSpace(err.Error())))
	}
	defer func() { _ = resp.Body.Close() }()
	return answer, json.NewDecoder(resp.Body).Decode(&answer)
}

func (f *loginsFlags) revokeLogins(out io.Writer) error {
	queries := []url.Values{{"subject": {f.revoke}}}
	if f.revokeAll {
		queries = []url.Values{{"all": {"true"}}}
	} else if strings.Contains(f.revoke, "@") { // a subject may have one too
		queries = append(queries, url.Values{"email": {f.revoke}})
	}
	var total logins.RevokeResult
	for _, query := range queries {
		ended, err := callAdminAPI[logins.RevokeResult](f, http.MethodDelete, query)
		if err != nil {
			return err
		}
		total = logins.RevokeResult{All: ended.All, Users: total.Users + ended.Users, Logins: total.Logins + ended.Logins}
	}
	line := fmt.Sprintf("ended logins: %d, of users: %d", total.Logins, total.Users)
	switch {
	case total == logins.RevokeResult{}:
		return fmt.Errorf("no login has the subject or email %s; a user name will not do, so take the subject from the list", report.Printable(f.revoke))
	case f.asJSON:
		return json.NewEncoder(out).Encode(total)
	case total.All:
		line = "ended every login, and replaced the signing keys"
	}
	_, err := fmt.Fprintln(out, line)
	return err
}

// listLogins prints a page at a time, so it needs no more memory for a million users.
func (f *loginsFlags) listLogins(out io.Writer) error {
	table, listed := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), 0
	var text strings.Builder
	for page := (logins.Page{}); ; {
		var err error
		if page, err = callAdminAPI[logins.Page](f, http.MethodGet, url.Values{"limit": {"1000"}, "after": {page.Next}}); err != nil {
			return err
		}
		for _, user := range page.Users {
			if err := f.writeUser(&text, user, listed == 0); err != nil {
				return err
			}
			listed++
		}
		if page.Next == "" {
			text.WriteString(f.listFooter(listed))
		}
		_, err = io.WriteString(table, text.String())
		if err = cmp.Or(err, table.Flush()); err != nil || page.Next == "" {
			return err
		}
		text.Reset()
	}
}

func (f *loginsFlags) writeUser(text *strings.Builder, user logins.User, first bool) error {
	if f.asJSON {
		data, err := json.Marshal(user)
		text.WriteString(map[bool]string{true: "{\"users\":[\n", false: ",\n"}[first] + report.PrintableJSON(data))
		return err
	}
	if first {
		text.WriteString("SUBJECT\tUSER\tCLIENT\tRESOURCE\tCREATED\tREFRESHED\tEXPIRES\n")
	}
	for _, l := range user.Logins {
		client := cmp.Or(l.ClientName, "-")
		if l.ClientHost != "" {
			client += " (" + l.ClientHost + ")"
		}
		for _, cell := range [...]string{user.Subject, cmp.Or(user.Email, user.Username, "-"), client, l.Resource} {
			text.WriteString(report.Printable(cell) + "\t")
		}
		fmt.Fprintf(text, "%s\t%s\t%s\n", l.Created.Format(time.RFC3339), l.Refreshed.Format(time.RFC3339), l.Expires.Format(time.RFC3339))
	}
	return nil
}

func (f *loginsFlags) listFooter(listed int) string {
	switch {
	case !f.asJSON:
		return fmt.Sprintf("users: %d\n", listed)
	case listed == 0:
		return "{\"users\":[]}\n"
	}
	return "\n]}\n"
}
