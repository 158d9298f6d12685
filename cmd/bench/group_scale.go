package main

import (
	"context"
	"fmt"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// scalableWork makes the jobs of one kind of work at a given size.
type scalableWork func(size int) (prepare func() (job, error), err error)

func (b *bench) measureScaling(ctx context.Context) error {
	token := b.signToken("RS256")
	var all []*benchCase
	for _, work := range []struct {
		name         string
		usual, batch int
		at           scalableWork
	}{
		{"Body of %d KB in one object's keys", 100, 1, b.largeBodyWork(token, `{%s}`, `"key_%06d":"value"`)},
		{"Call under %d rules", usualRuleCount, batchSize, b.manyRulesWork(token)},
		{"Loading %d rules", usualRuleCount, 1, loadSiteWork(func(n int) string { return b.authBlock(loadtest.Resource, policyWithRules(n)) })},
		{"Call to the last of %d resources", 10, batchSize, b.lastResourceWork(token, false)},
		{"Metadata of the last of %d resources", 10, batchSize, b.lastResourceWork(token, true)},
		{"Loading %d resources", 10, 1, loadSiteWork(b.siteWithResources)},
		{"Loading %d resources", 100, 1, loadSiteWork(b.siteWithResources)},
		{"Loading %d stripped prefixes", 10, 1, loadSiteWork(b.siteWithStrippedPrefixes)},
		{"Loading %d stripped prefixes", 100, 1, loadSiteWork(b.siteWithStrippedPrefixes)},
		{"Loading %d sites", 10, 1, loadCaddyfileWork(b.caddyfileWithSites)},
		{"Loading %d sites", 100, 1, loadCaddyfileWork(b.caddyfileWithSites)},
	} {
		var pair [2]*benchCase
		for i, size := range [...]int{work.usual, 10 * work.usual} {
			prepare, err := work.at(size)
			if err != nil {
				return fmt.Errorf(work.name+": %w", size, err)
			}
			pair[i] = newInProcessCase(fmt.Sprintf(work.name, size), work.batch, prepare)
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

func (b *bench) compareSizes(ctx context.Context, usual, large *benchCase) error {
	usual.saveProfile = nil
	if err := b.runRounds(ctx, b.turnLength/4, usual, large); err != nil {
		return err
	}
	b.recordTarget(large.name+": time over a tenth the size", large.ratioTo(usual, timeOf), atMost(10))
	b.recordTarget(large.name+": bytes over a tenth the size", large.ratioTo(usual, bytesOf), atMost(10))
	return nil
}

func (b *bench) chainWithRules(n int) (handlerChain, error) {
	config, err := parseBlock(b.authBlock(loadtest.Resource, policyWithRules(n)))
	if err != nil {
		return handlerChain{}, err
	}
	return b.provisionAndVerify(config)
}

func (b *bench) largeBodyWork(token, frame, item string) scalableWork {
	return func(kilobytes int) (func() (job, error), error) {
		plugin, err := b.chainWithRules(usualRuleCount)
		plugin.next = fakeReverseProxy(mediaTypeJSON, func() []byte { return []byte(toolResult) })
		return plugin.prepareRepeated(toolCallWithArguments(token, fmt.Sprintf(frame, joinToSize(item, kilobytes*1000))), wantStatus(200)), err
	}
}

func (b *bench) manyRulesWork(token string) scalableWork {
	return func(n int) (func() (job, error), error) {
		plugin, err := b.chainWithRules(n)
		return plugin.prepareRepeated(toolCall(token), wantStatus(200)), err
	}
}

// siteWithResources returns a site with n protected resources, of which the last is the usual one.
func (b *bench) siteWithResources(n int) string {
	site := "mcp_auth_metadata\nroute {\n"
	for i := range n - 1 {
		site += fmt.Sprintf("handle /service%03d/* {\n%srespond 418\n}\n", i, b.authBlock(fmt.Sprintf("https://mcp.example.com/service%03d/mcp", i)))
	}
	return site + "handle /mcp {\n" + b.authBlock(loadtest.Resource) + "respond 200\n}\nrespond 404\n}"
}

// siteWithStrippedPrefixes returns a site with n resources, each of which has a handle_path and an upstream of its own.
func (b *bench) siteWithStrippedPrefixes(n int) string {
	content := func(i int) string { return fmt.Sprintf("%sreverse_proxy 127.0.0.1:%d", b.serviceBlock(i), 10000+i) }
	return "mcp_auth_metadata\n" + serviceRoutes(handlePathRoute, n, content)
}

// caddyfileWithSites returns a Caddyfile of n sites, each with one resource.
func (b *bench) caddyfileWithSites(n int) string {
	caddyfile := "{\nauto_https off\npersist_config off\n}\n"
	for i := range n {
		block := b.authBlock(fmt.Sprintf("https://site%03d.example.com/mcp", i))
		caddyfile += fmt.Sprintf("http://site%03d.example.com:8080 {\nbind 127.0.0.1\n%srespond 200\n}\n", i, block)
	}
	return caddyfile
}

// lastResourceWork goes through Caddy's routing too, since that is where one resource is told from another.
func (b *bench) lastResourceWork(token string, metadata bool) scalableWork {
	wire := toolCall(token).encode()
	if metadata {
		wire = request{method: "GET", path: "/.well-known/oauth-protected-resource/mcp"}.encode()
	}
	return func(n int) (func() (job, error), error) {
		server, err := provisionSite(b.siteWithResources(n))
		if err != nil {
			return nil, err
		}
		prepare := func() (job, error) {
			w, r, err := parseRequest(wire)
			return func() error {
				server.ServeHTTP(w, r)
				return w.checkStatus(200)
			}, err
		}
		return prepare, b.verifyTokenChecks("the last resource", "RS256", func(wire []byte) (int, error) {
			w, r, err := parseRequest(wire)
			if err != nil {
				return 0, err
			}
			server.ServeHTTP(w, r)
			return w.status, nil
		})
	}
}

// loadSiteWork provisions a config and drops it again, as `caddy validate` does.
func loadSiteWork(site func(size int) string) scalableWork {
	return loadCaddyfileWork(func(size int) string { return loadtest.Caddyfile(8080, site(size)) })
}

// loadCaddyfileWork is loading for a whole Caddyfile.
func loadCaddyfileWork(caddyfile func(size int) string) scalableWork {
	return func(size int) (func() (job, error), error) {
		newConfig := configFactory(caddyfile(size))
		return func() (job, error) {
			config, err := newConfig()
			return func() error { return caddy.Validate(config) }, err
		}, nil
	}
}
