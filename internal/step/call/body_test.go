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

// readLargeCall takes a call whose argument is 50 KB of one letter.
func readLargeCall(t *testing.T, keepArguments bool, letter string) (c Call, r *http.Request, sent string) {
	sent = `{"id":"` + letter + `","method":"tools/call","params":{"name":"x","arguments":{"a":"` + strings.Repeat(letter, 50_000) + `"}}}`
	r = httptest.NewRequest(http.MethodPost, "/", strings.NewReader(sent))
	r.Header.Set("Content-Type", "application/json")
	c, refused := (&Reader{MaxBodySize: 1 << 20, KeepArguments: keepArguments}).Read(httptest.NewRecorder(), r, &identity.Identity{})
	if refused != nil {
		t.Error(refused.Received)
	}
	return c, r, sent
}

func TestABodyIsFreedOnlyWhenNobodyCanReadIt(t *testing.T) {
	for steps, wantFreed := range map[string]bool{
		"all release": true, "release all": true, "some release all": true, "all rewind all release": true,
		"all": false, "release": false, "some close release": false, "all rewind release": false, "some rewind all release": false,
	} {
		c, r, _ := readLargeCall(t, false, "a")
		for step := range strings.FieldsSeq(steps) {
			switch step {
			case "all":
				_, _ = io.Copy(io.Discard, r.Body)
			case "some":
				_, _ = io.CopyN(io.Discard, r.Body, 100)
			case "close":
				_ = r.Body.Close()
			case "rewind":
				c.Rewind(r)
			case "release":
				c.Body.Release()
			}
		}
		if freed := c.Body.data == nil; freed != wantFreed {
			t.Errorf("%s: freed is %v", steps, freed)
		}
	}
}

func TestLateReadersGetTheirOwnBytes(t *testing.T) {
	var all sync.WaitGroup
	for i := range 200 {
		letter, keep := string(rune('a'+i%26)), i%2 == 0
		c, r, sent := readLargeCall(t, keep, letter)
		all.Go(c.Body.Release)
		all.Go(func() {
			if got, err := io.ReadAll(r.Body); err != nil || string(got) != sent {
				t.Errorf("the transport of %s got other bytes: %v", letter, err)
			}
			readLargeCall(t, keep, "0") // which may take the same buffer
			want := ""
			if keep {
				want = strings.Repeat(letter, 50_000)
			}
			argument, err := c.Last.Argument("a")
			if text, _ := argument.Text(); err != nil || text != want || c.ResponseID(c.Last).String() != letter {
				t.Errorf("%s has the argument %.10q and the id %s: %v", letter, text, c.ResponseID(c.Last), err)
			}
		})
	}
	all.Wait()
}
