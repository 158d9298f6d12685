package match

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"cel.dev/cel-go/common"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/parser"
)

var (
	errQuotedPlaceholder = errors.New("a placeholder in quotes is constant text in an expression; " +
		"remove the quotes, and join it to text with +")
	errMultiKeyVars = errors.New("vars() matches if any one of its keys does; write one vars() for each, joined with && or ||")
)

var (
	// plainPlaceholder matches a placeholder that Caddy rewrites to a function call before it compiles
	// an expression. Caddy does so anywhere, even inside a string literal.
	plainPlaceholder = regexp.MustCompile(`(^|[^\\])\{[a-zA-Z][\w.-]+\}`)

	// escapedPlaceholder matches a placeholder after a backslash. Caddy only removes the backslash.
	escapedPlaceholder = regexp.MustCompile(`\\(\{[a-zA-Z][\w.-]+\})`)

	// unrewrittenPlaceholder matches a placeholder that Caddy does not rewrite because of a character
	// in its key, as in a claim named custom:role. It captures the key.
	unrewrittenPlaceholder = regexp.MustCompile(`\{(http\.[\w.-]*[^\w.{}\s-][^{}\s]*)\}`)
)

// placeholderMarker replaces each plain placeholder before an expression is parsed. It is a valid
// identifier in code and plain text in any kind of string literal, so finding it in a literal shows
// that the placeholder was quoted.
const placeholderMarker = "__placeholder__"

// expandingFunctions lists Caddy's CEL functions that expand placeholders in their string
// arguments. The value is true if the function then treats the result as a wildcard pattern.
var expandingFunctions = map[string]bool{
	"header":      true,
	"query":       true,
	"path":        true,
	"host":        true,
	"vars":        false,
	"vars_regexp": false,
	"file":        false,
}

// checkExpression returns an error if a CEL expression does not parse, or has one of two mistakes
// that make it mean something other than it appears to say: a placeholder in quotes that Caddy
// leaves as constant text, or a vars() call with several keys that is not negated. Otherwise it
// returns the expression's string literals that are used as wildcard patterns. negated is true if
// the expression is inside an odd number of `not` matchers.
func checkExpression(expression string, negated bool) (patterns []string, err error) {
	parsed, err := parseExpression(expression)
	if err != nil {
		return nil, err
	}

	for _, node := range ast.MatchDescendants(ast.NavigateAST(parsed), ast.AllMatcher()) {
		// vars() passes if any one key matches. That is safe only under negation, where any key refuses.
		if isMultiKeyVarsCall(node) && !isNegated(node, negated) {
			return nil, errMultiKeyVars
		}
		if node.Kind() != ast.LiteralKind {
			continue
		}

		text, _ := node.AsLiteral().Value().(string)
		isPattern, isExpanded := expandingFunctions[innermostCall(node)]
		unrewritten := unrewrittenPlaceholder.FindStringSubmatch(text)
		switch {
		case strings.Contains(text, placeholderMarker):
			return nil, errQuotedPlaceholder
		case unrewritten != nil && !isExpanded:
			return nil, fmt.Errorf("%s is constant text in an expression; replace it and its quotes with ph(req, %q)",
				unrewritten[0], unrewritten[1])
		case isPattern:
			patterns = append(patterns, text)
		}
	}
	return patterns, nil
}

// parseExpression parses a CEL expression after the same preprocessing as Caddy's, except that each
// placeholder that Caddy would turn into a function call becomes placeholderMarker. A marker inside
// a string literal then shows that the placeholder was quoted.
func parseExpression(expression string) (*ast.AST, error) {
	source := plainPlaceholder.ReplaceAllString(expression, "${1}"+placeholderMarker)
	source = escapedPlaceholder.ReplaceAllString(source, "$1")

	celParser, err := parser.NewParser()
	if err != nil {
		return nil, err
	}
	parsed, problems := celParser.Parse(common.NewTextSource(source))
	if len(problems.GetErrors()) > 0 {
		return nil, errors.New("the expression can't be checked: " + problems.ToDisplayString())
	}
	return parsed, nil
}

// isMultiKeyVarsCall reports whether node is a call of vars() with a map literal of several keys.
func isMultiKeyVarsCall(node ast.NavigableExpr) bool {
	if node.Kind() != ast.CallKind || node.AsCall().FunctionName() != "vars" {
		return false
	}
	args := node.AsCall().Args()
	return len(args) == 1 && args[0].AsMap().Size() > 1
}

// isNegated reports whether node is under an odd number of negations. It counts the ! operators
// around node, and one more if the whole expression is negated.
func isNegated(node ast.NavigableExpr, expressionNegated bool) bool {
	negated := expressionNegated
	for _, name := range enclosingCalls(node) {
		if name == operators.LogicalNot {
			negated = !negated
		}
	}
	return negated
}

// innermostCall returns the name of the nearest function or operator around node, or "" if there is
// none.
func innermostCall(node ast.NavigableExpr) string {
	names := enclosingCalls(node)
	if len(names) == 0 {
		return ""
	}
	return names[0]
}

// enclosingCalls returns the names of the functions and operators around node, innermost first.
func enclosingCalls(node ast.NavigableExpr) []string {
	var names []string
	for parent, ok := node.Parent(); ok; parent, ok = parent.Parent() {
		if parent.Kind() == ast.CallKind {
			names = append(names, parent.AsCall().FunctionName())
		}
	}
	return names
}
