//go:build !linux

package main

import (
	"math"
	"syscall"
	"time"
)

func cpuTime(int) (used time.Duration, ok bool) { return 0, false }

func cpuModel() string { return "unknown CPU" }

func peakResident(int) float64 { return math.NaN() }

func endsWithParent() *syscall.SysProcAttr { return nil }
