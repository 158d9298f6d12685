package diagnose

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// largeTokenSize is the size from which common servers and proxies refuse a header.
const largeTokenSize = 8 << 10

const runExplainRemedy = "run caddy mcp-auth explain with this token, or look in the server's log"

func (r response) refusesToken() bool {
	return r.isUnauthorized() || r.status == http.StatusForbidden && (r.wwwAuthenticate() != "" || containsLower(r.body, "insufficient_scope"))
}

// reportTokenRefusal reports whether the token is why r failed, and if so adds the causes.
func (c *checker) reportTokenRefusal(r response) bool {
	refused := oauthChallenge(r.wwwAuthenticate())
	step := mismatch(r.method+" is refused with this token", "", r.String(), runExplainRemedy)
	var causes []report.Step
	switch {
	case r.status == http.StatusRequestHeaderFieldsTooLarge,
		// HTTP/2 may give no status, and nginx gives 400.
		len(c.Token) >= largeTokenSize && (r.status == 0 || r.status == http.StatusBadRequest && containsLower(r.body, "too large")):
		step.Detail = fmt.Sprintf("the token has %d bytes, too many for the server's headers", len(c.Token))
		step.Remedy = "raise max_header_size in the global servers block, or have the issuer put fewer claims, such as groups, in tokens"
	case r.status == http.StatusServiceUnavailable:
		step.Detail = "the server can't judge the token, most often because it can't reach the issuer or its keys"
		step.Remedy = "make the issuer reachable from Caddy, or set discovery_url, jwks_url or ca_file; GET /mcp_auth/issuers on the admin API has the last error. " +
			"If it has none, look for an upstream that is down"
	case r.status == http.StatusInternalServerError && c.isTokenExpired():
		step.Detail, step.Remedy = "the token has expired, and the server fails on it", "get a new token, and have the server answer 401: clients refresh only then"
	case r.hasDescription(http.StatusBadGateway, upstreamUnauthorizedDescription):
		step = diagnoseResponse(r)
	case !r.refusesToken():
		return false
	case refused.params["error"] == "insufficient_scope" || containsLower(r.body, "insufficient_scope"):
		causes = c.scopeCauses(strings.Fields(refused.params["scope"]))
	case r.status == http.StatusForbidden:
		step.Detail = "the token is good, but may not send " + r.method + ", and more scope would not help"
		step.Remedy = "check the claim lines, the policy, and the exchange if upstream_token has one: " + runExplainRemedy
	case refused.params["resource_metadata"] != c.challenge.params["resource_metadata"]:
		causes = c.tokenCauses() // some servers just leave it out once there is a token
		step.Detail = "this 401 is unlike the first, so it may be from an upstream with auth of its own"
		step.Remedy = "if upstream_token forwards the token, have the upstream accept it; otherwise " + upstreamAuthRemedy
	default:
		causes = c.tokenCauses()
	}
	if len(causes) > 0 && token.ContainsAPIKey(c.Token) && token.DescribeMistake(c.Token) == "" {
		causes = []report.Step{apiKeyCause(r)}
	}
	if len(causes) > 0 && step.Remedy == runExplainRemedy {
		step.Remedy = "see the cause below"
	}
	c.addStep("token", step)
	for i, cause := range causes {
		// From outside, the server's options are unknown: one may allow what looks wrong.
		if i > 0 {
			cause = asWarning(cause)
		}
		c.addStep("cause", cause)
	}
	return true
}

// apiKeyCause is for an API key, which says nothing of itself, and which no issuer could repair.
func apiKeyCause(r response) report.Step {
	switch {
	case !r.isUnauthorized():
		return failure("the API key lacks a scope", "add the scope to its api_key, and reload")
	case containsLower(r.body, "expired"):
		return failure("the API key has expired", "make a new one with caddy mcp-auth new-key, or move its expires")
	}
	return failure("the API key is not known", "save the key whole, put its api_key in each mcp_auth block on the way, and reload")
}

// scopeCauses explains insufficient_scope. needs is the scope of its challenge.
func (c *checker) scopeCauses(needs []string) []report.Step {
	if len(needs) == 0 {
		return []report.Step{failure("a scope is missing, and the challenge does not say which", "put all the scopes that the request needs in the 403's scope")}
	}
	const otherClaims = ", beside any other that holds scopes" // the option replaces its default
	claims := c.tokenClaims()
	has := slices.Concat(token.Scopes(claims.Get("scope")), token.Scopes(claims.Get("scp")), token.Scopes(claims.Get("scopes")))
	missing := without(needs, has)
	step := mismatch("the token lacks a scope: "+strings.Join(missing, " "), strings.Join(needs, " "), cmp.Or(strings.Join(has, " "), "no scope"),
		"have the issuer grant it, and log in again")
	holder := slices.IndexFunc(claims, func(claim rawjson.Member) bool {
		return len(missing) > 0 && slices.Contains(token.Scopes(claim.Value), missing[0])
	})
	switch {
	case claims == nil:
		step.Detail, step.Received = "the token lacks one of these scopes", ""
	case len(missing) == 0:
		step.Detail, step.Remedy = "the token has these scopes, but not where the server reads them", "name the token's claim in scope_claims"+otherClaims
	case holder >= 0:
		step.Remedy = fmt.Sprintf("the token has it in %s: name that claim in scope_claims", claims[holder].Name) + otherClaims
	case slices.ContainsFunc(has, func(scope string) bool { return strings.HasSuffix(missing[0], "/"+scope) }):
		step.Remedy = "the token has it without its prefix: set scope_prefix"
	case slices.ContainsFunc(has, func(scope string) bool { return strings.HasSuffix(scope, "/"+missing[0]) }):
		step.Remedy = "the token has it with a prefix: write it so in scopes"
	}
	causes := []report.Step{step}

	asked := c.requestedScopes()
	if unasked := without(missing, asked); len(unasked) > 0 {
		causes = append(causes, failure("a login does not ask for "+strings.Join(unasked, " ")+", and some clients can't step up", "list it in scopes_supported, beside those that a login asks for now"))
	}
	if lost := without(without(has, without(has, asked)), needs); len(lost) > 0 {
		causes = append(causes, failure("the 403 leaves out "+strings.Join(lost, " ")+", so clients that replace their scopes would loop", "name the scopes that the token has too"))
	}
	return causes
}

// without returns the items of list that are not in others.
func without(list, others []string) []string {
	known := map[string]bool{}
	for _, item := range others {
		known[item] = true
	}
	return slices.DeleteFunc(slices.Clone(list), func(item string) bool { return known[item] })
}
