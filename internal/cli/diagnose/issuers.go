package diagnose

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

const (
	maxIssuers   = 5
	maxClockSkew = 30 * time.Second // mcp_auth's default leeway
)

func (c *checker) checkIssuers(ctx context.Context) {
	issuers := c.metadata.Issuers
	if len(issuers) == 0 && token.IsAPIKey(c.Token) {
		c.addStep("issuer", warning("the metadata has no authorization_servers, so no client can log in", "none if the server takes only API keys; otherwise list the issuer there"))
	} else if len(issuers) == 0 {
		c.addStep("issuer", failure("the metadata has no authorization_servers", "list the issuer there; if the server takes only API keys, give one with --token-file"))
	}
	for i, name := range issuers[:min(len(issuers), maxIssuers)] {
		before := len(c.steps)
		c.checkIssuer(ctx, name)
		for j := before; j < len(c.steps) && i > 0; j++ {
			// Clients log in only at the first.
			c.steps[j] = asWarning(c.steps[j])
			c.steps[j].Name += fmt.Sprintf(" #%d", i+1)
		}
	}
	if len(issuers) > maxIssuers {
		c.addStep("issuer", warning(fmt.Sprintf("only the first %d of %d issuers were checked", maxIssuers, len(issuers)), "list fewer: clients use only the first"))
	}
}

func (c *checker) checkIssuer(ctx context.Context, name string) {
	u, err := weburl.ParseIdentifier(name)
	if err != nil {
		c.addStep("issuer", mismatch("the issuer "+err.Error(), "", name, "list the issuer in authorization_servers by the URL that its own metadata has, with no query or fragment"))
		return
	}
	c.checkScheme("issuer", u)
	if weburl.IsLoopback(u) && !weburl.IsLoopback(c.target) {
		c.addStep("issuer", warning(name+" is on loopback, where other machines' clients can't reach it", internalAddressRemedy))
	}
	client := issuer.NewHTTPClient(name, c.Roots)
	defer client.CloseIdleConnections()

	found, err := issuer.Discover(ctx, client, name, "")
	if other, ok := errors.AsType[*issuer.MismatchError](err); ok {
		found = other.Found
		c.addStep("issuer", failure(other.Error(), issuerNameRemedy(found.Issuer)))
	} else if err != nil {
		remedy := "check the issuer's URL, path and all; clients must find its metadata at a standard place, whatever discovery_url says; " + internalAddressRemedy
		if isCertificateError(err) {
			remedy = connectionRemedy(err) + "; Caddy needs it as ca_file"
		}
		c.addStep("issuer", failure(name+": "+err.Error(), remedy))
		return
	} else {
		c.addStep("issuer", pass(name+", described at "+found.URL))
	}
	clock := c.evaluateClock(found.Date) // before more time passes
	c.addStep("code flow", evaluateCodeFlow(found))
	c.addStep("pkce", evaluatePKCE(found))
	c.addStep("registration", evaluateRegistration(found))
	c.addStep("keys", c.fetchKeys(ctx, client, found))
	c.addStep("clock", clock)
}

const internalAddressRemedy = "an address that only Caddy can reach belongs in discovery_url or jwks_url"

func evaluateCodeFlow(m *issuer.Metadata) report.Step {
	const remedy = "turn the authorization code flow on at the issuer, with its endpoints on https"
	for _, endpoint := range [...][2]string{{"authorization_endpoint", m.AuthorizationEndpoint}, {"token_endpoint", m.TokenEndpoint}} {
		if _, err := m.Endpoint(endpoint[0], endpoint[1]); err != nil {
			return failure(err.Error(), remedy)
		}
	}
	switch {
	case !slices.Contains(m.ResponseTypes, "code"):
		return mismatch("response_types_supported lacks code", "code", strings.Join(m.ResponseTypes, ", "), remedy)
	case m.GrantTypes != nil && !slices.Contains(m.GrantTypes, "authorization_code"): // RFC 8414's default has it
		return mismatch("grant_types_supported lacks authorization_code", "authorization_code", strings.Join(m.GrantTypes, ", "), remedy)
	}
	return pass("users log in at " + m.AuthorizationEndpoint)
}

func evaluatePKCE(m *issuer.Metadata) report.Step {
	switch {
	case slices.Contains(m.CodeChallengeMethods, "S256"):
		return pass("S256")
	case m.CodeChallengeMethods == nil:
		return warning("the issuer omits code_challenge_methods_supported; most clients use S256 anyway, but a strict one refuses to log in",
			"have it list S256; Entra and Cognito don't, so a strict client needs mcp_login in between")
	}
	return mismatch("code_challenge_methods_supported lacks S256", "S256", strings.Join(m.CodeChallengeMethods, " "), "turn PKCE with S256 on at the issuer")
}

func evaluateRegistration(m *issuer.Metadata) report.Step {
	var ways []string
	if m.ClientIDDocuments {
		ways = append(ways, "client ID metadata documents")
	}
	if m.RegistrationEndpoint != "" {
		ways = append(ways, "dynamic registration")
	}
	if ways == nil {
		return warning("the issuer offers neither dynamic registration nor client ID metadata documents, so clients that have only a URL will stop here",
			"add mcp_login to the site, which registers clients and signs users in at this issuer; or turn one on, or register each client at the issuer and give it its client ID")
	}
	return pass("by " + strings.Join(ways, " or "))
}

func (c *checker) fetchKeys(ctx context.Context, client *http.Client, m *issuer.Metadata) report.Step {
	if m.JWKSURI == "" {
		return warning("the issuer names no jwks_uri", "set jwks_url or jwks_file, or if its tokens are opaque, "+addIntrospectionRemedy)
	}
	var keys *issuer.KeySet
	url, err := m.Endpoint("jwks_uri", m.JWKSURI)
	if err == nil {
		keys, err = issuer.FetchKeySet(ctx, client, url)
	}
	if err != nil {
		return failure(err.Error(), "have the issuer publish an asymmetric signing key there; until then tokens get 503, unless jwks_url, jwks_file or introspection is set")
	}
	c.keysByIssuer[m.Issuer] = keys
	detail := fmt.Sprintf("%d usable at %s", len(keys.IDs), url)
	if keys.Skipped != nil {
		detail += "; skipped " + strings.Join(keys.Skipped, "; ")
	}
	if slices.ContainsFunc(keys.Skipped, func(why string) bool { return strings.Contains(why, "private or symmetric") }) {
		return warning(detail, "replace that key at the issuer, and publish only public keys")
	}
	return pass(detail)
}

// evaluateClock compares the issuer's clock with the server's, which is the one that judges tokens.
func (c *checker) evaluateClock(date time.Time) report.Step {
	if date.IsZero() {
		return warning("the issuer sends no Date, so its clock is unknown", "keep both clocks set with NTP")
	}
	skew, direction := (time.Until(date) - c.serverClockSkew).Round(time.Second), "ahead of"
	if skew < 0 {
		direction = "behind"
	}
	if skew.Abs() > maxClockSkew {
		return warning(fmt.Sprintf("the issuer's clock is %s %s the server's", skew.Abs(), direction),
			clockRemedy(skew)+"; a cache before the issuer can also make it look behind")
	}
	return pass("within " + maxClockSkew.String() + " of the server's")
}
