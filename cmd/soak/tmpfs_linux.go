package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
)

const tmpfsDirEnv = "SOAK_DISK"

// mountTmpfs returns the path of a small tmpfs, which can really be filled. That needs no privilege: a child mounts it
// over dir in namespaces of its own, and others reach it through that child's root. It goes when the child does.
func mountTmpfs(dir string) (path string, unmount func(), err error) {
	self, err := os.Executable()
	if err != nil {
		return "", nil, err
	}
	child := exec.Command(self)
	child.Env, child.Stderr = append(os.Environ(), tmpfsDirEnv+"="+dir), os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	in, noInput := child.StdinPipe()
	out, noOutput := child.StdoutPipe()
	if err := errors.Join(noInput, noOutput); err != nil {
		return "", nil, err
	}
	if err := child.Start(); err != nil {
		return "", nil, err
	}
	unmount = func() { _, _ = in.Close(), child.Wait() }
	if _, err := bufio.NewReader(out).ReadString('\n'); err != nil {
		unmount()
		return "", nil, errors.New("the mount failed")
	}
	return fmt.Sprintf("/proc/%d/root%s", child.Process.Pid, dir), unmount, nil
}

// runIfTmpfsChild is the main function of mountDisk's child, and returns at once elsewhere.
func runIfTmpfsChild() {
	dir := os.Getenv(tmpfsDirEnv)
	if dir == "" {
		return
	}
	if err := syscall.Mount("soak", dir, "tmpfs", 0, "size=32m,mode=0700"); err != nil {
		fmt.Fprintln(os.Stderr, "soak: mounting a tmpfs:", err)
		os.Exit(1)
	}
	fmt.Println("mounted")
	_, _ = io.Copy(io.Discard, os.Stdin) // until the parent has gone
	os.Exit(0)
}
