package token

import (
	"regexp"
	"slices"
	"strings"
)

// JoinedHeaders is what DescribeMistake returns when a proxy has merged two Authorization headers
// into one value. Callers compare with it to choose a remedy.
const JoinedHeaders = "two Authorization headers joined by a comma"

// missingValueWords lists, in lower case, what programs print in place of a value that they lack.
var missingValueWords = []string{
	"undefined", "null", "none", "nil", "<nil>", "nan", "true", "false", "[object object]", "[object promise]",
}

// missingValueLengthLimit is longer than any of missingValueWords. Checking it first saves
// converting a real token to lower case.
const missingValueLengthLimit = 20

var (
	repeatedSchemePattern = regexp.MustCompile(`^(?i:(bearer|dpop)( |:|%20|$))`)
	joinedHeadersPattern  = regexp.MustCompile(`,\s*((?i:bearer|dpop|basic) |eyJ)`)
	namePrefixPattern     = regexp.MustCompile(`^(?i:authorization:|(access_)?token=)`)
	exampleTextPattern    = regexp.MustCompile(`^(<.*>|[A-Z_]*(TOKEN|KEY)|(?i:your[-_ ][a-z_ -]*(token|key)[a-z_ -]*))$`)

	// unexpandedVariablePattern matches ${X}, $(x), $X, $env:X, $my_token, %X%, {{x}} and {env.X}.
	unexpandedVariablePattern = regexp.MustCompile(
		`^(\$\{.*\}|\$\(.*\)|\$(env:)?[A-Z_][A-Z0-9_]*|\$(?i:[a-z_]*(token|key))|%[A-Z_][A-Z0-9_]*%|\{\{.*\}\}|\{[\w.:-]+\})$`)
)

// DescribeMistake recognizes common configuration mistakes that make a client send something other
// than a token, such as "undefined", "${TOKEN}" or a second "Bearer". It returns a phrase that
// describes raw, or "" if raw may be a real token. The phrase never repeats any part of a token.
func DescribeMistake(raw string) string {
	switch {
	case strings.Contains(raw, ",") && joinedHeadersPattern.MatchString(raw):
		return JoinedHeaders
	case raw == "" || strings.HasPrefix(raw, encodedObjectPrefix):
		return ""
	case repeatedSchemePattern.MatchString(raw):
		return "the scheme twice"
	case namePrefixPattern.MatchString(raw):
		return "a header or parameter name before the token"
	case len(raw) < missingValueLengthLimit && slices.Contains(missingValueWords, strings.ToLower(raw)):
		return "the word " + raw + ", from a program that has no token"
	case unexpandedVariablePattern.MatchString(raw):
		return "a variable that was not expanded"
	case exampleTextPattern.MatchString(raw):
		return "example text that was not replaced"
	case strings.HasPrefix(raw, `{"`):
		return "a JSON object instead of its access_token"
	case strings.HasPrefix(raw, `"`), strings.HasPrefix(raw, "'"), strings.HasPrefix(raw, "b'"), strings.HasPrefix(raw, "`"):
		return "a token in quotes"
	}
	return ""
}
