package listfilter

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// sharedCache is used across tests and fuzz inputs, so that each runs with other lists cached.
var sharedCache Cache

func filterWithSharedCache(data []byte, keep KeepFunc) ([]byte, error) {
	return Filter(data, keep, &sharedCache)
}

// longList returns a list that is long enough to be cached, and whose last entry has lastName. It
// is valid both as a list of tools and as a list of resources.
func longList(lastName string) string {
	padding := strings.Repeat("x", minCachedSize)
	return `[{"name":"hidden","uri":"a"}, {"name":"b","NAME":"c","uri":"hidden"},` +
		`{"x":"` + padding + `","uri":"d","name":"` + lastName + `"}]`
}

// toolsResponse returns a response to tools/list that contains list.
func toolsResponse(list string) string {
	return `{"id":1,"result":{"tools":` + list + `,"cacheScope":"public"}}`
}

// observeFilter filters out the entries whose name contains hide. It returns, as one comparable
// string, all that Filter's caller can observe: the output, the error, and each entry that the
// KeepFunc was called with.
func observeFilter(input, hide string, cache *Cache) string {
	var checked []message.Target
	keep := func(entry message.Target) bool {
		checked = append(checked, entry)
		return !strings.Contains(entry.Name, hide)
	}
	output, err := Filter([]byte(input), keep, cache)
	return fmt.Sprint(string(output), err, checked)
}

// newCacheWith returns a Cache that contains list, as a list of tools.
func newCacheWith(t testing.TB, list string) *Cache {
	cache := new(Cache)
	input := []byte(toolsResponse(list))
	if _, err := Filter(input, keepUnlessHidden, cache); err != nil || cache.slots[0].Load() == nil {
		t.Fatalf("the list was not cached: %v", err)
	}

	// Freeing a response's buffer wipes it, so the cache must not point into it.
	clear(input)
	return cache
}

func FuzzCacheDoesNotChangeTheResult(f *testing.F) {
	list := longList("e")
	f.Add(`{"id":"another","result":{"tools":`, `}}`, "c", uint16(0), byte('['))
	f.Add(`{"result":{"resources":`, `}}`, "hidden", uint16(0), byte('['))
	f.Add(`[{"Result":{"Tools": `, `,"tools":[]}}]`, "e", uint16(0), byte('['))
	f.Add(`{"result":{"tools":`, `]}}`, "e", uint16(0), byte('['))
	f.Add(`{"result":{"tools":`, `}}`, "z", uint16(len(list)-4), byte('z'))
	f.Fuzz(func(t *testing.T, before, after, hide string, changeAt uint16, newByte byte) {
		changed := []byte(list)
		changed[int(changeAt)%len(list)] = newByte

		for _, input := range []string{before + list + after, before + string(changed) + after} {
			got := observeFilter(input, hide, newCacheWith(t, list))
			want := observeFilter(input, hide, nil)
			if got != want {
				t.Fatalf("%s\n got %s\nwant %s", input, got, want)
			}
		}
	})
}

func TestAListIsReadOnceForAllCallers(t *testing.T) {
	cache := newCacheWith(t, longList("e"))
	for _, hide := range []string{"b", "c", "e", "nothing"} {
		// Each caller's response has its own JSON-RPC id.
		input := strings.Replace(toolsResponse(longList("e")), "1", `"`+hide+`"`, 1)

		got := observeFilter(input, hide, cache)
		want := observeFilter(input, hide, nil)
		if got != want || cache.misses.Load() != 1 {
			t.Errorf("after %d full reads:\n got %s\nwant %s", cache.misses.Load(), got, want)
		}
	}
}

func TestACachedListIsStillTooDeepInABatch(t *testing.T) {
	// With the message, the result, the list and the entry, this nests exactly maxDepth levels.
	list := `[{"name":"a","x":` + strings.Repeat("[", maxDepth-4) + strings.Repeat("]", maxDepth-4) + `}]`
	batch := "[" + toolsResponse(list) + "]"
	if _, err := Filter([]byte(batch), keepUnlessHidden, newCacheWith(t, list)); err == nil {
		t.Error("the batch was accepted")
	}
}

func TestCacheIsLimitedAndAdmitsANewList(t *testing.T) {
	var cache Cache

	// A list that takes too much memory is not cached.
	withLongName := longList(strings.Repeat("x", maxCachedSize/2))
	withManyEntries := "[" + strings.Repeat(`{"name":""},`, maxCachedSize/entryOverhead) + `{"name":""}]`
	for _, list := range []string{withLongName, withManyEntries} {
		observeFilter(toolsResponse(list), "a", &cache)
		if cache.slots[0].Load() != nil {
			t.Fatalf("a list of %d bytes was cached", len(list))
		}
	}

	// Concurrent callers fill the cache with more lists than it has slots.
	var callers sync.WaitGroup
	for caller := range 4 {
		callers.Go(func() {
			hide := fmt.Sprint(caller)
			for i := range 200 {
				input := toolsResponse(longList(fmt.Sprint(i % 20)))
				if observeFilter(input, hide, &cache) != observeFilter(input, hide, nil) {
					t.Errorf("list %d differs", i)
				}
			}
		})
	}
	callers.Wait()

	// A new list that repeats gets a slot in the full cache.
	missesBefore := cache.misses.Load()
	for range 10 * missesPerReplacement {
		observeFilter(toolsResponse(longList("new")), "a", &cache)
	}
	if reads := cache.misses.Load() - missesBefore; reads > missesPerReplacement {
		t.Errorf("a new list was read in full %d times", reads)
	}
}
