package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	plainName      = "plain reverse_proxy"
	pluginName     = "mcp_auth"
	usualRuleCount = 50
)

// startCaddies runs one Caddy for each name and guard.
func (b *bench) startCaddies(guards ...[2]string) ([]proxy, error) {
	proxies := make([]proxy, len(guards))
	for i, guard := range guards {
		var err error
		if proxies[i], err = b.startCaddy(guard[0], guard[1]); err != nil {
			return nil, err
		}
	}
	return proxies, nil
}

// compareProxies sends the same request to each proxy, and prints how they compare with the first.
func (b *bench) compareProxies(ctx context.Context, proxies []proxy, algorithm, work string, r request) ([]*benchCase, error) {
	all := make([]*benchCase, len(proxies))
	for i, p := range proxies {
		var err error
		if all[i], err = b.newProxyCase(p, algorithm, work, r.encode()); err != nil {
			return nil, err
		}
	}
	if err := b.runRounds(ctx, b.turnLength, all...); err != nil {
		return nil, err
	}
	printProxies(all...)
	return all, nil
}

func (b *bench) measureRepeatedToken(ctx context.Context) error {
	for _, algorithm := range algorithms {
		proxies, err := b.startCaddies(
			[2]string{plainName, ""},
			[2]string{"plain again (shows the noise)", ""},
			[2]string{pluginName, b.authBlock(loadtest.Resource)},
			[2]string{"Go SDK with keyfunc", "sdk_bearer " + b.issuer.URL + " " + b.issuer.KeysURL()},
		)
		if err != nil {
			return err
		}
		// This shows how much of the plugin's cost is that of proxying the identity headers.
		headersOnly, err := b.startCaddy("no check, the same headers", "request_header -Authorization\nrequest_header X-Auth-Subject user-000000\n"+
			"request_header X-Auth-Issuer "+b.issuer.URL+"\nrequest_header X-Auth-Client-Id client\nrequest_header X-Auth-Scopes mcp:use")
		if err != nil {
			return err
		}
		headersOnly.checksTokens = false
		proxies = slices.Insert(proxies, 2, headersOnly)
		if !b.noHAProxy {
			haproxy, err := b.startHAProxy(ctx, b.keys[algorithm])
			if err != nil {
				return err
			}
			proxies = append(proxies, haproxy)
		}
		all, err := b.compareProxies(ctx, proxies, algorithm, algorithm, toolCall(b.signToken(algorithm)))
		if err != nil {
			return err
		}
		plain, plugin, peers := all[0], all[3], all[4:]
		b.recordTarget("Repeated "+algorithm+" token: throughput over plain", plugin.ratioTo(plain, rateOf), atLeast(0.95))
		for _, peer := range peers {
			b.recordIfPeerWins(peer, plugin)
		}
		b.endGroup()
	}
	return nil
}

func (b *bench) measurePolicyAndSession(ctx context.Context) error {
	proxies, err := b.startCaddies([2]string{plainName, ""}, [2]string{pluginName, b.authBlock(loadtest.Resource, policyWithRules(usualRuleCount))})
	if err != nil {
		return err
	}
	for _, algorithm := range algorithms {
		call := toolCall(b.signToken(algorithm))
		if call.session, err = b.beginSession(proxies[1], call.token); err != nil {
			return err
		}
		if status, err := proxies[1].statusFor(rpcRequest(call.token, "tools/call", `{"name":"tool_0000"}`).encode()); status != 403 {
			return errors.Join(fmt.Errorf("a denied tool got status %d", status), err)
		}
		work := fmt.Sprintf("%s, %d rules, session", algorithm, usualRuleCount)
		all, err := b.compareProxies(ctx, proxies, algorithm, work, call)
		if err != nil {
			return err
		}
		b.recordTarget(work+": throughput over plain", all[1].ratioTo(all[0], rateOf), atLeast(0.90))
	}
	return nil
}

// beginSession returns a sealed session ID.
func (b *bench) beginSession(p proxy, token string) (string, error) {
	b.upstream.beginsSessions.Store(true)
	defer b.upstream.beginsSessions.Store(false)
	h, err := sendOnce(p.address, rpcRequest(token, "initialize", "{}").encode())
	if err == nil && (len(h.session) == 0 || string(h.session) == upstreamSession) {
		err = fmt.Errorf("initialize got status %d, and no sealed session", h.status)
	}
	return string(h.session), err
}

// measureManyTokens sends both loads to one process. A full cache makes garbage collection
// rarer, which would flatter the many tokens against a process that holds only one.
func (b *bench) measureManyTokens(ctx context.Context) error {
	plugin, err := b.startCaddy(pluginName, b.authBlock(loadtest.Resource))
	if err != nil {
		return err
	}
	requests := encodeToolCalls(b.distinctTokens(b.tokens))
	work := fmt.Sprintf("%d live tokens", b.tokens)
	one, err := b.newProxyCase(plugin, "RS256", "one token of many", requests[0])
	if err != nil {
		return err
	}
	many, err := b.newProxyCase(plugin, "RS256", work, requests...)
	if err != nil {
		return err
	}
	if err := b.runRounds(ctx, b.turnLength, one, many); err != nil {
		return err
	}
	printProxies(one, many)
	b.recordTarget(work+": throughput over one token", many.ratioTo(one, rateOf), atLeast(0.95))
	return nil
}
