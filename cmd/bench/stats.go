package main

import (
	"fmt"
	"math"
	"slices"
)

// series is repeated measurements of one quantity, usually one for each round.
type series []float64

// dividedBy returns the ratio of each value to the value of base in the same round.
func (s series) dividedBy(base series) series {
	ratios := make(series, len(s))
	for i := range s {
		ratios[i] = s[i] / base[i]
	}
	return ratios
}

// minus returns the difference between each value and the value of base in the same round.
func (s series) minus(base series) series {
	differences := make(series, len(s))
	for i := range s {
		differences[i] = s[i] - base[i]
	}
	return differences
}

// quantile returns the q-quantile of a series that is not empty, by linear interpolation between
// the two nearest values. q is clamped to the range from 0 to 1.
func (s series) quantile(q float64) float64 {
	sorted := slices.Sorted(slices.Values(s))
	lastIndex := len(s) - 1
	index, fraction := math.Modf(min(max(q, 0), 1) * float64(lastIndex))
	below := sorted[int(index)]
	above := sorted[min(int(index)+1, lastIndex)]
	return below + fraction*(above-below)
}

func (s series) median() float64 { return s.quantile(0.5) }

// isWithinNoise reports whether value lies in the 95% confidence interval of the median. The
// interval is computed from ranks, so it assumes no distribution. A series that does not vary has
// no noise, and the result is then false.
func (s series) isWithinNoise(value float64) bool {
	// The median's rank, as a fraction, has a standard error of 0.5/√n. 0.98 is 1.96 times 0.5.
	halfWidth := 0.98 / math.Sqrt(float64(len(s)))
	low := s.quantile(0.5 - halfWidth)
	high := s.quantile(0.5 + halfWidth)
	return low < high && low <= value && value <= high
}

// String returns the median, with the quartiles in brackets unless they are equal. It returns "n/a"
// for a quantity that could not be measured.
func (s series) String() string {
	if math.IsNaN(s.median()) {
		return "n/a"
	}
	median := formatNumber(s.median())
	lowerQuartile := formatNumber(s.quantile(0.25))
	upperQuartile := formatNumber(s.quantile(0.75))
	if lowerQuartile == upperQuartile {
		return median
	}
	return fmt.Sprintf("%s [%s, %s]", median, lowerQuartile, upperQuartile)
}

// formatNumber formats a value with three or four significant digits, or as a whole number if it
// is 1000 or more.
func formatNumber(value float64) string {
	switch magnitude := math.Abs(value); {
	case magnitude >= 1000:
		return fmt.Sprintf("%.0f", value)
	case magnitude >= 1:
		return fmt.Sprintf("%.4g", value)
	default:
		return fmt.Sprintf("%.3g", value)
	}
}

// target is a performance goal: a minimum or a maximum for the median of a series.
type target struct {
	limit     float64
	isMinimum bool
}

func atLeast(limit float64) target { return target{limit: limit, isMinimum: true} }
func atMost(limit float64) target  { return target{limit: limit} }

func (t target) String() string {
	if t.isMinimum {
		return ">= " + formatNumber(t.limit)
	}
	return "<= " + formatNumber(t.limit)
}

// isMetBy reports whether value meets the target. NaN meets no target.
func (t target) isMetBy(value float64) bool {
	if t.isMinimum {
		return value >= t.limit
	}
	return value <= t.limit
}

// evaluate returns "met" or "MISSED" for the median of measured. It adds ", within noise" if the
// median is too close to the limit for the result to be certain.
func (t target) evaluate(measured series) string {
	result := "MISSED"
	if t.isMetBy(measured.median()) {
		result = "met"
	}
	if measured.isWithinNoise(t.limit) {
		result += ", within noise"
	}
	return result
}
