package policy

import (
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/listfilter"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

func TestRandomStreamsLoseTheirHiddenEntriesAndNothingElse(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(4, 4))
	filter := func(stream string, keep listfilter.KeepFunc) string {
		var out strings.Builder
		w := &listfilter.Stream{
			Out:        &out,
			Keep:       keep,
			Limit:      1 << 20,
			Substitute: func(err error) []byte { return []byte(err.Error()) },
		}
		writeInPieces(random, stream, func(piece string) { testbed.Must(io.WriteString(w, piece)) })
		testbed.Must(0, w.Close())
		return out.String()
	}
	keepUnlessHidden := func(entry message.Target) bool { return !strings.Contains(entry.Name, "hidden") }
	keepAll := func(message.Target) bool { return true }

	for n := 0; n < 2000 && !t.Failed(); n++ {
		full, filtered := randomStream(random)
		got := filter(full, keepUnlessHidden)
		assert.Equal(t, fmt.Sprintf("the events of %q", full), normalizeEvents(got), normalizeEvents(filtered))

		// With no entry to hide and no cacheScope to change, every byte must stay the same.
		alreadyPrivate := strings.ReplaceAll(full, `"public"`, `"private"`)
		got = filter(alreadyPrivate, keepAll)
		assert.Equal(t, "a stream with nothing to hide", got, alreadyPrivate)
	}
}

func TestRandomListsLoseTheirHiddenEntriesThroughCaddy(t *testing.T) {
	t.Parallel()
	site := testbed.Site("", `policy {
		tool x://hidden* deny
		prompt x://hidden* deny
		resource x://hidden* deny
	}`)
	b := testbed.New(t).Start(beforeProxy(site, "encode gzip zstd {\nminimum_length 1\n}"))
	token := b.Token(nil)
	random := rand.New(rand.NewPCG(4, 5))

	for n := 0; n < 200 && !t.Failed(); n++ {
		request := testbed.Request{
			Token:  token,
			Body:   testbed.RPC("tools/list", "{}"),
			Header: headers("Accept-Encoding", "gzip, zstd"),
		}
		contentType := "text/event-stream"
		normalize := normalizeEvents
		full, filtered := randomStream(random)
		switch random.IntN(3) {
		case 0: // The events come on a GET stream.
			request.Method = "GET"
			request.Body = ""
		case 1: // The response is JSON instead of events.
			full, filtered = randomList(random)
			full = strings.ReplaceAll(full, "~", "\n")
			contentType = "application/json"
			normalize = strings.NewReplacer("~", "", "\n", "").Replace
		}
		compressed := random.IntN(2) == 0
		seed := random.Uint64()
		b.Upstream.SetHandler(respondInPieces(contentType, full, compressed, seed))

		got := b.Want(t, 200, request)

		assert.Equal(t, fmt.Sprintf("the filtered form of %q", full), normalize(got.Body), normalize(filtered))
	}
}

// respondInPieces returns a handler that sends body in pieces whose sizes depend on seed, and
// flushes after each. If compressed is true, it uses gzip whatever the request accepts.
func respondInPieces(contentType, body string, compressed bool, seed uint64) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		out := io.Writer(w)
		flushCompressor := func() error { return nil }
		if compressed {
			w.Header().Set("Content-Encoding", "gzip")
			compressor := gzip.NewWriter(w)
			defer func() { _ = compressor.Close() }()
			out = compressor
			flushCompressor = compressor.Flush
		}

		random := rand.New(rand.NewPCG(seed, 0))
		writeInPieces(random, body, func(piece string) {
			_, _ = io.WriteString(out, piece)
			_ = flushCompressor()
			_ = http.NewResponseController(w).Flush()
		})
	}
}

// writeInPieces calls write with consecutive pieces of text, of random sizes down to one byte.
func writeInPieces(random *rand.Rand, text string, write func(string)) {
	maxSize := pick(random, 1, 8, 200, 5000)
	for text != "" {
		size := min(len(text), 1+random.IntN(maxSize))
		write(text[:size])
		text = text[size:]
	}
}

