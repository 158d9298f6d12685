package listfilter

import (
	"bytes"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// shared has met the lists of all the tests, and of the fuzzer.
var shared Cache

func JSON(data []byte, keep KeepFunc) ([]byte, error) { return Filter(data, keep, &shared) }

// longList is long enough to be remembered, and is a list of tools as well as of resources.
func longList(last string) string {
	return `[{"name":"hidden","uri":"a"}, {"name":"b","NAME":"c","uri":"hidden"},{"x":"` + strings.Repeat("x", minRemembered) + `","uri":"d","name":"` + last + `"}]`
}

func reply(list string) string {
	return `{"id":1,"result":{"tools":` + list + `,"cacheScope":"public"}}`
}

// outcome has all that a caller sees of a filter's work, with each name that it asked about.
func outcome(in string, hide string, memory *Cache) string {
	var asked []message.Target
	out, err := Filter([]byte(in), func(entry message.Target) bool {
		asked = append(asked, entry)
		return !strings.Contains(entry.Name, hide)
	}, memory)
	return fmt.Sprint(string(out), err, asked)
}

func knowing(t testing.TB, list string) *Cache {
	memory := new(Cache)
	in := []byte(reply(list))
	if _, err := Filter(in, notHidden, memory); err != nil || memory.slots[0].Load() == nil {
		t.Fatalf("the list was not remembered: %v", err)
	}
	clear(in) // as when its buffer is freed
	return memory
}

func FuzzMemoryGivesWhatAFullReadGives(f *testing.F) {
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
			if got, want := outcome(in, hide, knowing(t, list)), outcome(in, hide, nil); got != want {
				t.Fatalf("%s\n got %s\nwant %s", in, got, want)
			}
		}
	})
}

func TestAListIsReadOnceForAllCallers(t *testing.T) {
	memory := knowing(t, longList("e"))
	for _, hide := range []string{"b", "c", "e", "nothing"} {
		in := strings.Replace(reply(longList("e")), "1", `"`+hide+`"`, 1)
		if got, want := outcome(in, hide, memory), outcome(in, hide, nil); got != want || memory.misses.Load() != 1 {
			t.Errorf("after %d full reads:\n got %s\nwant %s", memory.misses.Load(), got, want)
		}
	}
}

func TestARememberedListIsStillTooDeepInABatch(t *testing.T) {
	list := `[{"name":"a","x":` + strings.Repeat("[", maxDepth-4) + strings.Repeat("]", maxDepth-4) + `}]`
	if _, err := Filter([]byte("["+reply(list)+"]"), notHidden, knowing(t, list)); err == nil {
		t.Error("it was taken")
	}
}

func TestMemoryIsBoundedAndMakesRoomForANewList(t *testing.T) {
	var memory Cache
	for _, list := range []string{longList(strings.Repeat("x", maxRemembered/2)), "[" + strings.Repeat(`{"name":""},`, maxRemembered/entryOverhead) + `{"name":""}]`} {
		if outcome(reply(list), "a", &memory); memory.slots[0].Load() != nil {
			t.Fatalf("a list of %d bytes was remembered", len(list))
		}
	}
	var callers sync.WaitGroup
	for caller := range 4 {
		callers.Go(func() {
			for i := range 200 {
				if in := reply(longList(fmt.Sprint(i % 20))); outcome(in, fmt.Sprint(caller), &memory) != outcome(in, fmt.Sprint(caller), nil) {
					t.Errorf("list %d differs", i)
				}
			}
		})
	}
	callers.Wait()
	before := memory.misses.Load()
	for range 10 * missesForOneSlot {
		outcome(reply(longList("new")), "a", &memory)
	}
	if reads := memory.misses.Load() - before; reads > missesForOneSlot {
		t.Errorf("a new list was read in full %d times", reads)
	}
}

func TestLineEndIsTheFirstOfEither(t *testing.T) {
	for first := range 1000 {
		for _, ends := range []string{"\r\n", "\n\r", "\r", "\n", ""} {
			text := []byte(strings.Repeat("x", first) + ends + "x")
			if got, want := lineEnd(text), bytes.IndexAny(text, "\r\n"); got != want {
				t.Fatalf("%q after %d bytes: got %d", ends, first, got)
			}
		}
	}
}
