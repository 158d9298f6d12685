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

// tmpfsDirEnv is the environment variable that tells the child of mountTmpfs where to mount.
const tmpfsDirEnv = "SOAK_DISK"

// mountTmpfs mounts a tmpfs that is small enough to fill, and returns the path at which any process
// of this user can reach it. The mount needs no privileges: a child process mounts the tmpfs over
// dir in its own user and mount namespaces, and the path leads through that child's root in /proc.
// unmount ends the child, and the tmpfs disappears with it.
func mountTmpfs(dir string) (path string, unmount func(), err error) {
	self, err := os.Executable()
	if err != nil {
		return "", nil, err
	}
	child := exec.Command(self)
	child.Env = append(os.Environ(), tmpfsDirEnv+"="+dir)
	child.Stderr = os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	stdin, stdinErr := child.StdinPipe()
	stdout, stdoutErr := child.StdoutPipe()
	if err := errors.Join(stdinErr, stdoutErr); err != nil {
		return "", nil, err
	}

	if err := child.Start(); err != nil {
		return "", nil, err
	}
	unmount = func() {
		_ = stdin.Close()
		_ = child.Wait()
	}

	// The child prints one line once it has mounted the tmpfs.
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err != nil {
		unmount()
		return "", nil, errors.New("the mount failed")
	}
	return fmt.Sprintf("/proc/%d/root%s", child.Process.Pid, dir), unmount, nil
}

// runIfTmpfsChild returns at once, unless this process is the child that mountTmpfs started. In
// that child it mounts the tmpfs, and exits when its standard input is closed.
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
	_, _ = io.Copy(io.Discard, os.Stdin) // This returns when the parent closes the pipe or exits.
	os.Exit(0)
}
