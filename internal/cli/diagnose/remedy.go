package diagnose

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// These remedies depend on a value, and advise only what a config can hold.
// A whole config line is between backticks, and an option's bare name is not.

// maxLeeway is the most that mcp_auth takes.
const maxLeeway = 24 * time.Hour

// plainPath has nothing that a Caddyfile, or rewrite, would read as more than a path.
var plainPath = regexp.MustCompile(`^(/[\w~-][\w.~-]*)*/?$`)

// isConfigurable reports whether name can be the value of resource or issuer. Braces would be a placeholder.
func isConfigurable(name string) bool {
	u, err := weburl.ParseIdentifier(name)
	return err == nil && !strings.ContainsAny(name, "{}\x60") &&
		!slices.ContainsFunc(strings.Split(u.Path, "/"), func(segment string) bool { return segment == "." || segment == ".." })
}

func resourceRemedy(typed string) string {
	if resource := weburl.WithoutQuery(typed); isConfigurable(resource) {
		return fmt.Sprintf("give clients the URL in resource, or write `resource %s` if this is the URL that clients use, not one behind a proxy", resource)
	}
	return "give clients the URL in resource: this one can't be a resource"
}

func redirectRemedy(r response) string {
	if to, err := url.Parse(r.header.Get("Location")); err == nil && to.Path != "" && plainPath.MatchString(to.Path) {
		// The upstream names the path as it sees it, so without a prefix that was stripped.
		bare := strings.TrimSuffix(to.Path, "/")
		if bare != "" && strings.HasSuffix(strings.TrimSuffix(r.path, "/"), bare) && strings.HasSuffix(r.path, "/") != strings.HasSuffix(to.Path, "/") {
			// The rewrite directive would run before mcp_auth's matcher, and take the URL out of its reach.
			return fmt.Sprintf("inside the reverse_proxy block, add `rewrite %s`. That sends every path there, so keep mcp_auth and reverse_proxy "+
				"in one handle block or site, with no matcher of their own. Or change the final slash in clients and in resource", to.Path)
		}
	}
	return "if that is this server, give clients its public URL, and write that in resource without any query; if it is a login page, take that login off this URL"
}

func clockRemedy(skew time.Duration) string {
	const remedy = "set the server's clock and the issuer's with NTP"
	if skew.Abs() > maxLeeway {
		return remedy
	}
	return remedy + ", or raise leeway"
}

// issuerNameRemedy is for an issuer whose metadata calls it name.
func issuerNameRemedy(name string) string {
	if !isConfigurable(name) {
		return "the name in that document can't be an issuer: if it stands for many tenants, use the URL of one tenant; otherwise have the issuer name itself by its URL"
	}
	return "set issuer, or advertise if you use it, to the name in that document; " + internalAddressRemedy
}

// tokenIssuerRemedy is for a token whose iss is not advertised.
func tokenIssuerRemedy(iss string) string {
	if !isConfigurable(iss) {
		return "log in at the advertised issuer, and have it put its URL in iss"
	}
	return "log in at the advertised issuer; if this one is yours, write it in issuer exactly as the token does, " +
		"and if its metadata has another name, put that in advertise and set jwks_url"
}
