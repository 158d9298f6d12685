// Command soak puts two Caddy instances behind a third under traffic and faults, and judges every request. Its parts:
//
//   - tokens: good, bad and forged requests, while configs reload, keys rotate, the issuer fails and an
//     instance is killed. Then a flood of distinct tokens.
//   - reloads: the same traffic with and without the plugin, to compare what is dropped in a reload.
//   - login: users of mcp_login, while configs reload or are rejected, scopes come and go, keys rotate, the provider
//     refuses users and the app, the provider and storage fail, the disk is full and an instance is killed with
//     locks held. Then a flood of anonymous requests.
//
// All traffic stays on loopback. It exits with status 1 on any breach.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddymcpauth/caddy-mcp-auth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

type options struct {
	parts, logFile                                  string
	reloadPause, faultLength, timeout               time.Duration
	tokens, rounds, usersPerKind, anonymousRequests int
	withRefreshedLock, noFullDisk                   bool
}

var parts = []string{"tokens", "reloads", "login"}

func (o options) includesPart(part string) bool {
	return slices.Contains(strings.Split(o.parts, ","), part)
}

func main() {
	runIfTmpfsChild()
	caddyproc.RunIfChild()
	opts, err := parseFlags()
	if err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(2)
	}
	if err := run(opts); err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
	fmt.Println("\nNo breach.")
}

func parseFlags() (o options, err error) {
	flag.StringVar(&o.parts, "parts", strings.Join(parts, ","), "parts to run")
	flag.DurationVar(&o.reloadPause, "pause", time.Second, "tokens: time between reloads")
	flag.IntVar(&o.tokens, "tokens", 1_000_000, "tokens: distinct tokens in the flood; if too few to overflow the cache, they are padded")
	flag.IntVar(&o.rounds, "rounds", 24, "reloads: rounds, each of ten reloads with the plugin and ten without")
	flag.DurationVar(&o.faultLength, "fault", 12*time.Second, "login: length of each fault, and of the calm before it")
	flag.IntVar(&o.usersPerKind, "users", 16, "login: users of each of three habits")
	flag.BoolVar(&o.withRefreshedLock, "trap", true, "login: have the killed instance leave a lock that never goes stale, which takes over a minute to break")
	flag.BoolVar(&o.noFullDisk, "no-full-disk", false, "login: leave out the full disk, which needs Linux with user namespaces")
	flag.IntVar(&o.anonymousRequests, "anonymous", 1_000_000, "login: requests in the flood")
	flag.StringVar(&o.logFile, "log", "", "login: save the instances' logs in this `file`")
	flag.DurationVar(&o.timeout, "limit", 30*time.Minute, "fail if the run takes longer")
	short := flag.Bool("short", false, "under a minute for each part, for CI; other flags still hold")
	flag.Parse()
	if *short {
		o.reloadPause, o.tokens, o.rounds, o.timeout = shortPause, 20_000, 2, 10*time.Minute
		o.faultLength, o.usersPerKind, o.withRefreshedLock, o.anonymousRequests = minFault, 4, false, 10_000
		flag.Parse() // again, so that explicit flags win
	}

	if flag.NArg() > 0 || o.reloadPause < shortPause || o.tokens < minTokens {
		return o, fmt.Errorf("takes only flags, with -pause of %s or more and -tokens of %d or more", shortPause, minTokens)
	}
	if o.rounds < 2 || o.usersPerKind < 3 || o.anonymousRequests < 1 || o.faultLength < minFault || o.faultLength > maxFault {
		return o, fmt.Errorf("-rounds must be 2 or more, -users 3 or more, -anonymous 1 or more, and -fault from %s to %s", minFault, maxFault)
	}
	for part := range strings.SplitSeq(o.parts, ",") {
		if !slices.Contains(parts, part) {
			return o, fmt.Errorf("there is no part %q; choose from %s", part, strings.Join(parts, ","))
		}
	}
	return o, nil
}

func run(opts options) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeoutCause(ctx, opts.timeout, errors.New("the run took longer than -limit"))
	defer cancel()

	var violations []string
	for _, phase := range []struct {
		part, title string
		run         func(context.Context, options) ([]string, error)
	}{
		{"tokens", "an outside issuer's", runTokensPart},
		{"reloads", "the same traffic with and without the plugin", compareReloads},
		{"login", "two instances with mcp_login", runLoginLoadPhase},
		{"login", "anonymous requests at one instance", runAnonymousFlood},
	} {
		if err == nil && opts.includesPart(phase.part) {
			fmt.Printf("\n== %s: %s\n", phase.part, phase.title)
			var found []string
			found, err = phase.run(ctx, opts)
			violations = append(violations, found...)
		}
	}
	if len(violations) > 0 {
		err = errors.Join(err, fmt.Errorf("BREACH:\n  %s", strings.Join(violations, "\n  ")))
	}
	return err
}

func runTokensPart(ctx context.Context, opts options) (violations []string, err error) {
	c, err := startCluster(ctx, true)
	if err != nil {
		return nil, err
	}
	defer c.close()
	for _, phase := range []struct {
		title string
		run   func() ([]string, error)
	}{
		{"storm: two instances with mcp_auth", func() ([]string, error) { return c.runLoadPhase(ctx, opts.reloadPause) }},
		{"flood: distinct valid tokens at one instance", func() ([]string, error) { return c.floodWithTokens(ctx, opts.tokens) }},
		{"at rest", func() ([]string, error) { return c.checkGoroutines(ctx) }},
	} {
		fmt.Println("\n--", phase.title)
		found, err := phase.run()
		if violations = append(violations, found...); err != nil {
			return violations, err
		}
	}
	return violations, nil
}
