package main

import (
	"bytes"
	"context"
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// realSizes measures a policy of one rule with the sizes that real tools send, and in-process with ten times those.
func (b *bench) realSizes(ctx context.Context) error {
	proxies, err := b.startCaddies([2]string{plainName, ""}, [2]string{pluginName, b.block(loadtest.Resource, oneRule)})
	if err != nil {
		return err
	}
	token := b.token("RS256")
	session, err := b.beginSession(proxies[1], token)
	if err != nil {
		return err
	}
	var alone []*contender
	for _, work := range []struct {
		target float64 // 0 for none
		times  func(n int) payload
	}{
		{0.85, func(n int) payload { return toolList(token, asJSON, n*100, false) }},
		{0.85, func(n int) payload { return toolList(token, asSSE, n*100, false) }},
		{0, func(n int) payload { return toolList(token, asJSON, n*100, true) }},
		{0.80, func(n int) payload { return sourceCall(token, n*100) }},
		{0.65, func(n int) payload { return recordsCall(token, n*100) }},
		{0.95, func(n int) payload { return largeResult(token, asJSON, n) }},
		{0.95, func(n int) payload { return largeResult(token, asSSE, n) }},
	} {
		usual, large := work.times(1), work.times(10)
		if usual.inSession {
			usual.request.session, large.request.session = session, session
		}
		all, err := b.raceWith(ctx, proxies, usual)
		if err != nil {
			return err
		}
		if work.target > 0 {
			b.record(usual.name+": throughput over plain", all[1].over(all[0], rateOf), atLeast(work.target))
		}

		small, err1 := b.handlerWith(usual)
		big, err2 := b.handlerWith(large)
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

func (b *bench) raceWith(ctx context.Context, proxies []proxy, p payload) ([]*contender, error) {
	b.upstream.answerWith(p.mediaType, p.answer)
	defer b.upstream.fixed.Store(nil)
	all, err := b.race(ctx, proxies, "RS256", p.name, p.request)
	if err != nil {
		return nil, err
	}
	h, err := ask(proxies[1].address, p.request.bytes())
	if err != nil {
		return nil, err
	}
	return all, p.checkAnswer(h.status, h.size)
}

func (b *bench) handlerWith(p payload) (*contender, error) {
	config, err := parseBlock(b.block(loadtest.Resource, oneRule))
	if err != nil {
		return nil, err
	}
	plugin, err := b.vetted(config)
	answer := []byte(p.answer)
	mark := bytes.Index(answer, []byte(serialMark))
	plugin.next = proxying(p.mediaType, func() []byte {
		if mark >= 0 {
			copy(answer[mark:], b.upstream.nextSerial())
		}
		return answer
	})
	return inProcess(p.name, 1, plugin.repeating(p.request, func(w *sink) error { return p.checkAnswer(w.status, w.size) })), err
}
