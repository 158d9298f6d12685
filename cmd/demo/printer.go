package main

import (
	"fmt"
	"io"
	"strings"
)

// printer writes the demo's output.
type printer struct{ w io.Writer }

// line prints formatted text and a newline. It ignores a write error, because there is nowhere else
// to report one.
func (p printer) line(format string, args ...any) {
	_, _ = fmt.Fprintf(p.w, format+"\n", args...)
}

// indented prints each line of text indented, so that it lines up under a step's title.
func (p printer) indented(text string) {
	for line := range strings.SplitSeq(strings.TrimSpace(text), "\n") {
		p.line("   %s", line)
	}
}

// shortenToken returns the first and last few characters of a token: enough to tell it from another
// token, and too few to use. A short token is hidden completely.
func shortenToken(token string) string {
	const shownAtEachEnd = 6
	if len(token) <= 4*shownAtEachEnd {
		return "…"
	}
	return token[:shownAtEachEnd] + "…" + token[len(token)-shownAtEachEnd:]
}
