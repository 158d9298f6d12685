package mcpauth

import (
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func readDoc(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTroubleshootingHasEveryReasonAndNoOther(t *testing.T) {
	_, table, _ := strings.Cut(readDoc(t, "docs/troubleshooting.md"), "## Reason codes")
	plain := strings.ToLower(strings.ReplaceAll(table, "`", ""))
	rows := 0
	for _, r := range reasons {
		want := "`" + r.code + "`"
		if r.status != 0 {
			rows++
			want = fmt.Sprintf("| `%s` | %d | %s | %s | ", r.code, r.status, r.level, r.description)
		}
		if !strings.Contains(table, want) || !strings.Contains(plain, strings.ToLower(strings.ReplaceAll(r.usualRemedy, "`", ""))) {
			t.Errorf("the page lacks: %s%s", want, r.usualRemedy)
		}
	}
	if got := strings.Count(table, "\n| `"); got != rows {
		t.Errorf("the page has %d reasons, and the code %d", got, rows)
	}
}

// Some clients find a challenge's parameters with unanchored regular expressions.
func TestNoDescriptionCanBeMistakenForAParameter(t *testing.T) {
	for _, r := range reasons {
		if strings.ContainsAny(r.description, `=,"\`) {
			t.Errorf("%s: %s", r.code, r.description)
		}
	}
}

func TestTheReferenceHasEveryOption(t *testing.T) {
	reference := readDoc(t, "docs/configuration.md") + readDoc(t, "docs/policy.md")
	for _, config := range []any{Handler{}, Issuer{}, Introspection{}, UpstreamToken{}, DPoP{}, Claim{}, Policy{}, Rule{}} {
		for field := range reflect.TypeOf(config).Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if field.IsExported() && !regexp.MustCompile("[`\"]"+name+"[`\" ]").MatchString(reference) {
				t.Errorf("%T's %s is not in the docs", config, name)
			}
		}
	}
}
