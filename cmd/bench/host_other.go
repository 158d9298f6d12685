//go:build !linux

package main

import (
	"syscall"
	"time"
)

func cpuTime(int) (used time.Duration, ok bool) { return 0, false }

func cpuModel() string { return "unknown CPU" }

func endsWithParent() *syscall.SysProcAttr { return nil }
