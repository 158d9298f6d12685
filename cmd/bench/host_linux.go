package main

import (
	"os"
	"regexp"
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

// endsWithParent keeps a child from outliving a benchmark that is killed.
func endsWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
