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

func (b *bench) handlerAlone(ctx context.Context) error {
	config, err := parseBlock(b.block(loadtest.Resource))
	if err != nil {
		return err
	}
	config.Issuers[0].JWKSCooldown = caddy.Duration(shortCooldown)
	plugin, err := b.vetted(config)
	if err != nil {
		return err
	}
	sdk, err := b.vetted(&baseline{Issuer: b.issuer.URL, KeysURL: b.issuer.KeysURL()})
	if err != nil {
		return err
	}
	tokens := b.distinctTokens(min(b.tokens, 2000))
	foreignToken := b.keys["RS256"].Sign(b.foreign.Claims("user-000000"))
	var (
		cached    = inProcess("mcp_auth, cached token", batchSize, plugin.repeating(toolCall(tokens[0]), wantStatus(200)))
		peer      = inProcess("Go SDK with keyfunc", batchSize, sdk.repeating(toolCall(tokens[0]), wantStatus(200)))
		firstSeen = inProcess("mcp_auth, new token", batchSize, b.neverSeen(config, toolCalls(tokens)))
		bare      = inProcess("bare RS256 check", batchSize, bareCheck(b.keys["RS256"].Public().(*rsa.PublicKey), tokens[0]))
		noToken   = inProcess("mcp_auth, no token", batchSize, plugin.repeating(toolCall(""), wantStatus(401)))
		foreign   = inProcess("mcp_auth, foreign issuer", batchSize, plugin.repeating(toolCall(foreignToken), wantStatus(401)))
	)
	all := []*contender{cached, peer, firstSeen, bare, noToken, foreign}
	callsBefore := b.settledCalls()
	if err := b.interleave(ctx, b.slice/4, all...); err != nil {
		return err
	}
	printInProcess(all...)
	b.record("Handler, cached token: allocations", cached.series(allocationsOf), atMost(10))
	b.record("Handler, cached token: time over the Go SDK's", cached.over(peer, timeOf), atMost(0.1))
	b.record("Handler, new token: time over a bare RS256 check", firstSeen.over(bare, timeOf), atMost(1.3))
	// What takes less time than a signature check can't have made one.
	b.record("No token: time over a bare RS256 check", noToken.over(bare, timeOf), atMost(1))
	b.record("Foreign issuer: time over a bare RS256 check", foreign.over(bare, timeOf), atMost(1))
	b.record("No token, foreign issuer: calls to either issuer", series{float64(b.settledCalls() - callsBefore)}, atMost(0))
	return nil
}

func (b *bench) settledCalls() int64 {
	time.Sleep(30 * shortCooldown)
	return b.issuer.Calls.Load() + b.foreign.Calls.Load()
}

// neverSeen prepares requests whose tokens the handler has not met. Signing takes far longer
// than verifying, so when the tokens run out it takes a new handler, whose cache is empty.
func (b *bench) neverSeen(config caddy.Module, requests [][]byte) func() (job, error) {
	var current chain
	var retired []func()
	b.atGroupEnd(func() {
		for _, release := range retired {
			release()
		}
	})
	var used int
	return func() (job, error) {
		if used%len(requests) == 0 {
			fresh, release, err := provision(config)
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
		return current.job(requests[used%len(requests)], wantStatus(200))
	}
}

// bareCheck is the least that any verifier must do: one hash and one RSA operation.
func bareCheck(key *rsa.PublicKey, token string) func() (job, error) {
	dot := strings.LastIndexByte(token, '.')
	signed := []byte(token[:dot])
	signature, err := base64.RawURLEncoding.DecodeString(token[dot+1:])
	check := func() error {
		digest := sha256.Sum256(signed)
		return rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], signature)
	}
	return func() (job, error) { return check, err }
}
