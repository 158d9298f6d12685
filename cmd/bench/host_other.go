//go:build !linux

package main

import (
	"math"
	"syscall"
	"time"
)

// cpuTime reports that a process's CPU time is unknown on systems other than Linux.
func cpuTime(int) (used time.Duration, ok bool) { return 0, false }

// cpuModel returns a placeholder, because the processor's name is only read on Linux.
func cpuModel() string { return "unknown CPU" }

// peakResidentBytes returns NaN, because the peak resident set size is only read on Linux.
func peakResidentBytes(int) float64 { return math.NaN() }

// killWithParentAttr returns nil, because a child is only tied to its parent's life on Linux.
func killWithParentAttr() *syscall.SysProcAttr { return nil }
