package main

import (
	"context"
	"fmt"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// sized makes the jobs of one kind of work at a given size.
type sized func(size int) (prepare func() (job, error), err error)

func (b *bench) tenTimesTheSize(ctx context.Context) error {
	token := b.token("RS256")
	var all []*contender
	for _, work := range []struct {
		name         string
		usual, batch int
		at           sized
	}{
		{"Body of %d KB in one object's keys", 100, 1, b.body(token, `{%s}`, `"key_%06d":"value"`)},
		{"Call under %d rules", usualRules, batchSize, b.rules(token)},
		{"Loading %d rules", usualRules, 1, loading(func(n int) string { return b.block(loadtest.Resource, policyOf(n)) })},
		{"Call to the last of %d resources", 10, batchSize, b.resources(token, false)},
		{"Metadata of the last of %d resources", 10, batchSize, b.resources(token, true)},
		{"Loading %d resources", 10, 1, loading(b.siteOf)},
		{"Loading %d resources", 100, 1, loading(b.siteOf)},
		{"Loading %d stripped prefixes", 10, 1, loading(b.strippingSiteOf)},
		{"Loading %d stripped prefixes", 100, 1, loading(b.strippingSiteOf)},
		{"Loading %d sites", 10, 1, loadingSites(b.sitesOf)},
		{"Loading %d sites", 100, 1, loadingSites(b.sitesOf)},
	} {
		var pair [2]*contender
		for i, size := range [...]int{work.usual, 10 * work.usual} {
			prepare, err := work.at(size)
			if err != nil {
				return fmt.Errorf(work.name+": %w", size, err)
			}
			pair[i] = inProcess(fmt.Sprintf(work.name, size), work.batch, prepare)
		}
		if err := b.compareSizes(ctx, pair[0], pair[1]); err != nil {
			return err
		}
		all = append(all, pair[:]...)
		b.endGroup()
	}
	printInProcess(all...)
	return nil
}

func (b *bench) compareSizes(ctx context.Context, usual, large *contender) error {
	usual.profile = nil
	if err := b.interleave(ctx, b.slice/4, usual, large); err != nil {
		return err
	}
	b.record(large.name+": time over a tenth the size", large.over(usual, timeOf), atMost(10))
	b.record(large.name+": bytes over a tenth the size", large.over(usual, bytesOf), atMost(10))
	return nil
}

func (b *bench) withRules(n int) (chain, error) {
	config, err := parseBlock(b.block(loadtest.Resource, policyOf(n)))
	if err != nil {
		return chain{}, err
	}
	return b.vetted(config)
}

func (b *bench) body(token, frame, item string) sized {
	return func(kilobytes int) (func() (job, error), error) {
		plugin, err := b.withRules(usualRules)
		plugin.next = proxying(asJSON, func() []byte { return []byte(toolResult) })
		return plugin.repeating(callWith(token, fmt.Sprintf(frame, filling(item, kilobytes*1000))), wantStatus(200)), err
	}
}

func (b *bench) rules(token string) sized {
	return func(n int) (func() (job, error), error) {
		plugin, err := b.withRules(n)
		return plugin.repeating(toolCall(token), wantStatus(200)), err
	}
}

// siteOf returns a site with n protected resources, of which the last is the usual one.
func (b *bench) siteOf(n int) string {
	site := "mcp_auth_metadata\nroute {\n"
	for i := range n - 1 {
		site += fmt.Sprintf("handle /service%03d/* {\n%srespond 418\n}\n", i, b.block(fmt.Sprintf("https://mcp.example.com/service%03d/mcp", i)))
	}
	return site + "handle /mcp {\n" + b.block(loadtest.Resource) + "respond 200\n}\nrespond 404\n}"
}

// strippingSiteOf returns a site with n resources, each of which has a handle_path and an upstream of its own.
func (b *bench) strippingSiteOf(n int) string {
	content := func(i int) string { return fmt.Sprintf("%sreverse_proxy 127.0.0.1:%d", b.serviceBlock(i), 10000+i) }
	return "mcp_auth_metadata\n" + services(handlePathRoute, n, content)
}

// sitesOf returns a Caddyfile of n sites, each with one resource.
func (b *bench) sitesOf(n int) string {
	caddyfile := "{\nauto_https off\npersist_config off\n}\n"
	for i := range n {
		block := b.block(fmt.Sprintf("https://site%03d.example.com/mcp", i))
		caddyfile += fmt.Sprintf("http://site%03d.example.com:8080 {\nbind 127.0.0.1\n%srespond 200\n}\n", i, block)
	}
	return caddyfile
}

// resources goes through Caddy's routing too, since that is where one resource is told from another.
func (b *bench) resources(token string, metadata bool) sized {
	wire := toolCall(token).bytes()
	if metadata {
		wire = request{method: "GET", path: "/.well-known/oauth-protected-resource/mcp"}.bytes()
	}
	return func(n int) (func() (job, error), error) {
		server, err := provisionSite(b.siteOf(n))
		if err != nil {
			return nil, err
		}
		prepare := func() (job, error) {
			w, r, err := receive(wire)
			return func() error {
				server.ServeHTTP(w, r)
				return w.expect(200)
			}, err
		}
		return prepare, b.vet("the last resource", "RS256", func(wire []byte) (int, error) {
			w, r, err := receive(wire)
			if err != nil {
				return 0, err
			}
			server.ServeHTTP(w, r)
			return w.status, nil
		})
	}
}

// loading provisions a config and drops it again, as `caddy validate` does.
func loading(site func(size int) string) sized {
	return loadingSites(func(size int) string { return loadtest.Caddyfile(8080, site(size)) })
}

// loadingSites is loading for a whole Caddyfile.
func loadingSites(caddyfile func(size int) string) sized {
	return func(size int) (func() (job, error), error) {
		newConfig := adapt(caddyfile(size))
		return func() (job, error) {
			config, err := newConfig()
			return func() error { return caddy.Validate(config) }, err
		}, nil
	}
}
