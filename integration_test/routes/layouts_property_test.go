package routes

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// The plugin predicts Caddy's routing in order to warn at load. Here real requests show what each
// layout does, so nothing in this test needs to know how Caddy routes.
//
// The environment variable LAYOUT_SEED sets the first seed, and LAYOUT_SEEDS how many seeds to run.
// Each seed makes one config with many layouts.
func TestWarningsAgreeWithRealRequestsInRandomLayouts(t *testing.T) {
	t.Parallel()
	const layoutsPerConfig = 100
	firstSeed := uintFromEnv("LAYOUT_SEED", 0)
	seedCount := uintFromEnv("LAYOUT_SEEDS", 5)

	outcomeCounts := map[string]int{}
	layoutCount := 0
	for seed := firstSeed; seed < firstSeed+seedCount; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			var layouts []siteLayout
			for n := range layoutsPerConfig {
				layouts = append(layouts, randomLayout(random, n))
			}
			b := startLayouts(t, layouts...)

			for _, layout := range layouts {
				layoutCount++
				for _, outcome := range layout.checkWarnings(t, b) {
					outcomeCounts[outcome]++
				}
			}
		})
	}

	t.Logf("%d layouts: %v", layoutCount, outcomeCounts)
	for outcome, minPercent := range map[string]int{
		outcomeUnguarded:        20,
		outcomeGuarded:          20,
		outcomeMetadataServed:   20,
		outcomeMetadataUnserved: 10,
		outcomeUnreached:        2,
		outcomePartlyGuarded:    2,
		outcomeUnguardedOnError: 1,
	} {
		if outcomeCounts[outcome]*100 < minPercent*layoutCount {
			t.Errorf("under %d%% of the layouts have the outcome %q, so it is hardly tested", minPercent, outcome)
		}
	}
}

// uintFromEnv returns the number in an environment variable, or fallback if the variable is empty.
func uintFromEnv(name string, fallback uint64) uint64 {
	text := os.Getenv(name)
	if text == "" {
		return fallback
	}
	return testbed.Must(strconv.ParseUint(text, 10, 64))
}

// These are regression cases: layouts for which it is easy to predict the routing wrongly.
func TestWarningsAgreeWithRealRequestsInDifficultLayouts(t *testing.T) {
	t.Parallel()
	const guarded = "BLOCK ; PROXY ; "
	bypassWhen := func(conditions string) string {
		return "mcp_auth_metadata ; @around { ; " + conditions + " ; } ; handle @around { ; PROXY ; } ; handle { ; " + guarded + "}"
	}
	proxyOnError := func(statuses, conditions string) string {
		return guarded + "handle_errors " + statuses + " { ; @around { ; " + conditions + " ; } ; PROXY @around ; }"
	}
	partlyGuarded := []string{outcomeUnguarded, outcomePartlyGuarded, outcomeMetadataServed}
	unguardedOnError := []string{outcomeUnguardedOnError, outcomeMetadataServed}

	cases := []struct {
		name       string
		directives string
		outcomes   []string
	}{
		{"one header without another", bypassWhen("header X-Env test ; not header X-Key k"), partlyGuarded},
		{"a header's second value", bypassWhen("header X-Env prod ; header X-Env test ; not header X-Env prod"), partlyGuarded},
		{"a header in an expression", bypassWhen("expression `{header.X-Env} == \"test\"`"), partlyGuarded},
		{"a matcher in an expression", bypassWhen("expression `header({\"X-Key\": \"k\"})`"), partlyGuarded},
		{"a header in vars", bypassWhen("vars {header.X-Env} prod"), partlyGuarded},
		{"an error, for GET", proxyOnError("400", "method GET"), unguardedOnError},
		{"an error, with a header", proxyOnError("", "header X-Key k"), unguardedOnError},
		{"a long method is not POST", proxyOnError("405", "method POST"), []string{outcomeGuarded, outcomeMetadataServed}},
		{"an error, rewritten", "BLOCK ; respond ok ; handle_errors { ; rewrite * /other ; PROXY ; }", unguardedOnError},
		{
			name:       "a block for another host",
			directives: "@other host other.test ; BLOCK @other ; PROXY",
			outcomes:   []string{outcomeUnguarded, outcomeMetadataUnserved},
		},
		{
			name:       "a block only for errors",
			directives: "mcp_auth_metadata ; handle_errors { ; " + guarded + "}",
			outcomes:   []string{outcomeUnreached, outcomeMetadataUnserved},
		},
		{
			name:       "a stripped prefix whose path is refused",
			directives: "mcp_auth_metadata ; BLOCK /mcp ; handle_path /mcp* { ; PROXY ; }",
			outcomes:   []string{outcomeGuarded, outcomeMetadataServed},
		},
		{
			name:       "metadata whose path is refused",
			directives: "BLOCK /mcp/* ; rewrite * /mcp ; PROXY",
			outcomes:   []string{outcomeUnguarded, outcomeMetadataUnserved},
		},
		{
			name:       "a stripped prefix",
			directives: "mcp_auth_metadata ; handle_path /pub/* { ; PROXY ; } ; handle { ; " + guarded + "}",
			outcomes:   []string{outcomeUnguardedByOtherPath, outcomeMetadataServed},
		},
	}
	var layouts []siteLayout
	for n, tc := range cases {
		layouts = append(layouts, newSiteLayout(n, "/mcp", "", tc.directives))
	}
	b := startLayouts(t, layouts...)

	for n, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			got := layouts[n].checkWarnings(t, b)
			wantOutcomes(t, got, tc.outcomes...)
		})
	}
}

// The plugin tries a limited number of combinations of headers. Here the one that leads to the block
// comes after 100 others.
func TestASiteWithMoreConditionsThanAreTriedGetsNoFalseWarning(t *testing.T) {
	t.Parallel()
	var directives string
	for n := range 100 {
		directives += fmt.Sprintf("@h%d header X-%[1]d 1 ; respond @h%[1]d 404 ; ", n)
	}
	directives += "@ours header X-Key k ; handle @ours { ; BLOCK ; PROXY ; }"
	layout := newSiteLayout(0, "/mcp", "", "mcp_auth_metadata ; route { ; "+directives+" ; }")
	b := startLayouts(t, layout)

	got := layout.checkWarnings(t, b)

	wantOutcomes(t, got, outcomeGuarded, outcomeMetadataServed)
}

// wantOutcomes checks that a result of checkWarnings has exactly the outcomes in want, in any order.
func wantOutcomes(t *testing.T, got []string, want ...string) {
	t.Helper()
	want = slices.Sorted(slices.Values(want))
	if !slices.Equal(got, want) {
		t.Errorf("real requests show %q, want %q", got, want)
	}
}
