package main

import (
	"fmt"
	"net/http"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// algorithms are the JWT signature algorithms that the benchmark has a key for.
var algorithms = []string{"RS256", "ES256", "ES384"}

// bench is the state of one run: the servers and keys that all groups share, and the results that
// the groups have recorded so far.
type bench struct {
	options

	// tempDir is the home directory of the child processes.
	tempDir string
	// keys has one signing key for each algorithm, by the algorithm's name.
	keys map[string]*loadtest.Key
	// issuer is the issuer that the proxies trust.
	issuer *loadtest.Issuer
	// foreignIssuer is an issuer that no proxy trusts.
	foreignIssuer *loadtest.Issuer
	upstream      *upstream

	// cleanups release what the current group has started.
	cleanups   []func()
	targetRows []targetRow
	// peerWins has a line for each case in which the Go SDK or HAProxy was faster than mcp_auth.
	peerWins []string
}

// newBench generates the signing keys and starts the upstream and both issuers. The caller must
// close the result.
func newBench(opts options) (b *bench, err error) {
	b = &bench{options: opts, keys: map[string]*loadtest.Key{}}
	if opts.profileDir != "" {
		if err := os.MkdirAll(opts.profileDir, 0o750); err != nil {
			return nil, err
		}
	}
	if b.upstream, err = startUpstream(); err != nil {
		return nil, err
	}
	if b.tempDir, err = os.MkdirTemp("", "mcp-auth-bench"); err != nil {
		return nil, err
	}

	var keys []*loadtest.Key
	for _, algorithm := range algorithms {
		b.keys[algorithm] = loadtest.NewKey(algorithm, "key-"+algorithm)
		keys = append(keys, b.keys[algorithm])
	}
	// Both issuers publish the same keys, so a foreign token is invalid only for its iss claim.
	b.issuer = loadtest.NewIssuer(keys...)
	b.foreignIssuer = loadtest.NewIssuer(keys...)
	return b, nil
}

// atGroupEnd registers a cleanup for the next call of endGroup.
func (b *bench) atGroupEnd(cleanup func()) { b.cleanups = append(b.cleanups, cleanup) }

// endGroup runs the registered cleanups in reverse order and forgets them. A group also calls it
// between its own measurements, to stop the processes that it no longer needs.
func (b *bench) endGroup() {
	for _, cleanup := range slices.Backward(b.cleanups) {
		cleanup()
	}
	b.cleanups = nil
}

// close stops everything that the run has started, and deletes the temporary directory.
func (b *bench) close() {
	b.endGroup()
	b.issuer.Close()
	b.foreignIssuer.Close()
	_ = b.upstream.Close()
	_ = os.RemoveAll(b.tempDir)
}

// signToken returns a new, valid access token for the first user.
func (b *bench) signToken(algorithm string) string {
	return b.signTokenForUser(algorithm, 0)
}

// signTokenForUser returns a new, valid access token for the user with the given number.
func (b *bench) signTokenForUser(algorithm string, user int) string {
	return b.keys[algorithm].Sign(b.issuer.NewClaims(fmt.Sprintf("user-%06d", user)))
}

// distinctTokens returns one RS256 access token for each of count users. RSA signing is slow, so
// the work is spread over every CPU.
func (b *bench) distinctTokens(count int) []string {
	tokens := make([]string, count)
	var signers sync.WaitGroup
	for first := range runtime.NumCPU() {
		signers.Go(func() {
			for i := first; i < count; i += runtime.NumCPU() {
				tokens[i] = b.signTokenForUser("RS256", i)
			}
		})
	}
	signers.Wait()
	return tokens
}

// verifyTokenChecks returns an error unless a proxy or handler admits a valid access token and
// responds with 401 to a forged, unsigned, expired or missing token, and to one for another
// audience or from another issuer. A proxy that skipped a check would look fast. statusFor sends it
// an encoded request, and name identifies it in the error.
func (b *bench) verifyTokenChecks(name, algorithm string, statusFor func(request []byte) (int, error)) error {
	key := b.keys[algorithm]
	claims := b.issuer.NewClaims("user-000000")
	probes := []struct {
		name       string
		token      string
		wantStatus int
	}{
		{"a valid token", key.Sign(claims), http.StatusOK},
		{"a forged token", loadtest.NewKey(algorithm, key.ID).Sign(claims), http.StatusUnauthorized},
		{"an unsigned token", loadtest.UnsignedToken(claims), http.StatusUnauthorized},
		{"an expired token", key.Sign(claims.Expired()), http.StatusUnauthorized},
		{"a token for another audience", key.Sign(claims.WithAudience("https://other.example.com/mcp")), http.StatusUnauthorized},
		{"a token from another issuer", key.Sign(b.foreignIssuer.NewClaims("user-000000")), http.StatusUnauthorized},
		{"a request without a token", "", http.StatusUnauthorized},
	}

	for _, probe := range probes {
		status, err := statusFor(toolCall(probe.token).encode())
		if err != nil {
			return fmt.Errorf("%s, %s: %w", name, probe.name, err)
		}
		if status != probe.wantStatus {
			return fmt.Errorf("%s responded to %s with %d, not %d", name, probe.name, status, probe.wantStatus)
		}
	}
	return nil
}

// authBlock returns the Caddyfile text of an mcp_auth block that protects resource and trusts the
// benchmark's issuer. extraLines are added inside the block.
func (b *bench) authBlock(resource string, extraLines ...string) string {
	return fmt.Sprintf("mcp_auth {\nresource %s\nissuer %s\nscopes mcp:use\nsecret known-only-to-the-benchmark\n%s\n}\n",
		resource, b.issuer.URL, strings.Join(extraLines, "\n"))
}

// policyWithRules returns the Caddyfile text of a policy with count tool rules, half of which are
// patterns. Only the last rule matches the tool that the benchmark calls.
func policyWithRules(count int) string {
	formats := [...]string{
		"tool tool_%04d deny\n",
		"tool group%d_* scopes files:write\n",
		"tool tool_%04d scopes files:read\n",
		"tool *_kind%d claim groups admins\n",
	}
	var rules strings.Builder
	for i := range count - 1 {
		fmt.Fprintf(&rules, formats[i%len(formats)], i)
	}
	return "policy {\n" + rules.String() + "tool search_* scopes files:read\n}"
}
