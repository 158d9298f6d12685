package main

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// anonymousHeapLimit is the most heap growth that the docs allow in the flood. It comes to about 4
// bytes for each of a million requests.
const anonymousHeapLimit = 4 << 20

// runAnonymousFlood checks that callers who never sign in can't make mcp_login use up resources. It
// floods one instance with registrations and authorization requests, each from a new client. It is
// a violation if storage changes, the provider's token or userinfo endpoint is called, the live
// heap grows past anonymousHeapLimit, or a login from before the flood stops working.
//
// The flood has its own cluster, in which no signing key is due for rotation and no login ends, so
// storage has no other reason to change.
func runAnonymousFlood(ctx context.Context, opts options) (violations violationList, err error) {
	c, err := startLoginCluster(time.Hour, false, "a")
	defer c.close()
	if err != nil {
		return nil, err
	}
	inst := c.instances[0]
	existingUser := c.newClientProcess("resident")
	if !existingUser.tryLogIn(ctx) {
		return nil, fmt.Errorf("the login before the flood failed:\n%s", c.combinedLog())
	}
	flood := &anonymousFlood{
		origin:    "http://" + inst.Address(),
		resource:  existingUser.client.Resource,
		transport: &http.Transport{MaxIdleConnsPerHost: concurrentSenders},
	}
	defer flood.transport.CloseIdleConnections()

	memoryBefore, err := inst.MemoryUsage()
	if err != nil {
		return nil, err
	}
	storageBefore, err := c.volume.snapshotAtRest(ctx)
	if err != nil {
		return nil, err
	}
	providerCalls := func() int { return c.provider.Calls(mockidp.Token, mockidp.Refresh, mockidp.UserInfo) }
	start := time.Now()
	providerCallsBefore := providerCalls()
	logSizeBefore := len(c.combinedLog())

	var peakGrowth int64
	for i := range heapCheckpoints {
		if err := flood.sendUntil(ctx, int64(opts.anonymousRequests*(i+1)/heapCheckpoints)); err != nil {
			return nil, err
		}
		memory, err := inst.MemoryUsage()
		if err != nil {
			return nil, err
		}
		growth := memory.Heap - memoryBefore.Heap
		peakGrowth = max(peakGrowth, growth)
		fmt.Printf("after %d requests the live heap has grown by %.2f MiB\n", flood.sent.Load(), mebibytes(growth))
	}

	storageAfter, err := c.volume.snapshot()
	if err != nil {
		return nil, err
	}
	changed := changedPaths(storageBefore, storageAfter)
	approvals := flood.sent.Load() - requestsPerAnonymousClient*flood.clients.Load()
	fmt.Printf("%d registrations, as many authorization requests and %d approvals, in %s. "+
		"Most growth: %.2f MiB, against a cap of %.0f MiB.\n",
		flood.clients.Load(), approvals, time.Since(start).Round(time.Second), mebibytes(peakGrowth), mebibytes(anonymousHeapLimit))
	fmt.Printf("%d of %d files and folders changed. The provider got %d calls for tokens or users, and the log grew by %d bytes.\n",
		len(changed), len(storageBefore), providerCalls()-providerCallsBefore, len(c.combinedLog())-logSizeBefore)

	violations.addIf(len(changed) > 0, "storage changed at %s", changed[:min(len(changed), 5)])
	violations.addIf(peakGrowth > anonymousHeapLimit, "the live heap grew past the cap")
	violations.addIf(providerCalls() > providerCallsBefore, "the provider was called")
	loginStillWorks := existingUser.refreshTokens(ctx).succeeded() && existingUser.call(ctx).succeeded()
	violations.addIf(!loginStillWorks, "the login from before the flood no longer works")
	return violations, nil
}

// requestsPerAnonymousClient counts the registration and the authorization request that every
// client of the flood sends.
const requestsPerAnonymousClient = 2

// anonymousFlood sends the requests of OAuth clients whose users never sign in.
type anonymousFlood struct {
	// origin is the instance's own URL, so the requests bypass the load balancer.
	origin    string
	resource  string
	transport *http.Transport
	// clients counts the clients that have been started.
	clients atomic.Int64
	// sent counts the requests of all clients.
	sent atomic.Int64
}

// sendUntil runs new clients, several at a time, until the flood has sent at least totalRequests
// since its start. It returns the first error of any client.
func (f *anonymousFlood) sendUntil(ctx context.Context, totalRequests int64) error {
	senders, ctx := errgroup.WithContext(ctx)
	for range concurrentSenders {
		senders.Go(func() error {
			for f.sent.Load() < totalRequests {
				if err := f.runClient(ctx, f.clients.Add(1)); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return senders.Wait()
}

// runClient registers a new client (RFC 7591) and opens its consent page. Every tenth client also
// approves the request, but does not follow the redirect to the provider. If a page has an
// unexpected status, the page is returned as the error.
func (f *anonymousFlood) runClient(ctx context.Context, clientNumber int64) error {
	client := loginclient.New(f.origin, f.resource, f.transport)
	client.RedirectURI += fmt.Sprint("/", clientNumber)
	browser := loginclient.NewBrowser("", f.transport)
	f.sent.Add(requestsPerAnonymousClient)

	registration, err := client.Register(ctx, map[string]any{"client_name": fmt.Sprint("Client ", clientNumber)})
	if err != nil {
		return err
	}
	if err := registration.Err(); err != nil {
		return err
	}

	consentPage, err := browser.Get(ctx, client.NewFlow(nil).URL)
	if err != nil {
		return err
	}
	if consentPage.Status != http.StatusOK {
		return consentPage
	}
	if clientNumber%10 != 0 {
		return nil
	}

	f.sent.Add(1)
	redirect, err := browser.SubmitConsent(ctx, consentPage, "allow")
	if err != nil {
		return err
	}
	if redirect.Status != http.StatusSeeOther {
		return redirect
	}
	return nil
}
