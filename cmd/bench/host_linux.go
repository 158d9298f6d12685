package main

import (
	"fmt"
	"math"
	"os"
	"regexp"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// cpuTime reads the clock of clock_getcpuclockid(3), since /proc counts in ticks that are too coarse for a turn.
func cpuTime(pid int) (used time.Duration, ok bool) {
	var now unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|2), &now)
	return time.Duration(now.Nano()), err == nil
}

func cpuModel() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // without it, there is no match
	if match := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(info); match != nil {
		return string(match[1])
	}
	return "unknown CPU"
}

// peakResidentBytes returns the most memory that a process has had, in bytes, or NaN.
func peakResidentBytes(pid int) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // without it, there is no number
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kibibytes float64
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return math.NaN()
	}
	return kibibytes * 1024
}

// killWithParentAttr keeps a child from outliving a benchmark that is killed.
func killWithParentAttr() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
