package main

import (
	"context"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// scaleFactor is how many times larger the large size of a workload is than its usual size.
const scaleFactor = 10

// scalableWork sets up one kind of work at a given size, and returns what prepares its jobs. The
// unit of size depends on the work, such as kilobytes or rules.
type scalableWork func(size int) (prepareFunc, error)

// measureScaling runs the group "scale". It times several kinds of work in-process, at a usual size
// and at scaleFactor times that size, to show whether any cost grows faster than the size does.
func (b *bench) measureScaling(ctx context.Context) error {
	token := b.signToken("RS256")
	siteWithRules := func(count int) string { return b.authBlock(loadtest.Resource, policyWithRules(count)) }
	metadataRequest := request{method: "GET", path: "/.well-known/oauth-protected-resource/mcp"}
	workloads := []struct {
		nameFormat   string
		usualSize    int
		jobsPerBatch int
		setUp        scalableWork
	}{
		{"Body of %d KB in one object's keys", 100, 1, b.largeBodyWork(token)},
		{"Call under %d rules", usualRuleCount, batchSize, b.manyRulesWork(token)},
		{"Loading %d rules", usualRuleCount, 1, loadSiteWork(siteWithRules)},
		{"Call to the last of %d resources", 10, batchSize, b.lastResourceWork(toolCall(token))},
		{"Metadata of the last of %d resources", 10, batchSize, b.lastResourceWork(metadataRequest)},
		{"Loading %d resources", 10, 1, loadSiteWork(b.siteWithResources)},
		{"Loading %d resources", 100, 1, loadSiteWork(b.siteWithResources)},
		{"Loading %d stripped prefixes", 10, 1, loadSiteWork(b.siteWithStrippedPrefixes)},
		{"Loading %d stripped prefixes", 100, 1, loadSiteWork(b.siteWithStrippedPrefixes)},
		{"Loading %d sites", 10, 1, loadCaddyfileWork(b.caddyfileWithSites)},
		{"Loading %d sites", 100, 1, loadCaddyfileWork(b.caddyfileWithSites)},
	}

	var cases []*benchCase
	for _, workload := range workloads {
		var pair []*benchCase
		for _, size := range []int{workload.usualSize, scaleFactor * workload.usualSize} {
			name := fmt.Sprintf(workload.nameFormat, size)
			prepare, err := workload.setUp(size)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			pair = append(pair, newInProcessCase(name, workload.jobsPerBatch, prepare))
		}
		if err := b.compareSizes(ctx, pair[0], pair[1]); err != nil {
			return err
		}
		cases = append(cases, pair...)
		b.endGroup()
	}
	printInProcess(cases...)
	return nil
}

// compareSizes measures two in-process cases, of which large has scaleFactor times the input of
// usual. The target is that time and allocated bytes grow no faster than the input. Only the large
// case is profiled.
func (b *bench) compareSizes(ctx context.Context, usual, large *benchCase) error {
	usual.saveProfile = nil
	if err := b.runRounds(ctx, b.inProcessTurnLength(), usual, large); err != nil {
		return err
	}
	b.recordTarget(large.name+": time over a tenth the size", large.ratioTo(usual, timeOf), atMost(scaleFactor))
	b.recordTarget(large.name+": bytes over a tenth the size", large.ratioTo(usual, bytesOf), atMost(scaleFactor))
	return nil
}

// chainWithRules provisions an in-process mcp_auth handler whose policy has count rules.
func (b *bench) chainWithRules(count int) (handlerChain, error) {
	config, err := parseBlock(b.authBlock(loadtest.Resource, policyWithRules(count)))
	if err != nil {
		return handlerChain{}, err
	}
	return b.provisionAndVerify(config)
}

// largeBodyWork returns the work of checking a tool call whose arguments are one JSON object with
// very many keys. Its size is that of the object, in kilobytes.
func (b *bench) largeBodyWork(token string) scalableWork {
	return func(kilobytes int) (prepareFunc, error) {
		plugin, err := b.chainWithRules(usualRuleCount)
		if err != nil {
			return nil, err
		}
		plugin.next = fakeReverseProxy(mediaTypeJSON, func() []byte { return []byte(toolResult) })
		arguments := "{" + joinToSize(`"key_%06d":"value"`, kilobytes*1000) + "}"
		return plugin.prepareRepeated(toolCallWithArguments(token, arguments), wantStatus(http.StatusOK)), nil
	}
}

// manyRulesWork returns the work of checking a small tool call against a policy. Its size is the
// number of rules.
func (b *bench) manyRulesWork(token string) scalableWork {
	return func(ruleCount int) (prepareFunc, error) {
		plugin, err := b.chainWithRules(ruleCount)
		if err != nil {
			return nil, err
		}
		return plugin.prepareRepeated(toolCall(token), wantStatus(http.StatusOK)), nil
	}
}

// siteWithResources returns a site with count protected resources, of which the last is
// loadtest.Resource. The other routes respond with 418, so a misrouted request fails its job.
func (b *bench) siteWithResources(count int) string {
	otherService := func(service int) string { return b.serviceBlock(service) + "respond 418" }
	return "mcp_auth_metadata\nroute {\n" +
		serviceRoutes(handleRoute, count-1, otherService) +
		"handle /mcp {\n" + b.authBlock(loadtest.Resource) + "respond 200\n}\n" +
		"respond 404\n}"
}

// siteWithStrippedPrefixes returns a site with count protected resources, each of which has its own
// handle_path and its own upstream address.
func (b *bench) siteWithStrippedPrefixes(count int) string {
	directives := func(service int) string {
		return fmt.Sprintf("%sreverse_proxy 127.0.0.1:%d", b.serviceBlock(service), 10000+service)
	}
	return "mcp_auth_metadata\n" + serviceRoutes(handlePathRoute, count, directives)
}

// caddyfileWithSites returns a whole Caddyfile of count sites, each with one protected resource.
func (b *bench) caddyfileWithSites(count int) string {
	caddyfile := "{\nauto_https off\npersist_config off\n}\n"
	for i := range count {
		block := b.authBlock(fmt.Sprintf("https://site%03d.example.com/mcp", i))
		caddyfile += fmt.Sprintf("http://site%03d.example.com:8080 {\nbind 127.0.0.1\n%srespond 200\n}\n", i, block)
	}
	return caddyfile
}

// lastResourceWork returns the work of serving req, a request for the last resource of a site. Its
// size is the number of resources. The work includes Caddy's routing, because that is where one
// resource is told from another.
func (b *bench) lastResourceWork(req request) scalableWork {
	encoded := req.encode()
	return func(resourceCount int) (prepareFunc, error) {
		server, err := provisionSite(b.siteWithResources(resourceCount))
		if err != nil {
			return nil, err
		}

		statusFor := func(probe []byte) (int, error) {
			w, r, err := parseRequest(probe)
			if err != nil {
				return 0, err
			}
			server.ServeHTTP(w, r)
			return w.status, nil
		}
		if err := b.verifyTokenChecks("the last resource", "RS256", statusFor); err != nil {
			return nil, err
		}

		return func() (job, error) {
			w, r, err := parseRequest(encoded)
			if err != nil {
				return nil, err
			}
			return func() error {
				server.ServeHTTP(w, r)
				return w.checkStatus(http.StatusOK)
			}, nil
		}, nil
	}
}

// loadSiteWork returns the work of provisioning a config with a single site and dropping it again.
// site returns that site's directives for a given size.
func loadSiteWork(site func(size int) string) scalableWork {
	return loadCaddyfileWork(func(size int) string { return loadtest.Caddyfile(unusedPort, site(size)) })
}

// loadCaddyfileWork returns the work of provisioning a config and dropping it again, as
// `caddy validate` does. Adapting the Caddyfile to JSON is not timed.
func loadCaddyfileWork(caddyfile func(size int) string) scalableWork {
	return func(size int) (prepareFunc, error) {
		newConfig := configFactory(caddyfile(size))
		return func() (job, error) {
			config, err := newConfig()
			if err != nil {
				return nil, err
			}
			return func() error { return caddy.Validate(config) }, nil
		}, nil
	}
}
