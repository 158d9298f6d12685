package diagnose

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// minRedactedLength is the length of the shortest piece of a token that is redacted. Looking for the
// whole token is not enough, because a server may echo it truncated or partly escaped.
const minRedactedLength = 12

// redactToken returns the report with the token, and every piece of it of at least minRedactedLength
// bytes, replaced by "[token]". It changes the report's steps in place.
func redactToken(result report.Report, token string) report.Report {
	if token == "" {
		return result
	}

	pieceLength := min(minRedactedLength, len(token))
	pieces := map[string]bool{}
	for i := range len(token) - pieceLength + 1 {
		pieces[token[i:i+pieceLength]] = true
	}

	result.URL = redactPieces(result.URL, pieces, pieceLength)
	for i := range result.Steps {
		step := &result.Steps[i]
		for _, field := range []*string{&step.Detail, &step.Expected, &step.Received, &step.Remedy} {
			*field = redactPieces(*field, pieces, pieceLength)
		}
	}
	return result
}

// redactPieces replaces each run of overlapping or adjacent pieces in text with a single "[token]".
// Every key of pieces is pieceLength bytes long.
func redactPieces(text string, pieces map[string]bool, pieceLength int) string {
	var out strings.Builder
	redactedUntil := -1
	for i := range len(text) {
		if i+pieceLength <= len(text) && pieces[text[i:i+pieceLength]] {
			if i > redactedUntil {
				out.WriteString("[token]")
			}
			redactedUntil = i + pieceLength
		}
		if i >= redactedUntil {
			out.WriteByte(text[i])
		}
	}
	return out.String()
}
