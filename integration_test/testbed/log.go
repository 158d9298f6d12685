package testbed

import (
	"strings"
)

// These phrases identify the warnings that the plugin logs at load about a site's routes.
const (
	// WarningUnguarded is in the warning that a request can reach the upstream around the block.
	WarningUnguarded = "is unguarded"

	// WarningUnserved is in the warning that no route serves the resource's metadata.
	WarningUnserved = "no route serves"

	// WarningUnreached is in the warning that no request for the resource reaches its block.
	WarningUnreached = "reaches this block"
)

// LogLines returns the lines that Caddy has logged so far that contain every one of parts, or nil
// if there are none.
func (b *Bed) LogLines(parts ...string) []string {
	var found []string
	for line := range strings.Lines(b.Caddy.Log()) {
		if containsAll(line, parts) {
			found = append(found, line)
		}
	}
	return found
}

// WantLog waits until a line of Caddy's log contains every one of parts, and returns the latest
// such line. A line that was logged before the call satisfies it too.
func (b *Bed) WantLog(parts ...string) string {
	b.T.Helper()
	Eventually(b.T, "a log line with "+strings.Join(parts, " and "), func() bool {
		return b.LogLines(parts...) != nil
	})
	lines := b.LogLines(parts...)
	return lines[len(lines)-1]
}
