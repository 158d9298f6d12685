package diagnose

import (
	"fmt"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

var challengeCases = []struct {
	header string
	// want is the parsed challenges, as fmt.Sprint prints them.
	want          string
	wantParsedAll bool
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
	for _, tc := range challengeCases {
		challenges, parsedAll := parseChallenges(tc.header)
		if fmt.Sprint(challenges) != tc.want || parsedAll != tc.wantParsedAll {
			t.Errorf("%s: got %v, %t; want %s, %t", tc.header, challenges, parsedAll, tc.want, tc.wantParsedAll)
		}
	}
}

func TestChallengesAreEvaluatedAsClientsReadThem(t *testing.T) {
	const metadataParam = `resource_metadata="https://a.example/m"`
	for _, tc := range []struct {
		header     string
		wantStatus report.Status
		wantDetail string
	}{
		{`Bearer scope="a", ` + metadataParam + `, DPoP algs="ES256"`, report.Pass, metadataParam},
		{``, report.Warning, "no WWW-Authenticate"},
		{`Basic realm="a"`, report.Failure, "no Bearer"},
		{`Bearer realm="a"`, report.Warning, "no resource_metadata"},
		{`Bearer ` + metadataParam + `, realm="open`, report.Warning, "malformed"},
		{`DPoP algs="ES256", Bearer ` + metadataParam, report.Warning, "first challenge"},
		{`Bearer error_description="try scope=b", scope="a", ` + metadataParam, report.Warning, "misread scope"},
		{`Bearer old_resource_metadata="x", ` + metadataParam, report.Warning, "misread resource_metadata"},
	} {
		if got := evaluateChallenge(tc.header); got.Status != tc.wantStatus || !strings.Contains(got.Detail, tc.wantDetail) {
			t.Errorf("%s: got %+v, want a %s with %q", tc.header, got, tc.wantStatus, tc.wantDetail)
		}
	}
}

func FuzzChallengeProblemsHaveARemedyAndQuotedValuesRoundTrip(f *testing.F) {
	for _, tc := range challengeCases {
		f.Add(tc.header)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if step := evaluateChallenge(text); step.Status != report.Pass && step.Remedy == "" {
			t.Errorf("no remedy: %+v", step)
		}

		// Any text inside quotes must be parsed as a single value.
		quoted := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text)
		challenges, parsedAll := parseChallenges(`Bearer a="` + quoted + `", b=1`)
		if !parsedAll || len(challenges) != 1 || len(challenges[0].params) != 2 || challenges[0].params["a"] != text {
			t.Errorf("%q came back as %v, %t", text, challenges, parsedAll)
		}
	})
}
