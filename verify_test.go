package mcpauth

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

func oneOf[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func describeResult(caller *identity.Identity, refused *refusal.Refusal) (reason, details string) {
	if refused != nil {
		return refused.Code, ""
	}
	return "ok", fmt.Sprint(caller.Subject, caller.Scopes, caller.Headers, caller.UnmetClaim)
}

func TestCachedAndUncachedVerificationAgree(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(40) {
		ctx, keyFile := newContext(t), filepath.Join(t.TempDir(), "keys.json")
		synctest.Test(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(3, seed))
			published := []int{0}
			var h *Handler
			reload := func() {
				writeJWKS(t, keyFile, published...)
				module, err := ctx.LoadModuleByID("http.handlers.mcp_auth", fmt.Appendf(nil, `{"resource":%q,"leeway":%q,"scope_implies":{"a":[%q]},"claims":[{"name":"sub","values":[%q]}],
					"issuers":[{"url":%q,"jwks_file":%q,"jwks_refresh":"20s","jwks_max_stale":"45s","audience":[%q]}]}`,
					testResource, oneOf(random, "0s", "30s"), oneOf(random, "b", "c"), oneOf(random, "0", "1"), testIssuer, keyFile, oneOf(random, "api", "other")))
				if err != nil {
					t.Fatal(err)
				}
				old := h
				h = module.(*Handler)
				h.steps.leases[0].Issuer.Start(zap.NewNop())
				if old != nil && old.Cleanup() != nil {
					t.Fatal("cleanup failed")
				}
			}
			reload()
			defer func() { _ = h.Cleanup() }()

			var tokens []credential.Credential
			for step := range 250 {
				synctest.Wait()
				switch action := random.IntN(100); {
				case action < 15 || tokens == nil:
					now := time.Now().Unix()
					raw := signToken(t, oneOf(random, published[0], published[0], random.IntN(6)), jwt.MapClaims{
						"iss": testIssuer, "aud": oneOf(random, testResource, testResource, "api"), "sub": fmt.Sprint(step % 2), "scope": "a",
						"nbf": now + oneOf[int64](random, 0, 0, 40), "exp": now + oneOf[int64](random, 5, 60, 3600),
					})
					tokens = append(tokens, credential.Credential{Token: raw, Digest: token.Sum(raw)})
				case action < 30:
					time.Sleep(oneOf(random, time.Second, 5*time.Second, 30*time.Second))
				case action < 34:
					published = oneOf(random, []int{random.IntN(6)}, []int{random.IntN(6), published[0]})
					writeJWKS(t, keyFile, published...)
				case action < 37:
					writeJWKS(t, keyFile) // an outage
				case action < 39:
					reload()
				default:
					c := oneOf(random, tokens[max(0, len(tokens)-4):]...)
					before, cached := h.steps.verifier.cache.GetIfPresent(c.Digest)
					caller, refused := h.steps.verifier.verify(t.Context(), c)
					reason, details := describeResult(caller, refused)
					if cached && caller == before {
						seen["a hit"]++
						// It took no time, so a full check now sees the same clock and keys.
						if fullReason, fullDetails := describeResult(h.steps.verifier.verifyUncached(t.Context(), c)); reason != fullReason || details != fullDetails {
							t.Fatalf("seed %d, step %d: the cache says %s %s, a full check %s %s", seed, step, reason, details, fullReason, fullDetails)
						}
					} else if cached {
						seen["cached, then "+reason]++
					}
				}
			}
		})
	}
	for _, situation := range []string{"a hit", "cached, then ok", "cached, then unknown_key", "cached, then bad_signature", "cached, then keys_unavailable"} {
		if seen[situation] == 0 {
			t.Errorf("no case of %q in %v", situation, seen)
		}
	}
}
