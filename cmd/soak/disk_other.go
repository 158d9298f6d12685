//go:build !linux

package main

import "errors"

func mountDisk(string) (path string, unmount func(), err error) {
	return "", nil, errors.New("it takes Linux")
}

func runIfDisk() {}
