package routes

// The checks at load have no real requests, so they make some up. This file builds an ordinary
// client's request for a resource, and the variations of it that the site's matchers distinguish.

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

// maxTraitSets limits the variations of a request that are tried for one resource.
const maxTraitSets = 64

// clientRequest returns the POST that an ordinary MCP client would send to the site of an mcp_auth
// block. The request is only for walks, which supply its URL, and is never sent.
func (t *Table) clientRequest(block *Block) *http.Request {
	r := &http.Request{
		Method:     http.MethodPost,
		URL:        new(url.URL),
		Host:       block.URL.Host,
		RemoteAddr: "192.0.2.1:1", // RFC 5737 reserves this address for documentation.
		Proto:      "HTTP/1.1",
		ProtoMajor: 1,
		ProtoMinor: 1,
		Header: http.Header{
			"Accept":       {"application/json, text/event-stream"},
			"Content-Type": {"application/json"},
		},
	}
	r = r.WithContext(context.WithValue(context.Background(), caddy.ReplacerCtxKey, caddy.NewReplacer()))
	if len(t.server.TLSConnPolicies) > 0 {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, ServerName: block.URL.Hostname()}
	}
	r.Host = t.siteHost(block, r)
	return r
}

// siteHost returns the Host header with which requests reach an mcp_auth block. That is the
// resource's host, which r must have, unless the block's site has another name, as it may behind a
// proxy. The result is then made up from a host matcher around the block.
func (t *Table) siteHost(block *Block, r *http.Request) string {
	host := block.URL.Host
	for _, location := range t.locationsOf(block.Handler) {
		if location.acceptsHost(r) {
			return block.URL.Host
		}
		site := location.enclosingRoutes[0]
		if len(site.MatcherSets) > 0 && matchesOnlyByHost(site) && routeAcceptsHost(site, r) {
			return block.URL.Host
		}

		for _, route := range location.enclosingRoutes {
			for _, matcher := range slices.Concat(route.MatcherSets...) {
				if hosts, ok := matcher.(*caddyhttp.MatchHost); ok && len(*hosts) > 0 {
					pattern := caddy.NewReplacer().ReplaceKnown((*hosts)[0], "")
					host = strings.ReplaceAll(pattern, "*", "any")
				}
			}
		}
	}
	return host
}

// requestTraits is what sets a made-up request apart from an ordinary client's: extra headers, query
// parameters or a client address. The zero value stands for the ordinary request.
type requestTraits struct {
	header  http.Header
	query   url.Values
	address string
}

// String describes the traits for a warning, with a leading space. It names no header's or
// parameter's value, since that may be a secret which lets a caller bypass the mcp_auth block.
func (t requestTraits) String() string {
	var text string
	for _, name := range slices.Sorted(maps.Keys(t.header)) {
		text += " with the header " + name
	}
	for _, name := range slices.Sorted(maps.Keys(t.query)) {
		text += " with the parameter " + name
	}
	if t.address != "" {
		text += " from " + t.address
	}
	return text
}

// merge returns the traits of both t and other. Where they conflict, other wins.
func (t requestTraits) merge(other requestTraits) requestTraits {
	merged := requestTraits{header: http.Header{}, query: url.Values{}, address: cmp.Or(other.address, t.address)}
	for _, source := range [...]requestTraits{t, other} {
		maps.Copy(merged.header, source.header)
		maps.Copy(merged.query, source.query)
	}
	return merged
}

// equal reports whether two sets of traits give the same request.
func (t requestTraits) equal(other requestTraits) bool {
	return t.address == other.address &&
		maps.EqualFunc(t.header, other.header, slices.Equal) &&
		maps.EqualFunc(t.query, other.query, slices.Equal)
}

// newWalker returns a walker for a copy of base that has these traits, and the given method and
// escaped path.
func (t requestTraits) newWalker(table *Table, base *http.Request, method, path string) *walker {
	r := *base
	r.Header = r.Header.Clone()
	maps.Copy(r.Header, t.header)
	if t.address != "" {
		r.RemoteAddr = net.JoinHostPort(t.address, "1")
	}
	target := withPath(url.URL{RawQuery: t.query.Encode()}, path)
	return table.newWalker(&r, method, target)
}

// traitCombinations returns up to maxTraitSets distinct variations of a request, from the matchers
// around the given locations. A trait is one header, query parameter or client address that such a
// matcher tests for. The most useful come first, in case the limit cuts the list short:
//
//  1. the ordinary request;
//  2. for each location in order, each trait on the way to it, alone and with the traits before it;
//  3. all traits together;
//  4. every other combination.
func traitCombinations(locationLists ...[]handlerLocation) []requestTraits {
	combinations := []requestTraits{{}}
	var singleTraits []requestTraits
	var allTraits requestTraits

	for _, locations := range locationLists {
		for _, location := range locations {
			if len(combinations) == maxTraitSets {
				return combinations
			}
			var traitsSoFar requestTraits
			for _, trait := range location.traitsOnTheWay() {
				traitsSoFar = traitsSoFar.merge(trait)
				allTraits = allTraits.merge(trait)
				singleTraits = appendTraits(singleTraits, trait)
				combinations = appendTraits(combinations, trait)
				combinations = appendTraits(combinations, traitsSoFar)
			}
		}
	}

	combinations = appendTraits(combinations, allTraits)
	for _, trait := range singleTraits {
		for _, combination := range combinations {
			combinations = appendTraits(combinations, combination.merge(trait))
		}
	}
	return combinations
}

