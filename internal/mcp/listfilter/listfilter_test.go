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

// hiddenTool is a list result whose only entry keepUnlessHidden removes, which leaves noTools.
const (
	hiddenTool = `{"result":{"tools":[{"name":"hidden"}]}}`
	noTools    = `{"result":{"tools":[]}}`
)

func keepUnlessHidden(entry message.Target) bool { return !strings.Contains(entry.Name, "hidden") }

func TestFilterRemovesHiddenEntriesOrRefusesTheResponse(t *testing.T) {
	const (
		unchanged  = ""
		unreadable = "unreadable"
	)
	for _, tc := range []struct{ input, want string }{
		{
			` {"id":1e0, "result": {"tools": [ {"name":"hidden"} , { "name":"a\u0062" } ] ,"x":1}} `,
			` {"id":1e0, "result": {"tools": [ { "name":"a\u0062" } ] ,"x":1}} `,
		},
		{
			`{"result":{"cacheScope":"public","tools":[]}}`,
			`{"result":{"cacheScope":"private","tools":[]}}`,
		},
		{
			`{"Result":{"Tools":[{"NAME":"hidden"}],"tools":[{"name":"a","name":"\u0068idden"}]}}`,
			`{"Result":{"Tools":[],"tools":[]}}`,
		},
		{`{"result":{"tools":[{"name":"a","description":"half an emoji: \ud83d"}]}}`, unchanged},
		{`{"result":{"cacheScope":"public","content":[{"tools":[{"name":"hidden"}]}]}}`, unchanged},
		{`{"method":"sampling/createMessage","params":{"tools":[{"name":"hidden"}]}}`, unchanged},
		{`{"result":{"tools":null}}`, unchanged},
		{`{"result":{"tools":{"hidden":{}}}}`, unreadable},
		{`{"result":{"tools":["hidden"]}}`, unreadable},
		{`{"result":{"tools":[{"title":"hidden"}]}}`, unreadable},
		{`{"result":[{"name":"hidden"}]}`, unreadable},
		{`{} {"result":{"tools":[{"name":"hidden"}]}}`, unreadable},
	} {
		got, err := filterWithSharedCache([]byte(tc.input), keepUnlessHidden)
		if errors.Is(err, ErrUnreadable) {
			got = []byte(unreadable)
		}
		if string(got) != tc.want {
			t.Errorf("%s\n gave %s\n want %s", tc.input, got, tc.want)
		}
	}
}

func TestContentResultIsRecognizedFromItsStart(t *testing.T) {
	for _, tc := range []struct {
		start string
		want  bool
	}{
		{`{"id":1,"result" : {"_meta":{"tools":[]},"content"`, true},
		{`{"result":{"messages":[`, true},
		{`{"result":{"_meta":{"content":1`, false},
		{`{"result":{"tools":[],"content":[]}}`, false},
		{`{"params":{"content":1}}`, false},
		{`[{"result":{"content":[]}}`, false},
		{`{"result":{"con`, false},
		{``, false},
		{`{"id":"` + strings.Repeat("x", SniffSize) + `","result":{"content":[]}}`, false},
	} {
		if IsContentResult([]byte(tc.start)) != tc.want {
			t.Errorf("%.60s: want %v", tc.start, tc.want)
		}
	}
}

// filterStream writes input to a Stream in pieces of pieceSize bytes. It returns the Stream's
// output, and the most bytes that were buffered between two writes.
func filterStream(t *testing.T, input string, pieceSize, limit int) (output string, maxBuffered int) {
	var out bytes.Buffer
	stream := &Stream{
		Out:         &out,
		Keep:        keepUnlessHidden,
		Limit:       limit,
		PassContent: true,
		Substitute:  func(error) []byte { return []byte("refused") },
	}

	for piece := range slices.Chunk([]byte(input), pieceSize) {
		if _, err := stream.Write(piece); err != nil {
			t.Fatal(err)
		}
		maxBuffered = max(maxBuffered, len(stream.buffered))
	}
	if err := stream.Close(); err != nil {
		t.Fatal(err)
	}
	return out.String(), maxBuffered
}

