package diagnose

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// resourceMetadata is a resource's metadata (RFC 9728).
type resourceMetadata struct {
	Resource     string   `json:"resource"`
	Issuers      []string `json:"authorization_servers"`
	Scopes       []string `json:"scopes_supported"`
	DPoPRequired bool     `json:"dpop_bound_access_tokens_required"`

	url string // where it was found
}

const (
	serveMetadataRemedy = "add `mcp_auth_metadata` at site level, since an mcp_auth inside handle or handle_path never sees this path; " +
		"if it is there, check the path in resource. Any other server must serve RFC 9728 metadata here, with no token"
	publicResourceRemedy = "set resource to the URL that clients use, without any query, and not to one behind a proxy"
)

// checkMetadata looks at the three places in the order that clients do, and reports whether one has a document.
func (c *checker) checkMetadata(ctx context.Context) bool {
	named, standard := c.challenge.params["resource_metadata"], weburl.MetadataURL(c.target)
	root := c.urlForPath(weburl.MetadataPrefix)
	places := slices.DeleteFunc([]string{named, standard, root}, func(place string) bool { return place == "" })
	var steps []report.Step
	for i, place := range places {
		if slices.Contains(places[:i], place) {
			continue
		}
		known := c.metadata.url != ""
		found, step, served := c.fetchMetadata(ctx, place)
		switch {
		case found.url != "" && !known:
			c.metadata = found
		case found.url != "" && (found.Resource != c.metadata.Resource || !slices.Equal(found.Issuers, c.metadata.Issuers)):
			step = asWarning(mismatch(place+" has other metadata, and clients stop at the first that they find", c.metadata.String(), found.String(),
				"serve the same document here; where a host has several resources, answer 404 at the root"))
		case served, place == named, place == standard:
		case known:
			step = pass(place + " has none, as is right for a host with several resources")
		default:
			continue // the root is optional, and the other places have said what is wrong
		}
		steps = append(steps, step)
	}
	found := c.metadata.url != ""
	for i, step := range steps {
		// Clients that are told a place try no other.
		if found && (i > 0 || named == "") {
			step = asWarning(step)
		}
		c.addStep("metadata", step)
	}
	if found {
		c.addStep("resource", c.evaluateResource(named == "" && c.metadata.url == root))
		c.addStep("scopes", c.evaluateScopes())
	}
	return found
}

func (d resourceMetadata) String() string {
	return d.Resource + ", from " + strings.Join(d.Issuers, " ")
}

// fetchMetadata returns the zero document unless the step is a pass. served is whether place has any content.
func (c *checker) fetchMetadata(ctx context.Context, place string) (d resourceMetadata, step report.Step, served bool) {
	u, err := weburl.Parse(place)
	switch {
	case err != nil:
		return d, mismatch("resource_metadata "+err.Error(), "", place, "name the metadata by its whole URL"), false
	case u.Scheme == "http" && c.target.Scheme == "https":
		return d, failure(place+" is http, but the server is https", publicResourceRemedy), false
	}
	req := (&http.Request{Method: http.MethodGet, URL: u, Header: http.Header{"Accept": {"application/json"}}}).WithContext(ctx)
	client := issuer.NewHTTPClient(place, c.Roots)
	defer client.CloseIdleConnections()
	r := send(client, req, maxDocumentSize, nil)

	step = mismatch("no metadata at "+place, "", r.String(), serveMetadataRemedy)
	// Caddy answers a request that no route takes with an empty 200.
	served = r.status == http.StatusOK && r.body != ""
	switch err := json.Unmarshal([]byte(r.body), &d); {
	case weburl.Origin(u) != weburl.Origin(c.target) && !served:
		step.Remedy = "the challenge names another origin: " + publicResourceRemedy + "; or " + serveMetadataRemedy
	case r.err != nil:
		step.Remedy = connectionRemedy(r.err)
	case !served:
	case err != nil && strings.HasPrefix(r.body, "{"):
		step = failure(place+" is not valid metadata: "+err.Error(), "give each member the type that RFC 9728 does")
	case err == nil && d.Resource != "":
		d.url = place
		return d, pass(place), true
	}
	return resourceMetadata{}, step, served
}

// evaluateResource compares as the strictest clients do. A document that was found only at the root may be the whole origin's.
func (c *checker) evaluateResource(onlyAtRoot bool) report.Step {
	resource := c.metadata.Resource
	withoutQuery := weburl.WithoutQuery(c.URL)
	const exact = "; the Go SDK, VS Code and Gemini CLI need the two to be equal"
	step := mismatch("resource is not this URL", c.URL, resource, resourceRemedy(c.URL))
	switch {
	case resource == c.URL:
		return pass(resource)
	case resource == withoutQuery:
		step.Status, step.Detail = report.Warning, "resource lacks this URL's query"+exact
		step.Remedy = "resource takes no query: give those clients " + resource + ", or give what the query selects a path and a block of its own"
	case strings.TrimSuffix(resource, "/") == strings.TrimSuffix(withoutQuery, "/"):
		step.Detail = "resource differs from this URL by a final slash" + exact
	case weburl.SameResource(c.target, resource):
		step.Detail = "resource is spelled otherwise than this URL" + exact
	case onlyAtRoot && strings.TrimSuffix(resource, "/") == weburl.Origin(c.target):
		step.Status, step.Detail = report.Warning, "resource is the whole origin, which not all clients accept"
	}
	return step
}

// requestedScopes returns what clients ask for in a first login.
func (c *checker) requestedScopes() []string {
	return strings.Fields(cmp.Or(c.challenge.params["scope"], strings.Join(c.metadata.Scopes, " ")))
}

func (c *checker) evaluateScopes() report.Step {
	scopes := strings.Join(c.requestedScopes(), " ")
	if scopes == "" {
		return warning("no scope is advertised, so clients ask for nothing, or for all that the issuer lists", "set scopes or scopes_supported")
	}
	return pass("clients ask for " + scopes)
}
