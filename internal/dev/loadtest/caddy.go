package loadtest

import (
	"fmt"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

// Caddyfile returns a config with one site, on a loopback port.
func Caddyfile(port int, site string) string {
	return fmt.Sprintf("{\nauto_https off\npersist_config off\n}\n:%d {\nbind 127.0.0.1\n%s\n}\n", port, site)
}

// Caddy is a child process that serves one site.
type Caddy struct {
	*caddyproc.Process
	Port int
}

// StartCaddy serves site on a free loopback port, with its storage under home.
func StartCaddy(home, site string) (*Caddy, error) {
	port, err := caddyproc.FreePort()
	if err != nil {
		return nil, err
	}
	process, err := caddyproc.Start(home, Caddyfile(port, site))
	if err != nil {
		return nil, err
	}
	return &Caddy{process, port}, nil
}

// Address returns the site's host and port.
func (c *Caddy) Address() string { return fmt.Sprintf("127.0.0.1:%d", c.Port) }

// Memory is what a process has in use, in bytes.
type Memory struct{ Heap, Stacks int64 }

// Memory returns what is live after garbage collection.
func (c *Caddy) Memory() (m Memory, err error) {
	// A sync.Pool takes two collections to empty, and each only halves an idle stack.
	var profile string
	for range 4 {
		if profile, err = c.Get("/debug/pprof/heap?gc=1&debug=1"); err != nil {
			return m, err
		}
	}
	if m.Heap, err = numberAfter(profile, "# HeapAlloc = "); err == nil {
		m.Stacks, err = numberAfter(profile, "# Stack = ")
	}
	return m, err
}

// Goroutines returns their number, and their stacks.
func (c *Caddy) Goroutines() (count int64, stacks string, err error) {
	if stacks, err = c.Get("/debug/pprof/goroutine?debug=1"); err == nil {
		count, err = numberAfter(stacks, "goroutine profile: total ")
	}
	return count, stacks, err
}

func numberAfter(profile, label string) (n int64, err error) {
	_, rest, _ := strings.Cut(profile, label)
	if _, err := fmt.Sscan(rest, &n); err != nil {
		return 0, fmt.Errorf("the profile has no number after %q: %w", label, err)
	}
	return n, nil
}
