package main

import (
	"fmt"
	"io"
	"strings"
)

type printer struct{ w io.Writer }

func (p printer) line(format string, args ...any) {
	_, _ = fmt.Fprintf(p.w, format+"\n", args...) // there is nowhere else to report to
}

func (p printer) indented(text string) {
	for line := range strings.SplitSeq(strings.TrimSpace(text), "\n") {
		p.line("   %s", line)
	}
}

// shortenToken keeps enough of a token to tell it from another, and too little to use.
func shortenToken(token string) string {
	const kept = 6
	if len(token) <= 4*kept {
		return "…"
	}
	return token[:kept] + "…" + token[len(token)-kept:]
}