func TestStreamFiltersOrReplacesEachEvent(t *testing.T) {
	const limit = 64
	for _, tc := range []struct{ name, input, want string }{
		{
			name:  "an unfinished event",
			input: "data:" + hiddenTool,
			want:  "data: " + noTools + "\n",
		},
		{
			name:  "a field that ends in CR",
			input: "data: " + hiddenTool + "\nid: 1\r\r",
			want:  "id: 1\rdata: " + noTools + "\n\r",
		},
		{
			name:  "unreadable data",
			input: "data: x" + hiddenTool + "\n\ndata: {}\n\n",
			want:  "data: refused\n\ndata: {}\n\n",
		},
		{
			name:  "an event over the limit",
			input: "data: " + strings.Repeat(" ", 100) + "\r\ndata: " + hiddenTool + "\r\n\r\ndata: {}\n\n",
			want:  "data: refused\n\n\ndata: {}\n\n",
		},
	} {
		for _, pieceSize := range []int{1, 7, 1000} {
			got, maxBuffered := filterStream(t, tc.input, pieceSize, limit)
			// The LF of a CRLF can be one byte over the limit.
			if got != tc.want || maxBuffered > limit+1 {
				t.Errorf("%s in pieces of %d buffered %d bytes and\n gave %q\n want %q",
					tc.name, pieceSize, maxBuffered, got, tc.want)
			}
		}
	}
}

func FuzzStreamDoesNotDependOnItsSplit(f *testing.F) {
	f.Add("\uFEFF: c\r\nid: 1\rdata: "+hiddenTool+"\r\nretry: 1\r\n\r\ndata\n\n", uint8(1))
	f.Add("data: {\"result\":{\"content\":[\r\ndata: ]}}\r\n\r\ndata: "+hiddenTool+"\n\n", uint8(2))
	f.Add("data: [\ndata: "+hiddenTool+"]\r\rdata: {", uint8(5))
	f.Fuzz(func(t *testing.T, input string, size uint8) {
		pieceSize := int(size) + 1

		whole, _ := filterStream(t, input, len(input)+1, 1<<20)
		if split, _ := filterStream(t, input, pieceSize, 1<<20); split != whole {
			t.Fatalf("whole: %q\nsplit: %q", whole, split)
		}
		if again, _ := filterStream(t, whole, len(whole)+1, 1<<21); again != whole {
			t.Fatalf("a second pass found more:\n%q\n%q", whole, again)
		}

		const smallLimit = 16
		if _, maxBuffered := filterStream(t, input, pieceSize, smallLimit); maxBuffered > smallLimit+1 {
			t.Fatalf("%d bytes were buffered", maxBuffered)
		}
	})
}

// The output is checked with encoding/json, which ignores the case of keys as some clients do.
func FuzzFilterNeverLeaksAHiddenTool(f *testing.F) {
	f.Add(hiddenTool)
	f.Add(`{"result":{"cacheScope":1,"tools":[{"name":"a"},{"Name":"hidden"}]}}`)
	f.Fuzz(func(t *testing.T, input string) {
		output, err := filterWithSharedCache([]byte(input), keepUnlessHidden)
		if err != nil {
			return
		}
		if output == nil {
			output = []byte(input)
		}

		var response struct {
			Result struct{ Tools []struct{ Name string } }
		}
		if err := json.Unmarshal(output, &response); errors.As(err, new(*json.SyntaxError)) {
			t.Fatalf("%s: %v", output, err)
		}
		for _, tool := range response.Result.Tools {
			if strings.Contains(tool.Name, "hidden") {
				t.Fatalf("a hidden tool is in %s", output)
			}
		}
	})
}

func TestIndexLineEndFindsTheFirstCROrLF(t *testing.T) {
	for offset := range 1000 {
		for _, ending := range []string{"\r\n", "\n\r", "\r", "\n", ""} {
			text := []byte(strings.Repeat("x", offset) + ending + "x")
			if got, want := indexLineEnd(text), bytes.IndexAny(text, "\r\n"); got != want {
				t.Fatalf("%q after %d bytes: got %d", ending, offset, got)
			}
		}
	}
}
