//go:build !linux

package main

import (
	"math"
	"syscall"
	"time"
)

func cpuTime(int) (used time.Duration, ok bool) { return 0, false }

func cpuModel() string { return "unknown CPU" }

func peakResidentBytes(int) float64 { return math.NaN() }

func killWithParentAttr() *syscall.SysProcAttr { return nil }
