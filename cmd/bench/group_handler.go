package main

import (
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	// batchSize is how many fast in-process jobs are prepared, and then timed, together.
	batchSize = 50

	// shortCooldown is the handler's jwks_cooldown. It is short so that, if a request wrongly
	// triggers a key fetch, the fetch happens while calls to the issuer are still being counted.
	shortCooldown = 10 * time.Millisecond

	// maxUncachedTokens limits how many tokens are signed for the case that misses the cache.
	maxUncachedTokens = 2000
)

// measureHandlerAlone runs the group "handler". It times the mcp_auth handler in-process, with a
// cached token, a new token, no token and a foreign issuer's token. It compares those with the Go
// SDK's middleware and with a bare signature check.
func (b *bench) measureHandlerAlone(ctx context.Context) error {
	config, err := parseBlock(b.authBlock(loadtest.Resource))
	if err != nil {
		return err
	}
	config.Issuers[0].JWKSCooldown = caddy.Duration(shortCooldown)
	plugin, err := b.provisionAndVerify(config)
	if err != nil {
		return err
	}
	sdk, err := b.provisionAndVerify(&sdkBearerAuth{Issuer: b.issuer.URL, KeysURL: b.issuer.KeysURL()})
	if err != nil {
		return err
	}

	tokens := b.distinctTokens(min(b.tokens, maxUncachedTokens))
	foreignToken := b.keys["RS256"].Sign(b.foreignIssuer.NewClaims("user-000000"))
	publicKey := b.keys["RS256"].Public().(*rsa.PublicKey)
	want200 := wantStatus(http.StatusOK)
	want401 := wantStatus(http.StatusUnauthorized)

	cached := newInProcessCase("mcp_auth, cached token", batchSize, plugin.prepareRepeated(toolCall(tokens[0]), want200))
	sdkCase := newInProcessCase("Go SDK with keyfunc", batchSize, sdk.prepareRepeated(toolCall(tokens[0]), want200))
	uncached := newInProcessCase("mcp_auth, new token", batchSize, b.prepareUncachedTokens(config, encodeToolCalls(tokens)))
	signatureOnly := newInProcessCase("bare RS256 check", batchSize, prepareSignatureCheck(publicKey, tokens[0]))
	noToken := newInProcessCase("mcp_auth, no token", batchSize, plugin.prepareRepeated(toolCall(""), want401))
	foreign := newInProcessCase("mcp_auth, foreign issuer", batchSize, plugin.prepareRepeated(toolCall(foreignToken), want401))
	cases := []*benchCase{cached, sdkCase, uncached, signatureOnly, noToken, foreign}

	callsBefore := b.settledIssuerCalls()
	if err := b.runRounds(ctx, b.inProcessTurnLength(), cases...); err != nil {
		return err
	}
	printInProcess(cases...)

	b.recordTarget("Handler, cached token: allocations", cached.series(allocationsOf), atMost(10))
	b.recordTarget("Handler, cached token: time over the Go SDK's", cached.ratioTo(sdkCase, timeOf), atMost(0.1))
	b.recordTarget("Handler, new token: time over a bare RS256 check", uncached.ratioTo(signatureOnly, timeOf), atMost(1.3))
	// A refusal that takes less time than a signature check can't have checked a signature.
	b.recordTarget("No token: time over a bare RS256 check", noToken.ratioTo(signatureOnly, timeOf), atMost(1))
	b.recordTarget("Foreign issuer: time over a bare RS256 check", foreign.ratioTo(signatureOnly, timeOf), atMost(1))
	issuerCalls := b.settledIssuerCalls() - callsBefore
	b.recordTarget("No token, foreign issuer: calls to either issuer", series{float64(issuerCalls)}, atMost(0))
	return nil
}

// settledIssuerCalls waits long enough for any pending key fetch to happen, and then returns the
// total number of calls that both issuers have received.
func (b *bench) settledIssuerCalls() int64 {
	time.Sleep(30 * shortCooldown)
	return b.issuer.Calls.Load() + b.foreignIssuer.Calls.Load()
}

// prepareUncachedTokens returns a prepareFunc whose jobs each send a request with a token that the
// handler has not cached. Signing takes far longer than verifying, so tokens are not signed anew.
// Instead, whenever all requests have been used, a new handler with an empty cache is provisioned
// from config.
func (b *bench) prepareUncachedTokens(config caddy.Module, requests [][]byte) prepareFunc {
	var current handlerChain
	var releaseFuncs []func() // One for each live handler, oldest first.
	b.atGroupEnd(func() {
		for _, release := range releaseFuncs {
			release()
		}
	})
	// The batch that is being prepared may still have jobs for earlier handlers.
	maxLiveHandlers := 2 + batchSize/len(requests)

	var prepared int
	return func() (job, error) {
		if prepared%len(requests) == 0 {
			fresh, release, err := provisionHandler(config)
			if err != nil {
				return nil, err
			}
			current = fresh
			releaseFuncs = append(releaseFuncs, release)
			if len(releaseFuncs) > maxLiveHandlers {
				releaseFuncs[0]()
				releaseFuncs[0] = nil // Let the garbage collector free the handler.
				releaseFuncs = releaseFuncs[1:]
			}
		}
		prepared++
		return current.newJob(requests[prepared%len(requests)], wantStatus(http.StatusOK))
	}
}

// prepareSignatureCheck returns a prepareFunc whose jobs do the least that any verifier of an RS256
// token must do: one hash and one RSA operation.
func prepareSignatureCheck(key *rsa.PublicKey, token string) prepareFunc {
	lastDot := strings.LastIndexByte(token, '.')
	signingInput := []byte(token[:lastDot])
	signature, err := base64.RawURLEncoding.DecodeString(token[lastDot+1:])
	check := func() error {
		digest := sha256.Sum256(signingInput)
		return rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], signature)
	}
	return func() (job, error) { return check, err }
}
