package diagnose

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

// streamCases maps the text of an event stream to the events that a browser finds in it.
var streamCases = map[string][]event{
	"data: a\n\n":                             {{"", "a"}},
	"\uFEFFdata:a\r\ndata:  b\r\n\r\n":        {{"", "a\n b"}},
	"event: endpoint\rdata: /m\r\rdata\r\r":   {{"endpoint", "/m"}, {"", ""}},
	": ping\n\nevent: x\nid: 1\n\ndata:a\n\n": {{"", "a"}},
	"data: unfinished\n":                      nil,
	"\n\uFEFFdata: a\n\nData: b\n\n":          nil,
}

// allEvents returns every event in stream, and checks that findEvent then reports io.EOF.
func allEvents(t *testing.T, stream string) (events []event) {
	t.Helper()
	collect := func(e event) bool {
		events = append(events, e)
		return false
	}
	if _, err := findEvent(strings.NewReader(stream), collect); !errors.Is(err, io.EOF) {
		t.Errorf("%q ended with %v", stream, err)
	}
	return events
}

func TestEventsAreParsedAsBrowsersParseThem(t *testing.T) {
	for stream, want := range streamCases {
		if got := allEvents(t, stream); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", stream, got, want)
		}
	}
}

func TestFindEventDoesNotWaitForDataAfterTheWantedEvent(t *testing.T) {
	stream := io.MultiReader(strings.NewReader("data: a\r\rdata: b\r\r"), iotest.ErrReader(errors.New("read too far")))
	if got, err := findEvent(stream, func(e event) bool { return e.data == "b" }); err != nil || got.data != "b" {
		t.Errorf("got %q, %v", got, err)
	}
}

func FuzzLineEndingsDoNotChangeTheEvents(f *testing.F) {
	for stream := range streamCases {
		f.Add(stream)
	}
	f.Fuzz(func(t *testing.T, stream string) {
		want := allEvents(t, stream)
		withLF := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(stream)
		for _, ending := range []string{"\n", "\r", "\r\n"} {
			if got := allEvents(t, strings.ReplaceAll(withLF, "\n", ending)); !slices.Equal(got, want) {
				t.Errorf("with lines that end in %q: got %q, want %q", ending, got, want)
			}
		}
	})
}
