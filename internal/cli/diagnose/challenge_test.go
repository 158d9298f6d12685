package diagnose

import (
	"fmt"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

var challengeCases = []struct {
	header, want string
	whole        bool
}{
	{``, `[]`, true},
	{`Bearer`, `[{bearer map[]}]`, true},
	{`bEaReR Scope = "a b" ,, error=invalid_token`, `[{bearer map[error:invalid_token scope:a b]}]`, true},
	{`Bearer resource_metadata=https://a.example/m`, `[{bearer map[resource_metadata:https://a.example/m]}]`, true},
	{`Basic realm="a, Bearer scope=\"x\"", Bearer scope="y"`, `[{basic map[realm:a, Bearer scope="x"]} {bearer map[scope:y]}]`, true},
	{`Negotiate YQ==, Bearer, DPoP algs="ES256"`, `[{negotiate map[]} {bearer map[]} {dpop map[algs:ES256]}]`, true},
	{`Bearer scope="a", scope="b"`, `[{bearer map[scope:a]}]`, true},
	{`Bearer scope="" realm="\\"`, `[{bearer map[realm:\ scope:]}]`, true},
	{`Bearer scope="a", realm="open`, `[{bearer map[scope:a]}]`, false},
	{`scope="a"`, `[]`, false},
}

func TestChallengesAreReadAsFarAsPossible(t *testing.T) {
	for _, c := range challengeCases {
		if found, whole := parseChallenges(c.header); fmt.Sprint(found) != c.want || whole != c.whole {
			t.Errorf("%s: got %v, %t; want %s, %t", c.header, found, whole, c.want, c.whole)
		}
	}
}

func TestChallengesAreEvaluatedAsClientsReadThem(t *testing.T) {
	const place = `resource_metadata="https://a.example/m"`
	for _, c := range []struct {
		header string
		status report.Status
		says   string
	}{
		{`Bearer scope="a", ` + place + `, DPoP algs="ES256"`, report.Pass, place},
		{``, report.Warning, "no WWW-Authenticate"},
		{`Basic realm="a"`, report.Failure, "no Bearer"},
		{`Bearer realm="a"`, report.Warning, "no resource_metadata"},
		{`Bearer ` + place + `, realm="open`, report.Warning, "malformed"},
		{`DPoP algs="ES256", Bearer ` + place, report.Warning, "first challenge"},
		{`Bearer error_description="try scope=b", scope="a", ` + place, report.Warning, "misread scope"},
		{`Bearer old_resource_metadata="x", ` + place, report.Warning, "misread resource_metadata"},
	} {
		if got := evaluateChallenge(c.header); got.Status != c.status || !strings.Contains(got.Detail, c.says) {
			t.Errorf("%s: got %+v, want a %s with %q", c.header, got, c.status, c.says)
		}
	}
}

func FuzzParseChallenges(f *testing.F) {
	for _, c := range challengeCases {
		f.Add(c.header)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if step := evaluateChallenge(text); step.Status != report.Pass && step.Remedy == "" {
			t.Errorf("no remedy: %+v", step)
		}
		// Whatever is inside quotes stays one value.
		quoted := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text)
		found, whole := parseChallenges(`Bearer a="` + quoted + `", b=1`)
		if !whole || len(found) != 1 || len(found[0].params) != 2 || found[0].params["a"] != text {
			t.Errorf("%q came back as %v, %t", text, found, whole)
		}
	})
}
