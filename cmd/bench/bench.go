package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

var algorithms = []string{"RS256", "ES256", "ES384"}

// bench holds what the groups share, and what they find.
type bench struct {
	options
	tempDir               string
	keys                  map[string]*loadtest.Key // by algorithm
	issuer, foreignIssuer *loadtest.Issuer
	upstream              *upstream

	cleanups   []func() // of the current group
	targetRows []targetRow
	peerWins   []string // where a peer wins
}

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
	// With the same keys, only its name makes the second issuer foreign.
	b.issuer, b.foreignIssuer = loadtest.NewIssuer(keys...), loadtest.NewIssuer(keys...)
	return b, nil
}

func (b *bench) atGroupEnd(cleanup func()) { b.cleanups = append(b.cleanups, cleanup) }

func (b *bench) endGroup() {
	for _, cleanup := range slices.Backward(b.cleanups) {
		cleanup()
	}
	b.cleanups = nil
}

func (b *bench) close() {
	b.endGroup()
	b.issuer.Close()
	b.foreignIssuer.Close()
	_ = b.upstream.Close()
	_ = os.RemoveAll(b.tempDir)
}

func (b *bench) signToken(algorithm string) string {
	return b.keys[algorithm].Sign(b.issuer.Claims("user-000000"))
}

// distinctTokens returns RS256 tokens of n users. Signing is slow, so it uses every CPU.
func (b *bench) distinctTokens(n int) []string {
	tokens := make([]string, n)
	var signers sync.WaitGroup
	for first := range runtime.NumCPU() {
		signers.Go(func() {
			for i := first; i < n; i += runtime.NumCPU() {
				tokens[i] = b.keys["RS256"].Sign(b.issuer.Claims(fmt.Sprintf("user-%06d", i)))
			}
		})
	}
	signers.Wait()
	return tokens
}

// verifyTokenChecks makes sure that a contender does the job, since one that skipped a check would look fast.
func (b *bench) verifyTokenChecks(name, algorithm string, statusFor func(request []byte) (int, error)) error {
	key, claims := b.keys[algorithm], b.issuer.Claims("user-000000")
	for _, probe := range []struct {
		what, token string
		want        int
	}{
		{"a good token", key.Sign(claims), 200},
		{"a forged token", loadtest.NewKey(algorithm, key.ID).Sign(claims), 401},
		{"an unsigned token", loadtest.Unsigned(claims), 401},
		{"an expired token", key.Sign(claims.Expired()), 401},
		{"another audience", key.Sign(claims.For("https://other.example.com/mcp")), 401},
		{"another issuer", key.Sign(b.foreignIssuer.Claims("user-000000")), 401},
		{"no token", "", 401},
	} {
		if status, err := statusFor(toolCall(probe.token).encode()); err != nil {
			return fmt.Errorf("%s, %s: %w", name, probe.what, err)
		} else if status != probe.want {
			return fmt.Errorf("%s answered %s with %d, not %d", name, probe.what, status, probe.want)
		}
	}
	return nil
}

// authBlock returns an mcp_auth directive, with more options if any are given.
func (b *bench) authBlock(resource string, more ...string) string {
	return fmt.Sprintf("mcp_auth {\nresource %s\nissuer %s\nscopes mcp:use\nsecret known-only-to-the-benchmark\n%s\n}\n",
		resource, b.issuer.URL, strings.Join(more, "\n"))
}

// policyWithRules returns a policy of n tool rules, half of them patterns. The tool that is called matches only the last.
func policyWithRules(n int) string {
	var rules strings.Builder
	for i := range n - 1 {
		forms := [...]string{"tool tool_%04d deny\n", "tool group%d_* scopes files:write\n", "tool tool_%04d scopes files:read\n", "tool *_kind%d claim groups admins\n"}
		fmt.Fprintf(&rules, forms[i%len(forms)], i)
	}
	return "policy {\n" + rules.String() + "tool search_* scopes files:read\n}"
}
