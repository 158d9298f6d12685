package endpointevent

import (
	"strings"
	"testing"
)

// rewriteInPieces feeds a stream in pieces of one size.
func rewriteInPieces(stream string, size int, place func(string) string) string {
	w, out := Rewriter{RewriteURL: place}, []byte{}
	for ; stream != ""; stream = stream[min(size, len(stream)):] {
		out = append(out, w.Rewrite([]byte(stream[:min(size, len(stream))]))...)
	}
	return string(append(out, w.Flush()...))
}

func addPrefix(address string) string { return "/a" + address }

// In these streams, § stands where the prefix is wanted.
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
		for _, size := range []int{1, 2, 7, len(stream)} {
			if got, want := rewriteInPieces(strings.Replace(stream, "§", "", 1), size, addPrefix), strings.Replace(stream, "§", "/a", 1); got != want {
				t.Errorf("in pieces of %d: got %.80q, want %.80q", size, got, want)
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
		if got := rewriteInPieces(stream, int(size)+1, strings.Clone); got != stream {
			t.Errorf("got %q", got)
		}
		if pieces, whole := rewriteInPieces(stream, int(size)+1, addPrefix), rewriteInPieces(stream, len(stream), addPrefix); pieces != whole {
			t.Errorf("in pieces %q, and whole %q", pieces, whole)
		}
	})
}
