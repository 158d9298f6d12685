package main

import (
	"math"
	"slices"
	"testing"
)

func TestSeriesShowsMedianAndQuartiles(t *testing.T) {
	for want, values := range map[string]series{
		"3 [2, 4]":         {5, 1, 4, 2, 3},
		"2.5 [1.75, 3.25]": {4, 3, 2, 1},
		"1":                {1, 1, 1000, 1, 1},
		"7":                {7},
		"n/a":              {math.NaN()},
	} {
		if got := values.String(); got != want {
			t.Errorf("%v shows as %q, want %q", []float64(values), got, want)
		}
	}
}

func TestRatiosAreTakenWithinEachRound(t *testing.T) {
	// The ratio of the two medians would be 1.
	if got := (series{1, 2, 8}).dividedBy(series{2, 4, 1}).median(); got != 0.5 {
		t.Errorf("the median ratio is %v, want 0.5", got)
	}
}

func TestTargetIsMetOrMissedByTheMedian(t *testing.T) {
	steady := slices.Repeat(series{0.90, 0.91, 0.92}, 12)
	for _, test := range []struct {
		measured series
		target   target
		want     string
	}{
		{steady, atLeast(0.85), "met"},
		{steady, atLeast(0.95), "MISSED"},
		{steady, atMost(0.95), "met"},
		{steady, atMost(0.85), "MISSED"},
		{append(series{50}, steady...), atLeast(0.95), "MISSED"},
		{series{0.8, 0.94, 1.1}, atLeast(0.95), "MISSED, within noise"},
		{series{0.8, 0.96, 1.1}, atLeast(0.95), "met, within noise"},
		{series{10, 10}, atMost(10), "met"},
		{series{1}, atMost(0), "MISSED"},
		{series{math.NaN()}, atMost(1), "MISSED"},
	} {
		if got := test.target.evaluate(test.measured); got != test.want {
			t.Errorf("%s against %s is %q, want %q", test.measured, test.target, got, test.want)
		}
	}
}

func TestEveryCaseGetsEveryPositionEquallyOften(t *testing.T) {
	cases := []*benchCase{{name: "a"}, {name: "b"}, {name: "c"}}
	positionCounts := map[*benchCase][3]int{}
	for round := range 2 * len(cases) {
		for position, c := range turnOrder(round, cases) {
			counts := positionCounts[c]
			counts[position]++
			positionCounts[c] = counts
		}
	}
	for _, c := range cases {
		if positionCounts[c] != [3]int{2, 2, 2} {
			t.Errorf("%s ran first, second and third %v times", c.name, positionCounts[c])
		}
	}
}
