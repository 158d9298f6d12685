// Package diagnose acts as a careful MCP client against any URL, and says what would keep a real one from connecting.
package diagnose

import (
	"context"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// runTimeout bounds a whole check. Each request has the shorter bound of issuer.NewHTTPClient.
const runTimeout = 2 * time.Minute

// Options say what to check.
type Options struct {
	URL   string         // as a user would type it into a client
	Token string         // optional
	Roots *x509.CertPool // nil for the system's
}

// checker is one run: what it has learned, and its steps so far.
type checker struct {
	Options
	target *url.URL
	client *http.Client // for the target's origin
	steps  []report.Step

	challenge       challenge                 // the Bearer challenge that starts a login
	serverClockSkew time.Duration             // of the server's clock, ahead of ours
	metadata        resourceMetadata          // the one that clients would use
	keysByIssuer    map[string]*issuer.KeySet // by issuer
}

// Check runs every step that the server's answers allow. It fails only if the URL is not one.
func Check(ctx context.Context, options Options) (report.Report, error) {
	target, err := weburl.Parse(options.URL)
	if err != nil {
		return report.Report{}, fmt.Errorf("the URL %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, runTimeout)
	defer cancel()
	c := &checker{Options: options, target: target, client: newTargetClient(target, options.Roots), keysByIssuer: map[string]*issuer.KeySet{}}

	c.checkScheme("url", target)
	if g := c.probe(ctx, c.URL); c.checkChallenge(g) {
		c.checkBadToken(ctx)
		if c.checkMetadata(ctx) {
			c.checkIssuers(ctx)
		}
		c.checkPathVariants(ctx, g.exposure)
		// The token goes last, so nothing that is fetched from elsewhere can be made to carry it.
		c.checkHandshakes(ctx, g.exposure)
	}
	if ctx.Err() != nil {
		c.addStep("time", failure("the check was cut off, at most "+runTimeout.String()+" after it began", "repair the first step that timed out, and check again"))
	}
	return redactToken(report.New(c.URL, c.steps), c.Token), nil
}

// urlForPath returns the URL of a path, spelled as it is, on the target's origin.
func (c *checker) urlForPath(path string) string {
	return c.target.Scheme + "://" + c.target.Host + path
}

func (c *checker) checkScheme(name string, u *url.URL) {
	if u.Scheme == "http" && !weburl.IsLoopback(u) {
		c.addStep(name, warning(u.String()+" is plain http, so tokens can be read on the way", "use https; most clients allow http only on loopback"))
	}
}

func (c *checker) addStep(name string, step report.Step) {
	step.Name = name
	c.steps = append(c.steps, step)
}

func pass(detail string) report.Step { return report.Step{Status: report.Pass, Detail: detail} }

func warning(detail, remedy string) report.Step {
	return report.Step{Status: report.Warning, Detail: detail, Remedy: remedy}
}

func failure(detail, remedy string) report.Step {
	return report.Step{Status: report.Failure, Detail: detail, Remedy: remedy}
}

func mismatch(detail, expected, received, remedy string) report.Step {
	return report.Step{Status: report.Failure, Detail: detail, Expected: expected, Received: received, Remedy: remedy}
}

// asWarning turns a failure into a warning, for what only some clients meet.
func asWarning(step report.Step) report.Step {
	if step.Status == report.Failure {
		step.Status = report.Warning
	}
	return step
}
