package main

import (
	"fmt"
	"math"
	"slices"
)

// series holds one figure for each round.
type series []float64

func (s series) dividedBy(base series) series {
	ratios := make(series, len(s))
	for i := range s {
		ratios[i] = s[i] / base[i]
	}
	return ratios
}

func (s series) minus(base series) series {
	differences := make(series, len(s))
	for i := range s {
		differences[i] = s[i] - base[i]
	}
	return differences
}

// quantile interpolates between the two nearest values.
func (s series) quantile(q float64) float64 {
	sorted := slices.Sorted(slices.Values(s))
	whole, fraction := math.Modf(min(max(q, 0), 1) * float64(len(s)-1))
	below, above := sorted[int(whole)], sorted[min(int(whole)+1, len(s)-1)]
	return below + fraction*(above-below)
}

func (s series) median() float64 { return s.quantile(0.5) }

// isWithinNoise reports whether value is within the median's 95% confidence interval, which
// goes by ranks and so assumes no distribution. An exact figure is near nothing.
func (s series) isWithinNoise(value float64) bool {
	reach := 0.98 / math.Sqrt(float64(len(s)))
	low, high := s.quantile(0.5-reach), s.quantile(0.5+reach)
	return low < high && low <= value && value <= high
}

func (s series) String() string {
	if math.IsNaN(s.median()) {
		return "n/a"
	}
	low, median, high := formatNumber(s.quantile(0.25)), formatNumber(s.median()), formatNumber(s.quantile(0.75))
	if low == high {
		return median
	}
	return fmt.Sprintf("%s [%s, %s]", median, low, high)
}

func formatNumber(value float64) string {
	if size := math.Abs(value); size >= 1000 {
		return fmt.Sprintf("%.0f", value)
	} else if size >= 1 {
		return fmt.Sprintf("%.4g", value)
	}
	return fmt.Sprintf("%.3g", value)
}

// target is a bound on a median.
type target struct {
	limit     float64
	isMinimum bool
}

func atLeast(bound float64) target { return target{bound, true} }
func atMost(bound float64) target  { return target{bound, false} }

func (t target) String() string {
	if t.isMinimum {
		return ">= " + formatNumber(t.limit)
	}
	return "<= " + formatNumber(t.limit)
}

func (t target) evaluate(s series) string {
	verdict := "MISSED"
	if median := s.median(); t.isMinimum && median >= t.limit || !t.isMinimum && median <= t.limit {
		verdict = "met"
	}
	if s.isWithinNoise(t.limit) {
		verdict += ", within noise"
	}
	return verdict
}
