package main

import (
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	batchSize = 50
	// A fetch that a request asks for must come while calls are still being counted.
	shortCooldown = 10 * time.Millisecond
)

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
	tokens := b.distinctTokens(min(b.tokens, 2000))
	foreignToken := b.keys["RS256"].Sign(b.foreignIssuer.Claims("user-000000"))
	var (
		cached    = newInProcessCase("mcp_auth, cached token", batchSize, plugin.prepareRepeated(toolCall(tokens[0]), wantStatus(200)))
		peer      = newInProcessCase("Go SDK with keyfunc", batchSize, sdk.prepareRepeated(toolCall(tokens[0]), wantStatus(200)))
		firstSeen = newInProcessCase("mcp_auth, new token", batchSize, b.prepareUncachedTokens(config, encodeToolCalls(tokens)))
		bare      = newInProcessCase("bare RS256 check", batchSize, prepareSignatureCheck(b.keys["RS256"].Public().(*rsa.PublicKey), tokens[0]))
		noToken   = newInProcessCase("mcp_auth, no token", batchSize, plugin.prepareRepeated(toolCall(""), wantStatus(401)))
		foreign   = newInProcessCase("mcp_auth, foreign issuer", batchSize, plugin.prepareRepeated(toolCall(foreignToken), wantStatus(401)))
	)
	all := []*benchCase{cached, peer, firstSeen, bare, noToken, foreign}
	callsBefore := b.settledIssuerCalls()
	if err := b.runRounds(ctx, b.turnLength/4, all...); err != nil {
		return err
	}
	printInProcess(all...)
	b.recordTarget("Handler, cached token: allocations", cached.series(allocationsOf), atMost(10))
	b.recordTarget("Handler, cached token: time over the Go SDK's", cached.ratioTo(peer, timeOf), atMost(0.1))
	b.recordTarget("Handler, new token: time over a bare RS256 check", firstSeen.ratioTo(bare, timeOf), atMost(1.3))
	// What takes less time than a signature check can't have made one.
	b.recordTarget("No token: time over a bare RS256 check", noToken.ratioTo(bare, timeOf), atMost(1))
	b.recordTarget("Foreign issuer: time over a bare RS256 check", foreign.ratioTo(bare, timeOf), atMost(1))
	b.recordTarget("No token, foreign issuer: calls to either issuer", series{float64(b.settledIssuerCalls() - callsBefore)}, atMost(0))
	return nil
}

func (b *bench) settledIssuerCalls() int64 {
	time.Sleep(30 * shortCooldown)
	return b.issuer.Calls.Load() + b.foreignIssuer.Calls.Load()
}

// prepareUncachedTokens prepares requests whose tokens the handler has not met. Signing takes far longer
// than verifying, so when the tokens run out it takes a new handler, whose cache is empty.
func (b *bench) prepareUncachedTokens(config caddy.Module, requests [][]byte) func() (job, error) {
	var current handlerChain
	var retired []func()
	b.atGroupEnd(func() {
		for _, release := range retired {
			release()
		}
	})
	var used int
	return func() (job, error) {
		if used%len(requests) == 0 {
			fresh, release, err := provisionHandler(config)
			if err != nil {
				return nil, err
			}
			// The batch that is being prepared may still need earlier handlers.
			if current, retired = fresh, append(retired, release); len(retired) > 2+batchSize/len(requests) {
				retired[0]()
				retired[0], retired = nil, retired[1:]
			}
		}
		used++
		return current.newJob(requests[used%len(requests)], wantStatus(200))
	}
}

// prepareSignatureCheck is the least that any verifier must do: one hash and one RSA operation.
func prepareSignatureCheck(key *rsa.PublicKey, token string) func() (job, error) {
	dot := strings.LastIndexByte(token, '.')
	signed := []byte(token[:dot])
	signature, err := base64.RawURLEncoding.DecodeString(token[dot+1:])
	check := func() error {
		digest := sha256.Sum256(signed)
		return rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], signature)
	}
	return func() (job, error) { return check, err }
}
