package routes

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// maxTraitSets bounds the kinds of request that are tried on one resource.
const maxTraitSets = 64

// requestTraits is what sets one made-up request apart from an ordinary client's.
type requestTraits struct {
	header  http.Header
	query   url.Values
	address string
}

// String names no value, which may be a key that lets its holder around the block.
func (c requestTraits) String() (text string) {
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
func (t *Table) clientRequest(b *Block) *http.Request {
	r := (&http.Request{
		Method: http.MethodPost, URL: new(url.URL), Host: b.URL.Host, RemoteAddr: "192.0.2.1:1", Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{"Accept": {"application/json, text/event-stream"}, "Content-Type": {"application/json"}},
	}).WithContext(context.WithValue(context.Background(), caddy.ReplacerCtxKey, caddy.NewReplacer()))
	if len(t.server.TLSConnPolicies) > 0 {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, ServerName: b.URL.Hostname()}
	}
	r.Host = t.siteHost(b, r)
	return r
}

// siteHost returns the resource's host, unless the block's site has another name, as it may behind a proxy.
func (t *Table) siteHost(b *Block, r *http.Request) string {
	host := b.URL.Host
	for _, p := range t.locationsOf(b.Handler) {
		if site := p.enclosingRoutes[0]; p.acceptsHost(r) || len(site.MatcherSets) > 0 && matchesOnlyByHost(site) && routeAcceptsHost(site, r) {
			return b.URL.Host
		}
		for _, route := range p.enclosingRoutes {
			for _, matcher := range slices.Concat(route.MatcherSets...) {
				if hosts, ok := matcher.(*caddyhttp.MatchHost); ok && len(*hosts) > 0 {
					host = strings.ReplaceAll(caddy.NewReplacer().ReplaceKnown((*hosts)[0], ""), "*", "any")
				}
			}
		}
	}
	return host
}

// traitCombinations returns the ordinary one, one who meets the conditions on the way to each
// handler of a site, one who meets all, and then each other combination of them.
func traitCombinations(lists ...[]handlerLocation) []requestTraits {
	all := []requestTraits{{}}
	var each []requestTraits
	var meetsAll requestTraits
	for _, list := range lists {
		for _, p := range list {
			if len(all) == maxTraitSets {
				return all
			}
			var c requestTraits
			for _, condition := range p.requiredTraits() {
				c = c.merge(condition)
				meetsAll = meetsAll.merge(condition)
				each = appendTraits(each, condition)
				all = appendTraits(all, condition)
				all = appendTraits(all, c)
			}
		}
	}
	all = appendTraits(all, meetsAll)
	for _, condition := range each {
		for _, c := range all {
			all = appendTraits(all, c.merge(condition))
		}
	}
	return all
}

// requiredTraits returns those of the routes on the way to a handler.
func (p handlerLocation) requiredTraits() (all []requestTraits) {
	for _, route := range p.enclosingRoutes {
		all = append(all, traitsNamedBy(slices.Concat(route.MatcherSets...))...)
	}
	return all
}

// traitsKey is the same for two lists of placements that have the same conditions on their way.
func traitsKey(list []handlerLocation) string {
	var key strings.Builder
	for _, p := range list {
		for _, c := range p.requiredTraits() {
			fmt.Fprintf(&key, "%q %q %q,", c.header, c.query, c.address)
		}
		key.WriteByte(';')
	}
	return key.String()
}

func appendTraits(all []requestTraits, c requestTraits) []requestTraits {
	if len(all) == maxTraitSets || slices.ContainsFunc(all, func(other requestTraits) bool {
		return c.address == other.address && maps.EqualFunc(c.header, other.header, slices.Equal) && maps.EqualFunc(c.query, other.query, slices.Equal)
	}) {
		return all
	}
	return append(all, c)
}

// merge returns a caller with what both have. Where they differ, other counts.
func (c requestTraits) merge(other requestTraits) requestTraits {
	both := requestTraits{http.Header{}, url.Values{}, cmp.Or(other.address, c.address)}
	for _, from := range [...]requestTraits{c, other} {
		maps.Copy(both.header, from.header)
		maps.Copy(both.query, from.query)
	}
	return both
}

// fieldComparison finds a header or a parameter beside a literal, as in {header.Name} == "value" and query({"name": "value"}).
var fieldComparison = regexp.MustCompile(`(header|query)(?:\.|\(\{\s*["'])([\w-]+)(?:\}\s*[!=]=|["']\s*:)\s*["']([^"']*)`)

// traitsNamedBy returns a caller for each header, parameter and address that the matchers name, negated or not.
func traitsNamedBy(set caddyhttp.MatcherSet) (all []requestTraits) {
	// A pattern's * matches itself.
	add := func(kind, name string, patterns ...string) {
		if len(patterns) == 0 {
			patterns = []string{"*"}
		}
		for _, pattern := range patterns {
			if value := []string{caddy.NewReplacer().ReplaceAll(pattern, "")}; kind == "header" {
				all = append(all, requestTraits{header: http.Header{http.CanonicalHeaderKey(name): value}})
			} else {
				all = append(all, requestTraits{query: url.Values{name: value}})
			}
		}
	}
	addAll := func(kind string, fields map[string][]string) {
		for _, name := range slices.Sorted(maps.Keys(fields)) {
			add(kind, name, fields[name]...)
		}
	}
	for _, matcher := range set {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchHeader:
			addAll("header", *matcher)
		case *caddyhttp.MatchQuery:
			addAll("query", *matcher)
		case *caddyhttp.VarsMatcher:
			for _, key := range slices.Sorted(maps.Keys(*matcher)) {
				if found := fieldComparison.FindStringSubmatch(key + `==""`); found != nil {
					add(found[1], found[2], (*matcher)[key]...)
				}
			}
		case *caddyhttp.MatchExpression:
			for _, found := range fieldComparison.FindAllStringSubmatch(matcher.Expr, -1) {
				add(found[1], found[2], found[3])
			}
		case *caddyhttp.MatchClientIP:
			all = append(all, requestTraits{address: firstAddress(matcher.Ranges)})
		case *caddyhttp.MatchRemoteIP:
			all = append(all, requestTraits{address: firstAddress(matcher.Ranges)})
		case *caddyhttp.MatchNot:
			all = append(all, traitsNamedBy(slices.Concat(matcher.MatcherSets...))...)
		}
	}
	return all
}

func firstAddress(ranges []string) string {
	if len(ranges) == 0 {
		return ""
	}
	address, _, _ := strings.Cut(caddy.NewReplacer().ReplaceAll(ranges[0], ""), "/")
	return address
}

// newWalker starts the caller's version of an ordinary request.
func (c requestTraits) newWalker(m *Table, ordinary *http.Request, method, path string) *walker {
	r := *ordinary
	r.Header = r.Header.Clone()
	maps.Copy(r.Header, c.header)
	if c.address != "" {
		r.RemoteAddr = net.JoinHostPort(c.address, "1")
	}
	return m.newWalker(&r, method, withPath(url.URL{RawQuery: c.query.Encode()}, path))
}
