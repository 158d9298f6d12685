package testbed

import (
	"strings"
)

// LogLines returns the lines of Caddy's log that have all of parts.
func (b *Bed) LogLines(parts ...string) []string {
	var found []string
lines:
	for line := range strings.Lines(b.Caddy.Log()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue lines
			}
		}
		found = append(found, line)
	}
	return found
}

// WantLog waits for a line of the log that has all of parts, and returns the last.
func (b *Bed) WantLog(parts ...string) string {
	b.T.Helper()
	Eventually(b.T, "a log line with "+strings.Join(parts, " and "), func() bool { return b.LogLines(parts...) != nil })
	lines := b.LogLines(parts...)
	return lines[len(lines)-1]
}
