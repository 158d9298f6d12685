package match

import (
	"errors"
	"regexp"
	"strings"

	"cel.dev/cel-go/common"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/parser"
)

var (
	errQuoted = errors.New("a placeholder in quotes is constant text in an expression; take the quotes away, and join it to text with +")
	errVars   = errors.New("vars() is content with any one of its keys; write one vars() for each, joined with && or ||")
)

var (
	// Caddy replaces the first form wherever it stands. The second has characters that it passes over.
	anyPlaceholder     = regexp.MustCompile(`(^|[^\\])\{([a-zA-Z][\w.-]+|http\.[^{}\s'"]+)\}`)
	escapedPlaceholder = regexp.MustCompile(`\\\{[a-zA-Z][\w.-]+\}`)
)

// standIn is a name in code, and stays text in a string, however that is quoted.
const standIn = "__placeholder__"

// checkExpression refuses an expression that Caddy compiles to something other than it says.
func checkExpression(expression string) error {
	source := anyPlaceholder.ReplaceAllString(expression, "${1}"+standIn)
	source = escapedPlaceholder.ReplaceAllLiteralString(source, "")
	cel, err := parser.NewParser()
	if err != nil {
		return err
	}
	parsed, problems := cel.Parse(common.NewTextSource(source))
	if len(problems.GetErrors()) > 0 {
		return errors.New("the expression can't be checked: " + problems.ToDisplayString())
	}
	ast.PreOrderVisit(parsed.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		switch e.Kind() {
		case ast.LiteralKind:
			if text, _ := e.AsLiteral().Value().(string); strings.Contains(text, standIn) {
				err = errQuoted
			}
		case ast.CallKind:
			if call := e.AsCall(); call.FunctionName() == "vars" && len(call.Args()) == 1 && call.Args()[0].AsMap().Size() > 1 {
				err = errVars
			}
		}
	}))
	return err
}