// appendTraits appends traits to a list, unless the list has them already or has reached
// maxTraitSets.
func appendTraits(list []requestTraits, traits requestTraits) []requestTraits {
	if len(list) == maxTraitSets || slices.ContainsFunc(list, traits.equal) {
		return list
	}
	return append(list, traits)
}

// traitsOnTheWay returns the headers, query parameters and client addresses that traitsNamedBy
// finds in the matchers of the routes around the handler, each as a trait of its own.
func (l handlerLocation) traitsOnTheWay() []requestTraits {
	var traits []requestTraits
	for _, route := range l.enclosingRoutes {
		traits = append(traits, traitsNamedBy(slices.Concat(route.MatcherSets...))...)
	}
	return traits
}

// traitsKey returns a cache key that is equal for two lists of locations if they have the same
// traits on their way.
func traitsKey(locations []handlerLocation) string {
	var key strings.Builder
	for _, location := range locations {
		for _, trait := range location.traitsOnTheWay() {
			fmt.Fprintf(&key, "%q %q %q,", trait.header, trait.query, trait.address)
		}
		key.WriteByte(';')
	}
	return key.String()
}

// fieldComparison finds a header or a query parameter that an expression compares with literal text,
// as in {header.Name} == "value" or query({"name": "value"}). Its groups are the kind ("header" or
// "query"), the name and the text.
var fieldComparison = regexp.MustCompile(`(header|query)(?:\.|\(\{\s*["'])([\w-]+)(?:\}\s*[!=]=|["']\s*:)\s*["']([^"']*)`)

// traitsNamedBy returns one trait for each header value and query parameter value that a header,
// query, vars or expression matcher tests for, and for one address in the first range of each IP
// matcher. It does so whether or not the test is negated. It ignores other matchers, such as
// header_regexp, and understands only the comparisons that fieldComparison finds in an expression.
func traitsNamedBy(matchers caddyhttp.MatcherSet) []requestTraits {
	var traits []requestTraits
	addField := func(kind, name string, patterns ...string) {
		traits = append(traits, fieldTraits(kind, name, patterns)...)
	}
	addFields := func(kind string, fields map[string][]string) {
		for _, name := range slices.Sorted(maps.Keys(fields)) {
			addField(kind, name, fields[name]...)
		}
	}

	for _, matcher := range matchers {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchHeader:
			addFields("header", *matcher)
		case *caddyhttp.MatchQuery:
			addFields("query", *matcher)
		case *caddyhttp.VarsMatcher:
			for _, key := range slices.Sorted(maps.Keys(*matcher)) {
				// The key may be the placeholder of a header or a parameter. Completing it to a
				// comparison lets fieldComparison parse it.
				if groups := fieldComparison.FindStringSubmatch(key + `==""`); groups != nil {
					kind, name := groups[1], groups[2]
					addField(kind, name, (*matcher)[key]...)
				}
			}
		case *caddyhttp.MatchExpression:
			for _, groups := range fieldComparison.FindAllStringSubmatch(matcher.Expr, -1) {
				kind, name, text := groups[1], groups[2], groups[3]
				addField(kind, name, text)
			}
		case *caddyhttp.MatchClientIP:
			traits = append(traits, requestTraits{address: firstAddress(matcher.Ranges)})
		case *caddyhttp.MatchRemoteIP:
			traits = append(traits, requestTraits{address: firstAddress(matcher.Ranges)})
		case *caddyhttp.MatchNot:
			traits = append(traits, traitsNamedBy(slices.Concat(matcher.MatcherSets...))...)
		}
	}
	return traits
}

// fieldTraits returns one trait for each pattern of a header or a query parameter, where kind is
// "header" or "query". A pattern serves as its own value, since the wildcard * also matches a literal
// *. A field with no patterns gets the value "*".
func fieldTraits(kind, name string, patterns []string) []requestTraits {
	if len(patterns) == 0 {
		patterns = []string{"*"}
	}
	var traits []requestTraits
	for _, pattern := range patterns {
		values := []string{caddy.NewReplacer().ReplaceAll(pattern, "")}
		if kind == "header" {
			traits = append(traits, requestTraits{header: http.Header{http.CanonicalHeaderKey(name): values}})
		} else {
			traits = append(traits, requestTraits{query: url.Values{name: values}})
		}
	}
	return traits
}

// firstAddress returns an IP address in the first of an IP matcher's ranges, or "" if it has none.
func firstAddress(ranges []string) string {
	if len(ranges) == 0 {
		return ""
	}
	address, _, _ := strings.Cut(caddy.NewReplacer().ReplaceAll(ranges[0], ""), "/")
	return address
}
