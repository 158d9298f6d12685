//go:build !linux

package main

import "errors"

// mountTmpfs always fails, because the mount needs Linux's user namespaces.
func mountTmpfs(string) (path string, unmount func(), err error) {
	return "", nil, errors.New("mounting a tmpfs needs Linux")
}

// runIfTmpfsChild does nothing, because mountTmpfs starts no child on this system.
func runIfTmpfsChild() {}
