package token

import (
	"regexp"
	"slices"
	"strings"
)

// JoinedHeaders is the slip of a proxy that makes one line of two Authorization headers.
const JoinedHeaders = "two Authorization headers joined by a comma"

// missingValueWords has what programs print for a value that they don't have.
var missingValueWords = []string{"undefined", "null", "none", "nil", "<nil>", "nan", "true", "false", "[object object]", "[object promise]"}

var (
	repeatedSchemePattern     = regexp.MustCompile(`^(?i:(bearer|dpop)( |:|%20|$))`)
	joinedHeadersPattern      = regexp.MustCompile(`,\s*((?i:bearer|dpop|basic) |eyJ)`)
	namePrefixPattern         = regexp.MustCompile(`^(?i:authorization:|(access_)?token=)`)
	unexpandedVariablePattern = regexp.MustCompile(`^(\$\{.*\}|\$\(.*\)|\$(env:)?[A-Z_][A-Z0-9_]*|\$(?i:[a-z_]*(token|key))|%[A-Z_][A-Z0-9_]*%|\{\{.*\}\}|\{[\w.:-]+\})$`)
	exampleTextPattern        = regexp.MustCompile(`^(<.*>|[A-Z_]*(TOKEN|KEY)|(?i:your[-_ ][a-z_ -]*(token|key)[a-z_ -]*))$`)
)

// DescribeMistake names the mistake that put raw in the place of a token, or returns "". It repeats no part of a token.
func DescribeMistake(raw string) string {
	switch {
	case strings.Contains(raw, ",") && joinedHeadersPattern.MatchString(raw):
		return JoinedHeaders
	case raw == "" || strings.HasPrefix(raw, "eyJ"):
		return ""
	case repeatedSchemePattern.MatchString(raw):
		return "the scheme twice"
	case namePrefixPattern.MatchString(raw):
		return "a header's or parameter's name before the token"
	case len(raw) < 20 && slices.Contains(missingValueWords, strings.ToLower(raw)):
		return "the word " + raw + ", from a program that has no token"
	case unexpandedVariablePattern.MatchString(raw):
		return "a variable that was not expanded"
	case exampleTextPattern.MatchString(raw):
		return "an example's text that was not replaced"
	case strings.HasPrefix(raw, `{"`):
		return "JSON, where only its access_token belongs"
	case strings.HasPrefix(raw, `"`), strings.HasPrefix(raw, "'"), strings.HasPrefix(raw, "b'"), strings.HasPrefix(raw, "`"):
		return "a token in quotes"
	}
	return ""
}
