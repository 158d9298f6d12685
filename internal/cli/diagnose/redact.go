package diagnose

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// minRedactedLength is the shortest piece of a token that is removed, since a server may echo one cut short or partly escaped.
const minRedactedLength = 12

// redactToken removes the token from all of a report.
func redactToken(found report.Report, token string) report.Report {
	if token == "" {
		return found
	}
	size := min(minRedactedLength, len(token))
	pieces := map[string]bool{}
	for i := range len(token) - size + 1 {
		pieces[token[i:i+size]] = true
	}
	redact := func(text string) string {
		var out strings.Builder
		end := -1 // of the pieces found so far
		for i := range len(text) {
			if i+size <= len(text) && pieces[text[i:i+size]] {
				if i > end {
					out.WriteString("[token]")
				}
				end = i + size
			}
			if i >= end {
				out.WriteByte(text[i])
			}
		}
		return out.String()
	}
	found.URL = redact(found.URL)
	for i := range found.Steps {
		s := &found.Steps[i]
		s.Detail, s.Expected, s.Received, s.Remedy = redact(s.Detail), redact(s.Expected), redact(s.Received), redact(s.Remedy)
	}
	return found
}
