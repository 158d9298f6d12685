package listfilter

import (
	"bytes"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// sharedCache has met the lists of all the tests, and of the fuzzer.
var sharedCache Cache

func filterWithSharedCache(data []byte, keep KeepFunc) ([]byte, error) {
	return Filter(data, keep, &sharedCache)
}

// longList is long enough to be remembered, and is a list of tools as well as of resources.
func longList(last string) string {
	return `[{"name":"hidden","uri":"a"}, {"name":"b","NAME":"c","uri":"hidden"},{"x":"` + strings.Repeat("x", minCachedSize) + `","uri":"d","name":"` + last + `"}]`
}

func toolsResponse(list string) string {
	return `{"id":1,"result":{"tools":` + list + `,"cacheScope":"public"}}`
}

// observeFilter has all that a caller sees of a filter's work, with each name that it asked about.
func observeFilter(in string, hide string, cache *Cache) string {
	var asked []message.Target
	out, err := Filter([]byte(in), func(entry message.Target) bool {
		asked = append(asked, entry)
		return !strings.Contains(entry.Name, hide)
	}, cache)
	return fmt.Sprint(string(out), err, asked)
}

func newCacheWith(t testing.TB, list string) *Cache {
	cache := new(Cache)
	in := []byte(toolsResponse(list))
	if _, err := Filter(in, keepUnlessHidden, cache); err != nil || cache.slots[0].Load() == nil {
		t.Fatalf("the list was not remembered: %v", err)
	}
	clear(in) // as when its buffer is freed
	return cache
}

func FuzzCacheDoesNotChangeTheResult(f *testing.F) {
	list := longList("e")
	f.Add(`{"id":"another","result":{"tools":`, `}}`, "c", uint16(0), byte('['))
	f.Add(`{"result":{"resources":`, `}}`, "hidden", uint16(0), byte('['))
	f.Add(`[{"Result":{"Tools": `, `,"tools":[]}}]`, "e", uint16(0), byte('['))
	f.Add(`{"result":{"tools":`, `]}}`, "e", uint16(0), byte('['))
	f.Add(`{"result":{"tools":`, `}}`, "z", uint16(len(list)-4), byte('z'))
	f.Fuzz(func(t *testing.T, before, after, hide string, at uint16, c byte) {
		changed := []byte(list)
		changed[int(at)%len(list)] = c
		for _, in := range []string{before + list + after, before + string(changed) + after} {
			if got, want := observeFilter(in, hide, newCacheWith(t, list)), observeFilter(in, hide, nil); got != want {
				t.Fatalf("%s\n got %s\nwant %s", in, got, want)
			}
		}
	})
}

func TestAListIsReadOnceForAllCallers(t *testing.T) {
	cache := newCacheWith(t, longList("e"))
	for _, hide := range []string{"b", "c", "e", "nothing"} {
		in := strings.Replace(toolsResponse(longList("e")), "1", `"`+hide+`"`, 1)
		if got, want := observeFilter(in, hide, cache), observeFilter(in, hide, nil); got != want || cache.misses.Load() != 1 {
			t.Errorf("after %d full reads:\n got %s\nwant %s", cache.misses.Load(), got, want)
		}
	}
}

func TestACachedListIsStillTooDeepInABatch(t *testing.T) {
	list := `[{"name":"a","x":` + strings.Repeat("[", maxDepth-4) + strings.Repeat("]", maxDepth-4) + `}]`
	if _, err := Filter([]byte("["+toolsResponse(list)+"]"), keepUnlessHidden, newCacheWith(t, list)); err == nil {
		t.Error("it was taken")
	}
}

func TestCacheIsLimitedAndAdmitsANewList(t *testing.T) {
	var cache Cache
	for _, list := range []string{longList(strings.Repeat("x", maxCachedSize/2)), "[" + strings.Repeat(`{"name":""},`, maxCachedSize/entryOverhead) + `{"name":""}]`} {
		if observeFilter(toolsResponse(list), "a", &cache); cache.slots[0].Load() != nil {
			t.Fatalf("a list of %d bytes was remembered", len(list))
		}
	}
	var callers sync.WaitGroup
	for caller := range 4 {
		callers.Go(func() {
			for i := range 200 {
				if in := toolsResponse(longList(fmt.Sprint(i % 20))); observeFilter(in, fmt.Sprint(caller), &cache) != observeFilter(in, fmt.Sprint(caller), nil) {
					t.Errorf("list %d differs", i)
				}
			}
		})
	}
	callers.Wait()
	before := cache.misses.Load()
	for range 10 * missesPerReplacement {
		observeFilter(toolsResponse(longList("new")), "a", &cache)
	}
	if reads := cache.misses.Load() - before; reads > missesPerReplacement {
		t.Errorf("a new list was read in full %d times", reads)
	}
}

func TestIndexLineEndFindsTheFirstCROrLF(t *testing.T) {
	for first := range 1000 {
		for _, ends := range []string{"\r\n", "\n\r", "\r", "\n", ""} {
			text := []byte(strings.Repeat("x", first) + ends + "x")
			if got, want := indexLineEnd(text), bytes.IndexAny(text, "\r\n"); got != want {
				t.Fatalf("%q after %d bytes: got %d", ends, first, got)
			}
		}
	}
}
