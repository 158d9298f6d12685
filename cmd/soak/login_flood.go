package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// anonymousHeapLimit is what the docs promise: a million requests may leave 4 bytes each.
const anonymousHeapLimit = 4 << 20

// runAnonymousFlood sends one instance the requests that anyone can send, each from a new client, and watches storage and the
// live heap. Its cluster is a new one, in which no key is due and no login ends, so storage has no cause to change.
func runAnonymousFlood(ctx context.Context, opts options) (violations []string, err error) {
	c, err := startLoginCluster(time.Hour, false, "a")
	defer c.close()
	if err != nil {
		return nil, err
	}
	in, resident := c.instances[0], c.newClientProcess("resident")
	if flow, a := resident.signIn(ctx); !a.succeeded() || !resident.redeemCode(ctx, flow).succeeded() {
		return nil, fmt.Errorf("the login before the flood failed:\n%s", c.combinedLog())
	}
	f := &anonymousFlood{origin: "http://" + in.Address(), resource: resident.client.Resource, transport: &http.Transport{MaxIdleConnsPerHost: concurrentSenders}}
	defer f.transport.CloseIdleConnections()
	before, err := in.Memory()
	if err != nil {
		return nil, err
	}
	stored, err := c.volume.snapshotAtRest(ctx)
	if err != nil {
		return nil, err
	}
	signIns := func() int { return c.provider.Calls(mockidp.Token, mockidp.Refresh, mockidp.UserInfo) }
	start, calls, logged := time.Now(), signIns(), len(c.combinedLog())

	var peak int64
	for i := range heapCheckpoints {
		if err := f.sendUntil(ctx, int64(opts.anonymousRequests*(i+1)/heapCheckpoints)); err != nil {
			return nil, err
		}
		now, err := in.Memory()
		if err != nil {
			return nil, err
		}
		peak = max(peak, now.Heap-before.Heap)
		fmt.Printf("after %d requests the live heap has grown by %.2f MiB\n", f.sent.Load(), mebibytes(now.Heap-before.Heap))
	}
	now, err := c.volume.snapshot()
	if err != nil {
		return nil, err
	}
	changed := changedPaths(stored, now)
	fmt.Printf("%d registrations, as many authorization requests and %d approvals, in %s. Most growth: %.2f MiB, against a cap of %.0f MiB.\n",
		f.clients.Load(), f.sent.Load()-2*f.clients.Load(), time.Since(start).Round(time.Second), mebibytes(peak), mebibytes(anonymousHeapLimit))
	fmt.Printf("%d of %d files and folders changed. The provider got %d calls for tokens or users, and the log %d bytes.\n",
		len(changed), len(stored), signIns()-calls, len(c.combinedLog())-logged)
	for violation, happened := range map[string]bool{
		fmt.Sprintf("storage changed at %s", changed[:min(len(changed), 5)]): len(changed) > 0,
		"the live heap grew past the cap":                                    peak > anonymousHeapLimit,
		"the provider was called":                                            signIns() > calls,
	} {
		if happened {
			violations = append(violations, violation)
		}
	}
	if !resident.refreshTokens(ctx).succeeded() || !resident.call(ctx).succeeded() {
		violations = append(violations, "the login from before the flood no longer works")
	}
	return violations, nil
}

// snapshotAtRest waits for the self-test of storage, which an instance runs in the background after its start.
func (v *storageVolume) snapshotAtRest(ctx context.Context) (map[string]string, error) {
	// The self-test asks for a lock once a second, so it is never quiet for this long.
	const quiet = 2 * time.Second
	var last map[string]string
	for range 10 {
		now, err := v.snapshot()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if err == nil && maps.Equal(now, last) {
			return now, nil
		}
		last = now
		if !sleep(ctx, quiet) {
			return nil, context.Cause(ctx)
		}
	}
	return nil, errors.New("storage kept changing before the flood")
}

// changedPaths returns the paths that are not the same in two snapshots.
func changedPaths(before, after map[string]string) []string {
	all := maps.Clone(before)
	maps.Copy(all, after)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(all)), func(path string) bool { return before[path] == after[path] })
}

// anonymousFlood is clients whose users never sign in.
type anonymousFlood struct {
	origin, resource string
	transport        *http.Transport
	clients, sent    atomic.Int64
}

func (f *anonymousFlood) sendUntil(ctx context.Context, requests int64) error {
	senders, ctx := errgroup.WithContext(ctx)
	for range concurrentSenders {
		senders.Go(func() (err error) {
			for err == nil && f.sent.Load() < requests {
				err = f.runClient(ctx, f.clients.Add(1))
			}
			return err
		})
	}
	return senders.Wait()
}

// runClient registers and asks for consent. One in ten also gives it, and stops at the redirect to the provider.
func (f *anonymousFlood) runClient(ctx context.Context, number int64) error {
	client, browser := loginclient.New(f.origin, f.resource, f.transport), loginclient.NewBrowser("", f.transport)
	client.RedirectURI += fmt.Sprint("/", number)
	f.sent.Add(2)
	if reply, err := client.Register(ctx, map[string]any{"client_name": fmt.Sprint("Client ", number)}); err != nil {
		return err
	} else if err := reply.Err(); err != nil {
		return err
	}
	page, err := browser.Get(ctx, client.Begin(nil).URL)
	want := http.StatusOK
	if err == nil && page.Status == want && number%10 == 0 {
		f.sent.Add(1)
		page, err = browser.Decide(ctx, page, "allow")
		want = http.StatusSeeOther
	}
	if err == nil && page.Status != want {
		return page
	}
	return err
}
