package mcpauth

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/golang-jwt/jwt/v5"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// oneOf returns one of the choices at random.
func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// describeResult turns the result of a verification into text that can be compared. reason is the
// refusal's code, or "ok".
func describeResult(caller *identity.Identity, refused *refusal.Refusal) (reason, details string) {
	if refused != nil {
		return refused.Code, ""
	}
	return "ok", fmt.Sprint(caller.Subject, caller.Scopes, caller.Headers, caller.UnmetClaim)
}

// signingKeyCount is the number of signing keys that a cacheSimulation chooses from.
const signingKeyCount = 6

// cacheSimulation puts one handler through random events: new tokens, passing time, key rotations,
// issuer outages, config reloads and verifications. It must run in a synctest bubble.
type cacheSimulation struct {
	t       *testing.T
	ctx     caddy.Context
	seed    uint64
	random  *rand.Rand
	keyFile string

	// publishedKeys has the numbers of the signing keys that the issuer publishes when it is up.
	publishedKeys []int

	handler *Handler
	tokens  []credential.Credential

	// situations counts what happened to cached tokens, to show that the test reached each case.
	situations map[string]int
}

// runStep makes one random event happen.
func (s *cacheSimulation) runStep(step int) {
	synctest.Wait()
	percentile := s.random.IntN(100)
	switch {
	case percentile < 15 || s.tokens == nil:
		s.issueToken(fmt.Sprint(step % 2))
	case percentile < 30:
		time.Sleep(oneOf(s.random, time.Second, 5*time.Second, 30*time.Second))
	case percentile < 34:
		s.rotateKeys()
	case percentile < 37:
		writeJWKS(s.t, s.keyFile) // A key set without keys counts as a failed fetch, like an outage.
	case percentile < 39:
		s.reload()
	default:
		s.verifyRecentToken(step)
	}
}

// reload replaces the handler with one that has a random config. Like Caddy, it starts the new
// handler before it cleans up the old one. It also ends any outage.
func (s *cacheSimulation) reload() {
	writeJWKS(s.t, s.keyFile, s.publishedKeys...)
	leeway := oneOf(s.random, "0s", "30s")
	impliedScope := oneOf(s.random, "b", "c")
	requiredSubject := oneOf(s.random, "0", "1")
	audience := oneOf(s.random, "api", "other")

	old := s.handler
	s.handler = loadHandler(s.t, s.ctx, fmt.Appendf(nil, `{
		"resource": %q,
		"leeway": %q,
		"scope_implies": {"a": [%q]},
		"claims": [{"name": "sub", "values": [%q]}],
		"issuers": [{"url": %q, "jwks_file": %q, "jwks_refresh": "20s", "jwks_max_stale": "45s", "audience": [%q]}]
	}`, testResource, leeway, impliedScope, requiredSubject, testIssuer, s.keyFile, audience))
	s.handler.steps.leases[0].Issuer.Start(zap.NewNop())

	if old != nil && old.Cleanup() != nil {
		s.t.Fatal("cleanup failed")
	}
}

// issueToken adds a token with a random signing key, audience and lifetime.
func (s *cacheSimulation) issueToken(subject string) {
	now := time.Now().Unix()
	keyNumber := oneOf(s.random, s.publishedKeys[0], s.publishedKeys[0], s.random.IntN(signingKeyCount))
	signed := signToken(s.t, keyNumber, jwt.MapClaims{
		"iss":   testIssuer,
		"aud":   oneOf(s.random, testResource, testResource, "api"),
		"sub":   subject,
		"scope": "a",
		"nbf":   now + oneOf[int64](s.random, 0, 0, 40),
		"exp":   now + oneOf[int64](s.random, 5, 60, 3600),
	})
	s.tokens = append(s.tokens, credential.Credential{Token: signed, Digest: token.Sum(signed)})
}

// rotateKeys publishes a random key, either alone or beside the current one.
func (s *cacheSimulation) rotateKeys() {
	alone := []int{s.random.IntN(signingKeyCount)}
	besideCurrent := []int{s.random.IntN(signingKeyCount), s.publishedKeys[0]}
	s.publishedKeys = oneOf(s.random, alone, besideCurrent)
	writeJWKS(s.t, s.keyFile, s.publishedKeys...)
}

// verifyRecentToken verifies one of the last four tokens. If the result came from the cache, it
// fails the test unless a full check gives the same result.
func (s *cacheSimulation) verifyRecentToken(step int) {
	v := s.handler.steps.verifier
	cred := oneOf(s.random, s.tokens[max(0, len(s.tokens)-4):]...)

	cachedCaller, wasCached := v.cache.GetIfPresent(cred.Digest)
	caller, refused := v.verify(s.t.Context(), cred)
	reason, details := describeResult(caller, refused)
	if !wasCached {
		return
	}
	if caller != cachedCaller {
		s.situations["cached, then "+reason]++
		return
	}
	s.situations["a hit"]++

	// A cache hit takes no simulated time, so the full check sees the same clock and keys.
	fullReason, fullDetails := describeResult(v.verifyUncached(s.t.Context(), cred))
	if reason != fullReason || details != fullDetails {
		s.t.Fatalf("seed %d, step %d: the cache says %s %s, a full check %s %s", s.seed, step, reason, details, fullReason, fullDetails)
	}
}

func TestCachedAndUncachedVerificationAgree(t *testing.T) {
	situations := map[string]int{}
	for seed := range uint64(40) {
		ctx := newContext(t)
		keyFile := filepath.Join(t.TempDir(), "keys.json")
		synctest.Test(t, func(t *testing.T) {
			simulation := &cacheSimulation{
				t:             t,
				ctx:           ctx,
				seed:          seed,
				random:        rand.New(rand.NewPCG(3, seed)),
				keyFile:       keyFile,
				publishedKeys: []int{0},
				situations:    situations,
			}
			simulation.reload()
			defer func() { _ = simulation.handler.Cleanup() }()

			for step := range 250 {
				simulation.runStep(step)
			}
		})
	}

	for _, situation := range []string{
		"a hit",
		"cached, then ok",
		"cached, then unknown_key",
		"cached, then bad_signature",
		"cached, then keys_unavailable",
	} {
		if situations[situation] == 0 {
			t.Errorf("no case of %q in %v", situation, situations)
		}
	}
}
