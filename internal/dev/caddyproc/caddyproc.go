// Package caddyproc runs a real Caddy as a child process on loopback. The integration tests, the
// storage tests, the benchmark and the soak use it.
//
// The child is the calling program itself, so nothing has to be built. That program must import the
// Caddy modules that it needs, and call RunIfChild before it does anything else.
package caddyproc

import (
	"context"
	"io"
	"os"
	"os/exec"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
)

const (
	// roleVariable is the environment variable that tells a child process to act as Caddy.
	roleVariable = "CADDYPROC_CHILD"

	// roleCommand is the role of a child that runs one command and exits.
	roleCommand = "command"

	// roleServer is the role of a child that serves until it is killed or its parent exits.
	roleServer = "server"
)

// RunIfChild runs Caddy's main function and exits, if this package started the current process. In
// any other process it returns at once.
func RunIfChild() {
	role := os.Getenv(roleVariable)
	if role == "" {
		return
	}
	if role == roleServer {
		go exitWithParent()
	}
	caddycmd.Main()
	os.Exit(0)
}

// exitWithParent ends the process when its standard input is closed. The parent keeps the other end
// of that pipe open, so a server never outlives its parent, even if the parent is killed.
func exitWithParent() {
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(1)
}

// Command returns the command `caddy args...`, not yet started. Caddy's storage and saved config
// are under the folder home.
func Command(ctx context.Context, home string, args ...string) (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), roleVariable+"="+roleCommand, "XDG_DATA_HOME="+home, "XDG_CONFIG_HOME="+home)
	return cmd, nil
}