// randomList returns a JSON-RPC response with a list of up to five entries, and the same response as
// it must be after the entries named x://hidden* are filtered out. In both, "~" marks the places
// where JSON allows a line break, and the caller must replace it.
func randomList(random *rand.Rand) (full, filtered string) {
	type listKind struct{ listKey, nameKey string }
	kind := pick(random,
		listKind{"tools", "name"},
		listKind{"prompts", "name"},
		listKind{"resources", "uri"},
		listKind{"resourceTemplates", "uriTemplate"},
	)

	var all, shown []string
	for n := range random.IntN(6) {
		name := pick(random, "x://shown", "x://shown", "x://hidden", `x:\/\/\u0068idden`)
		entry := fmt.Sprintf(`{"n":%d.0,~"%s":~"%s%d","about":"é😀 data: \n\"[{"}`, n, kind.nameKey, name, n)
		all = append(all, entry)
		if name == "x://shown" {
			shown = append(shown, entry)
		}
	}

	const format = `~{"jsonrpc":"2.0",~"result":{"%s":~[%s],"cacheScope":"%s",~"_meta":{"tools":1}},"id":7}~`
	full = fmt.Sprintf(format, kind.listKey, strings.Join(all, ",~"), "public")
	filtered = fmt.Sprintf(format, kind.listKey, strings.Join(shown, ",~"), "private")
	return full, filtered
}

// randomStream returns up to four events, in any form that the SSE format allows, and the same
// events as they must be after filtering. Compare the latter only through normalizeEvents.
func randomStream(random *rand.Rand) (full, filtered string) {
	g := &streamGenerator{random: random}
	g.addToBoth(pick(random, "", byteOrderMark))
	for range 1 + random.IntN(4) {
		g.addEvent()
	}
	return g.full, g.filtered
}

// streamGenerator builds the two results of randomStream side by side.
type streamGenerator struct {
	random   *rand.Rand
	full     string
	filtered string
}

// addEvent adds one event. Its data is usually a list, and otherwise something that the filter must
// leave alone.
func (g *streamGenerator) addEvent() {
	data, filteredData := randomList(g.random)
	if g.random.IntN(3) == 0 {
		data = pick(g.random, "", "/messages?id=1", `{"method":"notifications/progress",~"params":{"tools":[{"name":"x://other"}]}}`)
		filteredData = data
	}

	for line := range strings.SplitSeq(data, "~") {
		g.maybeAddOtherField()
		prefix := pick(g.random, "data: ", "data:")
		if line == "" {
			prefix = pick(g.random, prefix, "data")
		}
		g.full += prefix + line + pick(g.random, "\n", "\r", "\r\n")
	}
	g.filtered += "data:" + strings.ReplaceAll(filteredData, "~", "") + "\n"
	g.maybeAddOtherField()

	// An empty line ends the event, and sometimes a second one follows.
	g.addToBoth(g.lineEnding())
	if g.random.IntN(5) == 0 {
		g.addToBoth(g.lineEnding())
	}
}

// maybeAddOtherField adds, one time in three, a comment or a field that is not data.
func (g *streamGenerator) maybeAddOtherField() {
	if g.random.IntN(3) != 0 {
		return
	}
	line := pick(g.random, ": comment", ":", "id: 1", "id", "event:message", "retry: 10", "other: {}", "Data: x")
	g.addToBoth(line + g.lineEnding())
}

// lineEnding returns a random line ending. It is never a bare LF while a stream ends in CR, because
// the two together would count as one line ending.
func (g *streamGenerator) lineEnding() string {
	if strings.HasSuffix(g.full, "\r") || strings.HasSuffix(g.filtered, "\r") {
		return pick(g.random, "\r", "\r\n")
	}
	return pick(g.random, "\n", "\r", "\r\n")
}

// addToBoth adds text that filtering must not change.
func (g *streamGenerator) addToBoth(text string) {
	g.full += text
	g.filtered += text
}

var lineEndings = regexp.MustCompile("\r\n|\r|\n")

// normalizeEvents parses an event stream as the HTML standard says, and returns a text that is equal
// for equivalent streams. For each event, it has the lines other than data, and then the data
// without line breaks.
func normalizeEvents(stream string) string {
	stream, hasMark := strings.CutPrefix(stream, byteOrderMark)
	events := fmt.Sprintln("byte-order mark:", hasMark)
	data := ""
	for _, line := range lineEndings.Split(stream, -1) {
		field, value, _ := strings.Cut(line, ":")
		switch {
		case line == "":
			events += "DATA " + data + "\n"
			data = ""
		case field == "data":
			data += strings.TrimPrefix(value, " ")
		default:
			events += line + "\n"
		}
	}
	return events + "UNFINISHED " + data
}
