package endpointevent

import (
	"strings"
	"testing"
)

// rewriteInPieces passes stream through a Rewriter in pieces of pieceSize bytes, and returns the
// whole output.
func rewriteInPieces(stream string, pieceSize int, rewriteURL func(string) string) string {
	rewriter := Rewriter{RewriteURL: rewriteURL}
	var output []byte
	for stream != "" {
		size := min(pieceSize, len(stream))
		output = append(output, rewriter.Rewrite([]byte(stream[:size]))...)
		stream = stream[size:]
	}
	return string(append(output, rewriter.Flush()...))
}

func addPrefix(address string) string { return "/a" + address }

// streams are test inputs in which § marks where addPrefix must take effect. A stream without §
// must stay unchanged.
var streams = []string{
	"event: endpoint\ndata: §/m?s=1\n\nevent: endpoint\ndata: /again\n\n",
	"\uFEFFevent:endpoint\r\ndata:§/m\r\n\r\n",
	": ping\r\rretry: 1\r\rdata: §/m\rid: 1\revent: endpoint\r\r",
	"event: endpoint\n\ndata: /m\n\n",
	"event: message\ndata: /m\n\nevent: endpoint\ndata: /late\n\n",
	"event: endpoint\ndata: /m\ndata: /n\n\n",
	"event: endpoint\ndata:\n\n",
	"event: endpoint\ndata: /unfinished\n",
	"event: endpoint\ndata: /" + strings.Repeat("m", MaxSize) + "\n\n",
}

func TestOnlyAnEndpointInTheFirstEventIsRewritten(t *testing.T) {
	for _, stream := range streams {
		input := strings.Replace(stream, "§", "", 1)
		want := strings.Replace(stream, "§", "/a", 1)
		for _, pieceSize := range []int{1, 2, 7, len(stream)} {
			if got := rewriteInPieces(input, pieceSize, addPrefix); got != want {
				t.Errorf("in pieces of %d: got %.80q, want %.80q", pieceSize, got, want)
			}
		}
	}
}

func TestACommentIsNotBuffered(t *testing.T) {
	if got := string(new(Rewriter).Rewrite([]byte(": ping\n"))); got != ": ping\n" {
		t.Errorf("got %q", got)
	}
}

func FuzzRewriteLosesNoByteHoweverTheStreamIsSplit(f *testing.F) {
	for _, stream := range streams {
		f.Add(stream, uint8(3))
	}
	f.Fuzz(func(t *testing.T, stream string, size uint8) {
		pieceSize := int(size) + 1
		if got := rewriteInPieces(stream, pieceSize, strings.Clone); got != stream {
			t.Errorf("got %q", got)
		}

		inPieces := rewriteInPieces(stream, pieceSize, addPrefix)
		whole := rewriteInPieces(stream, len(stream), addPrefix)
		if inPieces != whole {
			t.Errorf("in pieces %q, and whole %q", inPieces, whole)
		}
	})
}
