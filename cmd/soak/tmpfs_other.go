//go:build !linux

package main

import "errors"

func mountTmpfs(string) (path string, unmount func(), err error) {
	return "", nil, errors.New("it takes Linux")
}

func runIfTmpfsChild() {}
