package main

import (
	"bytes"
	"context"
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// measureRealSizes measures a policy of one rule with the sizes that real tools send, and in-process with ten times those.
func (b *bench) measureRealSizes(ctx context.Context) error {
	proxies, err := b.startCaddies([2]string{plainName, ""}, [2]string{pluginName, b.authBlock(loadtest.Resource, oneRulePolicy)})
	if err != nil {
		return err
	}
	token := b.signToken("RS256")
	session, err := b.beginSession(proxies[1], token)
	if err != nil {
		return err
	}
	var alone []*benchCase
	for _, work := range []struct {
		target float64 // 0 for none
		times  func(n int) payload
	}{
		{0.85, func(n int) payload { return toolListPayload(token, mediaTypeJSON, n*100, false) }},
		{0.85, func(n int) payload { return toolListPayload(token, mediaTypeSSE, n*100, false) }},
		{0, func(n int) payload { return toolListPayload(token, mediaTypeJSON, n*100, true) }},
		{0.80, func(n int) payload { return sourceCallPayload(token, n*100) }},
		{0.65, func(n int) payload { return recordsCallPayload(token, n*100) }},
		{0.95, func(n int) payload { return largeResultPayload(token, mediaTypeJSON, n) }},
		{0.95, func(n int) payload { return largeResultPayload(token, mediaTypeSSE, n) }},
	} {
		usual, large := work.times(1), work.times(10)
		if usual.inSession {
			usual.request.session, large.request.session = session, session
		}
		all, err := b.compareProxiesWithPayload(ctx, proxies, usual)
		if err != nil {
			return err
		}
		if work.target > 0 {
			b.recordTarget(usual.name+": throughput over plain", all[1].ratioTo(all[0], rateOf), atLeast(work.target))
		}

		small, err1 := b.inProcessPayloadCase(usual)
		big, err2 := b.inProcessPayloadCase(large)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		if err := b.compareSizes(ctx, small, big); err != nil {
			return err
		}
		alone = append(alone, small, big)
	}
	printInProcess(alone...)
	return nil
}

func (b *bench) compareProxiesWithPayload(ctx context.Context, proxies []proxy, p payload) ([]*benchCase, error) {
	b.upstream.setFixedResponse(p.mediaType, p.responseBody)
	defer b.upstream.fixedResponse.Store(nil)
	all, err := b.compareProxies(ctx, proxies, "RS256", p.name, p.request)
	if err != nil {
		return nil, err
	}
	h, err := sendOnce(proxies[1].address, p.request.encode())
	if err != nil {
		return nil, err
	}
	return all, p.checkResponse(h.status, h.bodySize)
}

func (b *bench) inProcessPayloadCase(p payload) (*benchCase, error) {
	config, err := parseBlock(b.authBlock(loadtest.Resource, oneRulePolicy))
	if err != nil {
		return nil, err
	}
	plugin, err := b.provisionAndVerify(config)
	answer := []byte(p.responseBody)
	mark := bytes.Index(answer, []byte(serialPlaceholder))
	plugin.next = fakeReverseProxy(p.mediaType, func() []byte {
		if mark >= 0 {
			copy(answer[mark:], b.upstream.nextSerial())
		}
		return answer
	})
	return newInProcessCase(p.name, 1, plugin.prepareRepeated(p.request, func(w *responseSink) error { return p.checkResponse(w.status, w.size) })), err
}
