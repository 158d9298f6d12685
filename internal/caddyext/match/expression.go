package match

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"cel.dev/cel-go/common"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/parser"
)

var (
	errQuotedPlaceholder = errors.New("a placeholder in quotes is constant text in an expression; take the quotes away, and join it to text with +")
	errMultiKeyVars      = errors.New("vars() is content with any one of its keys; write one vars() for each, joined with && or ||")
)

// Caddy rewrites the first form wherever it stands, and takes the escape off the second.
// The third has characters that it passes over, as in a claim named custom:role.
var (
	plainPlaceholder       = regexp.MustCompile(`(^|[^\\])\{[a-zA-Z][\w.-]+\}`)
	escapedPlaceholder     = regexp.MustCompile(`\\(\{[a-zA-Z][\w.-]+\})`)
	unrewrittenPlaceholder = regexp.MustCompile(`\{(http\.[\w.-]*[^\w.{}\s-][^{}\s]*)\}`)
)

// placeholderMarker is a name in code, and stays text in a string, however that is quoted.
const placeholderMarker = "__placeholder__"

// expandingFunctions has the functions that expand placeholders in their strings, and whether they then look for wildcards.
var expandingFunctions = map[string]bool{"header": true, "query": true, "path": true, "host": true, "vars": false, "vars_regexp": false, "file": false}

// checkExpression refuses an expression that Caddy compiles to something other than it says. It returns its wildcard patterns.
func checkExpression(expression string, negated bool) (patterns []string, err error) {
	source := escapedPlaceholder.ReplaceAllString(plainPlaceholder.ReplaceAllString(expression, "${1}"+placeholderMarker), "$1")
	cel, err := parser.NewParser()
	if err != nil {
		return nil, err
	}
	parsed, problems := cel.Parse(common.NewTextSource(source))
	if len(problems.GetErrors()) > 0 {
		return nil, errors.New("the expression can't be checked: " + problems.ToDisplayString())
	}
	for _, e := range ast.MatchDescendants(ast.NavigateAST(parsed), ast.AllMatcher()) {
		calls := enclosingCalls(e)
		if e.Kind() == ast.CallKind && e.AsCall().FunctionName() == "vars" && len(e.AsCall().Args()) == 1 && e.AsCall().Args()[0].AsMap().Size() > 1 {
			// Where it is negated, any one key refuses.
			if nots := len(slices.DeleteFunc(calls, func(name string) bool { return name != operators.LogicalNot })); (nots%2 == 1) == negated {
				return nil, errMultiKeyVars
			}
		}
		if e.Kind() != ast.LiteralKind {
			continue
		}
		text, _ := e.AsLiteral().Value().(string)
		wildcards, expands := expandingFunctions[append(calls, "")[0]]
		switch odd := unrewrittenPlaceholder.FindStringSubmatch(text); {
		case strings.Contains(text, placeholderMarker):
			return nil, errQuotedPlaceholder
		case odd != nil && !expands:
			return nil, fmt.Errorf("%s is constant text in an expression; write ph(req, %q) in the place of it and its quotes", odd[0], odd[1])
		case wildcards:
			patterns = append(patterns, text)
		}
	}
	return patterns, nil
}

// enclosingCalls returns the names of functions and operators, innermost first.
func enclosingCalls(e ast.NavigableExpr) (names []string) {
	for parent, ok := e.Parent(); ok; parent, ok = parent.Parent() {
		if parent.Kind() == ast.CallKind {
			names = append(names, parent.AsCall().FunctionName())
		}
	}
	return names
}
