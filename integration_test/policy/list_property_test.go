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

// randomList returns a list reply, and the same without its hidden entries. ~ marks where JSON allows a line break.
func randomList(random *rand.Rand) (full, filtered string) {
	kind := pick(random, [2]string{"tools", "name"}, [2]string{"prompts", "name"}, [2]string{"resources", "uri"}, [2]string{"resourceTemplates", "uriTemplate"})
	var all, kept []string
	for n := range random.IntN(6) {
		name := pick(random, "x://shown", "x://shown", "x://hidden", `x:\/\/\u0068idden`)
		entry := fmt.Sprintf(`{"n":%d.0,~"%s":~"%s%d","about":"é😀 data: \n\"[{"}`, n, kind[1], name, n)
		if all = append(all, entry); name == "x://shown" {
			kept = append(kept, entry)
		}
	}
	const form = `~{"jsonrpc":"2.0",~"result":{"%s":~[%s],"cacheScope":"%s",~"_meta":{"tools":1}},"id":7}~`
	return fmt.Sprintf(form, kind[0], strings.Join(all, ",~"), "public"), fmt.Sprintf(form, kind[0], strings.Join(kept, ",~"), "private")
}

// randomStream returns events in any form that the SSE format allows, and the same events as they should come out.
func randomStream(random *rand.Rand) (full, filtered string) {
	add := func(text string) { full, filtered = full+text, filtered+text }
	end := func() string {
		// After a CR, an empty line that is an LF would be one line end with it.
		if strings.HasSuffix(full, "\r") || strings.HasSuffix(filtered, "\r") {
			return pick(random, "\r", "\r\n")
		}
		return pick(random, "\n", "\r", "\r\n")
	}
	field := func() {
		if random.IntN(3) == 0 {
			add(pick(random, ": comment", ":", "id: 1", "id", "event:message", "retry: 10", "other: {}", "Data: x") + end())
		}
	}
	add(pick(random, "", "\uFEFF"))
	for range 1 + random.IntN(4) {
		data, wanted := randomList(random)
		if random.IntN(3) == 0 {
			data = pick(random, "", "/messages?id=1", `{"method":"notifications/progress",~"params":{"tools":[{"name":"x://other"}]}}`)
			wanted = data
		}
		for line := range strings.SplitSeq(data, "~") {
			field()
			prefix := pick(random, "data: ", "data:")
			if line == "" {
				prefix = pick(random, prefix, "data")
			}
			full += prefix + line + pick(random, "\n", "\r", "\r\n")
		}
		filtered += "data:" + strings.ReplaceAll(wanted, "~", "") + "\n"
		field()
		add(end())
		if random.IntN(5) == 0 {
			add(end())
		}
	}
	return full, filtered
}

var lineEnd = regexp.MustCompile("\r\n|\r|\n")

// normalizeEvents reads a stream as the HTML standard says. It gives each event's other lines, and its data without line breaks.
func normalizeEvents(stream string) string {
	stream, marked := strings.CutPrefix(stream, "\uFEFF")
	events, data := fmt.Sprintln("byte-order mark:", marked), ""
	for _, line := range lineEnd.Split(stream, -1) {
		switch field, value, _ := strings.Cut(line, ":"); {
		case line == "":
			events, data = events+"DATA "+data+"\n", ""
		case field == "data":
			data += strings.TrimPrefix(value, " ")
		default:
			events += line + "\n"
		}
	}
	return events + "UNFINISHED " + data
}

func writeInPieces(random *rand.Rand, text string, write func(string)) {
	for most := pick(random, 1, 8, 200, 5000); text != ""; {
		n := min(len(text), 1+random.IntN(most))
		write(text[:n])
		text = text[n:]
	}
}

func TestRandomStreamsLoseTheirHiddenEntriesAndNothingElse(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(4, 4))
	filter := func(stream string, keep listfilter.KeepFunc) string {
		var out strings.Builder
		s := &listfilter.Stream{Out: &out, Keep: keep, Limit: 1 << 20, Substitute: func(err error) []byte { return []byte(err.Error()) }}
		writeInPieces(random, stream, func(piece string) { testbed.Must(io.WriteString(s, piece)) })
		testbed.Must(0, s.Close())
		return out.String()
	}
	for n := 0; n < 2000 && !t.Failed(); n++ {
		full, filtered := randomStream(random)
		got := filter(full, func(entry message.Target) bool { return !strings.Contains(entry.Name, "hidden") })
		assert.Equal(t, fmt.Sprintf("the events of %q", full), normalizeEvents(got), normalizeEvents(filtered))

		private := strings.ReplaceAll(full, `"public"`, `"private"`)
		assert.Equal(t, "a stream with nothing to hide", filter(private, func(message.Target) bool { return true }), private)
	}
}

func TestRandomListsLoseTheirHiddenEntriesThroughCaddy(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(strings.Replace(testbed.Site("", "policy {\ntool x://hidden* deny\nprompt x://hidden* deny\nresource x://hidden* deny\n}"),
		"$PROXY", "encode gzip zstd {\nminimum_length 1\n}\n$PROXY", 1))
	token, random := b.Token(nil), rand.New(rand.NewPCG(4, 5))
	for n := 0; n < 200 && !t.Failed(); n++ {
		r := testbed.Request{Token: token, Body: testbed.RPC("tools/list", "{}"), Header: http.Header{"Accept-Encoding": {"gzip, zstd"}}}
		contentType, read := "text/event-stream", normalizeEvents
		full, filtered := randomStream(random)
		switch random.IntN(3) {
		case 0:
			r.Method, r.Body = "GET", ""
		case 1:
			full, filtered = randomList(random)
			full = strings.ReplaceAll(full, "~", "\n")
			contentType, read = "application/json", strings.NewReplacer("~", "", "\n", "").Replace
		}
		compresses, seed := random.IntN(2) == 0, random.Uint64()
		b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", contentType)
			out, flush := io.Writer(w), func() error { return nil }
			if compresses {
				w.Header().Set("Content-Encoding", "gzip")
				packer := gzip.NewWriter(w)
				defer func() { _ = packer.Close() }()
				out, flush = packer, packer.Flush
			}
			writeInPieces(rand.New(rand.NewPCG(seed, 0)), full, func(piece string) {
				_, _ = io.WriteString(out, piece)
				_, _ = flush(), http.NewResponseController(w).Flush()
			})
		}))
		assert.Equal(t, fmt.Sprintf("the reply to %q", full), read(b.Want(t, 200, r).Body), read(filtered))
	}
}
