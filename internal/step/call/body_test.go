package call

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
)

// argumentSize is large enough for the body to go into a pooled buffer.
const argumentSize = 50_000

// readLargeCall reads a tool call whose id is letter, and whose argument "a" repeats that letter.
// It returns the Call, the request as it would go to the upstream, and the body that was sent.
func readLargeCall(t *testing.T, keepArguments bool, letter string) (c Call, r *http.Request, sent string) {
	argument := strings.Repeat(letter, argumentSize)
	sent = `{"id":"` + letter + `","method":"tools/call","params":{"name":"x","arguments":{"a":"` + argument + `"}}}`
	r = httptest.NewRequest(http.MethodPost, "/", strings.NewReader(sent))
	r.Header.Set("Content-Type", "application/json")

	reader := &Reader{MaxBodySize: 1 << 20, KeepArguments: keepArguments}
	c, refused := reader.Read(httptest.NewRecorder(), r, &identity.Identity{})
	if refused != nil {
		t.Error(refused.Received)
	}
	return c, r, sent
}

func TestABodyIsFreedOnlyWhenNobodyCanReadIt(t *testing.T) {
	for _, tc := range []struct {
		steps     string
		wantFreed bool
	}{
		{"readAll release", true},
		{"release readAll", true},
		{"readSome release readAll", true},
		{"readAll rewind readAll release", true},
		{"readAll", false},
		{"release", false},
		{"readSome close release", false},
		{"readAll rewind release", false},
		{"readSome rewind readAll release", false},
	} {
		c, r, _ := readLargeCall(t, false, "a")
		for step := range strings.FieldsSeq(tc.steps) {
			switch step {
			case "readAll":
				_, _ = io.Copy(io.Discard, r.Body)
			case "readSome":
				_, _ = io.CopyN(io.Discard, r.Body, 100)
			case "close":
				_ = r.Body.Close()
			case "rewind":
				c.Rewind(r)
			case "release":
				c.Body.Release()
			}
		}
		if freed := c.Body.data == nil; freed != tc.wantFreed {
			t.Errorf("%s: freed is %v", tc.steps, freed)
		}
	}
}

// A transport that reads after Release, and a placeholder that is read after the buffer has been
// reused, must never see the bytes of another request.
func TestLateReadersGetTheirOwnBytes(t *testing.T) {
	var wg sync.WaitGroup
	for i := range 200 {
		letter := string(rune('a' + i%26))
		keepArguments := i%2 == 0
		c, r, sent := readLargeCall(t, keepArguments, letter)

		wg.Go(c.Body.Release)
		wg.Go(func() {
			if got, err := io.ReadAll(r.Body); err != nil || string(got) != sent {
				t.Errorf("the transport of %s got other bytes: %v", letter, err)
			}

			// Another request may reuse the buffer.
			readLargeCall(t, keepArguments, "0")

			want := ""
			if keepArguments {
				want = strings.Repeat(letter, argumentSize)
			}
			argument, err := c.Last.Argument("a")
			text, _ := argument.Text()
			id := c.ResponseID(c.Last)
			if err != nil || text != want || id.String() != letter {
				t.Errorf("%s has the argument %.10q and the id %s: %v", letter, text, id, err)
			}
		})
	}
	wg.Wait()
}
