package listfilter

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

func keepUnlessHidden(entry message.Target) bool { return !strings.Contains(entry.Name, "hidden") }

func TestFilterRemovesHiddenEntriesOrRefusesTheResponse(t *testing.T) {
	const unchanged, unreadable = "", "unreadable"
	for in, want := range map[string]string{
		` {"id":1e0, "result": {"tools": [ {"name":"hidden"} , { "name":"a\u0062" } ] ,"x":1}} `: ` {"id":1e0, "result": {"tools": [ { "name":"a\u0062" } ] ,"x":1}} `,
		`{"result":{"cacheScope":"public","tools":[]}}`:                                          `{"result":{"cacheScope":"private","tools":[]}}`,
		`{"Result":{"Tools":[{"NAME":"hidden"}],"tools":[{"name":"a","name":"\u0068idden"}]}}`:   `{"Result":{"Tools":[],"tools":[]}}`,
		`{"result":{"tools":[{"name":"a","description":"half an emoji: \ud83d"}]}}`:              unchanged,
		`{"result":{"cacheScope":"public","content":[{"tools":[{"name":"hidden"}]}]}}`:           unchanged,
		`{"method":"sampling/createMessage","params":{"tools":[{"name":"hidden"}]}}`:             unchanged,
		`{"result":{"tools":null}}`:                   unchanged,
		`{"result":{"tools":{"hidden":{}}}}`:          unreadable,
		`{"result":{"tools":["hidden"]}}`:             unreadable,
		`{"result":{"tools":[{"title":"hidden"}]}}`:   unreadable,
		`{"result":[{"name":"hidden"}]}`:              unreadable,
		`{} {"result":{"tools":[{"name":"hidden"}]}}`: unreadable,
	} {
		out, err := filterWithSharedCache([]byte(in), keepUnlessHidden)
		if errors.Is(err, ErrUnreadable) {
			out = []byte(unreadable)
		}
		if string(out) != want {
			t.Errorf("%s\n gave %s\n want %s", in, out, want)
		}
	}
}

func TestContentResultIsRecognizedFromItsStart(t *testing.T) {
	for start, want := range map[string]bool{
		`{"id":1,"result" : {"_meta":{"tools":[]},"content"`: true, `{"result":{"messages":[`: true,
		`{"result":{"_meta":{"content":1`: false, `{"result":{"tools":[],"content":[]}}`: false, `{"params":{"content":1}}`: false,
		`[{"result":{"content":[]}}`: false, `{"result":{"con`: false, ``: false,
		`{"id":"` + strings.Repeat("x", SniffSize) + `","result":{"content":[]}}`: false,
	} {
		if IsContentResult([]byte(start)) != want {
			t.Errorf("%.60s: want %v", start, want)
		}
	}
}

// filterStream writes in in pieces of this size, and returns the output and the most that was held.
func filterStream(t *testing.T, in string, size, limit int) (string, int) {
	var out bytes.Buffer
	s := &Stream{Out: &out, Keep: keepUnlessHidden, Limit: limit, PassContent: true, Substitute: func(error) []byte { return []byte("refused") }}
	var most int
	for piece := range slices.Chunk([]byte(in), size) {
		if _, err := s.Write(piece); err != nil {
			t.Fatal(err)
		}
		most = max(most, len(s.buffered))
	}
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	return out.String(), most
}

const hiddenTool = `{"result":{"tools":[{"name":"hidden"}]}}`

func TestStreamFiltersOrReplacesEachEvent(t *testing.T) {
	for in, want := range map[string]string{
		"data:" + hiddenTool:                        "data: " + `{"result":{"tools":[]}}` + "\n",
		"data: " + hiddenTool + "\nid: 1\r\r":       "id: 1\rdata: " + `{"result":{"tools":[]}}` + "\n\r",
		"data: x" + hiddenTool + "\n\ndata: {}\n\n": "data: refused\n\ndata: {}\n\n",
		"data: " + strings.Repeat(" ", 100) + "\r\ndata: " + hiddenTool + "\r\n\r\ndata: {}\n\n": "data: refused\n\n\ndata: {}\n\n",
	} {
		for _, size := range []int{1, 7, 1000} {
			if got, most := filterStream(t, in, size, 64); got != want || most > 65 {
				t.Errorf("%q in pieces of %d held %d bytes and\n gave %q\n want %q", in, size, most, got, want)
			}
		}
	}
}

func FuzzStreamDoesNotDependOnItsSplit(f *testing.F) {
	f.Add("\uFEFF: c\r\nid: 1\rdata: "+hiddenTool+"\r\nretry: 1\r\n\r\ndata\n\n", uint8(1))
	f.Add("data: {\"result\":{\"content\":[\r\ndata: ]}}\r\n\r\ndata: "+hiddenTool+"\n\n", uint8(2))
	f.Add("data: [\ndata: "+hiddenTool+"]\r\rdata: {", uint8(5))
	f.Fuzz(func(t *testing.T, in string, size uint8) {
		whole, _ := filterStream(t, in, len(in)+1, 1<<20)
		if split, _ := filterStream(t, in, int(size)+1, 1<<20); split != whole {
			t.Fatalf("whole: %q\nsplit: %q", whole, split)
		}
		if again, _ := filterStream(t, whole, len(whole)+1, 1<<21); again != whole {
			t.Fatalf("a second pass found more:\n%q\n%q", whole, again)
		}
		if _, most := filterStream(t, in, int(size)+1, 16); most > 17 {
			t.Fatalf("%d bytes were held", most)
		}
	})
}

func FuzzFilterNeverLeaksAHiddenTool(f *testing.F) {
	f.Add(hiddenTool)
	f.Add(`{"result":{"cacheScope":1,"tools":[{"name":"a"},{"Name":"hidden"}]}}`)
	f.Fuzz(func(t *testing.T, in string) {
		out, err := filterWithSharedCache([]byte(in), keepUnlessHidden)
		if err != nil {
			return
		}
		if out == nil {
			out = []byte(in)
		}
		var reply struct {
			Result struct{ Tools []struct{ Name string } }
		}
		if err := json.Unmarshal(out, &reply); errors.As(err, new(*json.SyntaxError)) {
			t.Fatalf("%s: %v", out, err)
		}
		for _, tool := range reply.Result.Tools {
			if strings.Contains(tool.Name, "hidden") {
				t.Fatalf("%s", out)
			}
		}
	})
}
