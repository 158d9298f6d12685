// Command soak sends good, bad and forged requests through two Caddy instances
// behind a third, while configs reload, keys rotate, the issuer fails and an
// instance is killed. Then it floods one instance with distinct tokens. All
// traffic stays on loopback. It exits with status 1 on any breach.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddymcpauth/caddy-mcp-auth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

type options struct {
	pause, limit time.Duration
	tokens       int
}

func main() {
	caddyproc.RunIfChild()
	var opts options
	flag.DurationVar(&opts.pause, "pause", time.Second, "time between reloads")
	flag.IntVar(&opts.tokens, "tokens", 1_000_000, "distinct tokens in the flood; if too few to overflow the cache, they are padded")
	flag.DurationVar(&opts.limit, "limit", 30*time.Minute, "fail if the run takes longer")
	short := flag.Bool("short", false, "a run of about a minute, for CI; other flags still hold")
	flag.Parse()
	if *short {
		opts = options{pause: shortPause, tokens: 20_000, limit: 5 * time.Minute}
		flag.Parse() // again, so that explicit flags win
	}
	if flag.NArg() > 0 || opts.pause < shortPause || opts.tokens < minTokens {
		fmt.Fprintf(os.Stderr, "soak: takes only flags, with -pause of %s or more and -tokens of %d or more\n", shortPause, minTokens)
		os.Exit(2)
	}
	if err := run(opts); err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
	fmt.Println("\nNo breach.")
}

func run(opts options) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeoutCause(ctx, opts.limit, errors.New("the run took longer than -limit"))
	defer cancel()

	if err := control(ctx); err != nil {
		return fmt.Errorf("control: %w", err)
	}
	breaches, err := soak(ctx, opts)
	if len(breaches) > 0 {
		err = errors.Join(err, fmt.Errorf("BREACH:\n  %s", strings.Join(breaches, "\n  ")))
	}
	return err
}

// control shows what Caddy loses by itself. Nothing in it counts against the plugin.
func control(ctx context.Context) error {
	fmt.Println("== control: the same events without the plugin, good requests only")
	c, err := startCluster(ctx, false)
	if err != nil {
		return err
	}
	defer c.close()
	breaches, err := c.storm(ctx, shortPause)
	for _, breach := range breaches {
		fmt.Println("without the plugin:", breach)
	}
	return err
}

func soak(ctx context.Context, opts options) (breaches []string, err error) {
	c, err := startCluster(ctx, true)
	if err != nil {
		return nil, err
	}
	defer c.close()
	for _, phase := range []struct {
		title string
		run   func() ([]string, error)
	}{
		{"storm: two instances with mcp_auth", func() ([]string, error) { return c.storm(ctx, opts.pause) }},
		{"flood: distinct valid tokens at one instance", func() ([]string, error) { return c.flood(ctx, opts.tokens) }},
		{"at rest", func() ([]string, error) { return c.checkGoroutines(ctx) }},
	} {
		fmt.Println("\n==", phase.title)
		found, err := phase.run()
		if breaches = append(breaches, found...); err != nil {
			return breaches, err
		}
	}
	return breaches, nil
}
