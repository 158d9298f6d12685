package mcpauth

import (
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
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
	for _, r := range refusal.Table() {
		want := "`" + r.Code + "`"
		if r.Status != 0 {
			rows++
			want = fmt.Sprintf("| `%s` | %d | %s | %s | ", r.Code, r.Status, r.Level, r.Description)
		}
		if !strings.Contains(table, want) || !strings.Contains(plain, strings.ToLower(strings.ReplaceAll(r.DefaultRemedy, "`", ""))) {
			t.Errorf("the page lacks: %s%s", want, r.DefaultRemedy)
		}
	}
	if got := strings.Count(table, "\n| `"); got != rows {
		t.Errorf("the page has %d reasons, and the code %d", got, rows)
	}
}

// Some clients find a challenge's parameters with unanchored regular expressions.
func TestNoDescriptionLooksLikeAChallengeParameter(t *testing.T) {
	for _, r := range refusal.Table() {
		if strings.ContainsAny(r.Description, `=,"\`) {
			t.Errorf("%s: %s", r.Code, r.Description)
		}
	}
}

func TestReferenceDocsListEveryOption(t *testing.T) {
	reference := readDoc(t, "docs/configuration.md") + readDoc(t, "docs/policy.md")
	for _, config := range []any{Handler{}, Issuer{}, APIKey{}, Introspection{}, UpstreamToken{}, DPoP{}, Claim{}, Policy{}, Rule{}} {
		for field := range reflect.TypeOf(config).Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if field.IsExported() && !regexp.MustCompile("[`\"]"+name+"[`\" ]").MatchString(reference) {
				t.Errorf("%T's %s is not in the docs", config, name)
			}
		}
	}
}
