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

// cpuTime returns the CPU time that a process has used, and whether that could be read. It reads
// the process's CPU clock, because /proc counts in ticks that are too coarse for one turn.
func cpuTime(pid int) (used time.Duration, ok bool) {
	// This is the ID that clock_getcpuclockid(3) returns on Linux.
	clockID := int32(^pid<<3 | 2)
	var now unix.Timespec
	err := unix.ClockGettime(clockID, &now)
	return time.Duration(now.Nano()), err == nil
}

// cpuModel returns the processor's name, or "unknown CPU".
func cpuModel() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // If the read fails, the pattern finds no match.
	if match := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(info); match != nil {
		return string(match[1])
	}
	return "unknown CPU"
}

// peakResidentBytes returns a process's peak resident set size, or NaN if that can't be read.
func peakResidentBytes(pid int) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // If the read fails, so does the scan below.
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kibibytes float64
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return math.NaN()
	}
	return kibibytes * 1024
}

// killWithParentAttr returns attributes that make the kernel kill a child process when the
// benchmark ends, so that the child does not outlive a benchmark that is killed.
func killWithParentAttr() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
