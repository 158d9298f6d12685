package routes

import (
	"context"
	"crypto/tls"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// maxCallers bounds the kinds of request that are tried on one resource.
const maxCallers = 64

// caller is what sets one made-up request apart from an ordinary client's.
type caller struct {
	header  http.Header
	query   url.Values
	address string
}

// String names no value, which may be a key that lets its holder around the block.
func (c caller) String() (text string) {
	for _, name := range slices.Sorted(maps.Keys(c.header)) {
		text += " with the header " + name
	}
	for _, name := range slices.Sorted(maps.Keys(c.query)) {
		text += " with the parameter " + name
	}
	if c.address != "" {
		text += " from " + c.address
	}
	return text
}

// clientRequest returns an ordinary client's request for a block's resource. It is never sent.
func (m *Map) clientRequest(b *Block) *http.Request {
	r := (&http.Request{
		Method: http.MethodPost, URL: new(url.URL), Host: b.URL.Host, RemoteAddr: "192.0.2.1:1", Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{"Accept": {"application/json, text/event-stream"}, "Content-Type": {"application/json"}},
	}).WithContext(context.WithValue(context.Background(), caddy.ReplacerCtxKey, caddy.NewReplacer()))
	if len(m.server.TLSConnPolicies) > 0 {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, ServerName: b.URL.Hostname()}
	}
	r.Host = m.hostOf(b, r)
	return r
}

// hostOf returns the resource's host, unless the block's site has another name, as it may behind a proxy.
func (m *Map) hostOf(b *Block, r *http.Request) string {
	host := b.URL.Host
	for _, p := range m.placements() {
		if p.block != b {
			continue
		}
		if p.takesHost(r) {
			return b.URL.Host
		}
		for _, route := range p.within {
			for _, matcher := range slices.Concat(route.MatcherSets...) {
				if hosts, ok := matcher.(*caddyhttp.MatchHost); ok && len(*hosts) > 0 {
					host = strings.ReplaceAll(caddy.NewReplacer().ReplaceKnown((*hosts)[0], ""), "*", "any")
				}
			}
		}
	}
	return host
}

// callers returns the ordinary one, one who meets the conditions on the way to each handler of a site, and one who meets all.
func callers(site []placement) []caller {
	all := []caller{{}}
	var every caller
	for _, p := range site {
		var c caller
		for _, route := range p.within {
			for _, set := range route.MatcherSets {
				all = appendCaller(all, c.meeting(set))
			}
			c = c.meeting(slices.Concat(route.MatcherSets...))
			every = every.meeting(slices.Concat(route.MatcherSets...))
		}
	}
	return appendCaller(all, every)
}

func appendCaller(all []caller, c caller) []caller {
	if len(all) == maxCallers || slices.ContainsFunc(all, func(other caller) bool {
		return c.address == other.address && maps.EqualFunc(c.header, other.header, slices.Equal) && maps.EqualFunc(c.query, other.query, slices.Equal)
	}) {
		return all
	}
	return append(all, c)
}

// meeting returns c with the headers, parameters and address that the matchers name, negated or not.
func (c caller) meeting(set caddyhttp.MatcherSet) caller {
	for _, matcher := range set {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchHeader:
			c.header = withExamples(c.header, *matcher, http.CanonicalHeaderKey)
		case *caddyhttp.MatchQuery:
			c.query = withExamples(c.query, *matcher, strings.Clone)
		case *caddyhttp.MatchClientIP:
			c.address = firstAddress(matcher.Ranges)
		case *caddyhttp.MatchRemoteIP:
			c.address = firstAddress(matcher.Ranges)
		case *caddyhttp.MatchNot:
			c = c.meeting(slices.Concat(matcher.MatcherSets...))
		}
	}
	return c
}

// withExamples returns a copy of fields with a value for each of patterns. A pattern's * matches itself.
func withExamples(fields, patterns map[string][]string, spell func(string) string) map[string][]string {
	with := map[string][]string{}
	maps.Copy(with, fields)
	for name, values := range patterns {
		with[spell(name)] = []string{"*"}
		if len(values) > 0 {
			with[spell(name)] = []string{caddy.NewReplacer().ReplaceAll(values[0], "")}
		}
	}
	return with
}

func firstAddress(ranges []string) string {
	if len(ranges) == 0 {
		return ""
	}
	address, _, _ := strings.Cut(caddy.NewReplacer().ReplaceAll(ranges[0], ""), "/")
	return address
}

// walk starts the caller's version of an ordinary request.
func (c caller) walk(m *Map, ordinary *http.Request, method, path string) *walk {
	r := *ordinary
	r.Header = r.Header.Clone()
	maps.Copy(r.Header, c.header)
	if c.address != "" {
		r.RemoteAddr = net.JoinHostPort(c.address, "1")
	}
	return m.newWalk(&r, method, withPath(url.URL{RawQuery: c.query.Encode()}, path))
}
