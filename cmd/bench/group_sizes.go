package main

import (
	"bytes"
	"context"
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// measureRealSizes runs the group "sizes". It measures a policy of one rule on requests and
// responses of the sizes that real tools send. Each payload goes through a proxy for throughput,
// and then through the handler alone, at its usual size and at scaleFactor times that size.
func (b *bench) measureRealSizes(ctx context.Context) error {
	proxies, err := b.startCaddies(
		caddySpec{name: plainName},
		caddySpec{name: pluginName, directives: b.authBlock(loadtest.Resource, oneRulePolicy)},
	)
	if err != nil {
		return err
	}
	token := b.signToken("RS256")
	session, err := b.beginSession(proxies[1], token)
	if err != nil {
		return err
	}

	workloads := []struct {
		// minThroughput is the target, as a share of the plain proxy's throughput. Zero means none.
		minThroughput float64
		newPayload    func(scale int) payload
	}{
		{0.85, func(scale int) payload { return toolListPayload(token, mediaTypeJSON, scale*100, false) }},
		{0.85, func(scale int) payload { return toolListPayload(token, mediaTypeSSE, scale*100, false) }},
		{0, func(scale int) payload { return toolListPayload(token, mediaTypeJSON, scale*100, true) }},
		{0.80, func(scale int) payload { return sourceCallPayload(token, scale*100) }},
		{0.65, func(scale int) payload { return recordsCallPayload(token, scale*100) }},
		{0.95, func(scale int) payload { return largeResultPayload(token, mediaTypeJSON, scale) }},
		{0.95, func(scale int) payload { return largeResultPayload(token, mediaTypeSSE, scale) }},
	}

	var inProcessCases []*benchCase
	for _, workload := range workloads {
		usual := workload.newPayload(1)
		large := workload.newPayload(scaleFactor)
		if usual.inSession {
			usual.request.session = session
			large.request.session = session
		}

		proxyCases, err := b.compareProxiesWithPayload(ctx, proxies, usual)
		if err != nil {
			return err
		}
		if workload.minThroughput > 0 {
			share := proxyCases[1].ratioTo(proxyCases[0], rateOf)
			b.recordTarget(usual.name+": throughput over plain", share, atLeast(workload.minThroughput))
		}

		usualCase, usualErr := b.inProcessPayloadCase(usual)
		largeCase, largeErr := b.inProcessPayloadCase(large)
		if err := errors.Join(usualErr, largeErr); err != nil {
			return err
		}
		if err := b.compareSizes(ctx, usualCase, largeCase); err != nil {
			return err
		}
		inProcessCases = append(inProcessCases, usualCase, largeCase)
	}
	printInProcess(inProcessCases...)
	return nil
}

// compareProxiesWithPayload is compareProxies with the payload's request, while the upstream sends
// the payload's response. proxies must be the plain proxy and then the plugin. Afterwards it checks
// that the plugin's response has the size that the policy should leave.
func (b *bench) compareProxiesWithPayload(ctx context.Context, proxies []proxy, content payload) ([]*benchCase, error) {
	b.upstream.setFixedResponse(content.mediaType, content.responseBody)
	defer b.upstream.fixedResponse.Store(nil)

	cases, err := b.compareProxies(ctx, proxies, "RS256", content.name, content.request)
	if err != nil {
		return nil, err
	}
	response, err := sendOnce(proxies[1].address, content.request.encode())
	if err != nil {
		return nil, err
	}
	return cases, content.checkResponse(response.status, response.bodySize)
}

// inProcessPayloadCase returns a case that passes the payload's request and response through an
// in-process mcp_auth handler with oneRulePolicy.
func (b *bench) inProcessPayloadCase(content payload) (*benchCase, error) {
	config, err := parseBlock(b.authBlock(loadtest.Resource, oneRulePolicy))
	if err != nil {
		return nil, err
	}
	plugin, err := b.provisionAndVerify(config)
	if err != nil {
		return nil, err
	}

	body := []byte(content.responseBody)
	serialOffset := bytes.Index(body, []byte(serialPlaceholder))
	plugin.next = fakeReverseProxy(content.mediaType, func() []byte {
		if serialOffset >= 0 {
			copy(body[serialOffset:], b.upstream.nextSerial())
		}
		return body
	})
	check := func(w *responseSink) error { return content.checkResponse(w.status, w.size) }
	return newInProcessCase(content.name, 1, plugin.prepareRepeated(content.request, check)), nil
}
