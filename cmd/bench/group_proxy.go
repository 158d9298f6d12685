package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// These are the names of the two main proxies in the tables.
const (
	plainName  = "plain reverse_proxy"
	pluginName = "mcp_auth"
)

// usualRuleCount is the size of the policy in the cases that have many rules.
const usualRuleCount = 50

// caddySpec holds the arguments of startCaddy for one proxy.
type caddySpec struct {
	name       string
	directives string
}

// startCaddies starts one Caddy for each spec, and returns the proxies in the same order.
func (b *bench) startCaddies(specs ...caddySpec) ([]proxy, error) {
	proxies := make([]proxy, len(specs))
	for i, spec := range specs {
		var err error
		if proxies[i], err = b.startCaddy(spec.name, spec.directives); err != nil {
			return nil, err
		}
	}
	return proxies, nil
}

// compareProxies measures every proxy under a load of the same request, and prints how each
// compares with the first. It returns the measured cases in the order of proxies. algorithm and
// workload are as for newProxyCase.
func (b *bench) compareProxies(ctx context.Context, proxies []proxy, algorithm, workload string, r request) ([]*benchCase, error) {
	cases := make([]*benchCase, len(proxies))
	for i, p := range proxies {
		var err error
		if cases[i], err = b.newProxyCase(p, algorithm, workload, r.encode()); err != nil {
			return nil, err
		}
	}

	if err := b.runRounds(ctx, b.turnLength, cases...); err != nil {
		return nil, err
	}
	printProxies(cases...)
	return cases, nil
}

// measureRepeatedToken runs the group "repeat". For each algorithm, it sends one access token again
// and again, and compares mcp_auth with plain reverse_proxy, the Go SDK's middleware and HAProxy.
func (b *bench) measureRepeatedToken(ctx context.Context) error {
	for _, algorithm := range algorithms {
		proxies, err := b.startCaddies(
			caddySpec{name: plainName},
			caddySpec{name: "plain again (shows the noise)"},
			caddySpec{name: pluginName, directives: b.authBlock(loadtest.Resource)},
			caddySpec{name: "Go SDK with keyfunc", directives: "sdk_bearer " + b.issuer.URL + " " + b.issuer.KeysURL()},
		)
		if err != nil {
			return err
		}
		headersOnly, err := b.startHeadersOnlyProxy()
		if err != nil {
			return err
		}
		proxies = slices.Insert(proxies, 2, headersOnly)
		if !b.noHAProxy {
			haproxy, err := b.startHAProxy(ctx, b.keys[algorithm])
			if err != nil {
				return err
			}
			proxies = append(proxies, haproxy)
		}

		cases, err := b.compareProxies(ctx, proxies, algorithm, algorithm, toolCall(b.signToken(algorithm)))
		if err != nil {
			return err
		}
		// The order is plain, plain again, headers only, mcp_auth, and then its peers.
		plain, plugin, peers := cases[0], cases[3], cases[4:]
		b.recordTarget("Repeated "+algorithm+" token: throughput over plain", plugin.ratioTo(plain, rateOf), atLeast(0.95))
		for _, peer := range peers {
			b.recordIfPeerWins(peer, plugin)
		}
		b.endGroup()
	}
	return nil
}

// startHeadersOnlyProxy starts a Caddy that checks no token, but changes the request's headers as
// mcp_auth does. It shows how much of the plugin's cost is that of proxying the identity headers.
func (b *bench) startHeadersOnlyProxy() (proxy, error) {
	directives := "request_header -Authorization\n" +
		"request_header X-Auth-Subject user-000000\n" +
		"request_header X-Auth-Issuer " + b.issuer.URL + "\n" +
		"request_header X-Auth-Client-Id client\n" +
		"request_header X-Auth-Scopes mcp:use"
	headersOnly, err := b.startCaddy("no check, the same headers", directives)
	headersOnly.checksTokens = false
	return headersOnly, err
}

// measurePolicyAndSession runs the group "policy". It compares plain reverse_proxy with an mcp_auth
// that evaluates usualRuleCount rules and opens a sealed session ID on every request.
func (b *bench) measurePolicyAndSession(ctx context.Context) error {
	proxies, err := b.startCaddies(
		caddySpec{name: plainName},
		caddySpec{name: pluginName, directives: b.authBlock(loadtest.Resource, policyWithRules(usualRuleCount))},
	)
	if err != nil {
		return err
	}
	plugin := proxies[1]

	for _, algorithm := range algorithms {
		call := toolCall(b.signToken(algorithm))
		if call.session, err = b.beginSession(plugin, call.token); err != nil {
			return err
		}

		// A proxy that ignored the policy would look fast.
		deniedCall := rpcRequest(call.token, "tools/call", `{"name":"tool_0000"}`)
		if status, err := plugin.statusFor(deniedCall.encode()); status != http.StatusForbidden {
			return errors.Join(fmt.Errorf("a denied tool got status %d", status), err)
		}

		workload := fmt.Sprintf("%s, %d rules, session", algorithm, usualRuleCount)
		cases, err := b.compareProxies(ctx, proxies, algorithm, workload, call)
		if err != nil {
			return err
		}
		b.recordTarget(workload+": throughput over plain", cases[1].ratioTo(cases[0], rateOf), atLeast(0.90))
	}
	return nil
}

// beginSession sends an MCP initialize request through the proxy, and returns the sealed session ID
// from the response. It returns an error if the ID is missing or the proxy did not seal it.
func (b *bench) beginSession(p proxy, token string) (string, error) {
	b.upstream.beginsSessions.Store(true)
	defer b.upstream.beginsSessions.Store(false)

	response, err := sendOnce(p.address, rpcRequest(token, "initialize", "{}").encode())
	if err != nil {
		return "", err
	}
	session := string(response.session)
	if session == "" || session == upstreamSession {
		return "", fmt.Errorf("initialize got status %d, and no sealed session", response.status)
	}
	return session, nil
}

// measureManyTokens runs the group "tokens". It compares the throughput with many cached tokens
// with the throughput with one. Both loads go to the same process: a full cache makes garbage
// collection rarer, which would favour the many tokens over a process that has cached only one.
func (b *bench) measureManyTokens(ctx context.Context) error {
	plugin, err := b.startCaddy(pluginName, b.authBlock(loadtest.Resource))
	if err != nil {
		return err
	}
	requests := encodeToolCalls(b.distinctTokens(b.tokens))
	workload := fmt.Sprintf("%d live tokens", b.tokens)
	oneToken, err := b.newProxyCase(plugin, "RS256", "one token of many", requests[0])
	if err != nil {
		return err
	}
	manyTokens, err := b.newProxyCase(plugin, "RS256", workload, requests...)
	if err != nil {
		return err
	}

	if err := b.runRounds(ctx, b.turnLength, oneToken, manyTokens); err != nil {
		return err
	}
	printProxies(oneToken, manyTokens)
	b.recordTarget(workload+": throughput over one token", manyTokens.ratioTo(oneToken, rateOf), atLeast(0.95))
	return nil
}
